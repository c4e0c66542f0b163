//! Each kind of objective in a run folder.

use std::path::Path;

use score_engine::config::ArrayLayout;
use score_engine::{
    Dataset, Denoising, Device, DeviceOptions, DeviceSelector, GeneralModel, GeneralSde, Model, Settings,
    TrainingRun,
};

fn cpu() -> Device {
    let mut options = DeviceOptions::default();
    options.threads = Some(1);
    Device::open(DeviceSelector::Cpu, &options).unwrap()
}

fn table() -> Dataset {
    let values = (0..128).map(|index| (index as f32 * 0.7).sin()).collect();
    Dataset::from_array(&[64, 2], values, ArrayLayout::Nd).unwrap()
}

fn run<'a>(folder: &Path, steps: u64) -> TrainingRun<'a> {
    let mut settings = Settings::preset("quick").unwrap();
    settings.model().nf(16);
    settings.training().batch_size(8).n_iters(steps);
    TrainingRun::new(&settings, folder, &cpu()).data(table()).resume(true)
}

/// Trains one run at once and one in two parts, and returns the folder of the second.
fn resumes_to_the_same_end(place: &Path, goal: fn(TrainingRun) -> TrainingRun) -> std::path::PathBuf {
    let [whole, cut] = ["whole", "cut"].map(|name| place.join(name));
    goal(run(&whole, 6)).train().unwrap();
    goal(run(&cut, 3)).train().unwrap();
    assert!(run(&cut, 6).train().is_err(), "the usual objective must not take the run over");
    goal(run(&cut, 6)).train().unwrap();
    let latest = |folder: &Path| std::fs::read(folder.join("latest.safetensors")).unwrap();
    assert!(latest(&whole) == latest(&cut));
    assert!(cut.join("samples.png").exists());
    cut
}

#[test]
fn a_given_objective_resumes_and_is_not_inherited() {
    let place = tempfile::tempdir().unwrap();
    let folder = resumes_to_the_same_end(place.path(), |run| {
        run.objective(Denoising::new().weighting(|sigma| 1.0 / sigma).noise_levels(|quantile| 0.1 + quantile))
    });
    let tuned = place.path().join("tuned");
    let mut inherited = Settings::default();
    inherited.training().n_iters(1);
    TrainingRun::new(&inherited, &tuned, &cpu()).data(table()).init(&folder).train().unwrap();
    assert_eq!(Model::open(&tuned, &cpu()).unwrap().config().training().objective(), "");
    assert!(run(&tuned, 2).objective(Denoising::new().weighting(|_| 1.0)).train().is_err());
}

struct Pulled;

impl GeneralSde for Pulled {
    fn drift(&self, x: &[f64], _: f64) -> Vec<f64> {
        x.iter().map(|x| -2.0 * x).collect()
    }

    fn diffusion(&self, _: &[f64], _: f64) -> Vec<f64> {
        vec![1.0, 0.0, 0.0, 1.0]
    }
}

#[test]
fn a_general_sde_resumes_and_opens_only_as_what_it_is() {
    let place = tempfile::tempdir().unwrap();
    let folder = resumes_to_the_same_end(place.path(), |run| run.general_sde("pulled", Pulled));
    let model = GeneralModel::open(&folder, "pulled", Pulled, &cpu()).unwrap();
    assert_eq!(model.sample(&table(), 10, 0).unwrap().shape(), [64, 1, 1, 2]);
    assert!(GeneralModel::open(&folder, "other", Pulled, &cpu()).is_err());
    assert!(Model::open(&folder, &cpu()).err().unwrap().to_string().contains("general SDE"));
}

#[test]
fn a_classifier_has_a_preview() {
    let place = tempfile::tempdir().unwrap();
    let mut settings = Settings::default();
    settings.data().image_size(8);
    settings.training().batch_size(2).n_iters(1);
    settings.classifier().widen(1);
    TrainingRun::new(&settings, place.path(), &cpu()).classifier().train().unwrap();
    assert!(place.path().join("samples.png").exists());
}
