//! How the published code lays out a tensor, against our `[kh, kw, in, out]`.

use crate::runtime::Shape;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    /// `[c]`.
    Vector,
    /// `[out, in, kh, kw]`.
    Conv,
    /// `[out, in]`.
    Linear,
    /// `[in, out]`.
    Nin,
    /// `[out, in, kh, kw]`. We hold it flipped, as `[kh, kw, out, in]`: the convolution that it transposes.
    TransposedConv,
}

impl Layout {
    /// What the published code calls a layer's weight and its bias.
    pub fn tensor_names(self) -> (&'static str, &'static str) {
        if self == Self::Nin { ("W", "b") } else { ("weight", "bias") }
    }

    pub fn published_shape(self, ours: Shape) -> Vec<usize> {
        let [kernel_height, kernel_width, inputs, outputs] = ours.into();
        match self {
            Self::Vector => vec![outputs],
            Self::Conv => vec![outputs, inputs, kernel_height, kernel_width],
            Self::Linear => vec![outputs, inputs],
            Self::Nin => vec![inputs, outputs],
            // The convolution that we hold has the layer's inputs as its outputs.
            Self::TransposedConv => vec![inputs, outputs, kernel_height, kernel_width],
        }
    }

    pub fn import(self, shape: Shape, published: &[f32]) -> Vec<f32> {
        let mut ours = vec![0.0; published.len()];
        self.for_each_pair(shape, |our, their| ours[our] = published[their]);
        ours
    }

    pub fn export(self, shape: Shape, ours: &[f32]) -> Vec<f32> {
        let mut published = vec![0.0; ours.len()];
        self.for_each_pair(shape, |our, their| published[their] = ours[our]);
        published
    }

    /// Calls `visit(our index, published index)` for every element.
    fn for_each_pair(self, shape: Shape, mut visit: impl FnMut(usize, usize)) {
        let [kernel_height, kernel_width, rows, columns] = shape.into();
        let taps = kernel_height * kernel_width;
        for row in 0..rows {
            for column in 0..columns {
                for tap in 0..taps {
                    let published = match self {
                        Self::Vector | Self::Nin => row * columns + column,
                        Self::Conv | Self::Linear => (column * rows + row) * taps + tap,
                        Self::TransposedConv => (row * columns + column) * taps + taps - 1 - tap,
                    };
                    visit((tap * rows + row) * columns + column, published);
                }
            }
        }
    }
}
