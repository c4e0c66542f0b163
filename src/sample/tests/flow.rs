//! What rectified flow has beyond the other processes, whose tests it shares.

use super::*;

fn shifted(shift: f64) -> Config {
    let mut config = config(SdeKind::Flow, 8, 1);
    config.training.time_shift = shift;
    config
}

#[test]
fn the_path_is_straight_and_a_shift_multiplies_the_noise() {
    let sde = Sde::new(&shifted(3.0));
    for t in [0.1, 0.5, 0.9] {
        assert!((sde.mean(t) + sde.std(t) - 1.0).abs() < 1e-12);
        assert!((sde.noise_level(t) / (t / (1.0 - t)) - 3.0).abs() < 1e-12);
    }
    assert!((sde.noise_level(sde.first_time()) - 150.0).abs() < 1e-6);
}

#[test]
fn a_shifted_flow_is_sampled_on_every_grid() {
    let spacings = ["uniform", "exponential", "leading", "trailing", "linspace"];
    let methods = ["euler steps=200", "ddim steps=200", "dpmpp steps=100", "heun steps=100"];
    let on_grids =
        spacings.iter().flat_map(|spacing| methods.map(|method| format!("{method} spacing={spacing}")));
    for method in on_grids.chain(["ode rtol=1e-4 atol=1e-4".into(), "pc steps=500".into()]) {
        let drawn = sampler(&gaussian(8), &shifted(2.0), &format!("method={method}")).sample(0..200).unwrap();
        let (mean, deviation) = moments(drawn.values.into_iter());
        assert!(
            (mean - 0.4).abs() < 0.03 && (deviation / DATA_DEVIATION - 1.0).abs() < 0.08,
            "{method}: {mean} {deviation}"
        );
    }
}

#[test]
fn a_time_without_signal_is_refused() {
    let mut sampler = sampler(&gaussian(8), &shifted(1.0), "");
    let error = sampler.denoise(&repeated(1, &[0.0; 8], 1), 1.0).unwrap_err().to_string();
    assert!(error.contains("at most 0.99"), "{error}");
    sampler.use_times(&[0.9999, 0.5]).unwrap();
    assert!(sampler.sample(0..1).unwrap_err().to_string().contains("ends at 0.99"));
}

/// A network whose output is `F` denoises to `x − u F`, where `u` is the share of noise, whatever the shift.
#[test]
fn a_velocity_model_gives_the_straight_paths_velocity() {
    let denoised = |prediction: &str, shift: f64| {
        let keys = format!("training.sde=flow model.prediction={prediction} training.time_shift={shift}");
        let mut sampler = Sampler::new(&random_model(&keys));
        let t = sampler.sde().time_of(0.3 / 0.7);
        sampler.denoise(&waves(1, 0.7), t).unwrap().values
    };
    let output = denoised("sample", 1.0);
    let expected: Vec<f32> =
        waves(1, 0.7).values.iter().zip(output).map(|(x, output)| x - 0.3 * output).collect();
    assert_close(&denoised("velocity", 3.0), &expected, 1e-4);
}
