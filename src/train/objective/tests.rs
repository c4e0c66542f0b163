//! Objectives of one's own against the engine's, and gaps.

use std::sync::Arc;

use anyhow::Result;

use super::program::Store;
use super::*;
use crate::config::{Config, Optim, SdeKind, Settings};
use crate::io::Images;
use crate::io::checkpoint::Role;
use crate::models::Model;
use crate::oracle::{device, wgpu_device};
use crate::runtime::Device;
use crate::runtime::philox::Key;
use crate::sde::Sde;
use crate::train::Trainer;

const KEY: Key = Key { seed: 1, step: 0, first_image: 0 };
const PIXELS: [f32; 4] = [0.3, -0.5, 0.8, 0.1];
const NOISE: [f32; 4] = [1.2, 0.4, -0.7, -1.5];
const TIMES: [f64; 2] = [0.15, 0.4];

/// Examples of one pixel with four channels.
fn config(sde: SdeKind) -> Config {
    let mut settings = Settings::default();
    settings.use_sde(sde);
    let keys = "model.ch_mult=1 model.nf=16 model.init_scale=1 data.image_size=1 data.num_channels=4 data.centered=true";
    settings.set_all(keys.split(' ').filter_map(|pair| pair.split_once('='))).unwrap();
    settings.finish().unwrap()
}

fn usual() -> BoundObjective {
    let mut bound = BoundObjective::new(&config(SdeKind::Vp), Role::Score, None).unwrap();
    bound.is_noise_given = true;
    bound
}

struct Own<F>(F);

impl<F: Fn(&mut Batch) + Send + Sync> Objective for Own<F> {
    fn name(&self) -> &str {
        "own"
    }

    fn loss(&self, batch: &mut Batch) -> Result<()> {
        self.0(batch);
        Ok(())
    }
}

fn with(objective: impl Objective + 'static) -> BoundObjective {
    usual().with_goal(Goal::Denoiser(Arc::new(objective)))
}

fn own(loss: impl Fn(&mut Batch) + Send + Sync + 'static) -> BoundObjective {
    with(Own(loss))
}

/// The examples with [`NOISE`] at their levels.
fn noisy(batch: &mut Batch) -> Value {
    let levels = batch.levels();
    batch.mix(|i| batch::Mix { data: levels[i].mean, noise: levels[i].std, constant: 0.0 })
}

struct Outcome {
    loss: f32,
    gradients: Vec<f32>,
    /// That of the last layer's bias, which is the gradient of the network's output.
    output_gradient: Vec<f32>,
}

/// One step on two examples in a pass of three. The weights have the seed 3, and their average the seed 4.
fn step_on(device: &Device, bound: BoundObjective, known: &[f32]) -> Result<Outcome> {
    let mut trainer = Trainer::new(bound.clone(), device, 3, None);
    bound.parameters().initialize(3, &[&trainer.state.weights])?;
    bound.parameters().initialize(4, &[&trainer.state.average])?;
    let frequencies = bound.features().resolve(&trainer.state.weights)?;
    let examples = TIMES.map(|t| Example { pixels: &PIXELS, noise: &NOISE, known, t, ..Example::default() });
    trainer.step(&[bound.pack(
        &frequencies,
        &examples,
        3,
        KEY,
        LossScale { share: 0.5, gradient: 1.0 },
    )?])?;
    let buckets = trainer.gradients()?;
    let bias = bound.parameters().specs().last().unwrap().param;
    Ok(Outcome {
        loss: trainer.read_log(0)?[0].loss,
        output_gradient: buckets[bias.bucket][bias.offset..][..4].to_vec(),
        gradients: buckets.concat(),
    })
}

fn step(bound: BoundObjective) -> Outcome {
    step_on(&device(), bound, &[]).unwrap()
}

#[track_caller]
fn assert_same(found: &Outcome, expected: &Outcome) {
    assert!((found.loss / expected.loss - 1.0).abs() < 1e-4, "{} is not {}", found.loss, expected.loss);
    let pairs = found.gradients.iter().zip(&expected.gradients);
    let error: f32 = pairs.map(|(found, expected)| (found - expected).powi(2)).sum();
    let size: f32 = expected.gradients.iter().map(|value| value * value).sum();
    assert!(size > 0.0 && error < 1e-7 * size, "{error} of {size}");
}

fn model(config: &Config, seed: u64, device: &Device) -> Model {
    let network = BoundObjective::new(config, Role::Score, None).unwrap().network;
    let weights = network.parameters.zeros(device);
    network.parameters.initialize(seed, &[&weights]).unwrap();
    Model::new(config, network, weights, device).unwrap()
}

fn edm_weight(sigma: f64) -> f64 {
    sigma.powi(-2) + 4.0
}

#[test]
fn a_gap_has_neither_loss_nor_gradient() {
    for device in
        [Some(device()), Some(crate::backend::reference::open()), wgpu_device()].into_iter().flatten()
    {
        let with_gaps = |known: [f32; 4]| {
            let mut bound = usual();
            bound.has_gaps = true;
            step_on(&device, bound, &known).unwrap()
        };
        let whole = step_on(&device, usual(), &[]).unwrap();
        assert_same(&with_gaps([1.0; 4]), &whole);
        let nothing = with_gaps([0.0; 4]);
        assert!(nothing.loss == 0.0 && nothing.gradients.iter().all(|&value| value == 0.0));

        let some = with_gaps([1.0, 0.0, 0.0, 1.0]);
        let rest = with_gaps([0.0, 1.0, 1.0, 0.0]);
        assert!(some.output_gradient[1..3] == [0.0; 2] && some.output_gradient[0] != 0.0);
        let gradients = some.gradients.iter().zip(&rest.gradients).map(|(a, b)| a + b).collect();
        assert_same(&Outcome { loss: some.loss + rest.loss, gradients, ..some }, &whole);
    }
}

#[test]
fn edms_loss_in_public_calls_is_the_usual_one() {
    let expected = step(usual());
    assert_same(&step(with(Denoising::new().weighting(edm_weight))), &expected);
    // The same loss in three terms: one with its sides swapped, and one from a second run of the network.
    let in_thirds = own(|batch| {
        let levels = batch.levels();
        let x = noisy(batch);
        let first = batch.denoise(Denoiser::Trained, x, &levels);
        let second = batch.denoise(Denoiser::Trained, x, &levels);
        let third = |i: usize| edm_weight(levels[i].sigma()) / 3.0;
        batch.compare(first, batch.data(), third);
        batch.compare(batch.data(), first, third);
        batch.compare(second, batch.data(), third);
    });
    assert_same(&step(in_thirds), &expected);
}

#[test]
fn a_detached_network_has_the_same_output_and_no_gradient() {
    // With the error e, this is ‖2e − e‖². Only if the second e is detached is its gradient twice that of ‖e‖².
    let doubled = own(|batch| {
        let levels = batch.levels();
        let x = noisy(batch);
        let trained = batch.denoise(Denoiser::Trained, x, &levels);
        let detached = batch.denoise(Denoiser::Detached, x, &levels);
        let prediction = batch.sum([trained, detached], |_| [2.0, -1.0]);
        batch.compare(prediction, batch.data(), |i| edm_weight(levels[i].sigma()));
    });
    let mut expected = step(usual());
    expected.gradients.iter_mut().for_each(|value| *value *= 2.0);
    assert_same(&step(doubled), &expected);
}

#[test]
fn the_average_and_a_teacher_of_another_sde_denoise_as_their_models_do() {
    let device = device();
    let student = config(SdeKind::Vp);
    let denoised = |model: &Model, t: f64| {
        let sigma = Sde::new(&student).noise_level(t);
        let mut sampler = crate::Sampler::new(model);
        let level = sampler.sde().level(sampler.sde().time_of(sigma));
        let x = PIXELS.iter().zip(NOISE).map(|(x, z)| level.mean as f32 * x + level.std as f32 * z);
        sampler.denoise(&Images::new([1, 1, 1, 4], x.collect()).unwrap(), level.t).unwrap().values
    };
    let teacher = model(&config(SdeKind::Ve), 5, &device);
    for (target, is_teacher) in [(teacher, true), (model(&student, 4, &device), false)] {
        let squares = TIMES.map(|t| {
            let pairs = denoised(&model(&student, 3, &device), t).into_iter().zip(denoised(&target, t));
            pairs.map(|(ours, theirs)| (ours - theirs).powi(2)).sum::<f32>()
        });
        let distilling = own(move |batch| {
            let levels = batch.levels();
            let x = noisy(batch);
            let who = if is_teacher { Denoiser::Teacher(&target) } else { Denoiser::Average };
            let target = batch.denoise(who, x, &levels);
            let prediction = batch.denoise(Denoiser::Trained, x, &levels);
            batch.compare(prediction, target, |_| 1.0);
        });
        let loss = step_on(&device, distilling, &[]).unwrap().loss;
        let expected = (squares[0] + squares[1]) / 8.0;
        assert!((loss / expected - 1.0).abs() < 1e-3, "{loss} is not {expected}");
    }
}

#[test]
fn given_noise_levels_follow_their_quantile_function() {
    let seen = Arc::new(std::sync::Mutex::new(Vec::new()));
    let log = seen.clone();
    let weighting = move |sigma| {
        log.lock().unwrap().push(sigma);
        1.0
    };
    let bound = with(Denoising::new().noise_levels(|quantile| 2.0 + quantile).weighting(weighting));
    let frequencies = bound.features().resolve(&bound.parameters().zeros(&device())).unwrap();
    let examples: Vec<_> = (0..400).map(|_| Example::default()).collect();
    bound.pack(&frequencies, &examples, 400, KEY, LossScale { share: 1.0, gradient: 1.0 }).unwrap();
    let seen = seen.lock().unwrap();
    assert!(seen.iter().all(|sigma| (2.0..=3.0).contains(sigma)));
    assert!((70..130).contains(&seen.iter().filter(|&&sigma| sigma < 2.25).count()));
}

#[test]
fn a_mistake_in_an_objective_is_named() {
    let denoise = |batch: &mut Batch, who: Denoiser, x: Value| batch.denoise(who, x, &batch.levels());
    let stranger = model(&config(SdeKind::Vp), 5, &crate::backend::reference::open());
    let cases = [
        (own(|_| ()), "compares nothing"),
        (with(Denoising::new().weighting(|_| f64::NAN)), "a weight is NaN"),
        (with(Denoising::new().noise_levels(|_| -1.0)), "must be above 0"),
        (own(|batch| _ = batch.denoise(Denoiser::Trained, batch.data(), &[])), "one level for each"),
        (own(|batch| _ = batch.sum([Value(99)], |_| [1.0])), "another batch"),
        (
            own(move |batch| {
                let once = denoise(batch, Denoiser::Trained, batch.data());
                denoise(batch, Denoiser::Trained, once);
            }),
            "`Denoiser::Detached`",
        ),
        (
            own(move |batch| {
                let denoised = denoise(batch, Denoiser::Trained, batch.data());
                (0..batch.len()).for_each(|_| batch.compare(denoised, batch.data(), |_| 1.0));
            }),
            "other calls",
        ),
        (
            own(move |batch| {
                let denoised = denoise(batch, Denoiser::Trained, batch.data());
                let target = denoise(batch, Denoiser::Teacher(&stranger), batch.data());
                batch.compare(denoised, target, |_| 1.0);
            }),
            "the very `Device`",
        ),
    ];
    for (bound, said) in cases {
        let error = format!("{:#}", step_on(&device(), bound, &[]).err().unwrap());
        assert!(error.contains(said), "{error}");
    }
}

#[test]
fn the_huber_loss_bounds_the_pull_of_a_large_error() {
    let with_error = |error: f64, delta: f64| {
        let mut config = config(SdeKind::Vp);
        config.training.huber_delta = delta;
        let objective = Own(move |batch: &mut Batch| {
            let ones = batch.input(|_| [1.0; 4]);
            let [trained, detached] =
                [Store::Trained, Store::Detached].map(|store| batch.network(store, ones, |_| 0.0));
            let target = batch.sum([detached, ones], |_| [1.0, -error]);
            batch.compare(trained, target, |_| 1.0);
        });
        step(
            BoundObjective::new(&config, Role::Score, None)
                .unwrap()
                .with_goal(Goal::Denoiser(Arc::new(objective))),
        )
    };
    // With an error of 3/4 δ, the root of the pseudo-Huber loss is 5/4.
    let huber = with_error(1.5, 2.0);
    let squared = with_error(1.5, 0.0);
    assert!((squared.loss - 2.25).abs() < 1e-4 && (huber.loss - 2.0).abs() < 1e-4, "{}", huber.loss);
    assert!((huber.output_gradient[0] / squared.output_gradient[0] - 0.8).abs() < 1e-4);
}

#[test]
fn adamw_takes_its_decay_off_the_weights() {
    let weights_after = |optimizer: &str, decay: f64| {
        let mut config = config(SdeKind::Vp);
        config.optim = Optim {
            optimizer: optimizer.into(),
            lr: 0.1,
            weight_decay: decay,
            warmup: 0,
            ..Optim::default()
        };
        let bound = BoundObjective::new(&config, Role::Score, None).unwrap();
        let mut trainer = Trainer::new(bound.clone(), &device(), 1, None);
        trainer.state.initialize(bound.parameters(), 3).unwrap();
        let before = trainer.state.weights.buckets()[0].download().unwrap();
        let frequencies = bound.features().resolve(&trainer.state.weights).unwrap();
        let example = Example { pixels: &PIXELS, t: 0.3, ..Example::default() };
        let upload = bound.pack(&frequencies, &[example], 1, KEY, LossScale { share: 1.0, gradient: 1.0 });
        trainer.step(&[upload.unwrap()]).unwrap();
        [before, trainer.state.weights.buckets()[0].download().unwrap()]
    };
    let [before, plain] = weights_after("Adam", 0.0);
    let [_, decayed] = weights_after("AdamW", 0.5);
    for ((before, plain), decayed) in before.iter().zip(plain).zip(decayed) {
        assert!((plain - decayed - 0.05 * before).abs() < 1e-6, "{before} {plain} {decayed}");
    }
}
