//! A real checkpoint: the averaged weights of a DDPM++ that the authors' code trained on Fashion-MNIST.

use super::*;
use crate::models::Model;
use crate::sample::Sampler;

fn model() -> Model {
    Model::open(folder().join("../fixtures/fashion.safetensors"), &device()).unwrap()
}

fn expected(name: &str) -> Images {
    read_images(&folder().join("fashion.safetensors"), name).unwrap()
}

#[test]
fn the_score_matches() {
    let error =
        relative_error(&model().score(&expected("x"), 0.25).unwrap().values, &expected("score").values);
    assert!(error < tolerance(&device(), 3e-5), "{error:e}");
}

#[test]
fn likelihoods_and_latents_match() {
    let mut sampler = Sampler::new(&model());
    let mut x = expected("x");
    x.values.iter_mut().for_each(|value| *value = (*value + 1.0) / 2.0);
    let (bits, latents) = sampler.likelihood_with(0, &x, &expected("probe").values).unwrap();
    let (_, published) = read_tensor(&folder().join("fashion.safetensors"), "bpd").unwrap();
    assert!(
        bits.iter().zip(&published).all(|(ours, &theirs)| (ours - f64::from(theirs)).abs() < 1e-3),
        "{bits:?} {published:?}"
    );
    assert!((360..490).contains(&sampler.evaluations()), "{}", sampler.evaluations());
    assert!(relative_error(&latents.values, &expected("encoded").values) < 5e-3);
    assert!(relative_error(&sampler.encode(&x).unwrap().values, &expected("encoded").values) < 5e-3);
    assert!(
        relative_error(&sampler.decode(&expected("latent")).unwrap().values, &expected("decoded").values)
            < 2e-2
    );
}

#[test]
fn twenty_steps_of_dpm_solver_land_beside_the_ode() {
    let mut sampler = Sampler::new(&model());
    let [exact, fast] = ["ode", "dpmpp"].map(|method| {
        sampler.set("sampling.method", method).unwrap();
        sampler.sample(0..16).unwrap().values
    });
    assert_eq!(sampler.evaluations(), 20);
    let levels = exact
        .iter()
        .zip(&fast)
        .map(|(a, b)| 255.0 * (a.clamp(0.0, 1.0) - b.clamp(0.0, 1.0)).abs())
        .sum::<f32>()
        / exact.len() as f32;
    assert!(levels < 2.0, "{levels}");
}
