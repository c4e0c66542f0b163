//! Cases of convolutions, their gradients, and groups of them.

use crate::backend::conformance::case::{Case, flag};
use crate::backend::conformance::setup::Setup;
use crate::runtime::op::{BiasGrad, Conv, ConvInputGrad, ConvWeightGrad, Kernel, Window};
use crate::runtime::{Shape, Tensor};

const POINT: Kernel = Kernel { height: 1, width: 1 };
const LINE: Kernel = Kernel { height: 1, width: 3 };
const SQUARE: Kernel = Kernel { height: 3, width: 3 };

/// The zeros before and after the image, along each axis on which the kernel has more than one tap.
#[derive(Clone, Copy)]
struct Padding {
    before: usize,
    after: usize,
}

const UNPADDED: Padding = Padding { before: 0, after: 0 };
const PADDED_AFTER: Padding = Padding { before: 0, after: 1 };
const PADDED: Padding = Padding { before: 1, after: 1 };

#[derive(Clone, Copy, Debug, PartialEq)]
enum Epilogue {
    None,
    /// A bias, a bias for each image, a residual and a scale.
    Full,
    /// A bias, one more for all images, and ReLU.
    Relu,
    /// A bias alone.
    Bias,
}

#[derive(Clone, Copy)]
struct Layer {
    x: Shape,
    weight: Shape,
    y: Shape,
    window: Window,
}

impl Layer {
    /// It has stride 1, and an output of the input's size.
    fn same(x: [usize; 4], kernel: Kernel, outputs: usize) -> Self {
        let x = Shape::from(x);
        let window = Window { pad_left: kernel.width / 2, ..Window::new(1, kernel.height / 2) };
        Self {
            x,
            weight: Shape::new(kernel.height, kernel.width, x.c, outputs),
            y: x.with_c(outputs),
            window,
        }
    }

    /// The same layer with its taps further apart, and its output still of the input's size.
    fn dilated(self, dilation: usize) -> Self {
        let Window { pad_top, pad_left, .. } = self.window;
        Self {
            window: Window {
                dilation,
                pad_top: pad_top * dilation,
                pad_left: pad_left * dilation,
                stride: 1,
            },
            ..self
        }
    }

    /// The same layer with another stride and padding, and so another size of output.
    fn strided(self, stride: usize, padding: Padding) -> Self {
        let kernel = Kernel::of(self.weight);
        let dilation = self.window.dilation;
        let padding_for = |taps: usize| if taps == 1 { UNPADDED } else { padding };
        let side = |inputs: usize, taps: usize| {
            let Padding { before, after } = padding_for(taps);
            (inputs + before + after - (taps - 1) * dilation - 1) / stride + 1
        };
        let pad_top = padding_for(kernel.height).before;
        let pad_left = padding_for(kernel.width).before;
        Self {
            y: self.y.with_size(side(self.x.h, kernel.height), side(self.x.w, kernel.width)),
            window: Window { stride, dilation, pad_top, pad_left },
            ..self
        }
    }

    fn name(&self, op: &str) -> String {
        let dilation = flag(self.window.dilation > 1, &format!("dilated {}", self.window.dilation));
        format!("{op} {:?} by {:?} to {:?}{dilation}", self.x, self.weight, self.y)
    }

    /// The weights are scaled so that the product is about as large as the epilogue's terms.
    fn weight(&self, setup: &mut Setup) -> Tensor {
        setup.floats_around(self.weight, 0.0, 2.0 / ((self.weight.elements() / self.y.c) as f32).sqrt())
    }

    fn forward(self, epilogue: Epilogue) -> Case {
        Case::new(format!("{} epilogue {epilogue:?}", self.name("conv")).to_lowercase(), move |s| {
            let y = self.y;
            let plain =
                Conv::plain(s.activations(self.x), self.weight(s), s.activation_output(y), self.window);
            let bias = (epilogue != Epilogue::None).then(|| s.floats(Shape::vector(y.c)));
            match epilogue {
                Epilogue::None | Epilogue::Bias => Conv { bias, ..plain },
                Epilogue::Relu => {
                    Conv { bias, image_bias: Some(s.activations(Shape::vector(y.c))), relu: true, ..plain }
                }
                Epilogue::Full => Conv {
                    bias,
                    image_bias: Some(s.activations(Shape::rows(y.n, y.c))),
                    residual: Some(s.activations(y)),
                    scale: 0.7,
                    ..plain
                },
            }
        })
    }

    fn input_grad(self, add: bool) -> Case {
        Case::new(self.name("conv_input_grad") + &flag(add, "add"), move |s| ConvInputGrad {
            dy: s.activations(self.y),
            weight: self.weight(s),
            dx: s.activation_output(self.x),
            window: self.window,
            scale: 0.7,
            add: add.then(|| s.activations(self.x)),
        })
    }

    fn weight_grad(self, accumulate: bool) -> Case {
        Case::new(self.name("conv_weight_grad") + &flag(accumulate, "accumulate"), move |s| ConvWeightGrad {
            x: s.activations(self.x),
            dy: s.activations(self.y),
            dweight: s.gradient_output(self.weight, accumulate),
            window: self.window,
            scale: 0.7,
            accumulate,
        })
    }
}

#[derive(Clone, Copy, Default)]
struct BiasOptions {
    per_image: bool,
    accumulate: bool,
}

fn bias_grad(shape: impl Into<Shape>, BiasOptions { per_image, accumulate }: BiasOptions) -> Case {
    let shape = shape.into();
    let flags = flag(per_image, "per_image") + &flag(accumulate, "accumulate");
    Case::new(format!("bias_grad {shape:?}{flags}"), move |s| BiasGrad {
        dy: s.activations(shape),
        dbias: s.gradient_output(Shape::vector(shape.c), accumulate),
        dimage_bias: per_image.then(|| s.activation_output(shape.with_size(1, 1))),
        scale: 0.7,
        accumulate,
    })
}

pub fn cases() -> Vec<Case> {
    let ragged = Layer::same([3, 7, 5, 20], SQUARE, 36);
    let wide = Layer::same([1, 14, 11, 72], SQUARE, 136);
    let pointwise = Layer::same([2, 9, 7, 48], POINT, 40);
    let layers = [
        Layer::same([2, 8, 8, 32], SQUARE, 32),
        ragged,
        wide,
        Layer::same([5, 4, 4, 64], SQUARE, 48),
        Layer::same([2, 9, 10, 3], SQUARE, 16),
        Layer::same([2, 13, 6, 1], SQUARE, 24),
        Layer::same([2, 6, 9, 16], SQUARE, 3),
        Layer::same([2, 6, 6, 24], SQUARE, 1),
        Layer::same([3, 1, 2, 5], SQUARE, 7),
        Layer::same([3, 33, 35, 8], SQUARE, 8),
        pointwise,
        Layer::same([2, 5, 5, 3], POINT, 16),
        Layer::same([3, 1, 1, 520], POINT, 132),
        Layer::same([1, 1, 1, 64], POINT, 10),
        Layer::same([1, 6, 7, 8], Kernel { height: 5, width: 5 }, 12),
        Layer::same([2, 5, 9, 16], Kernel { height: 1, width: 7 }, 8),
        Layer::same([2, 9, 5, 16], Kernel { height: 7, width: 1 }, 24),
        Layer::same([2, 9, 8, 16], SQUARE, 24).strided(1, UNPADDED),
        Layer::same([2, 10, 8, 32], SQUARE, 32).strided(2, PADDED_AFTER),
        Layer::same([2, 9, 13, 24], SQUARE, 40).strided(2, UNPADDED),
        Layer::same([3, 9, 9, 3], SQUARE, 16).strided(2, UNPADDED),
        Layer::same([2, 8, 7, 12], SQUARE, 20).strided(2, PADDED),
        // These are past a thousand pixels, where the CPU packs the weights once for all tasks.
        Layer::same([2, 23, 24, 12], POINT, 68),
        Layer::same([1, 67, 66, 3], SQUARE, 4).strided(2, PADDED_AFTER),
        Layer::same([1, 32, 32, 516], POINT, 4),
        Layer::same([1, 33, 34, 3], SQUARE, 4).dilated(2),
        // The CPU cuts these into bands of rows that end inside an image, and their rows into several blocks.
        Layer::same([3, 47, 9, 8], SQUARE, 2).strided(1, Padding { before: 2, after: 0 }),
        Layer::same([3, 50, 7, 4], SQUARE, 8).strided(2, PADDED),
        Layer::same([2, 7, 6, 12], POINT, 8).strided(2, UNPADDED),
        // Among these are a map that is smaller than the dilation, and padding that is no multiple of it.
        Layer::same([2, 11, 9, 20], SQUARE, 36).dilated(2),
        Layer::same([2, 3, 19, 16], SQUARE, 7).dilated(4),
        Layer::same([1, 17, 14, 8], SQUARE, 12).dilated(3).strided(1, Padding { before: 2, after: 4 }),
        // These are signals, but for the last, which has the same kernel on a map.
        Layer::same([3, 1, 101, 20], LINE, 36),
        Layer::same([2, 1, 13, 72], LINE, 68),
        Layer::same([16, 1, 101, 2], LINE, 7),
        Layer::same([3, 1, 26, 16], LINE, 16).strided(2, PADDED_AFTER),
        Layer::same([2, 3, 11, 16], LINE, 12).dilated(2),
    ];
    let mut cases = Vec::new();
    for (index, layer) in layers.into_iter().enumerate() {
        cases.push(layer.forward([Epilogue::Full, Epilogue::Relu, Epilogue::None][index % 3]));
        cases.push(layer.input_grad(index % 2 == 0));
        cases.push(layer.weight_grad(index % 2 == 1));
    }
    cases.extend([ragged, wide, pointwise].map(|layer| layer.forward(Epilogue::Full)));
    cases.extend([
        Layer::same([1031, 1, 1, 7], POINT, 21).forward(Epilogue::Bias),
        bias_grad([3, 7, 5, 20], BiasOptions { per_image: true, accumulate: false }),
        bias_grad([2, 33, 35, 3], BiasOptions { per_image: false, accumulate: true }),
        bias_grad([2, 24, 25, 16], BiasOptions { per_image: true, accumulate: true }),
        bias_grad([5, 1, 1, 1100], BiasOptions::default()),
        bias_grad([1031, 1, 1, 7], BiasOptions::default()),
    ]);
    cases.extend(group_cases());
    cases
}

/// Linear layers of unequal widths, as the plan passes gather them.
fn group_cases() -> Vec<Case> {
    let families = [
        ([3, 1, 1, 520], [132, 64, 8]),
        ([2, 9, 7, 48], [40, 48, 136]),
        ([2, 3, 5, 20], [7, 16, 33]),
        ([2, 23, 24, 12], [12, 20, 4]),
        // Both gradients of these are deep enough for a GPU to split.
        ([2, 10, 13, 8], [264, 256, 8]),
    ];
    let mut cases = Vec::new();
    for (index, (x, widths)) in families.into_iter().enumerate() {
        let layers = widths.map(|width| Layer::same(x, POINT, width));
        let adds = index % 2 == 1;
        let epilogue = if adds { Epilogue::Full } else { Epilogue::Relu };
        let bias_options = BiasOptions { per_image: index == 1, accumulate: adds };
        cases.extend([
            Case::group(layers.map(|layer| layer.forward(epilogue)).into()),
            Case::group(layers.map(|layer| layer.input_grad(adds)).into()),
            Case::group(layers.map(|layer| layer.weight_grad(adds)).into()),
            Case::group(layers.map(|layer| bias_grad(layer.y, bias_options)).into()),
        ]);
    }
    cases
}

pub fn workloads(n: usize) -> Vec<Case> {
    let layers = [
        Layer::same([n, 32, 32, 128], SQUARE, 128),
        Layer::same([n, 32, 32, 256], SQUARE, 128),
        Layer::same([n, 16, 16, 256], SQUARE, 256),
        Layer::same([n, 16, 16, 256], SQUARE, 256).dilated(4),
        Layer::same([n, 16, 16, 512], SQUARE, 256),
        Layer::same([n, 8, 8, 256], SQUARE, 256),
        Layer::same([n, 4, 4, 256], SQUARE, 256),
        Layer::same([n, 32, 32, 3], SQUARE, 128),
        Layer::same([n, 32, 32, 128], SQUARE, 3),
        Layer::same([n, 16, 16, 256], POINT, 256),
        Layer::same([n, 1, 1, 512], POINT, 256),
        Layer::same([n, 17, 17, 128], SQUARE, 256).strided(2, UNPADDED),
        Layer::same([4 * n, 28, 28, 1], SQUARE, 16),
        Layer::same([4 * n, 28, 28, 16], SQUARE, 1),
        Layer::same([4 * n, 28, 28, 32], SQUARE, 32),
        Layer::same([4 * n, 14, 14, 64], SQUARE, 64),
        Layer::same([4 * n, 7, 7, 64], SQUARE, 64),
        Layer::same([4 * n, 1, 104, 32], LINE, 32),
        Layer::same([4 * n, 1, 256, 128], LINE, 128),
        Layer::same([64 * n, 1, 1, 256], POINT, 256),
    ];
    let mut cases = Vec::new();
    for layer in layers {
        cases.extend([layer.forward(Epilogue::Full), layer.input_grad(false), layer.weight_grad(false)]);
    }
    cases.extend([
        Layer::same([2048, 1, 1, 2048], POINT, 2048).forward(Epilogue::None).renamed("matmul 2048x2048x2048"),
        bias_grad([n, 32, 32, 128], BiasOptions { per_image: true, accumulate: false }),
    ]);
    cases
}
