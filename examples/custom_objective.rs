//! Defines an objective, trains with it, resumes and samples: `custom_objective FOLDER`.

use anyhow::Result;
use score_engine::{
    Batch, Denoiser, Device, DeviceOptions, DeviceSelector, Model, Objective, Sampler, Settings, TrainingRun,
};

/// Teaches a small network to denoise as a larger one does, whose answers vary less than the clean images do.
struct Distillation {
    teacher: Model,
}

impl Objective for Distillation {
    fn name(&self) -> &str {
        "distillation"
    }

    fn loss(&self, batch: &mut Batch) -> Result<()> {
        let levels = batch.levels();
        let z = batch.noise();
        let x = batch.sum([batch.data(), z], |i| [levels[i].mean, levels[i].std]);
        let target = batch.denoise(Denoiser::Teacher(&self.teacher), x, &levels);
        let denoised = batch.denoise(Denoiser::Trained, x, &levels);
        // This is EDM's weighting, for data of deviation 1/2.
        batch.compare(denoised, target, |i| levels[i].sigma().powi(-2) + 4.0);
        Ok(())
    }
}

fn main() -> Result<()> {
    let folder = std::env::args().nth(1).unwrap_or("runs/custom-objective".into());
    let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
    let teacher = Model::bundled(&device)?;

    let mut settings = Settings::preset("quick")?;
    settings.training().batch_size(16).snapshot_sampling(false);
    settings.optim().warmup(10);
    // The second round resumes the first.
    for steps in [30, 60] {
        settings.training().n_iters(steps);
        let objective = Distillation { teacher: teacher.clone() };
        let outcome =
            TrainingRun::new(&settings, &folder, &device).objective(objective).resume(true).train()?;
        println!("loss {:.3} after {} steps", outcome.loss.unwrap_or(f64::NAN), outcome.step);
    }

    let model = Model::open(&folder, &device)?;
    Sampler::new(&model).sample(0..16)?.save(format!("{folder}/mine.png"))
}
