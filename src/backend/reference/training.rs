//! Losses and the optimiser.

use super::store::Store;
use super::vector::Softmax;
use crate::runtime::op::{Adam, ClipGradient, CrossEntropy, SquaredLoss};

/// With a `delta`, it is the pseudo-Huber loss.
pub fn squared_loss(store: &Store, op: &SquaredLoss, delta: Option<f32>) {
    let size = op.target.shape.per_image();
    let prediction = store.read(op.prediction);
    let target = store.read(op.target);
    let coefficients = store.read(op.coefficients);
    let mut losses = Vec::new();
    let mut gradient = Vec::new();
    for (image, [prediction_scale, loss_weight, gradient_weight]) in
        coefficients.as_chunks().0.iter().enumerate()
    {
        let residual: Vec<f64> = (image * size..(image + 1) * size)
            .map(|index| prediction_scale * prediction[index] - target[index])
            .collect();
        let stretch = |r: f64| delta.map_or(1.0, |delta| (r / f64::from(delta)).hypot(1.0));
        losses.push(loss_weight * residual.iter().map(|&r| 2.0 * r * r / (1.0 + stretch(r))).sum::<f64>());
        gradient.extend(residual.iter().map(|&r| gradient_weight * r / stretch(r)));
    }
    store.write(op.losses, losses);
    store.write(op.gradient, gradient);
}

pub fn cross_entropy(store: &Store, op: &CrossEntropy) {
    let classes = op.logits.shape.c;
    let logits = store.read(op.logits);
    let coefficients = store.read(op.coefficients);
    let mut losses = Vec::new();
    let mut gradient = Vec::new();
    for (logits, &[class, loss_weight, gradient_weight]) in
        logits.chunks(classes).zip(coefficients.as_chunks().0)
    {
        let class = (class as usize).min(classes - 1);
        let softmax = Softmax::of(logits);
        losses.push(loss_weight * (softmax.log_sum - logits[class]));
        for (index, p) in softmax.probabilities.iter().enumerate() {
            gradient.push(gradient_weight * (p - f64::from(index == class)));
        }
    }
    store.write(op.losses, losses);
    store.write(op.gradient, gradient);
}

pub fn clip_gradient(store: &Store, op: &ClipGradient) {
    let [max_norm, unscale, row, _] = store.read_array(op.settings);
    let [_, halt_flag] = store.read_array(op.status);
    let loss: f64 = store.read(op.losses).iter().sum();
    let norm = unscale * store.read(op.squares).iter().sum::<f64>().sqrt();
    let halted = halt_flag != 0.0 || !loss.is_finite() || !norm.is_finite();
    let factor = if halted { 0.0 } else { unscale * (max_norm / (norm + 1e-6)).min(1.0) };
    store.write(op.status, [factor, halted.into()]);

    let row = (row as usize).min(op.log.shape.n - 1);
    let mut log = store.read(op.log);
    log[2 * row..][..2].copy_from_slice(&[loss, norm]);
    store.write(op.log, log);
}

pub fn adam(store: &Store, op: &Adam) {
    let [step_size, second_correction, ema_weight, shrinkage] = store.read_array(op.settings);
    let [factor, halt_flag] = store.read_array(op.status);
    if halt_flag != 0.0 {
        return;
    }
    let mut weight = store.read(op.weight);
    let mut first = store.read(op.first);
    let mut second = store.read(op.second);
    let mut average = store.read(op.average);
    for (index, gradient) in store.read(op.gradient).into_iter().enumerate() {
        let g = factor * gradient + f64::from(op.weight_decay) * weight[index];
        first[index] += f64::from(op.first_rate) * (g - first[index]);
        second[index] += f64::from(op.second_rate) * (g * g - second[index]);
        weight[index] -= shrinkage * weight[index]
            + step_size * first[index] / (second[index].sqrt() * second_correction + f64::from(op.eps));
        average[index] += ema_weight * (weight[index] - average[index]);
    }
    store.write(op.weight, weight);
    store.write(op.first, first);
    store.write(op.second, second);
    store.write(op.average, average);
}
