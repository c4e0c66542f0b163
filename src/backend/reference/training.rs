//! Losses and the optimiser.

use super::{Store, dot, softmax};
use crate::runtime::op::{Adam, ClipGradient, CrossEntropy, SquaredLoss};

pub fn squared_loss(store: &Store, op: &SquaredLoss) {
    let (prediction, target, size) =
        (store.read(op.prediction), store.read(op.target), op.target.shape.per_image());
    let (mut losses, mut gradient) = (Vec::new(), Vec::new());
    for ((prediction, target), k) in
        prediction.chunks(size).zip(target.chunks(size)).zip(store.read(op.coefficients).chunks(3))
    {
        let residual: Vec<f64> =
            prediction.iter().zip(target).map(|(prediction, target)| k[0] * prediction - target).collect();
        losses.push(k[1] * dot(&residual, &residual));
        gradient.extend(residual.iter().map(|residual| k[2] * residual));
    }
    store.write(op.losses, losses);
    store.write(op.gradient, gradient);
}

pub fn cross_entropy(store: &Store, op: &CrossEntropy) {
    let (mut losses, mut gradient) = (Vec::new(), Vec::new());
    for (logits, k) in
        store.read(op.logits).chunks(op.logits.shape.c).zip(store.read(op.coefficients).chunks(3))
    {
        let ((probabilities, log_sum), class) = (softmax(logits), (k[0] as usize).min(logits.len() - 1));
        losses.push(k[1] * (log_sum - logits[class]));
        gradient.extend(
            probabilities.iter().enumerate().map(|(index, p)| k[2] * (p - f64::from(index == class))),
        );
    }
    store.write(op.losses, losses);
    store.write(op.gradient, gradient);
}

pub fn clip_gradient(store: &Store, op: &ClipGradient) {
    let (settings, mut log) = (store.read(op.settings), store.read(op.log));
    let loss: f64 = store.read(op.losses).iter().sum();
    let norm = settings[1] * store.read(op.squares).iter().sum::<f64>().sqrt();
    let row = (settings[2] as usize).min(op.log.shape.n - 1);
    log[2 * row..][..2].copy_from_slice(&[loss, norm]);
    let halted = store.read(op.status)[1] != 0.0 || !loss.is_finite() || !norm.is_finite();
    let factor = if halted { 0.0 } else { settings[1] * (settings[0] / (norm + 1e-6)).min(1.0) };
    store.write(op.status, [factor, halted.into()]);
    store.write(op.log, log);
}

pub fn adam(store: &Store, op: &Adam) {
    let (settings, status) = (store.read(op.settings), store.read(op.status));
    if status[1] != 0.0 {
        return;
    }
    let state = [op.weight, op.first, op.second, op.average];
    let [mut weight, mut first, mut second, mut average] = state.map(|tensor| store.read(tensor));
    for (index, gradient) in store.read(op.gradient).into_iter().enumerate() {
        let g = status[0] * gradient + f64::from(op.weight_decay) * weight[index];
        first[index] += f64::from(op.first_rate) * (g - first[index]);
        second[index] += f64::from(op.second_rate) * (g * g - second[index]);
        weight[index] -=
            settings[0] * first[index] / (second[index].sqrt() * settings[1] + f64::from(op.eps));
        average[index] += settings[2] * (weight[index] - average[index]);
    }
    state
        .into_iter()
        .zip([weight, first, second, average])
        .for_each(|(tensor, values)| store.write(tensor, values));
}
