//! Predictors, grids and SDEs of one's own, and what a step promises them.

use std::cell::RefCell;
use std::rc::Rc;

use super::*;
use crate::sde::{Level, LinearSde};

/// Euler's method, which keeps every field that it meets, with the values that it had then.
#[derive(Default)]
struct Hoarder {
    kept: Vec<(Field, Vec<f32>)>,
    checked: Rc<RefCell<usize>>,
}

impl Predictor for Hoarder {
    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        let denoised = step.denoise(x, from.t)?;
        let kept = to.std / from.std;
        let next = step.sum(&[(kept, x), (to.mean - kept * from.mean, &denoised)]);
        for (field, values) in &self.kept {
            assert_eq!(&step.read(field)?, values);
            *self.checked.borrow_mut() += 1;
        }
        // Dropping some makes the others move.
        if self.kept.len() > 4 {
            self.kept.remove(1);
        }
        for field in [x, &denoised, &next] {
            self.kept.push((field.clone(), step.read(field)?));
        }
        Ok(next)
    }
}

#[test]
fn a_field_keeps_its_values_through_later_steps_and_batches() {
    let config = config(SdeKind::Vp, 4, 1);
    let mut built_in = sampler(&two_modes(4), &config, "method=ddim steps=6");
    let mut own = sampler(&two_modes(4), &config, "method=ddim steps=6");
    let checked = Rc::default();
    own.use_predictor(Hoarder { kept: Vec::new(), checked: Rc::clone(&checked) });
    for batch in [0..3, 3..6, 6..8] {
        assert_close(
            &own.sample(batch.clone()).unwrap().values,
            &built_in.sample(batch).unwrap().values,
            1e-4,
        );
    }
    assert!(*checked.borrow() > 100);
}

/// Notes the levels that it is given, and leaves `x` alone.
struct Witness(Rc<RefCell<Vec<[f64; 2]>>>);

impl Predictor for Witness {
    fn predict(&mut self, _: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        self.0.borrow_mut().push([from.t, to.t]);
        Ok(x.clone())
    }
}

#[test]
fn a_predictor_meets_the_times_that_were_given() {
    let mut sampler = sampler(&gaussian(4), &config(SdeKind::Ve, 4, 1), "");
    let seen = Rc::default();
    sampler.use_predictor(Witness(Rc::clone(&seen)));
    sampler.use_times(&[0.9, 0.5, 0.1]).unwrap();
    sampler.sample(0..1).unwrap();
    assert_eq!(seen.take(), [[0.9, 0.5], [0.5, 0.1], [0.1, 0.0]]);
    // The configuration's own corrector would have evaluated the score.
    assert_eq!(sampler.evaluations(), 0);
    let x = repeated(1, &[0.1, 0.2, 0.3, 0.4], 1);
    assert_eq!(sampler.sample_from(0, &x, 0.3).unwrap(), x);
    assert_eq!(seen.take(), [[0.3, 0.1], [0.1, 0.0]]);
    for times in [&[][..], &[0.0], &[0.5, 0.5], &[0.1, 0.9], &[2.0, 0.5], &[f64::NAN]] {
        assert!(sampler.use_times(times).is_err(), "{times:?}");
    }
    assert!(sampler.sample_from(0, &x, 1.5).is_err());
}

/// The straight path of flow matching, which has no signal left at time 1.
struct Straight;

impl LinearSde for Straight {
    fn mean(&self, t: f64) -> f64 {
        1.0 - t
    }

    fn std(&self, t: f64) -> f64 {
        t
    }
}

#[test]
fn an_sde_of_ones_own_is_reversed_by_every_kind_of_sampler() {
    for settings in
        ["method=ode rtol=1e-4 atol=1e-4", "method=heun steps=40", "predictor=euler_maruyama steps=300"]
    {
        let mut sampler = sampler(&gaussian(8), &config(SdeKind::Vp, 8, 1), settings);
        sampler.use_sde(Straight).unwrap();
        let (mean, deviation) = moments(sampler.sample(0..300).unwrap().values.into_iter());
        assert!(
            (mean - 0.4).abs() < 0.02 && (deviation / DATA_DEVIATION - 1.0).abs() < 0.08,
            "{settings}: {mean} {deviation}"
        );
    }
}

#[test]
fn a_model_denoises_alike_under_any_sde() {
    let model = random_model("");
    let mut own = Sampler::new(&model);
    let mut straight = Sampler::new(&model);
    straight.use_sde(Straight).unwrap();
    let level = own.sde().level(own.sde().time_of(0.25));
    let scaled = |gain: f64| Images {
        values: waves(2, 0.7).values.iter().map(|x| gain as f32 * x).collect(),
        ..waves(2, 0.7)
    };
    let expected = own.denoise(&scaled(level.mean), level.t).unwrap();
    assert_close(&straight.denoise(&scaled(0.8), 0.2).unwrap().values, &expected.values, 1e-4);
    let probe = waves(2, 1.9);
    let [_, product] = own.score_with_product(&scaled(level.mean), level.t, &probe).unwrap();
    let expected: Vec<f32> =
        product.values.iter().map(|value| value * (level.mean / 0.8).powi(2) as f32).collect();
    assert_close(&straight.score_with_product(&scaled(0.8), 0.2, &probe).unwrap()[1].values, &expected, 1e-4);

    struct Falling;
    impl LinearSde for Falling {
        fn mean(&self, _: f64) -> f64 {
            1.0
        }

        fn std(&self, t: f64) -> f64 {
            1.0 - t
        }
    }
    assert!(own.use_sde(Falling).unwrap_err().to_string().contains("must rise"));
}

#[test]
fn denoising_gives_the_posterior_mean() {
    let config = config(SdeKind::Vp, 2, 1);
    let level = Sde::new(&config).level(0.2);
    let x = repeated(1, &[-1.0, 2.0], 1);
    let gain = level.mean * DATA_DEVIATION.powi(2) / (level.mean * DATA_DEVIATION).hypot(level.std).powi(2);
    let expected = [-1.0, 2.0].map(|x| (0.4 + gain * (x - 0.4 * level.mean)) as f32);
    let mut sampler = sampler(&gaussian(2), &config, "");
    assert_close(&sampler.denoise(&x, 0.2).unwrap().values, &expected, 1e-5);
    assert!(sampler.denoise(&x, 0.0).is_err() && sampler.denoise(&repeated(1, &[0.0], 1), 0.2).is_err());
}

#[test]
fn products_and_clamps_are_element_by_element() {
    let mut sampler = sampler(&gaussian(3), &config(SdeKind::Vp, 3, 1), "");
    let step = &mut sampler.step;
    let a = step.write(&[-2.0, 0.5, 3.0]).unwrap();
    let b = step.write(&[4.0, 2.0, -1.0]).unwrap();
    let product = step.product(&a, &b);
    let clamped = step.clamp(&product, -4.0, 0.5).unwrap();
    assert_eq!(step.read(&product).unwrap(), [-8.0, 1.0, -3.0]);
    assert_eq!(step.read(&clamped).unwrap(), [-4.0, 0.5, -3.0]);
    assert_eq!(step.inner_products(&a, &b).unwrap(), [-10.0]);
    assert!(step.clamp(&a, 1.0, 0.0).is_err());
}

#[test]
fn a_network_is_compiled_once_for_all_steps_batches_and_calls() {
    let model = random_model("");
    for settings in
        ["method=dpmpp", "method=dpmpp solver_order=3 eta=1", "method=ddim clip=true", "corrector=langevin"]
    {
        let mut sampler = with(Sampler::new(&model), &format!("{settings} steps=5 centered_prior=false"));
        for batch in [0..2, 2..4] {
            sampler.sample(batch).unwrap();
        }
        assert_eq!(sampler.step.queue.compilations, 1, "{settings}");
    }
    // Centring the prior is a plan of its own, and a drawing keeps only one network's workspace.
    let mut sampler = with(Sampler::new(&model), "steps=5 centered_prior=true");
    sampler.sample(0..2).unwrap();
    assert_eq!(sampler.step.queue.compilations, 2);
    let mut sampler = Sampler::new(&model);
    let x = waves(2, 0.7);
    for t in [0.2, 0.5, 0.8] {
        assert_eq!(sampler.score(&x, t).unwrap(), model.score(&x, t).unwrap());
        sampler.denoise(&x, t).unwrap();
        sampler.score_with_product(&x, t, &x).unwrap();
    }
    sampler.set("sampling.steps", "3").unwrap();
    sampler.inpaint(0, &x, &waves(1, 1.0)).unwrap();
    assert_eq!(sampler.points.borrow().0.queue.compilations, 2);
}

#[test]
fn setting_one_key_keeps_the_others() {
    let mut sampler =
        sampler(&gaussian(4), &config(SdeKind::Vp, 4, 1), "method=heun predictor=reverse_diffusion");
    sampler.sample(0..1).unwrap();
    assert_eq!(sampler.evaluations(), 35);
    let error = sampler.configure(|settings| {
        settings.model().nf(8);
    });
    assert!(error.unwrap_err().to_string().contains("model.nf"));
}
