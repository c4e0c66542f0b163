//! A data set at one shape, read by index.

use std::collections::{BTreeMap, HashMap};
use std::ops::Range;
use std::sync::{Arc, Mutex, OnceLock};

use anyhow::{Context, Result, ensure};
use rayon::prelude::*;

use super::form::{Form, Kind};
use super::labels::Labels;
use super::reading::{Remarks, Rules, lock};
use super::source::{Loader, Source, Traits};
use super::sources::label_maps::UnknownLevel;
use super::sources::rows::Rows;
use crate::config;
use crate::io::images::Images;
use crate::io::picture::NotFinite;
use crate::io::tally::shown;
use crate::report;
use crate::runtime::Shape;

/// Decoded pictures are kept up to this size, since decoding a photograph costs more than training on it.
const CACHE_BYTES: usize = 256 << 20;
const CACHE_BYTES_FOR_EACH: usize = 64;
/// This many unreadable pictures in a row mean that the source is gone.
const MAX_REPLACEMENTS: usize = 64;
/// Reading fewer values than this from an array, as they are, takes less time than waking a thread.
const FEW_VALUES: usize = 1 << 20;

/// Images, signals or the rows of a table, with their labels, their conditions and their test split.
///
/// Examples stay in their files until they are read. Clones share everything, and can be sent to other threads.
///
/// ```
/// use score_engine::config::ArrayLayout;
/// use score_engine::{DataKind, Dataset};
///
/// let table = Dataset::from_array(&[3, 2], vec![1.0, 100.0, 2.0, 300.0, 3.0, 200.0], ArrayLayout::Nd)?;
/// let table = table.with_labels(vec![0, 1, 0])?;
/// assert_eq!((table.len(), table.kind(), table.classes()), (3, DataKind::Table, 2));
/// # anyhow::Ok(())
/// ```
#[derive(Clone)]
pub struct Dataset(Arc<Shared>);

struct Shared {
    parts: Parts,
    held_out: OnceLock<Option<Dataset>>,
    cache: Mutex<HashMap<usize, Box<[u8]>>>,
    /// The pictures that turned out to be corrupt while reading, each with the cause.
    replaced: Mutex<BTreeMap<usize, String>>,
}

/// All that defines a data set.
#[derive(Clone)]
pub(super) struct Parts {
    /// What messages call it.
    pub name: String,
    pub format: &'static str,
    pub settings: config::Data,
    pub rules: Rules,
    /// It opens the same examples again, on another scale.
    pub loader: Loader,
    pub source: Arc<dyn Source>,
    pub labels: Option<Arc<Labels>>,
    pub shape: Shape,
    pub condition: Option<Pairing>,
    pub test: Test,
    pub remarks: Remarks,
}

#[derive(Clone)]
pub(super) struct Pairing {
    /// It has one entry for each example, in their order.
    pub paired: Dataset,
    /// The condition as it was opened, which may also hold the pairs of the test split.
    pub whole: Dataset,
}

/// Where the test split comes from.
#[derive(Clone)]
pub(super) enum Test {
    None,
    Itself,
    Unopened(Loader),
    Given(Dataset),
}

impl From<Parts> for Dataset {
    fn from(parts: Parts) -> Self {
        Self(Arc::new(Shared {
            parts,
            held_out: OnceLock::new(),
            cache: Mutex::default(),
            replaced: Mutex::default(),
        }))
    }
}

impl std::fmt::Debug for Dataset {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Dataset({}: {:?})", self.parts().name, self.shape().with_n(self.len()))
    }
}

impl Dataset {
    pub(super) fn parts(&self) -> &Parts {
        &self.0.parts
    }

    pub(super) fn traits(&self) -> &Traits {
        self.parts().source.traits()
    }

    pub(super) fn held_out_once(&self, open: impl FnOnce() -> Option<Self>) -> Option<Self> {
        self.0.held_out.get_or_init(open).clone()
    }

    /// Every picture that is known to be corrupt, each with the cause.
    pub(super) fn corrupt_files(&self) -> Vec<String> {
        self.traits().corrupt.iter().chain(lock(&self.0.replaced).values()).cloned().collect()
    }

    /// The number of examples, which is never zero.
    #[expect(clippy::len_without_is_empty, reason = "a data set is never empty")]
    pub fn len(&self) -> usize {
        self.traits().count
    }

    /// The shape of one example.
    pub fn shape(&self) -> Shape {
        self.parts().shape
    }

    /// Whether the examples are images, signals or rows.
    pub fn kind(&self) -> Kind {
        self.traits().kind()
    }

    /// How the examples were stored, and the scale that they are read on.
    pub(crate) fn form(&self) -> Form {
        self.traits().form()
    }

    /// The records behind the examples, if these are the rows of a table.
    pub(crate) fn rows(&self) -> Option<&Rows> {
        self.parts().source.rows()
    }

    /// The examples that training takes for `indices`. Rows with a key go by it, whatever their order in the file.
    pub(crate) fn in_key_order(&self, indices: impl IntoIterator<Item = usize>) -> Vec<usize> {
        let rows = self.rows();
        indices.into_iter().map(|index| rows.map_or(index, |rows| rows.in_key_order(index))).collect()
    }

    /// Whether any value is missing.
    pub(crate) fn has_gaps(&self) -> Result<bool> {
        if let Some(rows) = self.rows() {
            let has_gap = |values: &Arc<Vec<f64>>| values.iter().any(|value| value.is_nan());
            return Ok(rows.absent_field().is_some() || rows.records.fields.iter().any(has_gap));
        }
        for index in (0..self.len()).filter(|_| !self.traits().is_pictures) {
            if self.read(&[index])?.values.iter().any(|value| value.is_nan()) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether every value is a multiple of 1/255.
    pub fn is_quantized(&self) -> bool {
        self.traits().is_quantized
    }

    /// The class of each example, counted from 0.
    pub fn labels(&self) -> Option<&[u32]> {
        self.parts().labels.as_ref().map(|labels| labels.values.as_slice())
    }

    /// The number of classes, which is zero without labels.
    pub fn classes(&self) -> usize {
        self.parts().labels.as_ref().map_or(0, |labels| labels.classes)
    }

    /// The name of each class. There are none if the classes have only numbers.
    pub fn class_names(&self) -> &[String] {
        self.parts().labels.as_ref().map_or(&[], |labels| &labels.names)
    }

    /// An example's file from the data's root, with its place in brackets if it shares that file. In a lone array,
    /// and past the last example, this is the index.
    pub fn name(&self, index: usize) -> String {
        if index < self.len() { self.parts().source.name(index) } else { index.to_string() }
    }

    /// The paired images or the vectors, with one entry for each example.
    pub fn condition(&self) -> Option<&Self> {
        self.parts().condition.as_ref().map(|pairing| &pairing.paired)
    }

    /// The examples at `indices`. Black is 0 and white is 1, and a normalised channel has the mean 0.5 and the
    /// deviation 0.25. The next readable picture of its class stands in for a corrupt one, with a warning.
    pub fn read(&self, indices: &[usize]) -> Result<Images> {
        Ok(self.read_with(None, indices)?.0)
    }

    /// As [`Self::read`], for a run of examples.
    pub fn read_range(&self, indices: Range<usize>) -> Result<Images> {
        ensure!(indices.end <= self.len(), "{} has only {} examples", self.parts().name, self.len());
        self.read(&indices.collect::<Vec<_>>())
    }

    /// As [`Self::read`], with each example's condition if there is one. A pair is only ever replaced whole.
    pub fn read_pairs(&self, indices: &[usize]) -> Result<(Images, Option<Images>)> {
        self.read_with(self.condition(), indices)
    }

    fn read_with(&self, condition: Option<&Self>, indices: &[usize]) -> Result<(Images, Option<Images>)> {
        let sets: Vec<&Self> = std::iter::once(self).chain(condition).collect();
        let mut batches =
            sets.iter().map(|set| set.room_for(indices.len())).collect::<Result<Vec<Images>>>()?;
        let is_quick = sets.iter().all(|set| {
            let shape = set.shape().with_n(indices.len());
            !set.traits().is_pictures
                && set.traits().size == Some([shape.h, shape.w])
                && shape.elements() < FEW_VALUES
        });
        let read = |&index: &usize| self.read_or_replace(&sets, index);
        // Only a few examples at a time are held twice.
        for run in indices.chunks(8 * rayon::current_num_threads()) {
            let examples: Result<Vec<Vec<Vec<f32>>>> =
                if is_quick { run.iter().map(read).collect() } else { run.par_iter().map(read).collect() };
            for example in examples.with_context(|| format!("cannot read {}", self.parts().name))? {
                batches.iter_mut().zip(example).for_each(|(batch, values)| batch.values.extend(values));
            }
        }
        let images = batches.remove(0);
        Ok((images, batches.pop()))
    }

    /// A batch of `count` examples whose values are still to be added.
    fn room_for(&self, count: usize) -> Result<Images> {
        let shape = self.shape().with_n(count);
        let mut values = Vec::new();
        let reserved = values.try_reserve_exact(shape.elements());
        ensure!(
            reserved.is_ok(),
            "{count} examples of {}x{}x{} do not fit in memory",
            shape.h,
            shape.w,
            shape.c
        );
        Ok(Images { shape, values })
    }

    /// One entry of each of `sets`, all at the same index.
    fn read_or_replace(&self, sets: &[&Self], index: usize) -> Result<Vec<Vec<f32>>> {
        let count = self.len();
        ensure!(index < count, "it has {count} examples, so none at index {index}");
        // A stand-in from the same class keeps the label true.
        let is_same_class =
            |&other: &usize| self.labels().is_none_or(|labels| labels[other] == labels[index]);
        let onward = (index..count).chain(0..index);
        let of_its_class = onward.clone().filter(is_same_class).take(MAX_REPLACEMENTS);
        for candidate in of_its_class.chain(onward.step_by(count.div_ceil(MAX_REPLACEMENTS))) {
            let entries: Result<Option<Vec<_>>> = sets.iter().map(|set| set.read_one(candidate)).collect();
            if let Some(entries) = entries? {
                return Ok(entries);
            }
        }
        anyhow::bail!("neither {} nor the pictures after it can be read", shown(self.name(index)))
    }

    /// It is `None` for a corrupt picture.
    fn read_one(&self, index: usize) -> Result<Option<Vec<f32>>> {
        let Shared { parts, cache, replaced, .. } = &*self.0;
        if !self.traits().is_pictures {
            return parts.source.read(index, parts.shape).map(Some);
        }
        if let Some(levels) = lock(cache).get(&index) {
            return Ok(Some(levels.iter().map(|&level| f32::from(level) / 255.0).collect()));
        }
        if lock(replaced).contains_key(&index) {
            return Ok(None);
        }
        let image = match parts.source.read(index, parts.shape) {
            Ok(image) => image,
            Err(error) if error.is::<NotFinite>() || error.is::<UnknownLevel>() => {
                return Err(error.context(format!("in {}", shown(self.name(index)))));
            }
            Err(error) => {
                let cause = format!("{}: {error:#}", shown(self.name(index)));
                let mut replaced = lock(replaced);
                if replaced.insert(index, cause.clone()).is_none() {
                    let count = replaced.len() + self.traits().corrupt.len();
                    report::warn(format!(
                        "replacing the image that cannot be read, {cause} ({count} so far)"
                    ));
                }
                return Ok(None);
            }
        };
        let mut cache = lock(cache);
        if self.is_quantized() && (cache.len() + 1) * (image.len() + CACHE_BYTES_FOR_EACH) <= CACHE_BYTES {
            cache.insert(index, image.iter().map(|value| (value * 255.0).round() as u8).collect());
        }
        Ok(Some(image))
    }
}
