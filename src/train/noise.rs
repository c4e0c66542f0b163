//! Fits the range of noise levels to the data.
//!
//! A model decides along each direction of the data when the noise is about as large as their deviation along it.
//! So training must reach past the largest such deviation, and sampling must start far above it.

use anyhow::Result;

use crate::config::{Config, NoiseDistribution, Prediction, SdeKind, Settings};
use crate::io::Images;
use crate::io::data::{Dataset, spread};
use crate::report;
use crate::sde::Sde;

/// The values that are read to measure the data.
const MOST_VALUES: usize = 1 << 21;
/// The presets' noise was tuned on Fashion-MNIST, whose largest principal deviation is this many standard
/// deviations of ln σ above its mean.
const REACH: f64 = 1.9;
/// Below this deviation of a value, the data's detail is finer than the presets' least noise resolves.
const USUAL_DEVIATION: f64 = 0.25;
/// The prior should be this many times as wide as the data's largest deviation.
const PRIOR_OVER_DEVIATION: f64 = 6.0;

/// How the data lie, in the model's own range.
#[derive(Debug)]
struct Extent {
    /// The standard deviation along the first principal component.
    largest_deviation: f64,
    /// The root mean square of all values' deviations.
    typical_deviation: f64,
}

impl Extent {
    fn of(images: &Images, config: &Config) -> Self {
        let (_, span) = config.data_range();
        let size = images.shape.per_image();
        let count = images.shape.n as f64;
        let mut mean = vec![0.0; size];
        for image in images.values.chunks(size) {
            mean.iter_mut().zip(image).for_each(|(mean, &value)| *mean += f64::from(value) / count);
        }
        let centre = |image: &[f32]| {
            image
                .iter()
                .zip(&mean)
                .map(|(&value, mean)| f64::from(span) * (f64::from(value) - mean))
                .collect()
        };
        let rows: Vec<Vec<f64>> = images.values.chunks(size).map(centre).collect();
        Self {
            largest_deviation: largest_variance(&rows).sqrt(),
            typical_deviation: (rows.iter().map(|row| dot(row, row)).sum::<f64>() / (count * size as f64))
                .sqrt(),
        }
    }
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

/// The largest eigenvalue of the covariance of centred `rows`, by power iteration from the longest row.
fn largest_variance(rows: &[Vec<f64>]) -> f64 {
    let longest = rows.iter().max_by(|a, b| dot(a, a).total_cmp(&dot(b, b)));
    let mut direction = longest.cloned().unwrap_or_default();
    for _ in 0..8 {
        let length = dot(&direction, &direction).sqrt().max(f64::MIN_POSITIVE);
        let mut product = vec![0.0; direction.len()];
        for row in rows {
            let weight = dot(row, &direction) / length / rows.len() as f64;
            product.iter_mut().zip(row).for_each(|(sum, value)| *sum += weight * value);
        }
        direction = product;
    }
    dot(&direction, &direction).sqrt()
}

/// Sets those noise keys of a new run that `settings` leave open.
pub fn fit_noise(config: &mut Config, settings: &Settings, data: &Dataset) -> Result<()> {
    let before = config.clone();
    if config.training.sde == SdeKind::Ve {
        fit_sigma_max(config, settings, data)?;
    }
    if settings.follows_data() && config.model.prediction == Prediction::Edm {
        let count = (MOST_VALUES / data.shape().per_image()).clamp(16, 1024);
        let extent = Extent::of(&data.read(&data.in_key_order(spread(data.len(), count)))?, config);
        widen_prior(config, settings, &extent);
        widen_distribution(config, settings, &extent);
    }
    if let Some(changes) = before.changes_to(config) {
        report::note(format!("the noise follows the data's size and spread: {changes}"));
    }
    Ok(())
}

fn rounded(value: f64) -> f64 {
    (value * 100.0).round() / 100.0
}

/// Technique 1 of Song and Ermon (2020): σ_max is the largest distance between two examples.
fn fit_sigma_max(config: &mut Config, settings: &Settings, data: &Dataset) -> Result<()> {
    if !settings.follows_data() && data.is_embedded() {
        return Ok(());
    }
    let distance = data.largest_distance()? * f64::from(config.data_range().1);
    let ratio = distance / config.model.sigma_max;
    if settings.is_explicit("model.sigma_max") {
        if ratio > 2.0 {
            report::warn(format!(
                "model.sigma_max is {}, but examples lie up to {distance:.2} apart, so samples may miss some kinds",
                config.model.sigma_max
            ));
        }
    // A published value that suits the data is kept, so that the preset stays the paper's.
    } else if settings.follows_data() || !(0.75..1.33).contains(&ratio) {
        config.model.sigma_max = rounded(distance).max(1.0);
    }
    Ok(())
}

/// EDM's preconditioning works at any noise level, so a wider prior costs nothing in training.
fn widen_prior(config: &mut Config, settings: &Settings, extent: &Extent) {
    let wanted = PRIOR_OVER_DEVIATION * extent.largest_deviation;
    let sde = Sde::new(config);
    let present = sde.noise_level(sde.latest());
    let model = &mut config.model;
    if wanted <= 2.0 * present {
        return;
    }
    let has_open_betas = !settings.is_explicit("model.beta_max") && model.tabulated_betas().is_empty();
    match config.training.sde {
        // The logarithm of the last noise level is a quarter of β_min + β_max.
        SdeKind::Vp | SdeKind::Subvp if has_open_betas => {
            model.beta_max = rounded(model.beta_max + 4.0 * (wanted / present).ln()).min(100.0);
        }
        SdeKind::Flow if !settings.is_explicit("model.sigma_max") => model.sigma_max = rounded(wanted),
        _ => (),
    }
}

/// Moves the ends of the distribution of ln σ outwards, where the data reach beyond them.
fn widen_distribution(config: &mut Config, settings: &Settings, extent: &Extent) {
    // The distribution is stated for data from -1 to 1.
    let to_centred = 2.0 / f64::from(config.data_range().1);
    let training = &mut config.training;
    let is_chosen = settings.is_explicit("training.noise_mean") || settings.is_explicit("training.noise_std");
    let is_of_log_sigma = match training.noise_distribution {
        NoiseDistribution::Uniform => false,
        NoiseDistribution::Logitnormal => training.sde == SdeKind::Flow,
        NoiseDistribution::Lognormal | NoiseDistribution::Loglogistic => true,
    };
    if is_chosen || !is_of_log_sigma {
        return;
    }
    let top = training.noise_mean + REACH * training.noise_std;
    let rise = ((to_centred * extent.largest_deviation).ln() - top).max(0.0);
    let fall = (USUAL_DEVIATION / (to_centred * extent.typical_deviation)).ln().clamp(0.0, 2.0);
    if rise + fall > 0.25 {
        // Large data need more than to be reached: their coarse structure takes a small network longest to learn.
        let rise = 2.0 * rise;
        training.noise_mean = rounded(training.noise_mean + (rise - fall) / 2.0);
        training.noise_std = rounded(training.noise_std + (rise + fall) / (2.0 * REACH));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Flat images of 32x32x3, half of them white and half mid-grey.
    fn light_and_dark(config: &Config) -> Extent {
        let values = [vec![1.0; 3072], vec![0.5; 3072]].concat().repeat(4);
        Extent::of(&Images::new([8, 32, 32, 3], values).unwrap(), config)
    }

    #[test]
    fn training_reaches_the_noise_at_which_light_and_dark_part() {
        let settings = Settings::default();
        let mut config = settings.settled();
        let extent = light_and_dark(&config);
        assert!((extent.largest_deviation - 0.5 * 3072_f64.sqrt()).abs() < 1e-9, "{extent:?}");
        assert!((extent.typical_deviation - 0.5).abs() < 1e-9, "{extent:?}");
        let deviations_above_mean = |config: &Config| {
            (extent.largest_deviation.ln() - config.training.noise_mean) / config.training.noise_std
        };
        assert!(deviations_above_mean(&config) > 2.5);
        widen_distribution(&mut config, &settings, &extent);
        assert!(deviations_above_mean(&config) < 1.6);
    }

    #[test]
    fn sampling_starts_above_the_deviation_of_large_images() {
        let settings = Settings::default();
        let mut config = settings.settled();
        widen_prior(&mut config, &settings, &Extent { largest_deviation: 400.0, typical_deviation: 0.9 });
        assert!((Sde::new(&config).noise_level(1.0) / 2400.0 - 1.0).abs() < 0.01);
    }
}
