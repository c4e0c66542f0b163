//! The shapes at which ops are checked, and those at which they are timed.

use super::Case;
use super::ops::*;
use crate::runtime::Shape;
use crate::runtime::op::{Activation, Filter, PoolKind};

/// Small cases whose sizes leave ragged tiles, odd channel counts and groups that straddle vectors.
pub fn cases() -> Vec<Case> {
    [conv_cases(), group_cases(), norm_cases(), spatial_cases(), pointwise_cases(), training_cases()]
        .into_iter()
        .flatten()
        .collect()
}

fn conv_cases() -> Vec<Case> {
    let shapes = [
        ConvShapes::same([2, 8, 8, 32], [3, 3], 32),
        ConvShapes::same([3, 7, 5, 20], [3, 3], 36),
        ConvShapes::same([1, 14, 11, 72], [3, 3], 136),
        ConvShapes::same([5, 4, 4, 64], [3, 3], 48),
        ConvShapes::same([2, 9, 10, 3], [3, 3], 16),
        ConvShapes::same([2, 13, 6, 1], [3, 3], 24),
        ConvShapes::same([2, 6, 9, 16], [3, 3], 3),
        ConvShapes::same([2, 6, 6, 24], [3, 3], 1),
        ConvShapes::same([3, 1, 2, 5], [3, 3], 7),
        ConvShapes::same([3, 33, 35, 8], [3, 3], 8),
        ConvShapes::same([2, 9, 7, 48], [1, 1], 40),
        ConvShapes::same([2, 5, 5, 3], [1, 1], 16),
        ConvShapes::same([3, 1, 1, 520], [1, 1], 132),
        ConvShapes::same([1, 1, 1, 64], [1, 1], 10),
        ConvShapes::same([1, 6, 7, 8], [5, 5], 12),
        ConvShapes::same([2, 5, 9, 16], [1, 7], 8),
        ConvShapes::same([2, 9, 5, 16], [7, 1], 24),
        ConvShapes::padded([2, 9, 8, 16], 24, 1, [0, 0]),
        ConvShapes::padded([2, 10, 8, 32], 32, 2, [0, 1]),
        ConvShapes::padded([2, 9, 13, 24], 40, 2, [0, 0]),
        ConvShapes::padded([3, 9, 9, 3], 16, 2, [0, 0]),
        ConvShapes::padded([2, 8, 7, 12], 20, 2, [1, 1]),
        // Past a thousand pixels, where the processor packs weights once for all tasks.
        ConvShapes::same([2, 23, 24, 12], [1, 1], 68),
        ConvShapes::padded([1, 67, 66, 3], 4, 2, [0, 1]),
        ConvShapes::same([1, 32, 32, 516], [1, 1], 4),
    ];
    let mut cases = Vec::new();
    for (index, shapes) in shapes.into_iter().enumerate() {
        cases.push(conv(shapes, [Epilogue::Full, Epilogue::Relu, Epilogue::None][index % 3]));
        cases.extend([conv_input_grad(shapes, index % 2 == 0), conv_weight_grad(shapes, index % 2 == 1)]);
    }
    cases.extend([
        conv(shapes[1], Epilogue::Full),
        conv(shapes[2], Epilogue::Full),
        conv(shapes[10], Epilogue::Full),
    ]);
    cases.extend([
        bias_grad(Shape::new(3, 7, 5, 20), true, false),
        bias_grad(Shape::new(2, 33, 35, 3), false, true),
        bias_grad(Shape::new(2, 24, 25, 16), true, true),
        bias_grad(Shape::new(5, 1, 1, 1100), false, false),
    ]);
    cases
}

/// Linear layers of unequal widths, as the plan passes gather them.
fn group_cases() -> Vec<Case> {
    let families = [
        ([3, 1, 1, 520], [132, 64, 8]),
        ([2, 9, 7, 48], [40, 48, 136]),
        ([2, 3, 5, 20], [7, 16, 33]),
        ([2, 23, 24, 12], [12, 20, 4]),
    ];
    let mut cases = Vec::new();
    for (index, (x, widths)) in families.into_iter().enumerate() {
        let shapes = widths.map(|width| ConvShapes::same(x, [1, 1], width));
        let adds = index % 2 == 1;
        let epilogue = if adds { Epilogue::Full } else { Epilogue::Relu };
        cases.extend([
            group(shapes.map(|shapes| conv(shapes, epilogue)).into()),
            group(shapes.map(|shapes| conv_input_grad(shapes, adds)).into()),
            group(shapes.map(|shapes| conv_weight_grad(shapes, adds)).into()),
            group(widths.map(|width| bias_grad(Shape::from(x).with_c(width), index == 1, adds)).into()),
        ]);
    }
    cases
}

fn norm_cases() -> Vec<Case> {
    let settings = [
        NormSetting::new([2, 8, 8, 32], 0, 8),
        NormSetting { dropout: true, ..NormSetting::new([3, 7, 5, 20], 0, 5) },
        NormSetting::new([2, 5, 3, 256], 128, 32),
        NormSetting { dropout: true, ..NormSetting::new([2, 3, 3, 64], 32, 32) },
        NormSetting { activation: Activation::Identity, ..NormSetting::new([2, 4, 4, 32], 0, 32) },
        NormSetting { activation: Activation::Relu, ..NormSetting::new([2, 6, 5, 12], 4, 1) },
        NormSetting { centre: 20.0, ..NormSetting::new([2, 47, 45, 8], 0, 2) },
        NormSetting::new([1, 2, 2, 1024], 512, 32),
        // A GPU's thread holds 8 and 16 pixels of these, as it does in the published networks.
        NormSetting { dropout: true, ..NormSetting::new([2, 21, 19, 16], 16, 2) },
        NormSetting::new([2, 31, 29, 32], 0, 2),
    ];
    let mut cases = Vec::new();
    for (index, setting) in settings.into_iter().enumerate() {
        let affine = [Some(false), Some(true), Some(false), None][index % 4];
        cases.extend([group_norm(setting), group_norm_grad(setting, index % 3 != 1, affine)]);
    }
    cases.extend(standardize(Shape::new(3, 23, 19, 3), 1.0));
    cases.extend(standardize(Shape::new(2, 5, 5, 1), 0.01));
    cases
}

fn filter(taps: &[f32], up: usize, down: usize, pad: usize) -> Filter {
    Filter { taps: taps.to_vec(), up, down, pad }
}

fn spatial_cases() -> Vec<Case> {
    // Lopsided, so that a flipped filter fails.
    let taps = [0.1, 0.5, 0.3, 0.2];
    let mut cases = vec![
        resample(Shape::new(2, 5, 7, 16), [10, 14], filter(&taps, 2, 1, 2), false),
        resample(Shape::new(2, 10, 6, 20), [5, 3], filter(&taps, 1, 2, 1), false),
        resample(Shape::new(2, 6, 8, 3), [7, 9], filter(&taps, 1, 1, 2), false),
        resample(Shape::new(2, 9, 7, 12), [8, 6], filter(&taps, 1, 1, 1), true),
        resample(Shape::new(3, 3, 4, 1), [6, 8], filter(&[1.0, 1.0], 2, 1, 1), true),
        resample(Shape::new(2, 7, 6, 40), [3, 3], filter(&[0.5, 0.5], 1, 2, 0), false),
        resample(
            Shape::new(1, 4, 5, 8),
            [8, 10],
            filter(&[0.1, 0.2, 0.4, 0.3, -0.1, 0.2, 0.1], 2, 1, 4),
            false,
        ),
        pool(Shape::new(2, 9, 8, 16), PoolKind::Max, 2, 0),
        pool(Shape::new(2, 5, 4, 7), PoolKind::Max, 1, 1),
        pool(Shape::new(2, 5, 6, 24), PoolKind::Mean, 1, 1),
        axis_matmul(Shape::new(70, 1, 3, 1), 3),
        axis_matmul(Shape::new(3, 1, 29, 21), 7),
        axis_matmul(Shape::new(2, 1, 1, 40), 49),
        copy_channels(Shape::new(2, 5, 3, 24), 48, 8, 16, 16),
        copy_channels(Shape::new(2, 5, 3, 7), 9, 1, 3, 5),
    ];
    cases.extend(attention(Shape::new(2, 8, 8, 32), 1, 0.0));
    cases.extend(attention(Shape::new(2, 7, 5, 24), 3, 0.0));
    cases.extend(attention(Shape::new(1, 13, 11, 68), 1, 0.0));
    cases.extend(attention(Shape::new(1, 4, 5, 512), 1, 0.0));
    cases.extend(attention(Shape::new(3, 1, 1, 16), 1, 0.0).into_iter().take(1));
    cases.extend(attention(Shape::new(1, 3, 6, 256), 1, 2.5).into_iter().take(1));
    cases
}

fn pointwise_cases() -> Vec<Case> {
    let (odd, even) = (Shape::new(3, 7, 5, 3), Shape::new(2, 24, 26, 4));
    let mut cases = vec![
        combine(odd, 0, true, false, false),
        combine(odd, 1, true, true, false),
        combine(even, 2, true, false, true),
        combine(even, 4, false, true, false),
        combine(odd, 4, true, true, true),
        combine(Shape::rows(301, 1), 3, false, false, true),
        combine(Shape::rows(301, 2), 1, true, false, false),
        dot(odd, false),
        dot(even, true),
        dot(Shape::vector(300_007), true),
        dot(Shape::rows(301, 2), false),
        error_norm(odd),
        error_norm(Shape::new(2, 70, 71, 3)),
        norm_ratio(5, false),
        norm_ratio(301, true),
    ];
    cases.extend([odd, even].into_iter().flat_map(pointwise));
    cases.extend(activate(odd, Activation::Silu, 4.0));
    cases.extend(activate(even, Activation::Silu, 200.0));
    cases.extend(activate(odd, Activation::Relu, 1.0));
    cases
}

fn training_cases() -> Vec<Case> {
    vec![
        squared_loss(Shape::new(3, 7, 5, 3)),
        squared_loss(Shape::new(2, 70, 72, 3)),
        cross_entropy(11, 10),
        cross_entropy(3, 1008),
        clip_gradient("clips", 0.1, 1.0, 1.0, false),
        clip_gradient("leaves small gradients", f32::MAX, 1.0, 1.0, false),
        clip_gradient("halts on an infinite gradient", 1.0, f32::INFINITY, 1.0, false),
        clip_gradient("halts on a NaN loss", 1.0, 1.0, f32::NAN, false),
        clip_gradient("stays halted", 1.0, 1.0, 1.0, true),
        adam(10_007, false),
        adam(64, true),
    ]
}

/// The [workloads](workloads_at) at a batch that suits a CPU.
pub fn workloads() -> Vec<Case> {
    workloads_at(8)
}

/// The shapes of the CIFAR-10 networks at batch `n`, and of the small networks at four times that.
pub fn workloads_at(n: usize) -> Vec<Case> {
    let parameters = n.min(32) << 20;
    let mut cases = Vec::new();
    for shapes in [
        ConvShapes::same([n, 32, 32, 128], [3, 3], 128),
        ConvShapes::same([n, 32, 32, 256], [3, 3], 128),
        ConvShapes::same([n, 16, 16, 256], [3, 3], 256),
        ConvShapes::same([n, 16, 16, 512], [3, 3], 256),
        ConvShapes::same([n, 8, 8, 256], [3, 3], 256),
        ConvShapes::same([n, 4, 4, 256], [3, 3], 256),
        ConvShapes::same([n, 32, 32, 3], [3, 3], 128),
        ConvShapes::same([n, 32, 32, 128], [3, 3], 3),
        ConvShapes::same([n, 16, 16, 256], [1, 1], 256),
        ConvShapes::same([n, 1, 1, 512], [1, 1], 256),
        ConvShapes::padded([n, 17, 17, 128], 256, 2, [0, 0]),
        ConvShapes::same([4 * n, 28, 28, 32], [3, 3], 32),
        ConvShapes::same([4 * n, 14, 14, 64], [3, 3], 64),
        ConvShapes::same([4 * n, 7, 7, 64], [3, 3], 64),
    ] {
        cases.extend([
            conv(shapes, Epilogue::Full),
            conv_input_grad(shapes, false),
            conv_weight_grad(shapes, false),
        ]);
    }
    let matmul = conv(ConvShapes::same([2048, 1, 1, 2048], [1, 1], 2048), Epilogue::None);
    cases.push(Case { name: "matmul 2048x2048x2048".into(), ..matmul });
    for setting in [
        NormSetting::new([n, 32, 32, 128], 0, 32),
        NormSetting { dropout: true, ..NormSetting::new([n, 16, 16, 256], 0, 32) },
        NormSetting::new([n, 16, 16, 256], 256, 32),
        NormSetting::new([4 * n, 28, 28, 32], 0, 8),
    ] {
        cases.extend([group_norm(setting), group_norm_grad(setting, true, Some(false))]);
    }
    let (images, features, fir) =
        (Shape::new(16 * n, 32, 32, 3), Shape::new(n, 32, 32, 128), [0.125, 0.375, 0.375, 0.125]);
    cases.extend(attention(Shape::new(n, 16, 16, 256), 1, 0.0));
    cases.extend(pointwise(features));
    cases.extend([
        bias_grad(features, true, false),
        resample(Shape::new(n, 16, 16, 256), [32, 32], filter(&fir, 2, 1, 2), false),
        resample(features, [16, 16], filter(&fir, 1, 2, 1), false),
        combine(images, 2, true, false, true),
        squared_loss(images),
        dot(Shape::vector(parameters), true),
        adam(parameters, false),
    ]);
    cases
}
