//! Cases of resampling, pooling, resizing, maps along one axis, and copies of channels.

use crate::backend::conformance::case::{Case, flag};
use crate::runtime::Shape;
use crate::runtime::op::{
    AxisMatmul, CopyChannels, Filter, MaxPoolGrad, Pool, PoolKind, Resample, Resize, ResizeGrad, Window,
};

/// An input, and an output of another size.
#[derive(Clone, Copy)]
struct Maps {
    x: Shape,
    y: Shape,
}

impl Maps {
    fn new(x: [usize; 4], height: usize, width: usize) -> Self {
        let x = Shape::from(x);
        Self { x, y: x.with_size(height, width) }
    }

    fn pooled(x: [usize; 4], size: usize, window: Window) -> Self {
        let [_, height, width, _] = x;
        let side = |inputs: usize| (inputs + 2 * window.pad_top - size) / window.stride + 1;
        Self::new(x, side(height), side(width))
    }

    fn resample(self, filter: Filter) -> Case {
        self.resample_with(filter, false)
    }

    fn resample_with_bias(self, filter: Filter) -> Case {
        self.resample_with(filter, true)
    }

    fn resample_with(self, filter: Filter, bias: bool) -> Case {
        let Filter { up, down, pad, .. } = filter;
        let name = format!("resample {:?} up {up} down {down} taps {} pad {pad}", self.x, filter.taps.len());
        Case::new(name, move |s| Resample {
            x: s.activations(self.x),
            y: s.activation_output(self.y),
            filter: filter.clone(),
            bias: bias.then(|| s.floats(Shape::vector(self.x.c))),
        })
    }

    fn resize(self, add: bool) -> [Case; 2] {
        let Self { x, y } = self;
        let name = format!("{x:?} to {y:?}{}", flag(add, "add"));
        [
            Case::new(format!("resize {name}"), move |s| Resize {
                x: s.activations(x),
                y: s.activation_output(y),
                add: add.then(|| s.activations(y)),
            }),
            Case::new(format!("resize_grad {name}"), move |s| ResizeGrad {
                dy: s.activations(y),
                dx: s.activation_output(x),
                add: add.then(|| s.activations(x)),
            }),
        ]
    }
}

fn upsampling(taps: &[f32], pad: usize) -> Filter {
    Filter { taps: taps.to_vec(), up: 2, down: 1, pad }
}

fn downsampling(taps: &[f32], pad: usize) -> Filter {
    Filter { taps: taps.to_vec(), up: 1, down: 2, pad }
}

fn smoothing(taps: &[f32], pad: usize) -> Filter {
    Filter { taps: taps.to_vec(), up: 1, down: 1, pad }
}

/// Most inputs are negative, so that a maximum that counts the padding fails.
fn pool(x: [usize; 4], kind: PoolKind, size: usize, window: Window) -> Case {
    let Maps { x, y } = Maps::pooled(x, size, window);
    let name = format!("pool {x:?} {kind:?} size {size} stride {} pad {}", window.stride, window.pad_top);
    Case::new(name.to_lowercase(), move |s| Pool {
        x: s.activations_around(x, -0.7, 1.0),
        y: s.activation_output(y),
        kind,
        size,
        window,
    })
}

/// The inputs take only a few values, so most windows have their maximum more than once.
fn max_pool_grad(x: [usize; 4], size: usize, pad: usize, add: bool) -> Case {
    let window = Window::new(1, pad);
    let Maps { x, y } = Maps::pooled(x, size, window);
    Case::new(format!("max_pool_grad {x:?} size {size} pad {pad}{}", flag(add, "add")), move |s| {
        let levels: Vec<f32> = s.random(x.elements(), -8.0, 6.0).into_iter().map(f32::round).collect();
        let dy = s.activations(y);
        MaxPoolGrad {
            // The forward's `y` only gives a shape.
            forward: Pool { x: s.given_activations(x, &levels), y: dy, kind: PoolKind::Max, size, window },
            dy,
            dx: s.activation_output(x),
            add: add.then(|| s.activations(x)),
        }
    })
}

fn axis_matmul(x: Shape, rows: usize) -> Case {
    Case::new(format!("axis_matmul {x:?} to {rows}"), move |s| AxisMatmul {
        x: s.floats(x),
        matrix: s.floats([1, 1, rows, x.w]),
        y: s.float_output(x.with_size(1, rows)),
    })
}

fn copy_channels(x: Shape, channels: std::ops::Range<usize>, to: usize, width: usize) -> Case {
    let from = channels.start;
    let count = channels.len();
    Case::new(format!("copy_channels {x:?} {count} from {from} to {to} of {width}"), move |s| CopyChannels {
        x: s.activations(x),
        y: s.activation_state(x.with_c(width), 0.0, 1.0),
        from,
        to,
        count,
    })
}

pub fn cases() -> Vec<Case> {
    // The taps are lopsided, so that a flipped filter fails.
    let taps = [0.1, 0.5, 0.3, 0.2];
    let mut cases = vec![
        Maps::new([2, 5, 7, 16], 10, 14).resample(upsampling(&taps, 2)),
        Maps::new([2, 10, 6, 20], 5, 3).resample(downsampling(&taps, 1)),
        Maps::new([2, 6, 8, 3], 7, 9).resample(smoothing(&taps, 2)),
        Maps::new([2, 9, 7, 12], 8, 6).resample_with_bias(smoothing(&taps, 1)),
        Maps::new([3, 3, 4, 1], 6, 8).resample_with_bias(upsampling(&[1.0, 1.0], 1)),
        Maps::new([2, 7, 6, 40], 3, 3).resample(downsampling(&[0.5, 0.5], 0)),
        Maps::new([1, 4, 5, 8], 8, 10).resample(upsampling(&[0.1, 0.2, 0.4, 0.3, -0.1, 0.2, 0.1], 4)),
        // This is NCSN's mean pool, which counts the padding.
        Maps::new([2, 7, 4, 12], 7, 4).resample(smoothing(&[0.2; 5], 2)),
        // This pads the height and crops the width.
        Maps::new([2, 5, 7, 3], 8, 6).resample(Filter::identity()),
        // Two of these are signals, and the third is an image that is one pixel high.
        Maps::new([3, 1, 13, 16], 1, 26).resample(upsampling(&taps, 2)),
        Maps::new([3, 1, 26, 5], 1, 13).resample(downsampling(&taps, 1)),
        Maps::new([2, 1, 3, 8], 2, 6).resample(upsampling(&taps, 2)),
        pool([2, 9, 8, 16], PoolKind::Max, 3, Window::new(2, 0)),
        pool([2, 5, 4, 7], PoolKind::Max, 3, Window::new(1, 1)),
        pool([2, 7, 4, 24], PoolKind::Max, 5, Window::new(1, 2)),
        pool([2, 5, 6, 24], PoolKind::Mean, 3, Window::new(1, 1)),
        max_pool_grad([2, 9, 8, 24], 5, 2, true),
        max_pool_grad([3, 2, 7, 7], 5, 2, true),
        max_pool_grad([2, 6, 5, 20], 3, 0, false),
        axis_matmul(Shape::new(70, 1, 3, 1), 3),
        axis_matmul(Shape::new(3, 1, 29, 21), 7),
        axis_matmul(Shape::new(2, 1, 1, 40), 49),
        copy_channels(Shape::new(2, 5, 3, 24), 8..24, 16, 48),
        copy_channels(Shape::new(2, 5, 3, 7), 1..6, 3, 9),
    ];
    cases.extend(Maps::new([2, 7, 4, 16], 14, 9).resize(true));
    cases.extend(Maps::new([2, 11, 5, 7], 3, 5).resize(true));
    cases.extend(Maps::new([3, 1, 6, 20], 4, 1).resize(false));
    cases
}

pub fn workloads(n: usize) -> Vec<Case> {
    let fir = [0.125, 0.375, 0.375, 0.125];
    let features = [n, 32, 32, 128];
    let mut cases = vec![
        Maps::new([n, 16, 16, 256], 32, 32).resample(upsampling(&fir, 2)),
        Maps::new(features, 16, 16).resample(downsampling(&fir, 1)),
        Maps::new(features, 32, 32).resample(smoothing(&[0.2; 5], 2)),
        pool(features, PoolKind::Max, 5, Window::new(1, 2)),
        max_pool_grad(features, 5, 2, true),
    ];
    cases.extend(Maps::new([n, 16, 16, 128], 32, 32).resize(true));
    cases
}
