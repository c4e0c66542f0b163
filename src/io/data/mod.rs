//! Data sets: images from any source, fitted to one shape and read by index.
//!
//! [`catalog`] finds what a path holds. A [`Source`] gives its images as they are stored, and [`fit`] crops,
//! resizes and converts them.

mod arrays;
mod catalog;
mod cifar;
mod collections;
mod fit;
mod form;
mod label_table;
mod labels;
mod layout;
mod mask;
mod picture;
mod pictures;
mod range;
mod scale;
#[cfg(test)]
mod tests;
mod tiff;

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use anyhow::{Context, Result, bail, ensure};
use catalog::{Catalog, Loader};
pub use fit::Fit;
pub use form::{Form, Kind};
use labels::Labels;
pub use mask::read_mask;
use rayon::prelude::*;
use serde_json::json;

use super::Images;
use crate::config::{self, Split};
use crate::report;
use crate::runtime::Shape;

/// Decoded pictures are kept up to this size, since decoding a photograph costs more than training on it.
const CACHE_BYTES: usize = 256 << 20;
/// So many unreadable pictures in a row mean that the source is gone.
const MAX_REPLACEMENTS: usize = 64;

/// What a source's images are like before they are fitted.
struct Traits {
    count: usize,
    /// Nothing if sizes are mixed.
    size: Option<[usize; 2]>,
    channels: usize,
    /// The stored values for black and white.
    range: [f64; 2],
    quantized: bool,
    /// Each image is a file of its own: slow to decode, and replaceable if it is corrupt.
    pictures: bool,
    stored_type: String,
    /// The files that were left out, each with the cause.
    corrupt: Vec<String>,
}

trait Source: Send + Sync {
    fn traits(&self) -> &Traits;
    /// One image at `shape`, from 0 to 1.
    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>>;
    fn name(&self, index: usize) -> String;
    fn checksum(&self) -> u32;
}

/// One split of what a path holds.
struct Loaded {
    source: Box<dyn Source>,
    labels: Option<Labels>,
}

struct Shared {
    name: String,
    format: &'static str,
    settings: config::Data,
    source: Box<dyn Source>,
    labels: Option<Labels>,
    shape: Shape,
    test: Option<Loader>,
    held_out: OnceLock<Option<Dataset>>,
    cache: Mutex<HashMap<usize, Box<[u8]>>>,
    /// The pictures that turned out to be corrupt while reading, each with the cause.
    replaced: Mutex<BTreeMap<usize, String>>,
}

#[derive(Clone)]
pub struct Dataset(Arc<Shared>);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Up to `most` indices below `count`, evenly spaced.
pub fn spread(count: usize, most: usize) -> impl Iterator<Item = usize> {
    let taken = most.min(count);
    (0..taken).map(move |place| (place as u128 * count as u128 / taken as u128) as usize)
}

fn checksum(runs: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u32 {
    let mut crc = flate2::Crc::new();
    runs.into_iter().for_each(|bytes| crc.update(bytes.as_ref()));
    crc.sum()
}

impl Dataset {
    /// An empty `data.path` stands for the embedded images.
    pub fn open(data: &config::Data, fit: Fit) -> Result<Self> {
        Self::open_with(data, |_| fit)
    }

    /// At the images' own size, however large, or at `side` by `side` if their sizes are mixed.
    pub fn open_unresized(data: &config::Data, side: usize) -> Result<Self> {
        Self::open_with(data, |traits| {
            if traits.size.is_none() {
                report::warn(format!(
                    "{} has pictures of mixed sizes: cropping and resizing them to {side}x{side}",
                    data.path
                ));
            }
            Fit { size: traits.size.or(Some([side; 2])), channels: None, stride: 1 }
        })
    }

    fn open_with(data: &config::Data, fit: impl Fn(&Traits) -> Fit) -> Result<Self> {
        let name = if data.path.is_empty() { "the embedded Fashion-MNIST subset" } else { &data.path };
        let open = || {
            let Catalog { format, train, test } = Catalog::find(&data.path)?;
            let loader = match (data.split, &train, &test) {
                (Split::Train, Some(loader), _) | (_, _, Some(loader)) => loader,
                _ => bail!("it has no test split; leave out --split"),
            };
            let loaded = loader(data)?;
            let fit = fit(loaded.source.traits());
            // A source with nothing but a test split has nothing held out from it.
            Self::assemble(name.to_owned(), format, data.clone(), loaded, fit, train.and(test))
        };
        open().with_context(|| format!("cannot read {name}"))
    }

    fn assemble(
        name: String,
        format: &'static str,
        settings: config::Data,
        Loaded { source, labels }: Loaded,
        fit: Fit,
        test: Option<Loader>,
    ) -> Result<Self> {
        let shape = fit.resolve(source.traits())?;
        let (held_out, cache, replaced) = Default::default();
        let shared =
            Shared { name, format, settings, source, labels, shape, test, held_out, cache, replaced };
        Ok(Self(Arc::new(shared)))
    }

    fn traits(&self) -> &Traits {
        self.0.source.traits()
    }

    /// Never zero.
    pub fn len(&self) -> usize {
        self.traits().count
    }

    /// Of one image.
    pub fn shape(&self) -> Shape {
        self.0.shape
    }

    /// Whether every value is a multiple of 1/255.
    pub fn is_quantized(&self) -> bool {
        self.traits().quantized
    }

    /// The stored values that become 0 and 1.
    pub fn value_range(&self) -> [f64; 2] {
        self.traits().range
    }

    pub fn labels(&self) -> Option<&[u32]> {
        self.0.labels.as_ref().map(|labels| labels.values.as_slice())
    }

    /// Zero without labels.
    pub fn classes(&self) -> usize {
        self.0.labels.as_ref().map_or(0, |labels| labels.classes)
    }

    /// The images at `indices`, from 0 to 1. The next readable picture stands in for a corrupt one.
    pub fn read(&self, indices: &[usize]) -> Result<Images> {
        let shape = self.shape().with_n(indices.len());
        let mut values = vec![0.0; shape.elements()];
        let fill = |(image, &index): (&mut [f32], &usize)| -> Result<()> {
            ensure!(index < self.len(), "it has {} images, so none at index {index}", self.len());
            image.copy_from_slice(&self.read_or_replace(index)?);
            Ok(())
        };
        // Reading a small array as it is takes less time than waking a thread.
        let plain = !self.traits().pictures && self.traits().size == Some([shape.h, shape.w]);
        let filled = if plain && shape.elements() < 1 << 20 {
            values.chunks_mut(shape.per_image()).zip(indices).try_for_each(fill)
        } else {
            values.par_chunks_mut(shape.per_image()).zip(indices).try_for_each(fill)
        };
        filled.with_context(|| format!("cannot read {}", self.0.name))?;
        Ok(Images { shape, values })
    }

    fn read_or_replace(&self, index: usize) -> Result<Vec<f32>> {
        if !self.traits().pictures {
            return self.0.source.read(index, self.shape());
        }
        // A stand-in from the same class keeps the label true.
        let same_class = |&other: &usize| self.labels().is_none_or(|labels| labels[other] == labels[index]);
        let onward = (index..self.len()).chain(0..index);
        let candidates = onward.clone().filter(same_class).take(MAX_REPLACEMENTS);
        candidates
            .chain(onward.step_by(self.len().div_ceil(MAX_REPLACEMENTS)))
            .find_map(|candidate| self.read_picture(candidate))
            .with_context(|| {
                format!("neither {} nor the pictures after it can be read", self.0.source.name(index))
            })
    }

    fn read_picture(&self, index: usize) -> Option<Vec<f32>> {
        let Shared { source, cache, replaced, shape, .. } = &*self.0;
        if let Some(levels) = lock(cache).get(&index) {
            return Some(levels.iter().map(|&level| f32::from(level) / 255.0).collect());
        }
        if lock(replaced).contains_key(&index) {
            return None;
        }
        let image = source.read(index, *shape).inspect_err(|error| {
            let (cause, mut replaced) = (format!("{}: {error:#}", source.name(index)), lock(replaced));
            if replaced.insert(index, cause.clone()).is_none() {
                let count = replaced.len() + self.traits().corrupt.len();
                report::warn(format!("replacing the corrupt image {cause} ({count} so far)"));
            }
        });
        let (image, mut cache) = (image.ok()?, lock(cache));
        const BYTES_PER_ENTRY: usize = 64;
        if self.is_quantized() && (cache.len() + 1) * (image.len() + BYTES_PER_ENTRY) <= CACHE_BYTES {
            cache.insert(index, image.iter().map(|value| (value * 255.0).round() as u8).collect());
        }
        Some(image)
    }

    pub fn read_range(&self, indices: std::ops::Range<usize>) -> Result<Images> {
        self.read(&indices.collect::<Vec<_>>())
    }

    /// The test split, at the same shape and on the same scale. One that cannot be read gives a warning.
    pub fn held_out(&self) -> Option<Self> {
        let Shared { name, format, settings, shape, test, held_out, .. } = &*self.0;
        let loader = test.as_ref()?;
        if settings.split == Split::Test {
            return Some(self.clone());
        }
        let open = || {
            let mut settings = config::Data { labels: String::new(), ..settings.clone() };
            if !self.traits().pictures {
                settings.value_range = self.value_range().to_vec();
            }
            let fit = Fit { size: Some([shape.h, shape.w]), channels: Some(shape.c), stride: 1 };
            let loaded = loader(&settings)?;
            Self::assemble(format!("the test split of {name}"), format, settings, loaded, fit, None)
        };
        let warn = |error| report::warn(format!("going without the test split of {name}: {error:#}"));
        held_out.get_or_init(|| open().map_err(warn).ok()).clone()
    }

    /// Changes with the images, their order, their labels and their scale, and not with paths or dates.
    pub fn fingerprint(&self) -> String {
        let range = checksum(self.value_range().map(f64::to_le_bytes));
        let labels = checksum(self.labels().unwrap_or_default().iter().map(|label| label.to_le_bytes()));
        format!(
            "{:?}-{:08x}{:08x}",
            self.shape().with_n(self.len()),
            self.0.source.checksum(),
            range ^ labels
        )
    }

    /// The largest Euclidean distance between two images of an evenly spaced subset.
    pub fn largest_distance(&self) -> Result<f64> {
        let per_image = self.shape().per_image();
        let most = ((1 << 23) / per_image).clamp(16, 1024);
        let subset = self.read(&spread(self.len(), most).collect::<Vec<_>>())?;
        let images: Vec<&[f32]> = subset.values.chunks(per_image).collect();
        let farthest = |(index, image): (usize, &&[f32])| {
            images[..index].iter().map(|other| squared_distance(image, other)).fold(0.0, f64::max)
        };
        Ok(images.par_iter().enumerate().map(farthest).reduce(|| 0.0, f64::max).sqrt())
    }

    /// The data as training sees them.
    pub fn describe(&self) -> serde_json::Value {
        let (Shared { name, format, labels, shape, replaced, .. }, traits) = (&*self.0, self.traits());
        let corrupt: Vec<_> = traits.corrupt.iter().chain(lock(replaced).values()).cloned().collect();
        json!({
            "kind": "dataset",
            "source": name,
            "format": format,
            "count": self.len(),
            "height": shape.h,
            "width": shape.w,
            "channels": shape.c,
            "stored_size": traits.size.map_or("mixed".into(), |[height, width]| format!("{height}x{width}")),
            "stored_type": traits.stored_type,
            "value_range": traits.range,
            "quantized": traits.quantized,
            "classes": self.classes(),
            "class_names": labels.as_ref().map(|labels| &labels.names).filter(|names| !names.is_empty()),
            "held_out": self.held_out().map_or(0, |test| test.len()),
            "corrupt": corrupt.len(),
            "corrupt_files": corrupt,
            "fingerprint": self.fingerprint(),
        })
    }
}

/// Sums in lanes, which the compiler vectorises.
fn squared_distance(a: &[f32], b: &[f32]) -> f64 {
    let ((a_lanes, a_rest), (b_lanes, b_rest)) = (a.as_chunks::<16>(), b.as_chunks::<16>());
    let mut sums = [0.0; 16];
    let mut add = |a: &[f32], b: &[f32]| {
        sums.iter_mut().zip(a.iter().zip(b)).for_each(|(sum, (a, b))| *sum += (a - b) * (a - b));
    };
    a_lanes.iter().zip(b_lanes).for_each(|(a, b)| add(a, b));
    add(a_rest, b_rest);
    sums.into_iter().map(f64::from).sum()
}
