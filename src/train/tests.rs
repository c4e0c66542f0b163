//! The discrete losses against the formulas of their papers, and the distributions of noise levels.

use super::held_out::Losses;
use super::objective::{BoundObjective, Example, LossScale};
use crate::config::{Config, SdeKind, Settings};
use crate::io::Images;
use crate::io::checkpoint::Role;
use crate::models::Model;
use crate::oracle::device;
use crate::runtime::philox::Key;
use crate::sde::Sde;

const SCALES: usize = 40;
const PIXELS: usize = 16;
const KEY: Key = Key { seed: 1, step: 0, first_image: 0 };

fn discrete(sde: SdeKind) -> Config {
    let mut settings = Settings::default();
    settings.training().continuous(false);
    settings.use_sde(sde);
    settings.data().image_size(4);
    // With this scale of the last layer, the output matters as much as the noise does.
    settings.model().nf(8).ch_mult(vec![1]).num_scales(SCALES).sigma_max(10.0).init_scale(1.0);
    settings.finish().unwrap()
}

/// Checks the loss at each of some scales against `reduce(‖σ s(α x + σ z) + z‖²)`, where `marginal` gives α and σ.
fn check(config: &Config, marginal: impl Fn(usize) -> [f64; 2], reduction: f64) {
    let device = device();
    let mut objective = BoundObjective::new(config, Role::Score, None).unwrap();
    objective.is_noise_given = true;
    let weights = objective.parameters().zeros(&device);
    objective.parameters().initialize(3, &[&weights]).unwrap();
    let frequencies = objective.features().resolve(&weights).unwrap();
    let mut losses = Losses::new(&objective, &weights, &device, 1).unwrap();
    let model = Model::new(config, objective.network.clone(), weights, &device).unwrap();
    let x: Vec<f32> = (0..PIXELS).map(|index| (index % 5) as f32 / 4.0).collect();
    let z: Vec<f32> = (0..PIXELS).map(|index| (index as f32 * 2.4).sin()).collect();
    for scale in [0, 1, 17, SCALES - 1] {
        let t = scale as f64 / (SCALES - 1) as f64;
        let [alpha, sigma] = marginal(scale);
        let noisy = x.iter().zip(&z).map(|(&x, &z)| (alpha * f64::from(x) + sigma * f64::from(z)) as f32);
        let score = model.score(&Images::new([1, 4, 4, 1], noisy.collect()).unwrap(), t).unwrap();
        let residuals =
            score.values.iter().zip(&z).map(|(&score, &z)| sigma * f64::from(score) + f64::from(z));
        let expected = reduction * residuals.map(|residual| residual * residual).sum::<f64>();

        let example = Example { pixels: &x, noise: &z, t, ..Example::default() };
        let upload = objective
            .pack(&frequencies, &[example], 1, KEY, LossScale { share: 1.0, gradient: 1.0 })
            .unwrap();
        let loss = f64::from(losses.of(&upload).unwrap()[0]);
        assert!((loss / expected - 1.0).abs() < 1e-3, "at scale {scale}: {loss} is not {expected}");
    }
}

/// Equation 1 of Song et al. (2021), with σ spaced geometrically and half of the sum.
#[test]
fn the_smld_loss_is_the_papers() {
    let marginal = |scale: usize| [1.0, 0.01 * 1000_f64.powf(scale as f64 / (SCALES - 1) as f64)];
    check(&discrete(SdeKind::Ve), marginal, 0.5);
}

/// Their equation 3, with β spaced evenly and the mean.
#[test]
fn the_ddpm_loss_is_the_papers() {
    let beta = |scale: usize| (0.1 + 19.9 * scale as f64 / (SCALES - 1) as f64) / SCALES as f64;
    let marginal = |scale: usize| {
        let signal: f64 = (0..=scale).map(|earlier| 1.0 - beta(earlier)).product();
        [signal.sqrt(), (1.0 - signal).sqrt()]
    };
    check(&discrete(SdeKind::Vp), marginal, 1.0 / PIXELS as f64);
}

#[test]
fn discrete_training_draws_every_scale_equally_and_none_between() {
    let objective = BoundObjective::new(&discrete(SdeKind::Vp), Role::Score, None).unwrap();
    let mut counts = [0; SCALES];
    for image in 0..400 * SCALES {
        let scale = objective.draw_time(KEY, image) * (SCALES - 1) as f64;
        assert!((scale - scale.round()).abs() < 1e-9);
        counts[scale.round() as usize] += 1;
    }
    assert!(counts.iter().all(|count| (320..480).contains(count)), "{counts:?}");
}

#[test]
fn loglogistic_levels_have_the_stated_moments_and_each_batch_covers_them_however_it_is_split() {
    let mut settings = Settings::default();
    settings.training().noise_mean(0.25).noise_std(0.5);
    let config = settings.finish().unwrap();
    let objective = BoundObjective::new(&config, Role::Score, None).unwrap();
    let sde = Sde::new(&config);
    let log_sigma = |key: Key, image: usize| sde.noise_level(objective.draw_time(key, image)).ln();
    let mut all = Vec::new();
    for step in 0..500 {
        let key = Key { step, ..KEY };
        let batch: Vec<f64> = (0..32).map(|image| log_sigma(key, image)).collect();
        assert!((14..=18).contains(&batch.iter().filter(|&&level| level < 0.25).count()), "{batch:?}");
        assert_eq!(log_sigma(Key { first_image: 20, ..key }, 3), batch[23]);
        all.extend(batch);
    }
    let mean = all.iter().sum::<f64>() / all.len() as f64;
    let variance = all.iter().map(|level| (level - mean).powi(2)).sum::<f64>() / all.len() as f64;
    assert!((mean - 0.25).abs() < 0.005 && (variance.sqrt() - 0.5).abs() < 0.01, "{mean} {variance}");
}

#[test]
fn a_flows_times_are_logit_normal() {
    let mut settings = Settings::preset("vp/cifar10_ddpmpp").unwrap();
    settings.use_sde(SdeKind::Flow);
    settings.model().nf(8);
    let config = settings.finish().unwrap();
    assert!(config.training.continuous && config.model.prediction == crate::config::Prediction::Velocity);
    let objective = BoundObjective::new(&config, Role::Score, None).unwrap();
    let times: Vec<f64> = (0..2000).map(|image| objective.draw_time(KEY, image)).collect();
    for (logit, share) in [(-2.0_f64, 0.0228), (-1.0, 0.1587), (0.0, 0.5), (0.5, 0.6915), (2.0, 0.9772)] {
        let below = times.iter().filter(|&&t| (t / (1.0 - t)).ln() < logit).count();
        assert!((below as f64 / 2000.0 - share).abs() < 0.003, "{below} below {logit}");
    }
}
