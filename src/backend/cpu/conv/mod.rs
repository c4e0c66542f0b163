//! Convolutions and their gradients, and the choice of an algorithm for each.
//!
//! Activations are NHWC and weights `[kh, kw, in, out]`. Kernels of 3×3 and 1×3 at stride 1, dilated or not, go to
//! [`winograd`], and the rest to [`direct`]. Those with few outputs, and transposes at stride 2, go to [`col2im`].

mod bias;
mod col2im;
mod direct;
mod geometry;
mod im2col;
mod operands;
mod winograd;

pub use self::bias::bias_grad;
use self::geometry::Geometry;
use self::operands::{Convolution, WeightGradient};
use super::arithmetic::Arithmetic;
use super::builder::Builder;
use super::simd::Simd;
use crate::runtime::Op;
use crate::runtime::op::{Conv, ConvInputGrad, ConvWeightGrad};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Algorithm {
    Direct,
    /// A convolution multiplies first and gathers afterwards. A weight gradient gathers from `dy`.
    Col2im,
    /// Each task takes some tiles.
    WinogradByTiles,
    /// Each task takes some channels, and all share the transformed tiles.
    WinogradByChannels,
    /// It goes by channels too, and finishes the weights' transform inside the product.
    WinogradInRegisters,
}

impl Algorithm {
    /// The variant's name, as the tuning cache stores it.
    fn name(self) -> &'static str {
        match self {
            Self::Direct => "direct",
            Self::Col2im => "col2im",
            Self::WinogradByTiles => "winograd_by_tiles",
            Self::WinogradByChannels => "winograd_by_channels",
            Self::WinogradInRegisters => "winograd_in_registers",
        }
    }

    /// All that can take a weight gradient of this geometry, the direct one first.
    fn able_for_weight_grad(g: &Geometry) -> Vec<Self> {
        let mut able = vec![Self::Direct];
        if suits_col2im(g) {
            able.push(Self::Col2im);
        }
        if g.allows_winograd() {
            able.extend([Self::WinogradByTiles, Self::WinogradByChannels]);
        }
        able
    }

    fn able_for_convolution(g: &Geometry) -> Vec<Self> {
        let mut able = Self::able_for_weight_grad(g);
        if g.allows_winograd() && !g.has_flat_tiles() {
            able.push(Self::WinogradInRegisters);
        }
        able
    }

    /// The one that tuning chose, if it is among those that are able.
    fn tuned(able: Vec<Self>, variant: Option<&str>) -> Option<Self> {
        able.into_iter().find(|algorithm| Some(algorithm.name()) == variant)
    }

    fn for_convolution<S: Simd>(g: &Geometry, variant: Option<&str>) -> Self {
        // A narrow tile means 16 registers, which hold the sums of half as many tiles. The weights' transform is then
        // repeated twice as often, and for a transpose it never pays.
        let most_in_registers = match S::TILE_VECTORS {
            3.. => 32,
            _ if g.transposed => 0,
            _ => 16,
        };
        Self::tuned(Self::able_for_convolution(g), variant).unwrap_or_else(|| match g.tiles() {
            _ if suits_col2im(g) => Self::Col2im,
            _ if !g.gains_by_winograd() => Self::Direct,
            // So few outputs would make one task of the channels.
            _ if g.output.c < 2 * S::PANEL => Self::WinogradByTiles,
            tiles if tiles <= most_in_registers && !g.has_flat_tiles() => Self::WinogradInRegisters,
            0..=64 => Self::WinogradByChannels,
            _ => Self::WinogradByTiles,
        })
    }

    fn for_weight_grad(g: &Geometry, variant: Option<&str>) -> Self {
        Self::tuned(Self::able_for_weight_grad(g), variant).unwrap_or(match g.input.c * g.output.c {
            _ if suits_col2im(g) => Self::Col2im,
            _ if !g.gains_by_winograd() => Self::Direct,
            0..4096 => Self::WinogradByTiles,
            _ => Self::WinogradByChannels,
        })
    }
}

/// Whether im2col would mostly multiply zeros: those between a transpose's inputs, or those that pad a few output
/// channels to a vector.
fn suits_col2im(g: &Geometry) -> bool {
    const FEW_OUTPUTS: usize = 4;
    match g.window.stride {
        1 => g.window.dilation == 1 && g.taps() > 1 && g.output.c <= FEW_OUTPUTS && g.input.c > FEW_OUTPUTS,
        _ => g.transposed,
    }
}

pub fn variants(op: &Op) -> Vec<&'static str> {
    let able = match op {
        Op::Conv(op) => Algorithm::able_for_convolution(&Geometry::of_forward(op)),
        Op::ConvInputGrad(op) => Algorithm::able_for_convolution(&Geometry::of_input_grad(op)),
        Op::ConvWeightGrad(op) => Algorithm::able_for_weight_grad(&Geometry::of_weight_grad(op)),
        _ => Vec::new(),
    };
    if able.len() > 1 { able.into_iter().map(Algorithm::name).collect() } else { Vec::new() }
}

/// Whether Winograd's planes are multiplied as integers.
fn takes_integers<S: Simd>(b: &Builder<S>, g: &Geometry) -> bool {
    b.machine().arithmetic.for_product(usize::MAX, g.input.c, g.output.c) == Arithmetic::Integers
}

fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    match Algorithm::for_convolution::<S>(&conv.geometry, b.variant()) {
        Algorithm::Direct => direct::convolve(b, conv),
        Algorithm::Col2im => col2im::convolve(b, conv),
        split if b.machine().arithmetic == Arithmetic::Integers => winograd_among_integers(b, conv, split),
        Algorithm::WinogradByTiles => winograd::convolve::by_tiles(b, conv),
        Algorithm::WinogradByChannels => winograd::convolve::by_channels(b, conv),
        Algorithm::WinogradInRegisters => winograd::few_tiles::convolve(b, conv),
    }
}

/// `split` follows the batch, and the float splits round differently. Quantising would magnify that until an image
/// depended on its batch, so layers that stay in floats take a split that follows from one image alone.
fn winograd_among_integers<S: Simd>(b: &mut Builder<S>, conv: Convolution, split: Algorithm) {
    let g = &conv.geometry;
    // With one tile an image, quantising the weights costs what integers save.
    if g.tiles() == g.output.n && !g.has_flat_tiles() {
        winograd::few_tiles::convolve(b, conv)
    } else if !takes_integers(b, g) {
        winograd::convolve::by_tiles(b, conv)
    } else if split == Algorithm::WinogradByTiles {
        winograd::integer::convolve::by_tiles(b, conv)
    } else {
        winograd::integer::convolve::by_channels(b, conv)
    }
}

pub fn forward<S: Simd>(b: &mut Builder<S>, op: &Conv) {
    convolve(b, Convolution::forward(b, op));
}

pub fn input_grad<S: Simd>(b: &mut Builder<S>, op: &ConvInputGrad) {
    convolve(b, Convolution::input_grad(b, op));
}

pub fn weight_grad<S: Simd>(b: &mut Builder<S>, op: &ConvWeightGrad) {
    /// The tiles are the product's depth, and a shallower one does not pay for scaling its sums back.
    const FEWEST_INTEGER_TILES: usize = 16;
    let gradient = WeightGradient::new(b, op);
    match Algorithm::for_weight_grad(&gradient.geometry, b.variant()) {
        Algorithm::Direct => direct::weight_grad(b, gradient),
        Algorithm::Col2im => direct::swapped_weight_grad(b, gradient),
        Algorithm::WinogradByTiles => winograd::weight_grad::by_tiles(b, gradient),
        _ if takes_integers(b, &gradient.geometry) && gradient.geometry.tiles() >= FEWEST_INTEGER_TILES => {
            winograd::integer::weight_grad::by_channels(b, gradient)
        }
        Algorithm::WinogradByChannels | Algorithm::WinogradInRegisters => {
            winograd::weight_grad::by_channels(b, gradient)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::cpu::simd::Portable;
    use crate::runtime::Shape;
    use crate::runtime::op::{Kernel, Window};

    fn geometry(input: [usize; 4], kernel_height: usize, window: Window) -> Geometry {
        let input = Shape::from(input);
        let kernel = Kernel { height: kernel_height, width: 3 };
        Geometry { input, output: input.with_c(256), kernel, window, transposed: false }
    }

    #[test]
    fn an_unknown_variant_leaves_the_choice_to_the_kernel() {
        for input in [[1, 8, 8, 256], [8, 8, 12, 256], [8, 32, 32, 256], [8, 32, 32, 3]] {
            let g = geometry(input, 3, Window::new(1, 1));
            assert_eq!(
                Algorithm::for_convolution::<Portable<4>>(&g, Some("128x64")),
                Algorithm::for_convolution::<Portable<4>>(&g, None)
            );
            assert_eq!(Algorithm::for_weight_grad(&g, Some("128x64")), Algorithm::for_weight_grad(&g, None));
        }
    }

    #[test]
    fn dilated_and_flat_kernels_take_winograd_with_no_more_tiles_than_their_pixels_need() {
        let dilated = geometry([8, 16, 16, 256], 3, Window { dilation: 4, ..Window::new(1, 4) });
        let signal = geometry([8, 1, 64, 256], 1, Window { pad_top: 0, ..Window::new(1, 1) });
        for g in [dilated, signal] {
            assert_eq!(g.tiles(), 128);
            assert_eq!(Algorithm::for_convolution::<Portable<4>>(&g, None), Algorithm::WinogradByTiles);
            assert_eq!(Algorithm::for_weight_grad(&g, None), Algorithm::WinogradByChannels);
        }
    }
}
