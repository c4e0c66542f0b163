use std::ops::ControlFlow;

use score_engine::{
    Classifier, Dataset, Device, DeviceOptions, DeviceSelector, Ending, Evaluation, ExportOptions, Images,
    Model, Settings, TrainingRun, classify, evaluate, export, import, resume,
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

#[test]
fn data_from_memory_are_trained_on_evaluated_and_classified() {
    let place = tempfile::tempdir().unwrap();
    let [run, guide] = ["run", "guide"].map(|name| place.path().join(name));
    let device = cpu();
    let images = |first: usize| {
        let values = (first..first + 4 * 64).map(|index| (index * 7 % 256) as f32 / 255.0).collect();
        Dataset::from_images(Images::new([4, 8, 8, 1], values).unwrap()).unwrap()
    };
    let data = images(0).with_labels(vec![0, 1, 0, 1]).unwrap();
    TrainingRun::new(&tiny(), &run, &device).data(data.clone()).train().unwrap();
    assert!(TrainingRun::new(&tiny(), &run, &device).data(images(1)).resume(true).train().is_err());
    let mut settings = Settings::default();
    settings.training().batch_size(2).n_iters(1);
    settings.classifier().widen(1);
    TrainingRun::new(&settings, &guide, &device).data(data.clone()).classifier().train().unwrap();

    // A network that has hardly trained still has EDM's loss of about 1.
    let loss = evaluate(&Model::open(&run, &device).unwrap(), &data).unwrap();
    assert!(loss.count == 4 && (0.5..2.0).contains(&loss.mean), "{loss:?}");
    let fid = |samples: Dataset| {
        let evaluation = Evaluation::new(&device).features(&guide).unwrap().samples(samples);
        evaluation.run(data.clone()).unwrap().comparison.unwrap().fid
    };
    assert!(fid(images(0)) < 1e-3 * fid(images(5)));
    let found = classify(&Classifier::open(&guide, &device).unwrap(), &data).unwrap();
    let right = found.classes.iter().zip([0, 1, 0, 1]).filter(|&(&class, label)| class == label).count();
    assert_eq!(found.accuracy, Some(right as f64 / 4.0));
}
