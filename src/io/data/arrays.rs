//! Images of one shape, stored as numbers at fixed offsets.

use anyhow::{Context, Result, ensure};

use super::fit::fit_image;
use super::labels::Labels;
use super::{Loaded, Source, Traits, checksum, layout, range, spread};
use crate::config::{self, ArrayLayout};
use crate::io::array::{Element, StoredArray, transpose};
use crate::io::blob::{Blob, Spool};
use crate::runtime::Shape;

/// The checksum covers every image up to this size, and an evenly spaced subset beyond it.
const CHECKSUM_BYTES: usize = 256 << 20;

/// The images of one file.
pub struct Part {
    /// Empty if the data set has no other file.
    pub name: String,
    pub data: Blob,
    pub element: Element,
    pub shape: Shape,
    pub planar: bool,
    /// The bytes before each image that are not part of it.
    pub prefix: usize,
}

impl Part {
    pub fn new(name: String, array: StoredArray, layout: ArrayLayout) -> Result<Self> {
        let (shape, planar) = layout::resolve(&array.shape, layout)?;
        Ok(Self { name, data: array.data, element: array.element, shape, planar, prefix: 0 })
    }

    pub fn describe(&self, index: usize) -> String {
        if self.name.is_empty() {
            format!("image {index}")
        } else {
            format!("image {index} of {}", self.name)
        }
    }

    fn image_bytes(&self) -> usize {
        self.shape.per_image() * self.element.bytes()
    }

    fn bytes(&self, index: usize) -> Result<Vec<u8>> {
        let offset = index as u64 * (self.prefix + self.image_bytes()) as u64 + self.prefix as u64;
        self.data.bytes_at(offset, self.image_bytes()).with_context(|| self.describe(index))
    }

    /// One image's values, in the order of the file.
    pub fn values(&self, index: usize) -> Result<Vec<f64>> {
        Ok(self.element.decode(&self.bytes(index)?))
    }
}

struct Arrays {
    parts: Vec<Part>,
    /// The index of each part's first image.
    starts: Vec<usize>,
    traits: Traits,
}

/// Joins the parts. `found` gives the labels that came with them, and is not asked if the user names others.
pub fn load(
    parts: impl ExactSizeIterator<Item = Result<Part>>,
    settings: &config::Data,
    found: impl FnOnce(usize) -> Result<Option<Labels>>,
) -> Result<Loaded> {
    let parts = gather(parts)?;
    let first = parts.first().context("it holds no images")?;
    let (shape, mut starts, mut count) = (first.shape.with_n(1), Vec::new(), 0);
    for part in &parts {
        let size = |Shape { h, w, c, .. }| format!("{h}x{w}x{c}");
        ensure!(
            part.shape.with_n(1) == shape,
            "its arrays differ: {} holds {} images and {} holds {} ones",
            first.name,
            size(shape),
            part.name,
            size(part.shape)
        );
        starts.push(count);
        count += part.shape.n;
    }
    let labels = match Labels::named_by_user(settings, count, None)? {
        None => found(count)?,
        named => named,
    };
    let (range, quantized) = range::resolve(&parts, &settings.value_range)?;
    let traits = Traits {
        count,
        size: Some([shape.h, shape.w]),
        channels: shape.c,
        range,
        quantized,
        pictures: false,
        stored_type: first.element.to_string(),
        corrupt: Vec::new(),
    };
    Ok(Loaded { source: Box::new(Arrays { parts, starts, traits }), labels })
}

/// Moves the parts that had to be unpacked or reordered into one spool, so that memory stays bounded.
fn gather(parts: impl ExactSizeIterator<Item = Result<Part>>) -> Result<Vec<Part>> {
    let (mut gathered, mut moved, mut spool) = (Vec::new(), Vec::new(), Spool::default());
    let (several, nothing) = (parts.len() > 1, Blob::from(Vec::new()));
    for part in parts {
        let mut part = part?;
        if several && part.data.owns_its_store() {
            moved.push((gathered.len(), spool.len(), part.data.len()));
            spool.append(&std::mem::replace(&mut part.data, nothing.clone()))?;
        }
        gathered.push(part);
    }
    let all = spool.finish();
    for (index, start, length) in moved {
        gathered[index].data = all.slice(start, length)?;
    }
    Ok(gathered)
}

impl Arrays {
    fn locate(&self, index: usize) -> (&Part, usize) {
        let part = self.starts.partition_point(|&start| start <= index) - 1;
        (&self.parts[part], index - self.starts[part])
    }
}

impl Source for Arrays {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>> {
        let (part, index) = self.locate(index);
        let (stored, mut values) = (part.shape, part.values(index)?);
        if part.planar {
            values = transpose(&values, stored.c, stored.pixels());
        }
        let [low, high] = self.traits.range;
        let alpha = stored.c == 4 && shape.c != 4;
        Ok(fit_image(stored, alpha, shape, self.traits.quantized, |y, row| {
            let scaled = values[y * row.len()..].iter().map(|value| ((value - low) / (high - low)) as f32);
            row.iter_mut().zip(scaled).for_each(|(target, value)| *target = value.clamp(0.0, 1.0));
        }))
    }

    fn name(&self, index: usize) -> String {
        let (part, index) = self.locate(index);
        part.describe(index)
    }

    fn checksum(&self) -> u32 {
        let subset = spread(self.traits.count, CHECKSUM_BYTES.div_ceil(self.parts[0].image_bytes()));
        // A file that fails here fails again, with its cause, when it is read.
        checksum(
            subset.map(|index| self.locate(index)).map(|(part, index)| part.bytes(index).unwrap_or_default()),
        )
    }
}
