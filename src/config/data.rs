//! The `data` section: where the data are, how they are read, and what training found out about them.

use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::section::{section, within};
use crate::choice::choices;
use crate::runtime::Shape;
use crate::schema::{Codec, FieldKind};

const MAX_SIDE: usize = 16_384;
const MAX_SIGNAL_LENGTH: usize = 1 << 24;

choices! {
    /// The axes of an array: examples (n), rows (h), columns (w), channels (c), the length of a signal (l), and the
    /// columns of a table (d).
    ArrayLayout {
        Auto = "auto",
        Nhw = "nhw",
        Nhwc = "nhwc",
        Nchw = "nchw",
        Hwc = "hwc",
        Chw = "chw",
        Nl = "nl",
        Ncl = "ncl",
        Nlc = "nlc",
        Nd = "nd",
    }
    /// How the numbers of a table are mapped for the network.
    TableEncoding { Auto = "auto", Linear = "linear", Quantile = "quantile" }
    /// A part of a data set.
    Split { Train = "train", Test = "test" }
}

section! {
    /// The `data` section.
    Data {
        /// The data set's name. It only tells whether CelebA's crop applies.
        dataset: String = "CIFAR10".into(),
        /// The height of an example, which is 1 for signals and tables.
        image_size: usize = 32,
        /// The channels of an example, or those that encode a table's row.
        num_channels: usize = 3,
        /// Whether the network sees values from −1 to 1, and not from 0 to 1.
        centered: bool = true,
        /// Whether training mirrors half of the images from left to right.
        random_flip: bool = true,
        /// Whether training spreads each 8-bit level evenly over its interval, as likelihoods need.
        uniform_dequantization: bool = false,
        /// The width of an example or a signal's length, or 0 for a square.
        image_width: usize = 0,
        /// The data to train on, or empty for the embedded images.
        path: String = String::new(),
        /// A file with a label for each example.
        labels: String = String::new(),
        /// The axes of an array.
        layout: ArrayLayout = ArrayLayout::Auto,
        /// The stored values that stand for black and white. Without them, they are told from the data.
        value_range: Vec<f64> = Vec::new(),
        /// The part to read of a source that has two.
        split: Split = Split::Train,
        /// The heading of the column that holds the labels. Without it, the usual headings are looked for.
        label_column: String = String::new(),
        /// `labels`, the path of paired images or of vectors, or empty for no condition.
        condition: String = String::new(),
        /// The side of the centred square that images of another size are first cropped to, or 0 for none.
        center_crop: usize = 0,
        /// Whether the engine's own outputs count as data when they lie among other files.
        include_outputs: bool = false,
        /// Each class's name. Training records the data's own here, if they have any.
        class_names: Vec<String> = Vec::new(),
        /// Training records each channel's mean here, if it normalises the data.
        channel_mean: Vec<f64> = Vec::new(),
        /// Training records each channel's standard deviation here, if it normalises the data.
        channel_std: Vec<f64> = Vec::new(),
        /// Training records a table's headings here.
        columns: Vec<String> = Vec::new(),
        /// Training records here whether pairs of channels are the parts of complex numbers.
        complex: bool = false,
        /// Training records the height, the width and the channels of a paired or vector condition here.
        condition_shape: Vec<usize> = Vec::new(),
        /// `layout`, for the condition.
        condition_layout: ArrayLayout = ArrayLayout::Auto,
        /// `value_range`, for the condition.
        condition_range: Vec<f64> = Vec::new(),
        /// `channel_mean`, for the condition.
        condition_mean: Vec<f64> = Vec::new(),
        /// `channel_std`, for the condition.
        condition_std: Vec<f64> = Vec::new(),
        /// `columns`, for the condition.
        condition_columns: Vec<String> = Vec::new(),
        /// Kinds that overrule the guesses for a table's columns, each as `NAME=KIND`.
        column_kinds: Vec<String> = Vec::new(),
        /// Whether a table's numbers are only normalised, or go through their quantiles. Training records its choice.
        encoding: TableEncoding = TableEncoding::Auto,
        /// `encoding`, for the condition.
        condition_encoding: TableEncoding = TableEncoding::Auto,
        /// Training records the levels of a condition of label maps here.
        condition_levels: Vec<usize> = Vec::new(),
        /// Training records here the classes that have a number and no example. They are never drawn.
        empty_classes: Vec<usize> = Vec::new(),
    }
    /// A checkpoint stores them beside its configuration.
    fitted codecs: Codecs;
}

/// The codecs of a model of a table, and of one that is conditioned on a table.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Codecs {
    pub data: Option<Arc<Codec>>,
    pub condition: Option<Arc<Codec>>,
}

impl Data {
    /// The keys whose text keeps its letter case. They name files, so they may also differ between ranks.
    pub(crate) const VERBATIM: &[&str] =
        &["data.path", "data.labels", "data.dataset", "data.label_column", "data.condition"];

    /// The keys whose values are lists of names.
    pub(super) const LISTS_OF_NAMES: [&str; 4] =
        ["data.class_names", "data.columns", "data.condition_columns", "data.column_kinds"];

    /// The value of `condition` that stands for the data's own classes.
    pub(crate) const LABELS: &str = "labels";

    pub(crate) fn image_shape(&self) -> Shape {
        let width = if self.image_width == 0 { self.image_size } else { self.image_width };
        Shape::new(1, self.image_size, width, self.num_channels)
    }

    /// Whether the data set is named as CelebA, whose aligned pictures have a published crop.
    pub(crate) fn is_celeba(&self) -> bool {
        self.dataset.eq_ignore_ascii_case("CELEBA")
    }

    /// Where the paired images or the vectors are, if the condition is not the labels.
    pub(crate) fn condition_path(&self) -> Option<&str> {
        Some(self.condition.as_str()).filter(|path| !["", Self::LABELS].contains(path))
    }

    /// The settings that read the condition as a data set of its own.
    pub(crate) fn of_condition(&self) -> Self {
        Self {
            path: self.condition.clone(),
            split: self.split,
            layout: self.condition_layout,
            value_range: self.condition_range.clone(),
            channel_mean: self.condition_mean.clone(),
            channel_std: self.condition_std.clone(),
            columns: self.condition_columns.clone(),
            encoding: self.condition_encoding,
            condition_levels: self.condition_levels.clone(),
            num_channels: self.condition_shape.last().copied().unwrap_or(0),
            codecs: Codecs { data: self.codecs.condition.clone(), condition: None },
            include_outputs: self.include_outputs,
            ..Self::default()
        }
    }

    /// Each entry of `column_kinds` as a name and a kind.
    pub(crate) fn asked_kinds(&self) -> Result<Vec<(String, FieldKind)>> {
        use FieldKind::{Boolean, Category, Date, Ignore, Integer, Key, Real};
        let parse = |entry: &String| {
            let (name, kind) = entry.rsplit_once('=')?;
            let is_named = |known: &FieldKind| known.to_string().eq_ignore_ascii_case(kind.trim());
            Some((
                name.trim().to_owned(),
                [Real, Integer, Category, Boolean, Date, Key, Ignore].into_iter().find(is_named)?,
            ))
        };
        let misfit = |entry: &String| {
            format!(
                "`{entry}` is not NAME=KIND, with real, integer, category, boolean, date, key or ignore as the kind"
            )
        };
        self.column_kinds.iter().map(|entry| parse(entry).with_context(|| misfit(entry))).collect()
    }

    /// These settings without what belongs to one set of files, for fine-tuning on other data.
    pub(crate) fn without_source(&self) -> Self {
        Self {
            dataset: self.dataset.clone(),
            image_size: self.image_size,
            image_width: self.image_width,
            num_channels: self.num_channels,
            centered: self.centered,
            random_flip: self.random_flip,
            uniform_dequantization: self.uniform_dequantization,
            ..Self::default()
        }
    }

    pub(super) fn validate(&self) -> Result<()> {
        let data = self;
        let widest = if self.image_size == 1 { MAX_SIGNAL_LENGTH } else { MAX_SIDE };
        within!(
            data.image_size in 1..=MAX_SIDE,
            data.image_width in 0..=widest,
            data.num_channels in 1..=4096,
        );
        self.asked_kinds()?;
        ensure!(self.condition_levels.is_sorted_by(|a, b| a < b), "data.condition_levels must rise");
        check_range("data.value_range", &self.value_range)?;
        check_range("data.condition_range", &self.condition_range)?;
        check_moments("data.channel", &self.channel_mean, &self.channel_std)?;
        check_moments("data.condition", &self.condition_mean, &self.condition_std)?;
        ensure!(
            matches!(self.condition_shape[..], [] | [1..=MAX_SIDE, 1..=MAX_SIGNAL_LENGTH, 1..=4096]),
            "data.condition_shape must be a height, a width and a number of channels"
        );
        Ok(())
    }

    /// Why `key` changes nothing under these settings, if so.
    pub(super) fn why_idle(&self, key: &str) -> Option<&'static str> {
        let is_only_a_name = key == "dataset" && !self.is_celeba();
        is_only_a_name.then_some("it is only a name, and <data.path> chooses the images")
    }
}

fn check_range(key: &str, range: &[f64]) -> Result<()> {
    ensure!(
        range.is_empty() || matches!(*range, [low, high] if low < high && (high - low).is_finite()),
        "{key} must be two numbers, the lower first"
    );
    Ok(())
}

fn check_moments(prefix: &str, mean: &[f64], std: &[f64]) -> Result<()> {
    ensure!(
        mean.len() == std.len()
            && mean.iter().chain(std).all(|x| x.is_finite())
            && std.iter().all(|&x| x >= 0.0),
        "{prefix}_mean and {prefix}_std must each have a finite number for every channel, and no negative deviation"
    );
    Ok(())
}
