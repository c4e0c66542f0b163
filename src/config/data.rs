//! The `data` section: where the data are, and how they are read.

use anyhow::{Result, ensure};

use super::section::{section, within};
use crate::choice::choices;
use crate::runtime::Shape;

choices! {
    /// The axes of an array.
    ArrayLayout { Auto = "auto", Nhw = "nhw", Nhwc = "nhwc", Nchw = "nchw", Hwc = "hwc" }
    /// A part of a data set.
    Split { Train = "train", Test = "test" }
}

section! {
    /// The `data` section.
    Data {
        dataset: String = "CIFAR10".into(),
        /// The height.
        image_size: usize = 32,
        num_channels: usize = 3,
        centered: bool = true,
        random_flip: bool = true,
        uniform_dequantization: bool = false,
        /// 0 for a square.
        image_width: usize = 0,
        /// Empty for the embedded images.
        path: String = String::new(),
        labels: String = String::new(),
        layout: ArrayLayout = ArrayLayout::Auto,
        /// The values of an array that stand for black and white. Empty to tell from the data.
        value_range: Vec<f64> = Vec::new(),
        /// Which part to read of a source that has two.
        split: Split = Split::Train,
    }
}

impl Data {
    /// The keys whose text keeps its letter case. They name files, so they may also differ between ranks.
    pub(crate) const VERBATIM: &[&str] = &["data.path", "data.labels", "data.dataset"];

    pub(crate) fn image_shape(&self) -> Shape {
        let width = if self.image_width == 0 { self.image_size } else { self.image_width };
        Shape::new(1, self.image_size, width, self.num_channels)
    }

    /// These settings without what belongs to one set of files, for fine-tuning on other data.
    pub(crate) fn without_source(&self) -> Self {
        let Self { path, labels, layout, value_range, split, .. } = Self::default();
        Self { path, labels, layout, value_range, split, ..self.clone() }
    }

    pub(super) fn validate(&self) -> Result<()> {
        let data = self;
        within!(
            data.image_size in 1..=16_384,
            data.image_width in 0..=16_384,
            data.num_channels in 1..=4096,
        );
        let range = &self.value_range;
        ensure!(
            range.is_empty() || matches!(range[..], [low, high] if low < high && (high - low).is_finite()),
            "data.value_range must be two numbers, the lower first"
        );
        Ok(())
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        (key == "dataset").then_some("it is only a name, and <data.path> chooses the images")
    }
}
