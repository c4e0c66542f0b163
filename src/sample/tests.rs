use std::f64::consts::LN_2;
use std::sync::Arc;

use super::mixture::{Component, Mixture};
use super::observation::DATA_DEVIATION;
use super::ode::Flow;
use super::*;
use crate::config::{Config, SdeKind};
use crate::io::Images;
use crate::oracle::device;
use crate::sde::Sde;

const SDES: [SdeKind; 3] = [SdeKind::Ve, SdeKind::Vp, SdeKind::Subvp];
const PREDICTORS: [&str; 6] = [
    "euler_maruyama",
    "reverse_diffusion",
    "ancestral_sampling",
    "probability_flow",
    "stochastic_heun",
    "none",
];
const CORRECTORS: [&str; 4] = ["langevin", "ald", "hmc", "none"];

/// Images of one row, whose model range is [0, 1].
fn config(sde: SdeKind, width: usize, channels: usize) -> Config {
    let mut config = Config::default();
    config.use_sde(sde);
    (config.data.image_size, config.data.image_width, config.data.num_channels) = (1, width, channels);
    (config.data.centered, config.model.ch_mult) = (false, vec![1]);
    config
}

fn two_modes(size: usize) -> Mixture {
    let component = |weight, centre, deviation| Component { weight, centre: vec![centre; size], deviation };
    Mixture(vec![component(0.3, -0.7, 0.1), component(0.7, 0.5, 0.2)])
}

fn gaussian(size: usize) -> Mixture {
    Mixture(vec![Component { weight: 1.0, centre: vec![0.4; size], deviation: DATA_DEVIATION }])
}

fn sampler(mixture: &Mixture, config: &Config, settings: &str) -> Sampler {
    let mut sampler = Sampler::with_score(mixture.clone(), config, &device());
    for (key, value) in settings.split_whitespace().filter_map(|pair| pair.split_once('=')) {
        sampler.set(&format!("sampling.{key}"), value).unwrap();
    }
    sampler
}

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

#[test]
fn every_sampler_recovers_a_mixture() {
    let (mixture, count) = (two_modes(4), 1500);
    let mut methods = [
        "method=ode rtol=1e-4 atol=1e-4",
        "method=dpmpp steps=60",
        "method=ddim steps=200",
        "method=heun steps=40",
        "method=heun steps=60 churn=10",
    ]
    .map(String::from)
    .to_vec();
    methods.extend(
        PREDICTORS[..5].iter().map(|predictor| format!("steps=400 corrector=none predictor={predictor}")),
    );
    methods.extend(CORRECTORS[..3].iter().map(|corrector| {
        format!("steps=150 snr=0.1 tweedie=true predictor=ancestral_sampling corrector={corrector}")
    }));
    methods.push("steps=100 predictor=none corrector=langevin n_steps_each=14".into());
    for (sde, method) in SDES.into_iter().flat_map(|sde| methods.iter().map(move |method| (sde, method))) {
        let images = sampler(&mixture, &config(sde, 4, 1), method).sample(0..count).unwrap();
        for component in &mixture.0 {
            let members = images
                .values
                .chunks(4)
                .filter(|x| (x.iter().sum::<f32>() < -1.0) == (component.centre[0] < 0.0));
            let (share, (mean, deviation)) =
                (members.clone().count() as f64 / count as f64, moments(members.flatten().copied()));
            let said = format!("{sde:?} {method}: {share:.3} {mean:.3} {deviation:.3}");
            assert!(
                (share - component.weight).abs() < 0.05 && (mean - component.centre[0]).abs() < 0.02,
                "{said}"
            );
            assert!((deviation / component.deviation - 1.0).abs() < 0.1, "{said}");
        }
    }
}

#[test]
fn every_combination_is_finite_or_refused_at_once() {
    for (sde, steps) in SDES.into_iter().flat_map(|sde| [1, 10, 1000].map(|steps| (sde, steps))) {
        for (predictor, corrector) in
            PREDICTORS.into_iter().flat_map(|predictor| CORRECTORS.map(|corrector| (predictor, corrector)))
        {
            let settings = format!("steps={steps} predictor={predictor} corrector={corrector}");
            let mut sampler = sampler(&two_modes(4), &config(sde, 4, 1), &settings);
            match sampler.sample(0..2) {
                Ok(images) => assert!(
                    images.values.iter().all(|value| value.is_finite()) && sampler.evaluations() >= steps
                ),
                Err(error) => assert!(
                    [predictor, corrector] == ["none"; 2] && sampler.evaluations() == 0,
                    "{sde:?} {settings}: {error}"
                ),
            }
        }
    }
}

fn distance(a: &[f32], b: &[f32]) -> f64 {
    a.iter().zip(b).map(|(a, b)| f64::from(a - b).powi(2)).sum::<f64>().sqrt()
}

#[test]
fn each_solver_converges_at_its_order() {
    for sde in SDES {
        let solve = |method: &str, steps: usize| {
            let settings = format!("method={method} steps={steps} noise_removal=false");
            sampler(&gaussian(4), &config(sde, 4, 1), &settings).sample(0..8).unwrap().values
        };
        let exact = solve("heun", 1500);
        for (method, order) in [("ddim", 1.0), ("dpmpp", 2.0), ("heun", 2.0)] {
            let measured =
                (distance(&solve(method, 60), &exact) / distance(&solve(method, 120), &exact)).log2();
            assert!((measured - order).abs() < 0.25, "{sde:?} {method}: {measured}");
        }
    }
}

#[test]
fn dormand_prince_is_of_fifth_order() {
    let config = config(SdeKind::Ve, 4, 1);
    let (sde, start) = (Sde::new(&config), [30.0, -20.0, 5.0, 50.0]);
    let spread = |t: f64| sde.std(t).hypot(DATA_DEVIATION);
    let exact = start.map(|x: f32| 0.4 + (x - 0.4) * (spread(0.5) / spread(1.0)) as f32);
    let error = |steps: u32| {
        let mut sampler = sampler(&gaussian(4), &config, "");
        let x = sampler.begin_at(&repeated(1, &start, 1), &start).unwrap();
        let mut flow = Flow::new(&mut sampler.step, &config.sampling, &x, None, 1.0).unwrap();
        for index in 0..steps {
            let [t, next] = [index, index + 1].map(|index| 1.0 - 0.5 * f64::from(index) / f64::from(steps));
            let attempt = flow.attempt(t, next).unwrap();
            flow.accept(attempt);
        }
        distance(&sampler.step.read(&x).unwrap(), &exact)
    };
    let order = (error(4) / error(8)).log2();
    assert!((4.7..6.5).contains(&order), "{order}");
}

#[test]
fn the_likelihood_is_the_true_density() {
    // In one dimension a Rademacher probe gives the divergence exactly.
    let (mixture, points) = (two_modes(1), [-0.75, -0.3, 0.1, 0.5, 0.9]);
    for (sde, centered) in SDES.into_iter().zip([false, true, false]) {
        let mut config = config(sde, 1, 1);
        (config.data.centered, config.model.sigma_max, config.model.beta_max) = (centered, 500.0, 30.0);
        let (low, span) = config.data_range();
        let images = Images::new([5, 1, 1, 1], points.iter().map(|x| (x - low) / span).collect()).unwrap();
        let mut sampler = sampler(&mixture, &config, "rtol=1e-6 atol=1e-6");
        for (bits, x) in sampler.likelihood(0, &images, 2).unwrap().into_iter().zip(points) {
            let expected = if centered { 7.0 } else { 8.0 }
                - mixture.log_density(&Sde::new(&config), &[x], Sde::EARLIEST) / LN_2;
            assert!((bits - expected).abs() < 0.005, "{sde:?} at {x}: {bits} against {expected}");
        }
        let latents = sampler.encode(&images).unwrap();
        assert!(distance(&sampler.decode(&latents).unwrap().values, &images.values) < 0.01);
    }
}

#[test]
fn the_cap_on_evaluations_is_kept() {
    let mut sampler = sampler(&two_modes(4), &config(SdeKind::Vp, 4, 1), "method=ode max_evaluations=20");
    assert!(sampler.sample(0..2).unwrap_err().to_string().contains("cap of 20"));
    assert!(sampler.evaluations() <= 20);
}

#[test]
fn an_image_does_not_depend_on_its_batch() {
    for settings in
        ["steps=20 corrector=ald", "steps=20 corrector=langevin per_image_norms=true", "method=heun churn=5"]
    {
        let mut sampler = sampler(&two_modes(4), &config(SdeKind::Vp, 4, 1), settings);
        let (all, last) = (sampler.sample(0..5).unwrap().values, sampler.sample(3..5).unwrap().values);
        assert_eq!(all[12..], last);
        assert_ne!(all[..8], last);
    }
}

#[test]
fn inpainting_follows_the_known_pixels_and_never_reads_the_others() {
    let mask = repeated(1, &[0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0], 1);
    for (sde, settings) in SDES.into_iter().flat_map(|sde| {
        ["steps=200 corrector=ald n_steps_each=2", "method=heun steps=60 churn=30"]
            .map(|settings| (sde, settings))
    }) {
        let images = repeated(500, &[-0.7, -0.7, -0.7, -0.7, -0.7, -0.7, -0.7, f32::NAN], 1);
        let filled = sampler(&two_modes(8), &config(sde, 8, 1), settings).inpaint(0, &images, &mask).unwrap();
        let (known, (mean, deviation)) = (column(&filled, 0), column(&filled, 7));
        assert!((known.0 + 0.7).abs() < 1e-6 && known.1 < 1e-6);
        assert!(
            (mean + 0.7).abs() < 0.03 && (deviation - 0.1).abs() < 0.02,
            "{sde:?} {settings}: {mean} {deviation}"
        );
    }
}

#[test]
fn colorizing_keeps_the_brightness_and_draws_the_rest() {
    for settings in ["steps=300", "method=dpmpp steps=40"] {
        let mut sampler = sampler(&gaussian(3), &config(SdeKind::Vp, 1, 3), settings);
        let coloured = sampler.colorize(0, &repeated(2000, &[0.9, 0.9, 0.3], 3)).unwrap();
        assert!(coloured.values.chunks(3).all(|pixel| (pixel.iter().sum::<f32>() - 2.1).abs() < 1e-5));
        let (mean, deviation) = column(&coloured, 2);
        assert!(
            (mean - 0.7).abs() < 0.02 && (deviation / DATA_DEVIATION - (2.0_f64 / 3.0).sqrt()).abs() < 0.05,
            "{mean} {deviation}"
        );
    }
}

/// `∇ ln p(first component | x)`.
struct FirstComponent(Mixture);

impl Score for FirstComponent {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> anyhow::Result<Field> {
        let (joint, marginal) =
            (Mixture(self.0.0[..1].to_vec()).evaluate(step, x, t)?, self.0.evaluate(step, x, t)?);
        Ok(step.sum(&[(1.0, &joint), (-1.0, &marginal)]))
    }
}

#[test]
fn guidance_by_bayes_rule_draws_the_class() {
    for settings in ["steps=300", "method=dpmpp steps=50"] {
        let mut sampler = sampler(&two_modes(4), &config(SdeKind::Vp, 4, 1), settings);
        sampler.add_likelihood(FirstComponent(two_modes(4)), 1.0);
        let (mean, deviation) = moments(sampler.sample(0..500).unwrap().values.into_iter());
        assert!((mean + 0.7).abs() < 0.01 && (deviation - 0.1).abs() < 0.01, "{mean} {deviation}");
    }
}

/// A built-in operator that hides its factors.
struct Opaque(Separable);

impl LinearOperator for Opaque {
    fn apply(&self, image: &[f64]) -> Vec<f64> {
        self.0.apply(image)
    }

    fn adjoint(&self, measurement: &[f64]) -> Vec<f64> {
        self.0.adjoint(measurement)
    }

    fn noise(&self) -> f64 {
        self.0.noise()
    }
}

#[test]
fn restoring_draws_from_the_gaussian_posterior() {
    // The mean of four pixels is seen as 0.8, with noise of 0.1.
    let operator = Separable::parse("downsample:2,noise:0.1", [2, 2, 1]).unwrap();
    let (prior, noise) = (DATA_DEVIATION.powi(2), 0.01);
    let gain = prior / 4.0 / (prior / 4.0 + noise);
    let expected = (0.4 + gain * 0.4, (prior - gain * prior / 4.0).sqrt());
    let operators: [Arc<dyn LinearOperator>; 2] = [Arc::new(operator.clone()), Arc::new(Opaque(operator))];
    for (sde, operator) in SDES.into_iter().flat_map(|sde| operators.clone().map(|operator| (sde, operator)))
    {
        let mut config = config(sde, 2, 1);
        (config.data.image_size, config.data.centered) = (2, true);
        let centred =
            Mixture(vec![Component { weight: 1.0, centre: vec![-0.2; 4], deviation: 2.0 * DATA_DEVIATION }]);
        let restored = sampler(&centred, &config, "method=heun steps=30")
            .restore(0, &repeated(2000, &[0.8], 1), operator)
            .unwrap();
        let (mean, deviation) = column(&restored, 1);
        assert!(
            (mean - expected.0).abs() < 0.02 && (deviation - expected.1).abs() < 0.015,
            "{sde:?}: {mean} {deviation} {expected:?}"
        );
    }
}

#[test]
fn operators_are_parsed_or_refused() {
    let blurred = Separable::parse("blur:1", [1, 5, 2])
        .unwrap()
        .apply(&[0.0, 1.0, 0.0, 1.0, 1.0, 1.0, 0.0, 1.0, 0.0, 1.0]);
    assert!((blurred[4] - 0.4026).abs() < 1e-4 && (blurred[1] - 1.0).abs() < 1e-12);
    for text in ["", "blur", "blur:0", "blur:nan", "downsample:3", "downsample:0.5", "sharpen:2", "noise:-1"]
    {
        assert!(Separable::parse(text, [4, 4, 1]).is_err(), "{text}");
    }
}

#[test]
fn interpolation_stays_on_the_sphere() {
    let middle = spherical_interpolation(&[2.0, 0.0], &[0.0, 2.0], 1.0 / 3.0);
    assert!(distance(&middle, &[3_f32.sqrt(), 1.0]) < 1e-6);
    assert_eq!(spherical_interpolation(&[1.0, 2.0], &[1.0, 2.0], 0.5), [1.0, 2.0]);
}
