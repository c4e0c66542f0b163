//! Trains briefly on the embedded images, then draws: `cargo run --release --example train -- NEW_FOLDER`.

use score_engine::{Device, DeviceOptions, DeviceSelector, Model, Sampler, Settings};

fn main() -> anyhow::Result<()> {
    let folder = std::env::args().nth(1).unwrap_or("runs/example".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
    let mut settings = Settings::preset("quick")?;
    // `data.path` would name your own images.
    settings.set("training.n_iters", "200")?;
    settings.set("training.snapshot_sampling", "false")?;
    score_engine::train(&settings, &folder, &device)?;
    Sampler::new(&Model::open(&folder, &device)?).sample(0..16)?.save(format!("{folder}/drawn.png"))?;
    println!("wrote {folder}/drawn.png");
    Ok(())
}
