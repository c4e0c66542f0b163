//! The built-in samplers, latents and likelihoods.

use std::f64::consts::{FRAC_PI_2, LN_2};

use super::*;
use crate::sample::ode::{Flow, Tolerance};

const PREDICTORS: [&str; 6] = [
    "euler_maruyama",
    "reverse_diffusion",
    "ancestral_sampling",
    "probability_flow",
    "stochastic_heun",
    "none",
];
const CORRECTORS: [&str; 4] = ["langevin", "ald", "hmc", "none"];

#[test]
fn every_sampler_recovers_a_mixture() {
    let mixture = two_modes(4);
    let count = 1500;
    let mut methods = [
        "method=ode rtol=1e-4 atol=1e-4",
        "method=dpmpp steps=60",
        "method=ddim steps=200",
        "method=ddim steps=400 eta=1 spacing=exponential",
        "method=dpmpp steps=60 eta=1",
        "method=heun steps=40",
        "method=heun steps=60 churn=10",
    ]
    .map(String::from)
    .to_vec();
    methods.extend(
        PREDICTORS[..5].iter().map(|predictor| format!("steps=400 corrector=none predictor={predictor}")),
    );
    methods.extend(CORRECTORS[..3].iter().map(|corrector| {
        format!("steps=300 snr=0.1 tweedie=true predictor=ancestral_sampling corrector={corrector}")
    }));
    methods.push("steps=100 predictor=none corrector=langevin n_steps_each=14".into());
    for (sde, method) in SDES.into_iter().flat_map(|sde| methods.iter().map(move |method| (sde, method))) {
        let images = sampler(&mixture, &config(sde, 4, 1), method).sample(0..count).unwrap();
        for component in &mixture.0 {
            let members = images
                .values
                .chunks(4)
                .filter(|x| (x.iter().sum::<f32>() < -1.0) == (component.centre[0] < 0.0));
            let share = members.clone().count() as f64 / count as f64;
            let (mean, deviation) = moments(members.flatten().copied());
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

#[test]
fn each_solver_converges_at_its_order() {
    for sde in SDES {
        let solve = |method: &str, steps: usize| {
            let settings = format!("method={method} steps={steps} noise_removal=false");
            sampler(&gaussian(4), &config(sde, 4, 1), &settings).sample(0..8).unwrap().values
        };
        let exact = solve("heun", 1500);
        for (method, order) in [("ddim", 1.0), ("dpmpp", 2.0), ("dpmpp solver_type=heun", 2.0), ("heun", 2.0)]
        {
            let measured =
                (distance(&solve(method, 60), &exact) / distance(&solve(method, 120), &exact)).log2();
            assert!((measured - order).abs() < 0.25, "{sde:?} {method}: {measured}");
        }
    }
}

#[test]
fn dormand_prince_is_of_fifth_order() {
    let config = config(SdeKind::Ve, 4, 1);
    let sde = Sde::new(&config);
    let start = [30.0, -20.0, 5.0, 50.0];
    let spread = |t: f64| sde.std(t).hypot(DATA_DEVIATION);
    let exact = start.map(|x: f32| 0.4 + (x - 0.4) * (spread(0.5) / spread(1.0)) as f32);
    let error = |steps: u32| {
        let mut sampler = sampler(&gaussian(4), &config, "");
        let mut x = sampler.step.write(&start).unwrap();
        let mut flow =
            Flow::new(&mut sampler.step, Tolerance::of(&config.sampling), x.clone(), None, 1.0).unwrap();
        for index in 1..=steps {
            let state = flow.attempt(1.0 - 0.5 * f64::from(index) / f64::from(steps)).unwrap().state;
            x = state.x.clone();
            flow.accept(state);
        }
        distance(&sampler.step.read(&x).unwrap(), &exact)
    };
    let order = (error(4) / error(8)).log2();
    assert!((4.7..6.5).contains(&order), "{order}");
}

#[test]
fn the_likelihood_is_the_true_density() {
    // In one dimension a Rademacher probe gives the divergence exactly.
    let mixture = two_modes(1);
    let points = [-0.75, -0.3, 0.1, 0.5, 0.9];
    for (sde, centered) in SDES.into_iter().zip([false, true, false, true]) {
        let mut config = config(sde, 1, 1);
        config.data.centered = centered;
        config.model.sigma_max = 500.0;
        config.model.beta_max = 30.0;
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
        let all = sampler.sample(0..5).unwrap().values;
        let last = sampler.sample(3..5).unwrap().values;
        assert_eq!(all[12..], last);
        assert_ne!(all[..8], last);
    }
}

#[test]
fn interpolation_stays_on_the_sphere() {
    let middle = spherical_interpolation(&[2.0, 0.0], &[0.0, 2.0], 1.0 / 3.0);
    assert!(distance(&middle, &[3_f32.sqrt(), 1.0]) < 1e-6);
    assert_eq!(spherical_interpolation(&[1.0, 2.0], &[1.0, 2.0], 0.5), [1.0, 2.0]);
}

/// A corrector alone, at one noise level, must take a point far from the marginal into it.
#[test]
fn each_corrector_finds_the_marginal_by_itself() {
    let config = config(SdeKind::Ve, 16, 1);
    let t = 0.4;
    let expected = Sde::new(&config).std(t).hypot(DATA_DEVIATION);
    for corrector in
        ["ald snr=0.25", "hmc snr=0.25", "langevin snr=0.2", "langevin snr=0.2 expected_noise_norm=true"]
    {
        let settings =
            format!("predictor=none steps=1 noise_removal=false n_steps_each=100 corrector={corrector}");
        let start = repeated(200, &[1.0; 16], 1);
        let corrected = sampler(&gaussian(16), &config, &settings).sample_from(0, &start, t).unwrap();
        let (mean, deviation) = moments(corrected.values.into_iter());
        assert!(
            (mean - 0.4).abs() < 0.03 && (deviation / expected - 1.0).abs() < 0.06,
            "{corrector}: {mean} {deviation}"
        );
    }
}

#[test]
fn few_ancestral_steps_leave_no_noise() {
    let point = Mixture(vec![Component { weight: 1.0, centre: vec![0.4; 8], deviation: 0.0 }]);
    let mut sampler =
        sampler(&Trusting(point), &config(SdeKind::Vp, 8, 1), "predictor=ancestral_sampling steps=50");
    let (_, deviation) = moments(sampler.sample(0..50).unwrap().values.into_iter());
    assert!(deviation < 1.0 / 255.0, "{deviation}");
}

/// Like a network, it takes `x` to hold the noise of its time, and so never predicts much more.
#[derive(Clone)]
struct Trusting(Mixture);

impl Score for Trusting {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let score = self.0.evaluate(step, x, t)?;
        let limit = 4.0 / step.sde().std(t);
        step.clamp(&score, -limit, limit)
    }
}

fn cosine() -> Config {
    let mut config = config(SdeKind::Vp, 8, 1);
    config.training.continuous = false;
    config.model.embedding_type = crate::config::EmbeddingType::Positional;
    let signal = |step: usize| ((step as f64 / 1000.0 + 0.008) / 1.008 * FRAC_PI_2).cos().powi(2);
    config.model.betas = (0..1000).map(|step| (1.0 - signal(step + 1) / signal(step)).min(0.999)).collect();
    config
}

/// At the top of a cosine schedule one step multiplies x by 30, and with it any error of the predicted noise.
#[test]
fn every_sampler_is_sound_on_a_cosine_schedule() {
    let config = cosine();
    let mut methods = vec!["method=ode rtol=1e-3 atol=1e-3".to_owned()];
    for spacing in ["auto", "uniform", "karras", "leading"] {
        methods.extend(["dpmpp", "ddim", "heun"].map(|method| format!("method={method} spacing={spacing}")));
    }
    for spacing in ["auto", "leading", "trailing"] {
        let predictors =
            PREDICTORS[..5].iter().filter(|name| spacing != "trailing" || **name != "ancestral_sampling");
        methods.extend(predictors.map(|name| format!("predictor={name} spacing={spacing}")));
    }
    for method in methods {
        let mut sampler = sampler(&Trusting(gaussian(8)), &config, &format!("{method} steps=50"));
        let (mean, deviation) = moments(sampler.sample(0..200).unwrap().values.into_iter());
        assert!(
            (mean - 0.4).abs() < 0.03 && (deviation / DATA_DEVIATION - 1.0).abs() < 0.25,
            "{method}: {mean} {deviation}"
        );
        assert!(sampler.step.sde().noise_level(sampler.step.sde().first_time()) < 81.0);
    }
}

/// Its predicted noise is a little off where there is much noise, as a network's is.
#[derive(Clone)]
struct Biased(Mixture);

impl Score for Biased {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let score = self.0.evaluate(step, x, t)?;
        let bias = if step.sde().noise_level(t) > 5.0 { 0.2 } else { 0.0 };
        let ones = step.write(&vec![1.0; step.shape.elements()])?;
        Ok(step.sum(&[(1.0, &score), (bias, &ones)]))
    }
}

/// Unclipped, the bias would move the flow's mean by 0.2 ln(80 / 5) deviations, which is 0.14.
#[test]
fn errors_at_the_top_of_a_cosine_schedule_are_not_carried_down() {
    for method in ["ode rtol=1e-3 atol=1e-3", "dpmpp", "heun"] {
        let mut sampler = sampler(&Biased(gaussian(8)), &cosine(), &format!("method={method}"));
        let (mean, _) = moments(sampler.sample(0..200).unwrap().values.into_iter());
        assert!((mean - 0.4).abs() < 0.06, "{method}: {mean}");
    }
}

/// The flow from noise around 0 keeps the share `deviation / σ_max` of its offset from the data.
#[test]
fn a_centred_prior_gives_ve_its_brightness() {
    let mut config = config(SdeKind::Ve, 8, 1);
    config.model.sigma_max = 1.25;
    for method in ["dpmpp", "heun", "ode"] {
        let draw = |is_centred: bool| {
            let mut sampler =
                sampler(&gaussian(8), &config, &format!("method={method} centered_prior={is_centred}"));
            let (mean, _) = moments(sampler.sample(0..500).unwrap().values.into_iter());
            (mean, sampler.evaluations())
        };
        let (dark, usual_cost) = draw(false);
        let (centred, cost) = draw(true);
        assert!(dark < 0.34 && (centred - 0.4).abs() < 0.012, "{method}: {dark} {centred}");
        assert!(cost == usual_cost || method == "ode");
    }
}

/// VP's last marginal has `α` times the data's mean, so it too has an offset from noise around 0.
#[test]
fn a_centred_prior_gives_vp_and_sub_vp_their_brightness() {
    for sde in [SdeKind::Vp, SdeKind::Subvp] {
        let mut config = config(sde, 8, 1);
        config.model.beta_max = 4.0;
        let [dark, centred] = [false, true].map(|is_centred| {
            let settings = format!("method=dpmpp centered_prior={is_centred}");
            moments(sampler(&gaussian(8), &config, &settings).sample(0..500).unwrap().values.into_iter()).0
        });
        assert!(dark < 0.375 && (centred - 0.4).abs() < 0.012, "{sde}: {dark} {centred}");
    }
}

#[test]
fn a_uniform_prior_lies_between_black_and_white() {
    let settings = "uniform_prior=true predictor=none corrector=ald snr=0 steps=1";
    let noise = sampler(&gaussian(8), &config(SdeKind::Ve, 8, 1), settings).sample(0..500).unwrap().values;
    let (mean, deviation) = moments(noise.iter().copied());
    assert!(noise.iter().all(|value| (0.0..=1.0).contains(value)));
    assert!((mean - 0.5).abs() < 0.02 && (deviation - 12_f64.sqrt().recip()).abs() < 0.01);
}

#[test]
fn only_a_corrector_alone_starts_from_a_uniform_prior() {
    for settings in ["method=dpmpp", "method=ode", "method=pc predictor=probability_flow corrector=none"] {
        let settings = format!("uniform_prior=true {settings}");
        let drawn = sampler(&gaussian(8), &config(SdeKind::Ve, 8, 1), &settings).sample(0..200).unwrap();
        let (_, deviation) = moments(drawn.values.into_iter());
        assert!((deviation / DATA_DEVIATION - 1.0).abs() < 0.15, "{settings}: {deviation}");
    }
}

#[test]
fn inverting_a_solver_finds_the_latent_of_the_flow() {
    let images = Images::new([1, 1, 4, 1], vec![0.1, 0.3, 0.6, 0.9]).unwrap();
    for sde in SDES {
        let config = config(sde, 4, 1);
        let exact = sampler(&gaussian(4), &config, "").encode(&images).unwrap();
        for (settings, evaluations) in [("method=ddim steps=500", 500), ("method=heun steps=50", 100)] {
            let mut sampler = sampler(&gaussian(4), &config, settings);
            let latents = sampler.encode(&images).unwrap();
            assert_eq!(sampler.evaluations(), evaluations);
            assert_close(&latents.values, &exact.values, 0.02);
            assert_close(&sampler.decode(&latents).unwrap().values, &images.values, 0.02);
        }
        let error = sampler(&gaussian(4), &config, "method=ddim eta=1").encode(&images).unwrap_err();
        assert!(error.to_string().contains("cannot be inverted"));
    }
}

/// Noised to σ and drawn by the reverse SDE, a Gaussian image keeps the share `s² / (s² + σ²)` of its offset.
#[test]
fn varying_keeps_as_much_as_the_strength_leaves() {
    let config = config(SdeKind::Vp, 8, 1);
    let images = repeated(300, &[1.4; 8], 1);
    for strength in [0.0, 0.05, 0.2, 1.0] {
        let sigma = Sde::new(&config).noise_level(strength);
        let expected = 0.4 + DATA_DEVIATION.powi(2) / DATA_DEVIATION.hypot(sigma).powi(2);
        for settings in ["steps=500", "method=dpmpp eta=1 steps=60"] {
            let varied = sampler(&gaussian(8), &config, settings).vary(0, &images, strength).unwrap();
            let (mean, _) = moments(varied.values.into_iter());
            assert!((mean - expected).abs() < 0.03, "{settings} at {strength}: {mean} against {expected}");
        }
    }
}

#[test]
fn a_discrete_model_has_the_likelihood_of_its_continuous_reading() {
    let images = waves(2, 0.7);
    let bits = |continuous: bool| {
        let model = random_model(&format!("model.prediction=published training.continuous={continuous}"));
        with(Sampler::new(&model), "rtol=1e-3 atol=1e-3").likelihood(0, &images, 1).unwrap()
    };
    for (continuous, discrete) in bits(true).into_iter().zip(bits(false)) {
        assert!((continuous - discrete).abs() < 1e-4, "{continuous} {discrete}");
    }
}

/// Appendix G: twice as many steps as scales, with the network told a fractional label or the one below.
#[test]
fn between_two_scales_the_label_is_interpolated_or_rounded() {
    for sde in ["vesde", "vpsde"] {
        let model =
            random_model(&format!("training.sde={sde} training.continuous=false model.num_scales=41"));
        let x = waves(1, 0.7);
        let score = |interpolation: &str, t: f64| {
            let mut sampler = with(Sampler::new(&model), &format!("interpolation={interpolation}"));
            let timeline = timeline::Timeline::for_grid(&sampler.config, &sampler.config.sampling);
            sampler.begin(0..1, timeline, condition::Unasked::IsRefused).unwrap();
            let x = sampler.step.write(&x.values).unwrap();
            let score = sampler.step.score(&x, t).unwrap();
            sampler.step.read(&score).unwrap()
        };
        let below = model.score(&x, 0.5).unwrap().values;
        assert_close(&score("rounding", 0.52), &below, 1e-5);
        let between = score("linear", 0.51);
        assert!(distance(&between, &below) > 1e-3 * distance(&below, &[0.0; 9]), "{sde}");
        assert_close(&score("linear", 0.5), &below, 0.02);
    }
}
