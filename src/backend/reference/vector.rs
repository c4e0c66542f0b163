//! Arithmetic on slices, which the definitions are written in.

pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

/// `sum += factor * values`, as far as the shorter slice goes.
pub fn add_scaled(sum: &mut [f64], factor: f64, values: &[f64]) {
    for (sum, value) in sum.iter_mut().zip(values) {
        *sum += factor * value;
    }
}

pub struct Softmax {
    pub probabilities: Vec<f64>,
    /// The log of the sum of the logits' exponentials.
    pub log_sum: f64,
}

impl Softmax {
    pub fn of(logits: &[f64]) -> Self {
        let largest = logits.iter().copied().fold(f64::NEG_INFINITY, f64::max);
        let log_sum = largest + logits.iter().map(|logit| (logit - largest).exp()).sum::<f64>().ln();
        let probabilities = logits.iter().map(|logit| (logit - log_sum).exp()).collect();
        Self { probabilities, log_sum }
    }
}
