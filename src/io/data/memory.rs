//! Data sets that a program gives from memory, and adding labels, conditions and a test split to any data set.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::dataset::{Dataset, Parts, Test};
use super::fit::Fit;
use super::labels::Labels;
use super::layout::{self, Company};
use super::pairs;
use super::reading::{Purpose, Reading};
use super::source::{Catalog, Loader};
use super::sources::Part;
use super::sources::arrays;
use crate::config::{self, ArrayLayout};
use crate::io::array::{Element, StoredArray};
use crate::io::blob::Blob;
use crate::io::images::Images;

const NAME: &str = "the data in memory";

impl Dataset {
    /// Takes images in which black is 0 and white is 1. Values beyond those are clipped, with a warning.
    pub fn from_images(images: Images) -> Result<Self> {
        let settings =
            config::Data { layout: ArrayLayout::Nhwc, value_range: vec![0.0, 1.0], ..Default::default() };
        Self::from_memory(&images.shape(), images.values, &settings)
    }

    /// Takes a row-major array in its own units, as if it were a `.npy` file. Signals, tables, and images that do
    /// not fill a usual range are normalised by channel.
    pub fn from_array(shape: &[usize], values: Vec<f32>, layout: ArrayLayout) -> Result<Self> {
        Self::from_memory(shape, values, &config::Data { layout, ..Default::default() })
    }

    fn from_memory(shape: &[usize], values: Vec<f32>, settings: &config::Data) -> Result<Self> {
        let open = || {
            let count = shape.iter().try_fold(1usize, |count, &side| count.checked_mul(side));
            ensure!(count == Some(values.len()), "{} values do not fill the shape {shape:?}", values.len());
            let bytes = Blob::from(values.into_iter().flat_map(f32::to_le_bytes).collect::<Vec<u8>>());
            let array = StoredArray::new(&bytes, 0, Element::F32, false, shape.to_vec())?;
            let loader: Loader = Arc::new(move |reading| {
                let part = Part::new(
                    String::new(),
                    array.clone(),
                    layout::resolve(&array, Company::Alone, reading)?,
                );
                arrays::load(vec![part], reading, |_| Ok(None))
            });
            let catalog = Catalog { format: "memory", train: Some(loader), test: None };
            Self::from_catalog(NAME, catalog, &Reading::new(settings, Purpose::Training), &|_| Fit::OPEN)
        };
        open().map(Self::announced).with_context(|| format!("cannot use {NAME}"))
    }

    /// Gives each example its class, counted from 0, in place of any labels that it had.
    pub fn with_labels(self, labels: Vec<u32>) -> Result<Self> {
        ensure!(labels.len() == self.len(), "there are {} labels for {} examples", labels.len(), self.len());
        let labels = Labels::numbered(labels.into_iter().map(f64::from))?;
        Ok(Parts { labels: Some(Arc::new(labels)), ..self.parts().clone() }.into())
    }

    /// Names the classes 0, 1 and so on. A checkpoint keeps the names.
    pub fn with_class_names(self, names: impl IntoIterator<Item = impl Into<String>>) -> Result<Self> {
        let labels =
            self.parts().labels.as_deref().context("the data have no labels whose classes could be named")?;
        let labels = labels.clone().with_names(names.into_iter().map(Into::into).collect())?;
        Ok(Parts { labels: Some(Arc::new(labels)), ..self.parts().clone() }.into())
    }

    /// Pairs each example with an image, a signal or a row of `condition`: by name if both have a file for each
    /// example, and otherwise in order. Paired images may have other channels and a lower resolution.
    pub fn with_condition(self, condition: Self) -> Result<Self> {
        pairs::pair(&self, condition, None)
    }

    /// Makes `test` the test split. It is put on the scale of these examples.
    pub fn with_held_out(self, test: Self) -> Result<Self> {
        let joined = Self::from(Parts { test: Test::Given(test), ..self.parts().clone() });
        joined.open_held_out().context("cannot use the test split")?;
        Ok(joined)
    }
}
