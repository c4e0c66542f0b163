//! A corrector of one's own: `cargo run --release --example custom_corrector -- OUT.png`.

use score_engine::{Corrector, Device, DeviceOptions, DeviceSelector, Field, Model, Sampler, Step};

/// Langevin dynamics below temperature 1, which favours typical images.
struct Cooled {
    temperature: f64,
}

impl Corrector for Cooled {
    fn correct(&self, step: &mut Step, x: &Field, t: f64, alpha: f64) -> anyhow::Result<Field> {
        let size = 2.0 * alpha * (0.16 * step.sde().std(t)).powi(2);
        let score = step.score(x, t)?;
        Ok(step.noisy_sum(&[(1.0, x), (size, &score)], (2.0 * size * self.temperature).sqrt()))
    }
}

fn main() -> anyhow::Result<()> {
    let out = std::env::args().nth(1).unwrap_or("cooled.png".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
    let mut sampler = Sampler::new(&Model::bundled(&device)?);
    sampler.set("sampling.steps", "50")?;
    sampler.use_corrector(Cooled { temperature: 0.8 });
    sampler.sample(0..9)?.save(&out)?;
    println!("wrote {out}");
    Ok(())
}
