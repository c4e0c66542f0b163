//! The layers that a description can name, and the shapes that each takes and gives.
//!
//! A description may come from a damaged file, so every number is checked here, before a layer is made from it. A
//! shape's `n` is [`BATCH`] for a tensor of the examples, and 1 for one that they share.

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;

use crate::nn::norm::NormSettings;
use crate::nn::rearrange::{common_shape, permuted_shape};
use crate::runtime::Shape;

/// Stands for any number of examples.
pub const BATCH: usize = 2;
/// In one example of a tensor, or in one tensor of weights.
const MOST_VALUES: usize = 1 << 28;
const MOST_TAPS: usize = 31;
const MOST_DILATION: usize = 1 << 12;

/// One of the [`Inputs`](crate::nn::Inputs).
#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Source {
    X,
    NoiseLevel,
    Class,
    Paired,
    Vector,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Function {
    Silu,
    Relu,
    Elu,
    Gelu,
    Sigmoid,
    Tanh,
}

/// `channels`, where a layer has it, is what its first input must have. Without it, the layer takes what it is given.
#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(tag = "kind", rename_all = "snake_case", deny_unknown_fields)]
#[expect(clippy::enum_variant_names, reason = "LayerNorm is the layer's own name")]
pub enum Layer {
    Input {
        source: Source,
        extents: [usize; 3],
    },
    /// It starts normal with `deviation`, or at `value` where that is 0.
    Parameter {
        extents: [usize; 3],
        deviation: f64,
        value: f32,
    },
    Linear {
        channels: Option<usize>,
        outputs: usize,
        bias: bool,
        init_scale: f64,
    },
    Conv(Convolution),
    /// A second input has a scale and a shift for each channel.
    GroupNorm {
        channels: Option<usize>,
        groups: usize,
        eps: f32,
        activation: Option<Function>,
        dropout: f64,
    },
    LayerNorm {
        channels: Option<usize>,
        eps: f32,
        affine: bool,
    },
    /// It reads a tensor and its context.
    CrossAttention {
        channels: Option<usize>,
        heads: usize,
    },
    /// It reads the noise level, and perhaps a class or a vector.
    TimeEmbedding {
        width: usize,
    },
    /// It reads a tensor and an embedding.
    ResidualBlock {
        channels: Option<usize>,
        outputs: usize,
        dims: usize,
        dropout: f64,
    },
    Upsample {
        dims: usize,
    },
    Downsample {
        dims: usize,
    },
    Attend {
        heads: usize,
    },
    Activate {
        function: Function,
    },
    Add {},
    Multiply {},
    Scale {
        factor: f32,
    },
    Shift {
        value: f32,
    },
    Concatenate {},
    Channels {
        start: usize,
        end: usize,
    },
    Reshape {
        extents: [usize; 3],
    },
    Permute {
        extents: Vec<usize>,
        order: Vec<usize>,
    },
    /// Whether it is over the height, the width and the channels.
    Mean {
        over: [bool; 3],
    },
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Convolution {
    pub channels: Option<usize>,
    pub outputs: usize,
    pub dims: usize,
    pub taps: usize,
    pub stride: usize,
    pub dilation: usize,
    /// The zeros before and after each axis.
    pub padding: [usize; 2],
    pub bias: bool,
    pub init_scale: f64,
}

impl Layer {
    pub fn has_weights(&self) -> bool {
        matches!(
            self,
            Self::Parameter { .. }
                | Self::Linear { .. }
                | Self::Conv(_)
                | Self::GroupNorm { .. }
                | Self::LayerNorm { affine: true, .. }
                | Self::CrossAttention { .. }
                | Self::TimeEmbedding { .. }
                | Self::ResidualBlock { .. }
        )
    }

    /// Whether its numbers were worked out from its input's size, and so hold for no other.
    pub fn fixes_size(&self) -> bool {
        matches!(self, Self::Reshape { .. } | Self::Permute { .. })
    }

    /// The shape that it gives for `inputs`, if it can take those.
    pub fn output_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        let shape = self.unbounded_shape(inputs)?;
        ensure!(shape.per_image() > 0, "it would give no values");
        ensure!(shape.per_image() <= MOST_VALUES, "it would give over 2^28 values for one example");
        Ok(shape)
    }

    fn unbounded_shape(&self, inputs: &[Shape]) -> Result<Shape> {
        Ok(match (self, inputs) {
            (&Self::Input { extents: [h, w, c], .. }, []) => Shape::new(BATCH, h, w, c),
            (&Self::Parameter { extents: [h, w, c], deviation, value }, []) => {
                check_range("deviation", deviation, 0.0, 1e6)?;
                check_finite(value)?;
                ensure!(deviation == 0.0 || value == 0.0, "it starts either at random or at one value");
                Shape::new(1, h, w, c)
            }
            (&Self::Linear { channels, outputs, init_scale, .. }, &[x]) => {
                check_channels(channels, x)?;
                check_weights(&[x.c, outputs])?;
                check_range("init_scale", init_scale, 0.0, 1e6)?;
                x.with_c(outputs)
            }
            (Self::Conv(convolution), &[x]) => convolution.output_shape(x)?,
            (&Self::GroupNorm { channels, groups, eps, activation, dropout }, &[x, ref modulation @ ..])
                if modulation.len() <= 1 =>
            {
                check_channels(channels, x)?;
                check_groups(x.c, groups)?;
                check_range("eps", eps.into(), 1e-30, 1.0)?;
                check_range("dropout", dropout, 0.0, 0.99)?;
                ensure!(
                    matches!(activation, None | Some(Function::Silu | Function::Relu | Function::Elu)),
                    "its own activation can be silu, relu or elu"
                );
                ensure!(
                    modulation.iter().all(|&rows| rows == Shape::rows(x.n, 2 * x.c)),
                    "its scales and shifts must be a row of {} values for each example",
                    2 * x.c
                );
                x
            }
            (&Self::LayerNorm { channels, eps, .. }, &[x]) => {
                check_channels(channels, x)?;
                check_groups(x.c, 1)?;
                check_range("eps", eps.into(), 1e-30, 1.0)?;
                x
            }
            (&Self::CrossAttention { channels, heads }, &[x, context]) => {
                check_channels(channels, x)?;
                check_heads(x.c, heads)?;
                check_weights(&[x.c, x.c.max(context.c)])?;
                x.with_n(x.n.max(context.n))
            }
            (&Self::TimeEmbedding { width }, [_] | [_, _]) => {
                for &rows in inputs {
                    ensure!(rows == Shape::rows(BATCH, rows.c), "it takes a row for each example");
                    check_weights(&[rows.c.max(width), width])?;
                }
                Shape::rows(BATCH, width)
            }
            (&Self::ResidualBlock { channels, outputs, dims, dropout }, &[x, embedding]) => {
                check_channels(channels, x)?;
                check_dims(dims, x)?;
                check_weights(&[9, x.c.max(outputs).max(embedding.c), outputs])?;
                check_groups(x.c, NormSettings::DEFAULT.groups_of(x.c))?;
                check_groups(outputs, NormSettings::DEFAULT.groups_of(outputs))?;
                check_range("dropout", dropout, 0.0, 0.99)?;
                ensure!(
                    embedding == Shape::rows(x.n, embedding.c),
                    "its embedding must be a row for each example"
                );
                x.with_c(outputs)
            }
            (&Self::Upsample { dims }, &[x]) => resized(x, dims, |side| 2 * side)?,
            (&Self::Downsample { dims }, &[x]) => resized(x, dims, |side| side / 2)?,
            (&Self::Attend { heads }, &[q, k, v]) => {
                check_heads(q.c, heads)?;
                ensure!(k.with_n(1) == v.with_n(1), "the keys and the values must have one shape");
                ensure!(k.c == q.c, "the queries and the keys must have the same channels");
                q.with_n(q.n.max(k.n).max(v.n))
            }
            (Self::Activate { .. }, &[x]) => x,
            (Self::Add {} | Self::Multiply {}, &[a, b]) => common_shape(a, b)
                .context("the two differ along an axis on which neither has an extent of 1")?,
            (&(Self::Scale { factor: number } | Self::Shift { value: number }), &[x]) => {
                check_finite(number)?;
                x
            }
            (Self::Concatenate {}, &[a, b]) => {
                ensure!(
                    (a.h, a.w) == (b.h, b.w),
                    "the two differ along another axis than they are joined on"
                );
                Shape::new(a.n.max(b.n), a.h, a.w, a.c + b.c)
            }
            (&Self::Channels { start, end }, &[x]) => {
                ensure!(start < end && end <= x.c, "there are no channels from {start} to {end}");
                x.with_c(end - start)
            }
            (&Self::Reshape { extents: [h, w, c] }, &[x]) => {
                let shape = Shape::new(x.n, h, w, c);
                ensure!(
                    shape.per_image() == x.per_image(),
                    "an example has {} values, and the new shape {}",
                    x.per_image(),
                    shape.per_image()
                );
                shape
            }
            (Self::Permute { extents, order }, &[x]) => permuted_shape(x, extents, order)
                .context("the order must name each axis of an example once, and there may be six at most")?,
            (&Self::Mean { over }, &[x]) => {
                let kept = |axis: usize, extent: usize| if over[axis] { 1 } else { extent };
                Shape::new(x.n, kept(0, x.h), kept(1, x.w), kept(2, x.c))
            }
            _ => bail!("it cannot take {} inputs", inputs.len()),
        })
    }
}

impl Convolution {
    fn output_shape(&self, x: Shape) -> Result<Shape> {
        let &Self { channels, outputs, dims, taps, stride, dilation, padding: [before, after], .. } = self;
        check_channels(channels, x)?;
        check_range("init_scale", self.init_scale, 0.0, 1e6)?;
        ensure!((1..=MOST_TAPS).contains(&taps), "its kernel has {taps} taps, and may have 1 to {MOST_TAPS}");
        ensure!((1..=2).contains(&stride), "its stride is {stride}, and must be 1 or 2");
        ensure!(
            (1..=MOST_DILATION).contains(&dilation),
            "its dilation is {dilation}, and must be from 1 to {MOST_DILATION}"
        );
        ensure!(stride == 1 || dilation == 1, "it cannot be both strided and dilated");
        check_weights(&[if dims == 2 { taps } else { 1 }, taps, x.c, outputs])?;
        let reach = (taps - 1) * dilation;
        ensure!(
            before.max(after) <= reach,
            "its padding can be {reach} at most, or it would meet only zeros"
        );
        let side =
            |side: usize| (before + side + after).checked_sub(reach + 1).map_or(0, |rest| rest / stride + 1);
        Ok(resized(x, dims, side)?.with_c(outputs))
    }
}

fn resized(x: Shape, dims: usize, side: impl Fn(usize) -> usize) -> Result<Shape> {
    check_dims(dims, x)?;
    Ok(x.with_size(if dims == 2 { side(x.h) } else { 1 }, side(x.w)))
}

fn check_dims(dims: usize, x: Shape) -> Result<()> {
    ensure!(dims == 2 || dims == 1 && x.h == 1, "it spans {dims} axes, which does not suit its input");
    Ok(())
}

fn check_channels(channels: Option<usize>, x: Shape) -> Result<()> {
    let channels = channels.unwrap_or(x.c);
    ensure!(channels == x.c, "it takes {channels} channels, on the last axis, and not {}", x.c);
    Ok(())
}

fn check_groups(channels: usize, groups: usize) -> Result<()> {
    ensure!(channels.is_multiple_of(4), "a norm takes a multiple of 4 channels, and not {channels}");
    ensure!(groups > 0 && channels.is_multiple_of(groups), "{channels} channels do not make {groups} groups");
    Ok(())
}

fn check_heads(channels: usize, heads: usize) -> Result<()> {
    ensure!(
        channels.is_multiple_of(heads.saturating_mul(4)),
        "{channels} channels do not make {heads} heads of a multiple of 4 each"
    );
    Ok(())
}

fn check_weights(extents: &[usize]) -> Result<()> {
    let count = extents.iter().copied().fold(1, usize::saturating_mul);
    ensure!((1..=MOST_VALUES).contains(&count), "it would have no weights, or over 2^28 in one tensor");
    Ok(())
}

fn check_range(name: &str, value: f64, low: f64, high: f64) -> Result<()> {
    ensure!((low..=high).contains(&value), "its {name} is {value}, and must be from {low:?} to {high:?}");
    Ok(())
}

fn check_finite(value: f32) -> Result<()> {
    ensure!(value.is_finite(), "its number is beyond the range of f32");
    Ok(())
}
