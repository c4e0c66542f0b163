//! The samplers, on scores that are known in closed form and on small networks.

mod extending;
mod flow;
mod guidance;
mod inverse;
mod methods;
mod mixture;

use std::sync::Arc;

use anyhow::Result;

use self::mixture::{Component, Mixture};
use super::*;
use crate::config::{Config, SdeKind, Settings};
use crate::io::Images;
use crate::models::{Architecture, Model};
use crate::oracle::device;
use crate::runtime::Shape;
use crate::sde::Sde;

/// The deviation of [`gaussian`].
const DATA_DEVIATION: f64 = 0.25;
const SDES: [SdeKind; 4] = [SdeKind::Ve, SdeKind::Vp, SdeKind::Subvp, SdeKind::Flow];

/// Images of one row, whose model range is [0, 1].
fn config(sde: SdeKind, width: usize, channels: usize) -> Config {
    let mut config = Config::default();
    config.use_sde(sde);
    config.data.image_size = 1;
    config.data.image_width = width;
    config.data.num_channels = channels;
    config.data.centered = false;
    config.model.ch_mult = vec![1];
    config
}

fn two_modes(size: usize) -> Mixture {
    let component = |weight, centre, deviation| Component { weight, centre: vec![centre; size], deviation };
    Mixture(vec![component(0.3, -0.7, 0.1), component(0.7, 0.5, 0.2)])
}

fn gaussian(size: usize) -> Mixture {
    Mixture(vec![Component { weight: 1.0, centre: vec![0.4; size], deviation: DATA_DEVIATION }])
}

fn sampler(score: &(impl Score + Clone + 'static), config: &Config, settings: &str) -> Sampler {
    with(Sampler::with_score(score.clone(), config, &device()), settings)
}

/// `settings` are assignments to keys of the `sampling` section.
fn with(mut sampler: Sampler, settings: &str) -> Sampler {
    for (key, value) in settings.split_whitespace().filter_map(|pair| pair.split_once('=')) {
        sampler.set(&format!("sampling.{key}"), value).unwrap();
    }
    sampler
}

/// The mean and the deviation.
fn moments(values: impl Iterator<Item = f32>) -> (f64, f64) {
    let values: Vec<f64> = values.map(f64::from).collect();
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (mean, (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64).sqrt())
}

fn repeated(count: usize, image: &[f32], channels: usize) -> Images {
    Images::new([count, 1, image.len() / channels, channels], image.repeat(count)).unwrap()
}

fn column(images: &Images, index: usize) -> (f64, f64) {
    moments(images.values.iter().copied().skip(index).step_by(images.shape.per_image()))
}

fn distance(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(a, b)| f64::from(a - b).powi(2)).sum::<f64>().sqrt()
}

/// A network of 3 by 3 pixels with random weights, and `assignments` on top.
fn random_model(assignments: &str) -> Model {
    let base = "data.image_size=3 model.nf=4 model.ch_mult=1 model.init_scale=1";
    let mut settings = Settings::preset("quick").unwrap();
    for assignment in base.split_whitespace().chain(assignments.split_whitespace()) {
        let (key, value) = assignment.split_once('=').unwrap();
        settings.set(key, value).unwrap();
    }
    let config = settings.finish().unwrap();
    let device = device();
    let network = Arc::new(Architecture::new(&config, None).unwrap());
    let weights = network.parameters.zeros(&device);
    network.parameters.initialize(1, &[&weights]).unwrap();
    Model::new(&config, network, weights, &device).unwrap()
}

/// `count` images for [`random_model`], all different.
fn waves(count: usize, frequency: f32) -> Images {
    let shape = Shape::new(count, 3, 3, 1);
    Images { shape, values: (0..shape.elements()).map(|index| (frequency * index as f32).sin()).collect() }
}

#[track_caller]
fn assert_close(found: &[f32], expected: &[f32], tolerance: f64) {
    assert_eq!(found.len(), expected.len());
    let error = distance(found, expected) / distance(expected, &vec![0.0; expected.len()]);
    assert!(error < tolerance, "{error:e}: {found:?} against {expected:?}");
}
