//! The held-out loss of a model, and how close samples are to data.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;

use super::classes::all_model_labels;
use super::conditions::Conditions;
use super::draw::mean_and_error;
use super::drawing::Drawing;
use super::measuring::{Drawn, Measurer, Source};
use super::workers::Workers;
use crate::advice::{self, wrong_call};
use crate::config::{ConditionKind, Config};
use crate::eval::{Extractor, Set};
use crate::io::check_writable;
use crate::io::data::{Dataset, Fit};
use crate::io::guard::check_output;
use crate::models::{Inception, Model};
use crate::report;
use crate::runtime::Device;
use crate::sample::Sampler;
use crate::train::held_out_loss;

/// Published figures are measured on this many samples.
const USUAL_SAMPLES: usize = 50_000;
/// The loss is compiled again for each call, so a call takes several batches.
const BATCHES_PER_CALL: usize = 8;

/// One side of a comparison.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum ImageSet {
    /// Images, of which the features are taken.
    Images(Dataset),
    /// The path of an `.npz` with pytorch-fid's `mu` and `sigma`, or with score_sde's `pool_3`.
    Statistics(PathBuf),
}

impl From<Dataset> for ImageSet {
    fn from(data: Dataset) -> Self {
        Self::Images(data)
    }
}

/// A model's loss on data, without dropout.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct HeldOutLoss {
    /// The mean over the examples.
    pub mean: f64,
    /// Its standard error, if there are two examples or more.
    pub stderr: Option<f64>,
    /// The number of examples.
    pub count: usize,
    /// Whether they are the test split of the data.
    pub is_of_test_split: bool,
}

/// How close samples are to data. A figure that the inputs cannot give is `None`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Comparison {
    /// The Fréchet distance between the two sets' features.
    pub fid: f64,
    /// The Inception score of the samples.
    pub inception_score: Option<f64>,
    /// The kernel distance.
    pub kid: Option<f64>,
    /// The number of samples.
    pub count: Option<usize>,
    /// The number of the data's images.
    pub data_count: Option<usize>,
    /// Whether the features are Inception's, as those of published figures are.
    pub is_comparable: bool,
    /// Why the figures may mislead, if so.
    pub caveat: Option<String>,
}

/// What an [`Evaluation`] found.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Figures {
    /// It is present with a model and images as data.
    pub loss: Option<HeldOutLoss>,
    /// It is present with samples, or with a model and a feature network.
    pub comparison: Option<Comparison>,
}

impl Figures {
    /// What `engine eval --json` prints of them. A figure that the inputs cannot give is null.
    pub fn to_json(&self) -> String {
        let mut json = match &self.loss {
            Some(loss) => json!({"loss": loss.mean, "loss_stderr": loss.stderr, "loss_count": loss.count}),
            None => json!({"loss": null}),
        };
        if let Some(comparison) = &self.comparison {
            json["fid"] = comparison.fid.into();
            json["is"] = comparison.inception_score.into();
            json["kid"] = comparison.kid.into();
            json["count"] = comparison.count.into();
            json["data_count"] = comparison.data_count.into();
            json["comparable"] = comparison.is_comparable.into();
            json["note"] = comparison.caveat.clone().into();
        }
        json.to_string()
    }
}

/// The held-out loss of `model` on `data`, or on their test split if they have one.
///
/// [`Evaluation`] does this and more.
pub fn evaluate(model: &Model, data: &Dataset) -> Result<HeldOutLoss> {
    let figures = Evaluation::new(&model.device).model(model).run(data.clone())?;
    figures.loss.context("there is no loss")
}

/// An evaluation that is about to start.
///
/// ```no_run
/// # use score_engine::{Dataset, Device, DeviceOptions, DeviceSelector, Evaluation, Model};
/// # let device = Device::open(DeviceSelector::Auto, &DeviceOptions::default())?;
/// let model = Model::open("runs/mine", &device)?;
/// let data = Dataset::for_model("pictures", model.config())?;
/// let figures = Evaluation::new(&device).model(&model).features("runs/guide")?.count(1000).run(data)?;
/// println!("{:?}", figures.comparison);
/// # anyhow::Ok(())
/// ```
pub struct Evaluation<'a> {
    device: &'a Device,
    workers: Option<&'a Workers>,
    model: Option<&'a Model>,
    sampler: Option<Sampler>,
    samples: Option<ImageSet>,
    extractor: Option<Extractor>,
    count: Option<usize>,
    data_count: Option<usize>,
    batch: Option<usize>,
    prefers_test_split: bool,
    statistics_out: Option<PathBuf>,
    work: PathBuf,
}

impl<'a> Evaluation<'a> {
    /// An evaluation on `device`, of nothing yet.
    pub fn new(device: &'a Device) -> Self {
        Self {
            device,
            workers: None,
            model: None,
            sampler: None,
            samples: None,
            extractor: None,
            count: None,
            data_count: None,
            batch: None,
            prefers_test_split: true,
            statistics_out: None,
            work: ".".into(),
        }
    }

    /// Takes this model's loss and, with [`features`](Self::features) and no [`samples`](Self::samples), draws
    /// from it. A conditional model is asked for the data's own conditions.
    pub fn model(self, model: &'a Model) -> Self {
        Self { model: Some(model), ..self }
    }

    /// Draws from the model with this sampler, in place of the model's own.
    pub fn sampler(self, sampler: Sampler) -> Self {
        Self { sampler: Some(sampler), ..self }
    }

    /// Compares these with the data, in place of drawing.
    pub fn samples(self, samples: impl Into<ImageSet>) -> Self {
        Self { samples: Some(samples.into()), ..self }
    }

    /// Opens the network whose features are compared: pytorch-fid's Inception-v3, or one of our classifiers.
    pub fn features(self, path: impl AsRef<Path>) -> Result<Self> {
        Ok(Self { extractor: Some(Extractor::open(path.as_ref(), self.device)?), ..self })
    }

    /// Sets the number of samples, and the most examples for the loss. Otherwise `eval.num_samples` are drawn, or all taken.
    pub fn count(self, count: impl Into<Option<usize>>) -> Self {
        Self { count: count.into(), ..self }
    }

    /// Compares with only so many of the data's images, spread evenly over them.
    pub fn data_count(self, count: impl Into<Option<usize>>) -> Self {
        Self { data_count: count.into(), ..self }
    }

    /// Takes so many images at a time, or fewer if they do not fit in memory.
    pub fn batch(self, batch: impl Into<Option<usize>>) -> Self {
        Self { batch: batch.into(), ..self }
    }

    /// Whether the loss is taken on the data's test split if they have one, as it is by default.
    pub fn prefer_test_split(self, prefers_test_split: bool) -> Self {
        Self { prefers_test_split, ..self }
    }

    /// Also writes the data's statistics, as an `.npz` that [`ImageSet::Statistics`] and pytorch-fid read.
    pub fn save_statistics(self, path: impl AsRef<Path>) -> Self {
        Self { statistics_out: Some(path.as_ref().to_owned()), ..self }
    }

    /// Keeps unfinished work in `folder`, and not in the current one, for the same call to go on with.
    pub fn work(self, folder: impl AsRef<Path>) -> Self {
        Self { work: folder.as_ref().to_owned(), ..self }
    }

    /// Stays within the memory of `workers`.
    pub fn workers(self, workers: &'a Workers) -> Self {
        Self { workers: Some(workers), ..self }
    }

    /// The settings of the feature network, if it is one of our classifiers.
    pub(crate) fn classifier_config(&self) -> Option<&Config> {
        Some(&self.extractor.as_ref()?.classifier()?.config)
    }

    /// Measures against `data`.
    pub fn run(mut self, data: impl Into<ImageSet>) -> Result<Figures> {
        let counts = [self.count, self.data_count, self.batch];
        ensure!(!counts.contains(&Some(0)), wrong_call("a count or a batch must be at least 1"));
        let alone = Workers::default();
        let workers = self.workers.unwrap_or(&alone);
        let data = match (data.into(), self.model) {
            (ImageSet::Images(data), Some(model)) => {
                data.fitted(Fit::exactly(model.config().image_shape()))?.into()
            }
            (data, _) => data,
        };
        let images = if let ImageSet::Images(images) = &data { Some(images) } else { None };
        let count =
            self.count.or(self.model.map(|model| model.config().eval.num_samples)).unwrap_or(USUAL_SAMPLES);
        let drawing = self.model.map(|model| {
            let sampler = self.sampler.take().unwrap_or_else(|| Sampler::new(model));
            Drawing::new(workers, sampler, count, self.batch)
        });
        let drawing = drawing.transpose()?;
        let batch = drawing.as_ref().map_or(1, |drawing| drawing.batch);
        let reference = self.source(&data, self.data_count)?;
        let samples = match (&self.samples, drawing.zip(self.model)) {
            (Some(samples), _) => Some(self.source(samples, self.count)?),
            (None, Some((drawing, model))) if self.extractor.is_some() => {
                Some(drawn(drawing, model, images, count)?)
            }
            (None, _) => None,
        };
        let may_be_inception = self.classifier_config().is_none();
        let mut measurer = Measurer::new(workers, self.device, self.extractor.take(), self.batch, &self.work);
        let compares = samples.is_some() || self.statistics_out.is_some();
        if compares {
            measurer.check(&std::iter::once(&reference).chain(&samples).collect::<Vec<_>>())?;
        } else {
            ensure!(self.model.is_some(), wrong_call("there is neither a model nor samples to evaluate"));
            let way = advice::ways(&["add <features> for FID"]);
            ensure!(
                images.is_some(),
                wrong_call(format!("the data are statistics, which give no loss{way}"))
            );
        }
        if let Some(path) = self.statistics_out.as_ref().filter(|_| workers.world.is_root()) {
            check_output(path, &[])?;
            check_writable(path)?;
        }

        let mut figures = Figures::default();
        if let Some((model, images)) = self.model.zip(images) {
            figures.loss = Some(self.loss(workers, model, images, batch)?);
        }
        if compares {
            let reference = measurer.measure(reference)?;
            if let Some((path, reference)) = self.statistics_out.as_ref().zip(reference.as_ref()) {
                reference.statistics.write(path)?;
            }
            let samples = samples.map(|samples| measurer.measure(samples)).transpose()?.flatten();
            figures.comparison =
                reference.zip(samples).map(|(data, samples)| compare(&data, &samples, may_be_inception));
            measurer.discard_work();
        }
        Ok(figures)
    }

    fn source(&self, set: &ImageSet, most: Option<usize>) -> Result<Source<'static>> {
        Ok(match (set, self.classifier_config()) {
            (ImageSet::Statistics(path), _) => Source::Measured(Set::read(path, most)?),
            (ImageSet::Images(data), Some(config)) => {
                Source::stored(data.fitted(Fit::exactly(config.image_shape()))?, most)
            }
            (ImageSet::Images(data), None) => Source::stored(data.clone(), most),
        })
    }

    fn loss(&self, workers: &Workers, model: &Model, data: &Dataset, batch: usize) -> Result<HeldOutLoss> {
        let test = self.prefers_test_split.then(|| data.held_out()).flatten();
        let data = conditioned(test.as_ref().unwrap_or(data), model.config())?;
        let count = data.len().min(self.count.unwrap_or(usize::MAX));
        let per_call = (batch * BATCHES_PER_CALL).min(count.div_ceil(workers.world.size));
        let mut losses = Vec::new();
        let measure = |indices, _| held_out_loss(model, &data, indices, batch);
        workers.in_batches("loss", 0..count, per_call, measure, |part| {
            losses.extend(part);
            Ok(())
        })?;
        let (mean, stderr) = mean_and_error(&losses);
        ensure!(
            mean.is_finite(),
            "the loss is not finite{}",
            advice::ways(&["check the data's range", "use <precision=f32>"])
        );
        Ok(HeldOutLoss { mean, stderr, count, is_of_test_split: test.is_some() })
    }
}

/// The samples of `model`. They are asked for the same mix of conditions as `data` have.
fn drawn<'w>(
    mut drawing: Drawing<'w>,
    model: &Model,
    data: Option<&Dataset>,
    count: usize,
) -> Result<Source<'w>> {
    if let Some(data) = data.filter(|_| !drawing.sampler.has_condition()) {
        let order = (0..count).map(|index| index * data.len() / count).collect();
        drawing.conditions =
            Conditions::of_examples(data, model.config())?.map(|conditions| conditions.in_order(order));
    }
    Ok(Source::Drawn(Box::new(Drawn { stamp: drawing.stamp(model)?, drawing, count })))
}

/// `data` with the condition that the model of `config` takes.
fn conditioned(data: &Dataset, config: &Config) -> Result<Dataset> {
    let missing = |what: &str, way: &str| {
        wrong_call(format!("the model takes {what}, and the data come with none{}", advice::ways(&[way])))
    };
    match config.model.condition {
        ConditionKind::None => Ok(data.clone()),
        ConditionKind::Class if data.labels().is_none() => {
            Err(missing("a class", "give <data.labels!=FILE>"))
        }
        ConditionKind::Class => data.clone().with_labels(all_model_labels(data, config)?),
        kind if data.condition().is_none() => {
            Err(missing(&format!("a {kind} condition"), "give <condition=PATH>"))
        }
        _ => Ok(data.clone()),
    }
}

fn compare(reference: &Set, samples: &Set, may_be_inception: bool) -> Comparison {
    report::note("comparing the two sets");
    let is_comparable = may_be_inception && samples.statistics.width() == Inception::FEATURES;
    let caveat = match samples.count() {
        _ if !is_comparable => {
            Some("these features are not Inception's, so the figures are not comparable with published FID, IS or KID".into())
        }
        Some(count @ ..USUAL_SAMPLES) => {
            Some(format!("FID is higher on fewer samples: these are {count}, and most published figures use {USUAL_SAMPLES}"))
        }
        _ => None,
    };
    Comparison {
        fid: samples.statistics.distance(&reference.statistics),
        inception_score: samples.inception_score(),
        kid: samples.kernel_distance(reference),
        count: samples.count(),
        data_count: reference.count(),
        is_comparable,
        caveat,
    }
}
