use std::ops::ControlFlow;

use score_engine::{
    Device, DeviceOptions, DeviceSelector, Ending, ExportOptions, Images, Model, Settings, TrainingRun,
    export, import, resume,
};

fn cpu() -> Device {
    let mut options = DeviceOptions::default();
    options.threads = Some(1);
    Device::open(DeviceSelector::Cpu, &options).unwrap()
}

fn tiny() -> Settings {
    let mut settings = Settings::default();
    settings.data().image_size(8);
    settings.model().nf(8).ch_mult(vec![1]);
    settings.training().batch_size(2).n_iters(6).log_freq(2).snapshot_sampling(false);
    settings
}

#[test]
fn a_run_that_its_callback_stopped_resumes_to_the_same_end() {
    let place = tempfile::tempdir().unwrap();
    let [whole, cut] = ["whole", "cut"].map(|name| place.path().join(name));
    let device = cpu();
    score_engine::train(&tiny(), &whole, &device).unwrap();

    let mut seen = Vec::new();
    let run = TrainingRun::new(&tiny(), &cut, &device).on_metrics(|metrics| {
        seen.push(metrics.step);
        if metrics.step == 4 { ControlFlow::Break(()) } else { ControlFlow::Continue(()) }
    });
    let outcome = run.train().unwrap();
    assert_eq!((outcome.step, outcome.ending), (4, Ending::Stopped));
    assert_eq!(seen, [2, 4]);

    let refusal = score_engine::train(&tiny(), &cut, &device).unwrap_err().to_string();
    assert!(refusal.contains("`resume`") && !refusal.contains("--"), "{refusal}");
    assert_eq!(resume(&Settings::default(), &cut, &device).unwrap().ending, Ending::Finished);
    let [whole, cut] = [whole, cut].map(|folder| std::fs::read(folder.join("latest.safetensors")).unwrap());
    assert!(whole == cut);
}

#[test]
fn an_exported_model_is_imported_with_its_score() {
    let place = tempfile::tempdir().unwrap();
    let [run, pth, back] = ["run", "model.pth", "back.safetensors"].map(|name| place.path().join(name));
    let device = cpu();
    score_engine::train(&tiny(), &run, &device).unwrap();
    export(&run, &pth, &ExportOptions::default()).unwrap();
    let summary = import(&pth, &Settings::default(), &back).unwrap();
    assert!(summary.step == 6 && summary.has_adam);
    assert!(import(&pth, &Settings::default(), &pth).is_err());

    let x = Images::new([1, 8, 8, 1], (0..64).map(|index| index as f32 / 64.0).collect()).unwrap();
    let score = |model: Model| model.score(&x, 0.3).unwrap();
    let expected = score(Model::open(&run, &device).unwrap());
    assert_eq!(score(Model::open(&back, &device).unwrap()), expected);
    assert_eq!(score(Model::import(&pth, &Settings::default(), &device).unwrap()), expected);
}
