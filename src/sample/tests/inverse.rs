//! Inpainting, colorization and restoration.

use nalgebra::{Matrix4, Vector4};

use super::*;

#[test]
fn inpainting_follows_the_known_pixels_and_never_reads_the_others() {
    let mask = repeated(1, &[0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0], 1);
    for (sde, settings) in SDES.into_iter().flat_map(|sde| {
        ["steps=200 corrector=ald n_steps_each=2", "method=heun steps=60 churn=30", "posterior=moments"]
            .map(|settings| (sde, settings))
    }) {
        let images = repeated(500, &[-0.7, -0.7, -0.7, -0.7, -0.7, -0.7, -0.7, f32::NAN], 1);
        let filled = sampler(&two_modes(8), &config(sde, 8, 1), settings).inpaint(0, &images, &mask).unwrap();
        let known = column(&filled, 0);
        let (mean, deviation) = column(&filled, 7);
        assert!((known.0 + 0.7).abs() < 1e-6 && known.1 < 1e-6);
        assert!(
            (mean + 0.7).abs() < 0.03 && (deviation - 0.1).abs() < 0.02,
            "{sde:?} {settings}: {mean} {deviation}"
        );
    }
}

#[test]
fn colorizing_keeps_the_brightness_and_draws_the_rest() {
    for settings in ["method=pc steps=300", "method=dpmpp steps=40"] {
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

/// Normal data of four pixels around 0.4, whose score has no vector-Jacobian product.
#[derive(Clone)]
struct Correlated(Matrix4<f64>);

impl Correlated {
    fn new(deviation: f64, correlation: f64) -> Self {
        Self(Matrix4::from_fn(|row, column| {
            deviation.powi(2) * correlation.powi(row.abs_diff(column) as i32)
        }))
    }
}

impl Score for Correlated {
    fn evaluate(&self, step: &mut Step, x: &Field, t: f64) -> Result<Field> {
        let level = step.sde().level(t);
        let precision =
            (self.0 * level.mean.powi(2) + Matrix4::identity() * level.std.powi(2)).try_inverse().unwrap();
        let score = |x: &[f32]| {
            (precision * Vector4::from_fn(|row, _| 0.4 * level.mean - f64::from(x[row]))).data.0[0]
        };
        let scores: Vec<f32> = step.read(x)?.chunks(4).flat_map(score).map(|score| score as f32).collect();
        step.write(&scores)
    }
}

/// The posterior is worked out here from each prior's own covariance.
#[test]
fn restoring_draws_from_the_posterior_of_any_gaussian() {
    let parse = |text| Separable::parse(text, [1, 4, 1]).unwrap();
    let masked = Masked::new(parse("noise:0.05"), &[0.0, 1.0, 0.0, 1.0]).unwrap();
    let cases: [(SdeKind, Correlated, Arc<dyn LinearOperator>); 5] = [
        (SdeKind::Flow, Correlated::new(0.4, 0.8), Arc::new(parse("downsample:2,noise:0.2"))),
        (SdeKind::Vp, Correlated::new(0.05, 0.0), Arc::new(parse("noise:0.1"))),
        (SdeKind::Ve, Correlated::new(0.6, 0.9), Arc::new(parse("downsample:2,noise:0.3"))),
        (SdeKind::Subvp, Correlated::new(0.2, -0.7), Arc::new(Opaque(parse("blur:1,noise:0.1")))),
        (SdeKind::Vp, Correlated::new(0.3, 0.9), Arc::new(masked)),
    ];
    for (sde, prior, operator) in cases {
        let columns: Vec<_> = Matrix4::<f64>::identity()
            .column_iter()
            .map(|unit| nalgebra::DVector::from(operator.apply(unit.as_slice())))
            .collect();
        let a = nalgebra::DMatrix::from_columns(&columns);
        let y = nalgebra::DVector::from_fn(a.nrows(), |row, _| 0.8 - 0.1 * row as f64);
        let noise = nalgebra::DMatrix::identity(y.len(), y.len()) * operator.noise().powi(2);
        let gain = prior.0 * a.transpose() * (&a * prior.0 * a.transpose() + noise).try_inverse().unwrap();
        let means = Vector4::repeat(0.4) + &gain * (&y - &a * Vector4::repeat(0.4));
        let covariance = prior.0 - gain * a * prior.0;

        let count = 600;
        let measured: Vec<f32> = y.iter().map(|&y| y as f32).collect();
        let mut sampler = sampler(&prior, &config(sde, 4, 1), "method=heun steps=25 posterior_iterations=4");
        let restored = sampler.restore(0, &repeated(count, &measured, 1), operator).unwrap();
        for pixel in 0..4 {
            let (mean, deviation) = column(&restored, pixel);
            let expected = covariance[(pixel, pixel)].sqrt();
            assert!(
                (mean - means[pixel]).abs() < 0.15 * expected && (deviation / expected - 1.0).abs() < 0.12,
                "{sde:?}, pixel {pixel}: {mean} ± {deviation} against {} ± {expected}",
                means[pixel]
            );
        }
    }
}

/// The two approximate methods must take a hidden pixel most of the way from its prior, 0.4, to its neighbours.
#[test]
fn dps_and_the_perturbed_measurement_follow_a_mask() {
    let masked = Arc::new(Masked::new(Separable::identity([1, 4, 1]), &[0.0, 1.0, 0.0, 0.0]).unwrap());
    let measured = repeated(100, &[0.9, f32::NAN, 0.9, 0.9], 1);
    for sde in [SdeKind::Vp, SdeKind::Ve, SdeKind::Flow] {
        for settings in ["posterior=dps dps_scale=0.15", "posterior=perturbed"] {
            let mut sampler = sampler(&Correlated::new(0.3, 0.95), &config(sde, 4, 1), settings);
            let restored = sampler.restore(0, &measured, masked.clone()).unwrap();
            for pixel in [0, 1] {
                let (mean, _) = column(&restored, pixel);
                assert!((mean - 0.9).abs() < 0.15, "{sde:?} {settings}, pixel {pixel}: {mean}");
            }
        }
    }
}

#[test]
fn wrong_lengths_are_errors_or_nans() {
    let operator = Separable::parse("downsample:2", [2, 2, 1]).unwrap();
    for length in [0, 3, 8] {
        assert!(operator.try_apply(&vec![0.0; length]).unwrap_err().to_string().contains("takes 4 values"));
        assert!(matches!(operator.apply(&vec![0.0; length])[..], [value] if value.is_nan()));
        assert!(operator.adjoint(&vec![0.0; length]).iter().all(|value| value.is_nan()));
    }
    assert!(Separable::parse("blur:1", [0, 2, 1]).is_err());
    let mut sampler = sampler(&gaussian(8), &config(SdeKind::Vp, 8, 1), "");
    for operator in [Arc::new(operator.clone()) as Arc<dyn LinearOperator>, Arc::new(Opaque(operator))] {
        let error = sampler.restore(0, &repeated(1, &[0.5], 1), operator).unwrap_err();
        assert!(error.to_string().contains("does not map"), "{error}");
    }
}
