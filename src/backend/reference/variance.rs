//! The loss of a learned variance.

use super::pointwise::sigmoid;
use super::store::Store;
use crate::runtime::op::VarianceLoss;

/// A value, and its derivative with respect to the model's log variance.
#[derive(Clone, Copy)]
struct Term {
    value: f64,
    slope: f64,
}

/// The mass of the model's Gaussian below a point at `offset` from its mean.
fn mass_below(offset: f64, log_variance: f64) -> Term {
    let u = offset * (-log_variance / 2.0).exp();
    let cubic = VarianceLoss::CDF_CUBIC * u.powi(3);
    let z = VarianceLoss::CDF_SLOPE * (u + cubic);
    Term {
        value: sigmoid(z),
        slope: -sigmoid(z) * sigmoid(-z) * VarianceLoss::CDF_SLOPE * (u + 3.0 * cubic) / 2.0,
    }
}

/// Each case is mirrored into the lower tail, where small masses do not cancel.
fn bin_mass(data: f64, d: f64, log_variance: f64) -> Term {
    if data.abs() > VarianceLoss::EDGE {
        return mass_below(VarianceLoss::HALF_BIN + d * data.signum(), log_variance);
    }
    let upper = mass_below(VarianceLoss::HALF_BIN - d.abs(), log_variance);
    let lower = mass_below(-VarianceLoss::HALF_BIN - d.abs(), log_variance);
    Term { value: upper.value - lower.value, slope: upper.slope - lower.slope }
}

fn negative_log(mass: Term) -> Term {
    let slope = if mass.value < VarianceLoss::SMALLEST_MASS { 0.0 } else { -mass.slope / mass.value };
    Term { value: -mass.value.max(VarianceLoss::SMALLEST_MASS).ln(), slope }
}

fn divergence(d: f64, log_variance: f64, log_posterior: f64) -> Term {
    let ratios = (log_posterior - log_variance).exp() + d * d * (-log_variance).exp();
    Term { value: (log_variance - log_posterior - 1.0 + ratios) / 2.0, slope: (1.0 - ratios) / 2.0 }
}

pub fn loss(store: &Store, op: &VarianceLoss) {
    let size = op.v.shape.per_image();
    let v = store.read(op.v);
    let prediction = store.read(op.prediction);
    let target = store.read(op.target);
    let data = store.read(op.data);
    let coefficients = store.read(op.coefficients);
    let mut losses = store.read(op.losses);
    let mut gradient = Vec::new();
    for (image, row) in coefficients.as_chunks().0.iter().enumerate() {
        let &[log_posterior, log_beta, mean_scale, is_first_step, loss_weight, gradient_weight, _, _] = row;
        for index in image * size..(image + 1) * size {
            let f = (v[index] + 1.0) / 2.0;
            let log_variance = f * log_beta + (1.0 - f) * log_posterior;
            let d = mean_scale * (prediction[index] - target[index]);
            let term = if is_first_step == 0.0 {
                divergence(d, log_variance, log_posterior)
            } else {
                negative_log(bin_mass(data[index], d, log_variance))
            };
            losses[image] += loss_weight * term.value;
            gradient.push(gradient_weight * term.slope * (log_beta - log_posterior) / 2.0);
        }
    }
    store.write(op.losses, losses);
    store.write(op.gradient, gradient);
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slopes_match_finite_differences() {
        let terms: [fn(f64) -> Term; 4] = [
            |log_variance| divergence(0.02, log_variance, -8.5),
            |log_variance| negative_log(bin_mass(0.3, -0.02, log_variance)),
            |log_variance| negative_log(bin_mass(1.0, -0.02, log_variance)),
            |log_variance| negative_log(bin_mass(-1.0, -0.02, log_variance)),
        ];
        for term in terms {
            let difference = (term(-8.0 + 1e-5).value - term(-8.0 - 1e-5).value) / 2e-5;
            assert!((term(-8.0).slope / difference - 1.0).abs() < 1e-7, "{difference}");
        }
    }

    #[test]
    fn the_256_bins_hold_all_the_mass() {
        let mean = 0.9;
        let levels = (0..256).map(|level| f64::from(level) / 127.5 - 1.0);
        let total: f64 = levels.map(|data| bin_mass(data, mean - data, -1.0).value).sum();
        assert!((total - 1.0).abs() < 1e-12, "{total}");
    }
}
