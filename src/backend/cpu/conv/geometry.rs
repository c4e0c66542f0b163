//! The shapes of a convolution, and which input pixels each output pixel meets.

use crate::backend::cpu::gemm::Matrix;
use crate::backend::cpu::memory::Span;
use crate::runtime::Shape;
use crate::runtime::op::{Conv, ConvInputGrad, ConvWeightGrad, Kernel, Window};

#[derive(Clone, Copy)]
pub struct Geometry {
    pub input: Shape,
    pub output: Shape,
    pub kernel: Kernel,
    pub window: Window,
    /// Whether this is the transpose of the convolution that `window` and the weights describe.
    pub transposed: bool,
}

impl Geometry {
    fn new(input: Shape, weight: Shape, output: Shape, window: Window) -> Self {
        Self { input, output, kernel: Kernel::of(weight), window, transposed: false }
    }

    pub fn of_forward(op: &Conv) -> Self {
        Self::new(op.x.shape, op.weight.shape, op.y.shape, op.window)
    }

    pub fn of_input_grad(op: &ConvInputGrad) -> Self {
        Self { transposed: true, ..Self::new(op.dy.shape, op.weight.shape, op.dx.shape, op.window) }
    }

    pub fn of_weight_grad(op: &ConvWeightGrad) -> Self {
        Self::new(op.x.shape, op.dweight.shape, op.dy.shape, op.window)
    }

    #[inline(always)]
    pub fn taps(&self) -> usize {
        self.kernel.taps()
    }

    /// The output's pixels, over all images.
    pub fn output_pixels(&self) -> usize {
        self.output.n * self.output.pixels()
    }

    /// The weights of one tap.
    #[inline(always)]
    pub fn tap_floats(&self) -> usize {
        self.input.c * self.output.c
    }

    /// One tap's weights, as a matrix from input to output channels.
    #[inline(always)]
    pub fn tap_weights(&self, weight: Span, tap: usize) -> Matrix {
        let start = weight.at(tap * self.tap_floats());
        if self.transposed {
            Matrix::rows(start, self.input.c).transposed()
        } else {
            Matrix::rows(start, self.output.c)
        }
    }

    /// At stride 1, a convolution is the transpose of one by the flipped kernel with the padding mirrored, and the other
    /// way round. Returns that other form.
    #[inline(always)]
    pub fn mirrored(&self) -> Self {
        let pad_top = (self.kernel.height - 1) * self.window.dilation - self.window.pad_top;
        let pad_left = (self.kernel.width - 1) * self.window.dilation - self.window.pad_left;
        Self { window: Window { pad_top, pad_left, ..self.window }, transposed: !self.transposed, ..*self }
    }

    /// For a transpose at stride 1, the plain convolution by the flipped kernel that it equals.
    #[inline(always)]
    pub fn flipped(&self) -> Option<Self> {
        (self.transposed && self.window.stride == 1).then(|| self.mirrored())
    }
}
