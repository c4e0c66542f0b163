//! A network of the user's own, through training, checkpoints, samplers, likelihoods and guidance.

use std::path::Path;

use score_engine::nn::{
    Activation, Axes, Blueprint, Conv, Epilogue, Inputs, Network, Pass, Tensor, TimeEmbedding,
};
use score_engine::{
    Classifier, Condition, Device, DeviceOptions, Model, Sampler, Settings, TrainingOutcome, TrainingRun,
};

fn device(name: &str) -> anyhow::Result<Device> {
    let mut options = DeviceOptions::default();
    options.threads = Some(1);
    Device::open(name.parse()?, &options)
}

struct Shallow {
    embedding: TimeEmbedding,
    time: Conv,
    first: Conv,
    last: Conv,
}

impl Network for Shallow {
    fn forward(&self, pass: &mut Pass, inputs: &Inputs) -> Tensor {
        let embedding = self.embedding.forward(pass, inputs);
        let time = self.time.forward(pass, embedding);
        let h = self.first.forward_with(pass, inputs.x, Epilogue::image_bias(time));
        // This needs the noise level as a row for each example, in sampling too.
        let pooled = pass.mean_over_pixels(h);
        let pooled = pass.add(pooled, time, 0.5);
        let h = pass.activate(h, Activation::Silu);
        let bias = pass.channels(pooled, 0..1);
        self.last.forward_with(pass, h, Epilogue::image_bias(bias))
    }
}

/// `last` is the name of the last layer, and `hidden` its inputs. The network is right with "last" and 8.
fn shallow(last: &'static str, hidden: usize) -> Blueprint {
    Blueprint::new("shallow", move |parameters, shapes| {
        Ok(Shallow {
            embedding: TimeEmbedding::new(parameters, "embedding", shapes, 8),
            time: Conv::linear(8, 8).build(parameters, "time"),
            first: Conv::spatial(Axes::Two, 3, shapes.x.c, 8).build(parameters, "first"),
            last: Conv::spatial(Axes::Two, 3, hidden, 1).build(parameters, last),
        })
    })
}

fn settings(steps: u64) -> Settings {
    let mut settings = Settings::default();
    settings.data().image_size(6);
    settings.optim().warmup(0).lr(1e-2);
    settings.training().batch_size(16).n_iters(steps).log_freq(10).snapshot_sampling(false);
    settings
}

fn train(settings: &Settings, folder: &Path, blueprint: &Blueprint) -> anyhow::Result<TrainingOutcome> {
    TrainingRun::new(settings, folder, &device("cpu")?).network(blueprint).resume(true).train()
}

#[test]
fn ones_own_network_trains_resumes_and_serves_every_method() {
    let place = tempfile::tempdir().unwrap();
    let run = place.path().join("run");
    let blueprint = shallow("last", 8);
    let early = train(&settings(10), &run, &blueprint).unwrap().loss.unwrap();
    let late = train(&settings(150), &run, &blueprint).unwrap().loss.unwrap();
    assert!(late < 0.7 * early, "{early} {late}");

    let cpu = device("cpu").unwrap();
    let model = Model::open_with(&run, &blueprint, &cpu).unwrap();
    let mut sampler = Sampler::new(&model);
    let images = sampler.sample(0..3).unwrap();
    assert_eq!(sampler.sample(2..3).unwrap().values(), &images.values()[72..]);
    for method in ["pc", "ode", "heun", "ddim"] {
        let mut sampler = Sampler::new(&model);
        sampler.set("sampling.method", method).unwrap();
        let drawn = sampler.sample(0..3).unwrap();
        assert!(drawn.values().iter().all(|value| (-1.0..2.0).contains(value)), "{method}");
    }
    let bits = sampler.likelihood(0, &images, 1).unwrap();
    assert!(bits.iter().all(|bits| (3.0..9.0).contains(bits)), "{bits:?}");

    let folder = place.path().join("classifier");
    TrainingRun::new(&settings(2), &folder, &cpu).classifier().train().unwrap();
    sampler.guide(&Classifier::open(&folder, &cpu).unwrap(), 3, 50.0).unwrap();
    assert_ne!(sampler.sample(0..3).unwrap(), images);

    match device("wgpu") {
        Ok(gpu) => {
            let theirs = Model::open_with(&run, &blueprint, &gpu).unwrap().score(&images, 0.3).unwrap();
            let ours = model.score(&images, 0.3).unwrap();
            assert!(ours.values().iter().zip(theirs.values()).all(|(a, b)| (a - b).abs() < 1e-4));
        }
        Err(error) => crate::skip::skip(error),
    }
}

#[test]
fn ones_own_network_takes_a_class() {
    let place = tempfile::tempdir().unwrap();
    let blueprint = shallow("last", 8);
    let mut settings = settings(3);
    settings.set("data.condition", "labels").unwrap();
    train(&settings, place.path(), &blueprint).unwrap();
    let mut sampler =
        Sampler::new(&Model::open_with(place.path(), &blueprint, &device("cpu").unwrap()).unwrap());
    let [first, second] = [0, 1].map(|class| {
        sampler.condition(Condition::Classes(vec![class])).unwrap();
        sampler.sample(0..1).unwrap()
    });
    assert_ne!(first, second);
}

#[test]
fn a_mistake_in_a_network_or_a_missing_blueprint_is_named() {
    let place = tempfile::tempdir().unwrap();
    let refusal = |error: Option<anyhow::Error>| format!("{:#}", error.unwrap());
    for (blueprint, said) in
        [(shallow("first", 8), "named `first.weight`"), (shallow("last", 5), "takes 5 channels")]
    {
        let message = refusal(train(&settings(1), &place.path().join("bad"), &blueprint).err());
        assert!(message.contains(said), "{message}");
    }
    let mut colour = settings(1);
    colour.data().num_channels(3);
    let message = refusal(train(&colour, &place.path().join("bad"), &shallow("last", 8)).err());
    assert!(message.contains("2x6x6x3"), "{message}");

    let run = place.path().join("run");
    train(&settings(1), &run, &shallow("last", 8)).unwrap();
    let cpu = device("cpu").unwrap();
    assert!(refusal(Model::open(&run, &cpu).err()).contains("`shallow`"));
    assert!(refusal(Model::open_with(&run, &shallow("other", 8), &cpu).err()).contains("other.weight"));
}
