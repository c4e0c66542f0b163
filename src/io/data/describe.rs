//! What a data set is like: for a person, for a checkpoint, and for choosing the noise.

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;
use serde_json::{Map, Value, json};

use super::dataset::{Dataset, Parts};
use super::form::Kind;
use super::scale::Scale;
use super::source::{checksum, spread};
use crate::config::{self, TableEncoding};
use crate::schema::align::find_column;
use crate::schema::{Field, FieldKind};
use crate::{advice, report};

/// Distances are taken among images with about this many values together, of which there are 16 to 1,024.
const DISTANCE_VALUES: usize = 1 << 23;
/// Images with more values than this are compared at a lower resolution, so that 16 of them fit in memory.
const LARGEST_COMPARED: usize = 1 << 22;

impl Dataset {
    /// The stored values that become 0 and 1, unless each channel has its own.
    pub(crate) fn value_range(&self) -> Option<[f64; 2]> {
        match self.traits().scale {
            Scale::Range(range) => Some(range),
            Scale::Normalized { .. } => None,
        }
    }

    /// It changes with the examples, their order, labels, conditions and scale, and not with paths or dates.
    pub(crate) fn fingerprint(&self) -> String {
        let scale = match &self.traits().scale {
            Scale::Range(range) => checksum(range.map(f64::to_le_bytes)),
            Scale::Normalized { mean, std } => {
                checksum(mean.iter().chain(std).map(|value| value.to_le_bytes()))
            }
        };
        let labels = checksum(self.labels().unwrap_or_default().iter().map(|label| label.to_le_bytes()));
        let condition =
            self.condition().map_or(String::new(), |condition| format!("+{}", condition.fingerprint()));
        let crop = match self.traits().center_crop {
            0 => String::new(),
            side => format!("-crop{side}"),
        };
        let shape = self.shape().with_n(self.len());
        format!("{shape:?}-{:08x}{:08x}{crop}{condition}", self.parts().source.checksum(), scale ^ labels)
    }

    /// Writes all into `data` that is needed to read these examples again from any folder, to read others for the
    /// same model, and to return results in their form. It also says whether training will mirror them.
    pub(crate) fn record(&self, data: &mut config::Data) -> Result<()> {
        let absolute = |path: &String| -> Result<String> {
            Ok(if path.is_empty() {
                String::new()
            } else {
                std::path::absolute(path)?.to_string_lossy().into_owned()
            })
        };
        let own = &self.parts().settings;
        let traits = self.traits();
        let shape = self.shape();
        data.image_size = shape.h;
        data.image_width = if shape.w == shape.h { 0 } else { shape.w };
        data.num_channels = shape.c;
        data.path = absolute(&own.path)?;
        data.labels = absolute(&own.labels)?;
        data.label_column.clone_from(&own.label_column);
        data.split = own.split;
        data.center_crop = traits.center_crop;
        data.include_outputs = own.include_outputs;
        // Names in the settings serve data whose classes have only numbers.
        if !self.class_names().is_empty() {
            data.class_names = self.class_names().to_vec();
        }
        ensure!(
            data.class_names.is_empty() || data.class_names.len() >= self.classes(),
            "data.class_names has {}, and the data have {} classes",
            report::counted(data.class_names.len(), "names"),
            self.classes()
        );
        data.empty_classes = self.empty_classes();
        data.columns.clone_from(&traits.columns);
        data.column_kinds.clone_from(&own.column_kinds);
        data.codecs.data.clone_from(&traits.table);
        data.encoding = match &traits.table {
            Some(codec) if codec.uses_quantiles() => TableEncoding::Quantile,
            Some(_) => TableEncoding::Linear,
            None => TableEncoding::Auto,
        };
        data.complex = traits.is_complex;
        // Images may come in files of several layouts, and return in one.
        data.layout =
            if self.kind() == Kind::Images && !traits.is_complex { own.layout } else { traits.layout };
        data.value_range = match self.value_range() {
            Some(range) if !traits.is_quantized => range.into(),
            Some(_) => own.value_range.clone(),
            None => Vec::new(),
        };
        (data.channel_mean, data.channel_std) = match &traits.scale {
            Scale::Normalized { mean, std } => (mean.clone(), std.clone()),
            Scale::Range(_) => Default::default(),
        };
        if let Some(condition) = self.condition() {
            let mut theirs = config::Data { random_flip: false, ..Default::default() };
            condition.record(&mut theirs)?;
            data.condition = theirs.path;
            data.condition_shape = vec![condition.shape().h, condition.shape().w, condition.shape().c];
            data.condition_layout = theirs.layout;
            data.condition_range = theirs.value_range;
            data.condition_mean = theirs.channel_mean;
            data.condition_std = theirs.channel_std;
            data.condition_columns = theirs.columns;
            data.condition_encoding = theirs.encoding;
            data.condition_levels.clone_from(&condition.traits().levels);
            data.codecs.condition = theirs.codecs.data;
        }
        self.settle_mirroring(data);
        Ok(())
    }

    /// The classes that have a number and no example, as 0 has where labels count from 1.
    fn empty_classes(&self) -> Vec<usize> {
        let mut is_empty = vec![true; self.classes()];
        self.labels().unwrap_or_default().iter().for_each(|&label| is_empty[label as usize] = false);
        (0..self.classes()).filter(|&class| is_empty[class]).collect()
    }

    /// Fails if `data.column_kinds` names a column that neither these nor their condition have.
    pub(crate) fn check_asked_kinds(&self) -> Result<()> {
        let codecs =
            std::iter::once(self).chain(self.condition()).filter_map(|set| set.traits().table.as_ref());
        let names: Vec<&str> =
            codecs.flat_map(|codec| &codec.schema.fields).map(|field| field.name.as_str()).collect();
        for (name, _) in self.parts().settings.asked_kinds()? {
            let flag = advice::word("<data.column_kinds>");
            ensure!(
                !names.is_empty(),
                "{flag} names `{name}`, and {} is not read as a table of fields",
                self.parts().name
            );
            find_column(names.iter().copied(), &name)
                .with_context(|| format!("{flag} does not fit {}", self.parts().name))?;
        }
        Ok(())
    }

    /// What the examples hold: a table's columns, or else one field.
    fn fields(&self) -> Vec<Field> {
        let traits = self.traits();
        let array = || format!("it is an array of {}, in the layout {}", traits.stored_type, traits.layout);
        let (kind, reason) = match &traits.table {
            Some(codec) => return codec.schema.fields.clone(),
            None if !traits.levels.is_empty() => {
                (FieldKind::LabelMap, format!("its levels are only {:?}", traits.levels))
            }
            None if traits.is_pictures => {
                (FieldKind::Picture, format!("the files are {}", traits.stored_type))
            }
            None if traits.is_complex => (FieldKind::Complex, array()),
            None if traits.form().has_own_units() => (FieldKind::Real, array()),
            None => (FieldKind::Picture, array() + ", that lies between a black and a white"),
        };
        let names = if traits.columns.is_empty() {
            vec![self.kind().plural().to_owned()]
        } else {
            traits.columns.clone()
        };
        names.into_iter().map(|name| Field::new(name, kind, &reason)).collect()
    }

    /// Whether these are the images that come with the engine.
    pub(crate) fn is_embedded(&self) -> bool {
        self.parts().settings.path.is_empty() && self.parts().format != "memory"
    }

    fn settle_mirroring(&self, data: &mut config::Data) {
        if data.random_flip && self.kind() != Kind::Images {
            data.random_flip = false;
            report::note(advice::word("<data.random_flip> is turned off, since only images are mirrored"));
        } else if data.random_flip && !self.is_embedded() {
            let way = advice::ways(&["<data.random_flip=false> stops that"]);
            report::note(format!("training mirrors half of the images from left to right{way}"));
        }
    }

    /// The largest Euclidean distance between two examples of an evenly spaced subset.
    pub(crate) fn largest_distance(&self) -> Result<f64> {
        let full = self.shape();
        if full.per_image() > LARGEST_COMPARED && self.kind() == Kind::Images && full.h.min(full.w) > 1 {
            let half = full.with_size(full.h / 2, full.w / 2);
            let smaller = Self::from(Parts { shape: half, ..self.parts().clone() });
            return Ok(smaller.largest_distance()? * (full.pixels() as f64 / half.pixels() as f64).sqrt());
        }
        let most = (DISTANCE_VALUES / full.per_image()).clamp(16, 1024);
        let subset = self.read(&spread(self.len(), most).collect::<Vec<_>>())?;
        let images: Vec<&[f32]> = subset.values.chunks(full.per_image()).collect();
        let farthest = |(index, image): (usize, &&[f32])| {
            images[..index].iter().map(|other| squared_distance(image, other)).fold(0.0, f64::max)
        };
        Ok(images.par_iter().enumerate().map(farthest).reduce(|| 0.0, f64::max).sqrt())
    }

    /// The data as training sees them.
    pub(crate) fn describe(&self) -> Value {
        let Parts { name, format, shape, remarks, .. } = self.parts();
        let traits = self.traits();
        let corrupt = self.corrupt_files();
        let passed_over: Map<String, Value> =
            remarks.passed_over.0.iter().map(|(kind, found)| (kind.clone(), found.count.into())).collect();
        let mut about = json!({
            "kind": "dataset",
            "source": name,
            "format": format,
            "examples": self.kind().plural(),
            "count": self.len(),
            "height": shape.h,
            "width": shape.w,
            "channels": shape.c,
            "stored_size": traits.size.map_or("mixed".into(), |[height, width]| format!("{height}x{width}")),
            "stored_type": traits.stored_type,
            "value_range": self.value_range(),
            "quantized": traits.is_quantized,
            "classes": self.classes(),
            "class_names": Some(self.class_names()).filter(|names| !names.is_empty()),
            "held_out": self.held_out().map_or(0, |test| test.len()),
            "passed_over": passed_over,
            "corrupt": corrupt.len(),
            "corrupt_files": corrupt,
            "fingerprint": self.fingerprint(),
            "fields": self.fields().iter().map(Field::describe).collect::<Vec<_>>(),
        });
        if !traits.is_pictures {
            about["layout"] = json!(traits.layout);
        }
        if let Scale::Normalized { mean, std } = &traits.scale {
            about["channel_mean"] = json!(mean);
            about["channel_std"] = json!(std);
        }
        if !traits.columns.is_empty() {
            about["columns"] = json!(traits.columns);
        }
        if let Some(condition) = self.condition() {
            about["condition_shape"] = json!([condition.shape().h, condition.shape().w, condition.shape().c]);
            about["condition_fields"] = condition.fields().iter().map(Field::describe).collect();
        }
        about
    }
}

/// It sums in lanes, which the compiler vectorises.
fn squared_distance(a: &[f32], b: &[f32]) -> f64 {
    let (a_lanes, a_rest) = a.as_chunks::<16>();
    let (b_lanes, b_rest) = b.as_chunks::<16>();
    let mut sums = [0.0; 16];
    let mut add = |a: &[f32], b: &[f32]| {
        sums.iter_mut().zip(a.iter().zip(b)).for_each(|(sum, (a, b))| *sum += (a - b) * (a - b));
    };
    a_lanes.iter().zip(b_lanes).for_each(|(a, b)| add(a, b));
    add(a_rest, b_rest);
    sums.into_iter().map(f64::from).sum()
}
