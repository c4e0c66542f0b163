//! Draws from the bundled model: `cargo run --release --example sample -- OUT.png`.

use score_engine::{Device, DeviceOptions, DeviceSelector, Model, Sampler};

fn main() -> anyhow::Result<()> {
    let out = std::env::args().nth(1).unwrap_or("samples.png".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
    let mut sampler = Sampler::new(&Model::bundled(&device)?);
    sampler.set("seed", "7")?;
    sampler.sample(0..16)?.save(&out)?;
    println!("wrote {out}, with {} evaluations of the score", sampler.evaluations());
    Ok(())
}
