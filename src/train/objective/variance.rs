//! The term of the variational bound that teaches a network the variance of its step (Nichol and Dhariwal, 2021).

use std::f64::consts::LN_2;

use crate::config::{Config, SdeKind};
use crate::models::Preconditioner;

/// The bound is defined for the discrete VP chain, on data in [-1, 1].
pub fn is_learned(config: &Config) -> bool {
    config.model.learn_sigma
        && config.training.sde == SdeKind::Vp
        && !config.training.continuous
        && config.data.centered
}

/// The coefficients of [`VarianceLoss`](crate::runtime::op::VarianceLoss) at time `t`. The term is in bits, times
/// `weight`, and its gradient is multiplied by `gradient_scale` too.
pub fn coefficients(
    preconditioner: &Preconditioner,
    timesteps: usize,
    t: f64,
    weight: f64,
    gradient_scale: f64,
) -> [f64; 8] {
    let last = (timesteps - 1) as f64;
    let timestep = (t * last).round() as usize;
    let alpha_bar = |timestep: usize| preconditioner.at(timestep as f64 / last).alpha.powi(2);
    let step = |timestep: usize| Step {
        before: timestep.checked_sub(1).map_or(1.0, alpha_bar),
        after: alpha_bar(timestep),
    };
    // The first step's posterior has no variance, so it borrows the second's.
    let log_posterior = step(timestep.max(1)).posterior_variance().ln();
    let log_beta = step(timestep).beta().ln();
    let mean_scale = step(timestep).share_of_data() * preconditioner.at(t).c_out;
    let is_first_step = f64::from(timestep == 0);
    let weight = weight / LN_2;
    [log_posterior, log_beta, mean_scale, is_first_step, weight, weight * gradient_scale, 0.0, 0.0]
}

/// One step of the forward chain, by ᾱ on either side of it.
struct Step {
    before: f64,
    after: f64,
}

impl Step {
    fn beta(&self) -> f64 {
        1.0 - self.after / self.before
    }

    fn posterior_variance(&self) -> f64 {
        self.beta() * (1.0 - self.before) / (1.0 - self.after)
    }

    /// The factor of x₀ in the posterior's mean.
    fn share_of_data(&self) -> f64 {
        self.beta() * self.before.sqrt() / (1.0 - self.after)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::config::Settings;
    use crate::io::checkpoint::Role;
    use crate::runtime::philox::Key;
    use crate::train::{BoundObjective, Example, LossScale, Trainer};

    /// A new ADM gives zeros, so its loss is known: ε's mean square, plus a divergence between two Gaussians.
    #[test]
    fn the_loss_has_the_bound_and_trains_the_variance() {
        let mut settings = Settings::preset("adm/256").unwrap();
        let small = [
            ("data.image_size", "2"),
            ("model.nf", "32"),
            ("model.ch_mult", "1"),
            ("model.num_head_channels", "32"),
        ];
        settings.set_all(small).unwrap();
        let mut objective = BoundObjective::new(&settings.finish().unwrap(), Role::Score, None).unwrap();
        objective.is_noise_given = true;
        let mut trainer = Trainer::new(objective.clone(), &crate::oracle::device(), 1, None);
        trainer.state.initialize(objective.parameters(), 0).unwrap();
        let frequencies = objective.features().resolve(&trainer.state.weights).unwrap();
        let example = Example { pixels: &[0.3; 12], noise: &[1.0; 12], t: 1.0 / 999.0, ..Example::default() };
        let key = Key { seed: 0, step: 0, first_image: 0 };
        let upload = objective
            .pack(&frequencies, &[example], 1, key, LossScale { share: 1.0, gradient: 1.0 })
            .unwrap();
        trainer.step(&[upload]).unwrap();

        let first_beta = 1e-4;
        let beta: f64 = 1e-4 + (0.02 - 1e-4) / 999.0;
        let noise_variance = 1.0 - (1.0 - first_beta) * (1.0 - beta);
        let posterior = beta * first_beta / noise_variance;
        let variance = (posterior * beta).sqrt();
        let mean_error = beta / ((1.0 - beta) * noise_variance).sqrt();
        let divergence =
            0.5 * ((variance / posterior).ln() - 1.0 + (posterior + mean_error.powi(2)) / variance);
        let loss = trainer.read_log(0).unwrap()[0].loss;
        assert!((f64::from(loss) - 1.0 - divergence / LN_2).abs() < 1e-4, "{loss} {divergence}");

        let bias = objective.parameters().specs().iter().find(|spec| spec.name == "out.2.bias").unwrap();
        let bias = trainer.state.weights.array(bias.param).download().unwrap();
        assert!(bias[3..].iter().all(|&v| v > 0.0), "a mean that is off calls for more variance: {bias:?}");
    }
}
