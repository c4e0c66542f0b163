//! What every kind of stored data offers to a data set.

use std::sync::Arc;

use anyhow::Result;

use super::form::{Form, Kind};
use super::labels::Labels;
use super::reading::Reading;
use super::scale::Scale;
use super::sources::rows::Rows;
use crate::config::ArrayLayout;
use crate::runtime::Shape;
use crate::schema::Codec;
use crate::schema::align::Keys;

/// What a source's examples are like before they are fitted.
#[derive(Clone)]
pub struct Traits {
    pub count: usize,
    /// The height and the width, or `None` if sizes are mixed.
    pub size: Option<[usize; 2]>,
    /// The side of the centred square that is all that is used of an image at another size, or 0.
    pub center_crop: usize,
    pub channels: usize,
    /// Whether the channels can be turned into grey or RGB.
    pub is_grey_or_color: bool,
    pub layout: ArrayLayout,
    pub is_complex: bool,
    pub columns: Vec<String>,
    pub scale: Scale,
    /// The codec of a table's rows. `scale` then only describes its columns.
    pub table: Option<Arc<Codec>>,
    /// The level that each channel stands for, if the examples are label maps.
    pub levels: Vec<usize>,
    /// The columns that name the examples.
    pub keys: Arc<Keys>,
    /// Whether every value is a multiple of 1/255.
    pub is_quantized: bool,
    /// Each image is decoded by itself: slowly, and with a stand-in if it is corrupt.
    pub is_pictures: bool,
    /// Each example has a file's name of its own, by which a label or a pair can be found.
    pub has_file_names: bool,
    pub stored_type: String,
    /// The files that were left out as corrupt, each with the cause.
    pub corrupt: Vec<String>,
    /// Where the examples that were left out stood among all, in rising order.
    pub gaps: Vec<usize>,
}

impl Traits {
    pub fn kind(&self) -> Kind {
        Kind::of(self.layout)
    }

    pub fn form(&self) -> Form {
        Form {
            layout: self.layout,
            is_complex: self.is_complex,
            scale: (!self.is_quantized).then(|| self.scale.clone()),
            columns: self.columns.clone(),
            table: self.table.clone(),
            levels: self.levels.clone(),
        }
    }
}

pub trait Source: Send + Sync {
    fn traits(&self) -> &Traits;

    /// One example at `shape`, on the scale of images.
    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>>;

    /// The records behind the examples, if these are the rows of a table.
    fn rows(&self) -> Option<&Rows> {
        None
    }

    /// The height and the width of one example as it is stored.
    fn stored_size(&self, index: usize) -> Result<[usize; 2]>;

    /// The example's file from the data's root, with its place in that file if it shares it.
    fn name(&self, index: usize) -> String;

    fn checksum(&self) -> u32;
}

/// One split of what a path holds.
pub struct Loaded {
    pub source: Arc<dyn Source>,
    pub labels: Option<Labels>,
}

/// Opens one split, which costs nothing until it is asked for.
pub type Loader = Arc<dyn Fn(&Reading) -> Result<Loaded> + Send + Sync>;

/// What a path holds.
pub struct Catalog {
    pub format: &'static str,
    pub train: Option<Loader>,
    pub test: Option<Loader>,
}

/// Up to `most` indices below `count`, evenly spaced.
pub fn spread(count: usize, most: usize) -> impl Iterator<Item = usize> {
    let taken = most.min(count);
    (0..taken).map(move |place| (place as u128 * count as u128 / taken as u128) as usize)
}

pub fn checksum(runs: impl IntoIterator<Item = impl AsRef<[u8]>>) -> u32 {
    let mut crc = flate2::Crc::new();
    runs.into_iter().for_each(|bytes| crc.update(bytes.as_ref()));
    crc.sum()
}
