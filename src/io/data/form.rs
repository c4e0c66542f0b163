//! The form in which a data set was stored, so that results can return in it.

use std::sync::Arc;

use super::scale::Scale;
use crate::config::{self, ArrayLayout};
use crate::io::array::transpose;
use crate::io::images::Images;
use crate::runtime::Shape;
use crate::schema::Codec;

/// What the examples of a data set are. All are held as [`Images`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// Pictures or fields, with a height, a width and channels.
    Images,
    /// Signals, held with a height of 1 and their length as the width.
    Signals,
    /// Rows of a table, each held as one pixel whose channels encode its fields.
    Table,
}

impl Kind {
    pub(crate) fn of(layout: ArrayLayout) -> Self {
        match layout {
            ArrayLayout::Nd => Self::Table,
            ArrayLayout::Nl | ArrayLayout::Ncl | ArrayLayout::Nlc => Self::Signals,
            _ => Self::Images,
        }
    }

    /// What messages call the examples.
    pub(crate) fn plural(self) -> &'static str {
        match self {
            Self::Images => "images",
            Self::Signals => "signals",
            Self::Table => "rows",
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Form {
    pub layout: ArrayLayout,
    /// Each pair of channels is the real and the imaginary part of one stored number.
    pub is_complex: bool,
    /// It is `None` for 8-bit data, whose results are 8-bit too.
    pub scale: Option<Scale>,
    /// A table's headings, if it has any.
    pub columns: Vec<String>,
    /// The codec of a table's rows, which takes the place of `scale`.
    pub table: Option<Arc<Codec>>,
    /// The level that each channel stands for, in label maps.
    pub levels: Vec<usize>,
}

impl Form {
    /// Ordinary 8-bit images.
    pub const PLAIN: Self = Self {
        layout: ArrayLayout::Auto,
        is_complex: false,
        scale: None,
        columns: Vec::new(),
        table: None,
        levels: Vec::new(),
    };

    /// The form that training recorded.
    pub fn of(data: &config::Data) -> Self {
        let scale = Scale::stated_in(data);
        let implied = || match &scale {
            Some(Scale::Normalized { mean, std })
                if data.layout == ArrayLayout::Nd && !data.complex && mean.len() == data.num_channels =>
            {
                Some(Arc::new(Codec::implied(&data.columns, mean, std)))
            }
            _ => None,
        };
        Self {
            table: data.codecs.data.clone().or_else(implied),
            levels: Vec::new(),
            layout: data.layout,
            is_complex: data.complex,
            scale,
            columns: data.columns.clone(),
        }
    }

    /// The form that training recorded of the condition.
    pub fn of_condition(data: &config::Data) -> Self {
        Self { levels: data.condition_levels.clone(), ..Self::of(&data.of_condition()) }
    }

    /// The form of deviations between results: the same units, counted from 0.
    pub fn of_deviations(&self) -> Self {
        Self { scale: self.scale.as_ref().map(Scale::starting_at_zero), ..self.clone() }
    }

    pub fn kind(&self) -> Kind {
        Kind::of(self.layout)
    }

    /// Whether 8-bit levels would lose what the data mean, so that arrays must hold unclipped floats.
    pub fn has_own_units(&self) -> bool {
        self.kind() != Kind::Images
            || self.is_complex
            || self.scale.as_ref().is_some_and(Scale::is_normalized)
    }

    /// NumPy's code for the type of [`Self::stored_values`].
    pub fn descr(&self) -> &'static str {
        if self.is_complex { "<c8" } else { "<f4" }
    }

    /// The layout of results. Real images always return as NHWC.
    fn result_layout(&self, shape: Shape) -> ArrayLayout {
        let has_one_channel = shape.c == self.parts();
        match self.layout {
            ArrayLayout::Nl if !has_one_channel => ArrayLayout::Nlc,
            layout if self.kind() != Kind::Images => layout,
            ArrayLayout::Nhw if self.is_complex && has_one_channel => ArrayLayout::Nhw,
            ArrayLayout::Nchw | ArrayLayout::Chw if self.is_complex => ArrayLayout::Nchw,
            _ => ArrayLayout::Nhwc,
        }
    }

    /// The channels that one stored number takes.
    fn parts(&self) -> usize {
        if self.is_complex { 2 } else { 1 }
    }

    /// The shape of the array that holds results of `shape`.
    pub fn array_shape(&self, shape: Shape) -> Vec<usize> {
        let Shape { n, h, w, .. } = shape;
        let c = shape.c / self.parts();
        match self.result_layout(shape) {
            ArrayLayout::Nd => vec![n, h * w * c],
            ArrayLayout::Nl => vec![n, h * w],
            ArrayLayout::Nlc => vec![n, h * w, c],
            ArrayLayout::Ncl => vec![n, c, h * w],
            ArrayLayout::Nhw => vec![n, h, w],
            ArrayLayout::Nchw => vec![n, c, h, w],
            _ => vec![n, h, w, c],
        }
    }

    /// The values of `images` in the data's own units, in the order of [`Self::array_shape`].
    pub fn stored_values(&self, images: &Images) -> Vec<f32> {
        let shape = images.shape;
        let bounds: Vec<[f64; 2]> = (0..shape.c).map(|channel| self.bounds(channel)).collect();
        let stretch =
            |(&value, [low, high]): (&f32, &[f64; 2])| (low + f64::from(value) * (high - low)) as f32;
        let values: Vec<f32> = images.values.iter().zip(bounds.iter().cycle()).map(stretch).collect();
        self.in_stored_order(values, shape)
    }

    /// Takes a value for each element of images of `shape` from NHWC order to that of [`Self::array_shape`].
    pub fn in_stored_order<T: Copy>(&self, values: Vec<T>, shape: Shape) -> Vec<T> {
        match self.result_layout(shape) {
            ArrayLayout::Ncl | ArrayLayout::Nchw if self.is_complex => {
                transpose(values.as_chunks::<2>().0, shape.pixels(), shape.c / 2).into_flattened()
            }
            ArrayLayout::Ncl | ArrayLayout::Nchw => transpose(&values, shape.pixels(), shape.c),
            _ => values,
        }
    }

    /// The stored values that 0 and 1 stand for in `channel`.
    pub fn bounds(&self, channel: usize) -> [f64; 2] {
        self.scale.as_ref().map_or([0.0, 1.0], |scale| scale.bounds(channel))
    }

    /// A heading for each channel of a table: its own, or `x0`, `x1` and so on.
    pub fn headings(&self, channels: usize) -> Vec<String> {
        let made_up = |channel: usize| match self.is_complex {
            true => format!("x{}_{}", channel / 2, ["real", "imag"][channel % 2]),
            false => format!("x{channel}"),
        };
        if self.columns.len() == channels {
            self.columns.clone()
        } else {
            (0..channels).map(made_up).collect()
        }
    }

    /// What to add to an example's log-density on the scale of images, to have it in the data's own units. A
    /// constant channel has no density, and adds nothing.
    pub fn log_jacobian(&self, shape: Shape) -> f64 {
        let widths = (0..shape.c).map(|channel| self.bounds(channel)).map(|[low, high]| high - low);
        -(shape.pixels() as f64) * widths.filter(|&width| width > 0.0).map(f64::ln).sum::<f64>()
    }
}
