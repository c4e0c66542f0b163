//! A solver of one's own: `cargo run --release --example custom_solver -- OUT.png`.

use anyhow::Result;
use score_engine::{Device, DeviceOptions, DeviceSelector, Field, Level, Model, Predictor, Sampler, Step};

/// The two-step Adams-Bashforth method on `d(x / mean) = ε dσ`, where `ε = −std · score` is the predicted noise.
#[derive(Default)]
struct AdamsBashforth {
    /// The last step's ε, and the σ where it was taken.
    previous: Option<(Field, f64)>,
}

impl Predictor for AdamsBashforth {
    fn start(&mut self, step: &mut Step, x: &Field) -> Result<()> {
        // An ε from infinitely far away gets no weight, so the first step is Euler's.
        self.previous = Some((step.sum(&[(0.0, x)]), f64::INFINITY));
        Ok(())
    }

    fn predict(&mut self, step: &mut Step, x: &Field, from: Level, to: Level) -> Result<Field> {
        let score = step.score(x, from.t)?;
        let epsilon = step.sum(&[(-from.std, &score)]);
        let (before, sigma_before) =
            self.previous.replace((epsilon.clone(), from.sigma())).expect("it has started");
        let h = to.sigma() - from.sigma();
        let r = h / (2.0 * (from.sigma() - sigma_before));
        let slope = step.sum(&[(1.0 + r, &epsilon), (-r, &before)]);
        Ok(step.sum(&[(to.mean / from.mean, x), (to.mean * h, &slope)]))
    }
}

fn main() -> Result<()> {
    let out = std::env::args().nth(1).unwrap_or("adams.png".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
    let mut sampler = Sampler::new(&Model::bundled(&device)?);
    sampler.use_predictor(AdamsBashforth::default());
    let sde = sampler.sde();
    sampler.use_times(
        &[80.0, 20.0, 6.0, 2.5, 1.2, 0.6, 0.3, 0.15, 0.06, 0.02].map(|sigma| sde.time_of(sigma)),
    )?;
    sampler.sample(0..9)?.save(&out)?;
    println!("wrote {out}, with {} evaluations of the score", sampler.evaluations());
    Ok(())
}
