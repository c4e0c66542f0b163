//! `eval`.

mod measuring;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;
use serde_json::{Map, Value, json};

use self::measuring::{Measurer, Source};
use super::flags::{DataFlags, ModelFlags, SamplerFlags};
use super::session::Session;
use super::values::positive;
use super::{Report, wrong_call};
use crate::config::{self, Config};
use crate::eval::{Extractor, Set, Statistics};
use crate::io::data::Dataset;
use crate::jobs::Drawing;
use crate::models::{Inception, Model};
use crate::report;
use crate::train::held_out_loss;

/// What published figures are measured on.
const USUAL_SAMPLES: usize = 50_000;
/// The loss is compiled again for each call, so a call takes several batches.
const BATCHES_PER_CALL: usize = 8;

/// Measure the held-out loss, and with --features also FID, IS and KID
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine eval runs/quick-1\n  engine eval runs/cifar10 --data cifar-10-batches-py --features pt_inception-2015-12-05-6726825d.pth\n  engine eval --data real --samples drawn.npz --features runs/classifier"
)]
pub struct Eval {
    #[command(flatten)]
    model: ModelFlags,
    /// Images or a statistics .npz to measure, in place of drawing from CKPT
    #[arg(long, value_name = "PATH")]
    samples: Option<PathBuf>,
    /// The Inception-v3 weights that pytorch-fid uses, or a checkpoint of train-classifier
    #[arg(long, value_name = "FILE")]
    features: Option<PathBuf>,
    /// How many samples, and at most how many images for the loss [default: draw 50000, or take all]
    #[arg(long, value_name = "N", value_parser = positive)]
    count: Option<usize>,
    /// Compare with only N images of --data, spread evenly over it
    #[arg(long, value_name = "N", value_parser = positive, requires = "features")]
    data_count: Option<usize>,
    /// Write the statistics of --data as an .npz, which --data and pytorch-fid read
    #[arg(long, value_name = "FILE", requires = "features")]
    save_stats: Option<PathBuf>,
    /// Where unfinished work is kept, for the same command to go on with
    #[arg(long, value_name = "DIR", default_value = ".")]
    work: PathBuf,
    #[command(flatten)]
    data: DataFlags,
    #[command(flatten)]
    sampler: SamplerFlags,
}

/// The figures so far.
#[derive(Default)]
struct Figures {
    json: Map<String, Value>,
    lines: Vec<String>,
}

impl Figures {
    /// A figure that the inputs cannot give is null in JSON, and left out of the text.
    fn add(&mut self, key: &str, label: &str, value: Option<f64>, digits: usize) {
        self.json.insert(key.into(), json!(value));
        self.lines.extend(value.map(|value| format!("{label:5}{value:.digits$}")));
    }
}

impl Eval {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let has_model =
            self.model.checkpoint.is_some() || self.samples.is_none() && self.save_stats.is_none();
        let (model, sampler) =
            has_model.then(|| self.sampler.open(&self.model, session, &device)).transpose()?.unzip();
        let extractor = self.features.as_deref().map(|path| Extractor::open(path, &device)).transpose()?;
        let classifier =
            extractor.as_ref().and_then(Extractor::classifier).map(|classifier| classifier.config.clone());
        let count = self.count.unwrap_or(USUAL_SAMPLES);
        let drawing =
            sampler.map(|sampler| Drawing::new(session, sampler, count, self.model.batch)).transpose()?;
        let batch = drawing.as_ref().map_or(1, |drawing| drawing.batch);

        let statistics = self.data.data.as_deref().map(Statistics::read).transpose()?.flatten();
        let data = model
            .as_ref()
            .filter(|_| statistics.is_none())
            .map(|model| self.data.open_for(model.config()))
            .transpose()?;
        let reference = match (statistics, classifier.as_deref(), &data) {
            (Some(statistics), ..) => Source::Statistics(statistics),
            (None, Some(config), _) => Source::images(self.data.open_for(config)?, self.data_count),
            (None, None, Some(data)) => Source::images(data.clone(), self.data_count),
            (None, None, None) => {
                Source::images(open_as_stored(&self.data.settings()?, None)?, self.data_count)
            }
        };
        let samples = match (&self.samples, drawing.zip(model.as_ref())) {
            (Some(path), _) => Some(self.open_samples(path, classifier.as_deref())?),
            (None, Some((drawing, model))) if extractor.is_some() => {
                Some(Source::Drawn { stamp: drawing.stamp(model)?, drawing: Box::new(drawing), count })
            }
            (None, _) => None,
        };
        let mut measurer = Measurer::new(session, &device, extractor, self.model.batch, &self.work);
        let compares = samples.is_some() || self.save_stats.is_some();
        if compares {
            measurer
                .check(&[Some(&reference), samples.as_ref()].into_iter().flatten().collect::<Vec<_>>())?;
        } else {
            ensure!(
                data.is_some(),
                wrong_call("--data holds statistics, which give no loss; add --features for FID")
            );
        }

        let mut figures = Figures::default();
        figures.json.insert("loss".into(), Value::Null);
        if let (Some(model), Some(data)) = (&model, data) {
            self.loss(session, model, data, batch, &mut figures)?;
        }
        if compares {
            let reference = measurer.measure(reference)?;
            if let (Some(path), Some(reference)) = (&self.save_stats, &reference) {
                reference.statistics.write(path)?;
                figures.json.insert("stats".into(), json!(path.display().to_string()));
                figures.lines.push(format!("wrote the statistics of the data to {}", path.display()));
            }
            let samples = samples.map(|samples| measurer.measure(samples)).transpose()?.flatten();
            if let (Some(reference), Some(samples)) = (reference, samples) {
                compare(&reference, &samples, classifier.is_none(), &mut figures);
            }
            measurer.discard_work();
        }
        Ok(Report::new(figures.json.into(), figures.lines.join("\n")))
    }

    fn open_samples<'a>(&self, path: &Path, classifier: Option<&Config>) -> Result<Source<'a>> {
        if let Some(statistics) = Statistics::read(path)? {
            return Ok(Source::Statistics(statistics));
        }
        let text = path.to_str().with_context(|| {
            format!("the path {} is not Unicode; rename it or link to it", path.display())
        })?;
        let (own, given) = (config::Data { path: text.into(), ..Default::default() }, self.data.settings()?);
        // `--layout` and `--range` settle these too, where they leave a doubt.
        let settled = config::Data { layout: given.layout, value_range: given.value_range, ..own.clone() };
        let images = match open_as_stored(&own, classifier) {
            Ok(images) if images.is_quantized() || settled == own => images,
            Err(error) if settled == own => return Err(error),
            _ => open_as_stored(&settled, classifier)?,
        };
        Ok(Source::images(images, self.count))
    }

    /// On the test split of data that have one, unless `--split` says otherwise.
    fn loss(
        &self,
        session: &Session,
        model: &Model,
        data: Dataset,
        batch: usize,
        figures: &mut Figures,
    ) -> Result<()> {
        let test = self.data.split.is_none().then(|| data.held_out()).flatten();
        let (split, data) = (if test.is_some() { " of the test split" } else { "" }, test.unwrap_or(data));
        let (count, mut losses) = (data.len().min(self.count.unwrap_or(usize::MAX)), Vec::new());
        let per_call = (batch * BATCHES_PER_CALL).min(count.div_ceil(session.world.size));
        let measure = |indices, _| held_out_loss(model, &data, indices, batch, model.config().seed);
        session.in_batches("loss", 0..count, per_call, measure, |part| {
            losses.extend(part);
            Ok(())
        })?;
        let (loss, stderr) = crate::jobs::mean_and_error(&losses);
        ensure!(loss.is_finite(), "the loss is not finite; check the data's range, or use --precision f32");
        let spread = stderr.map_or(String::new(), |stderr| format!(" ± {stderr:.5}"));
        figures.lines.push(format!("loss {loss:.5}{spread} over {count} images{split}"));
        figures.json.extend(
            [("loss", json!(loss)), ("loss_stderr", json!(stderr)), ("loss_count", json!(count))]
                .map(|(key, value)| (key.into(), value)),
        );
        Ok(())
    }
}

/// At a classifier's size, or at the images' own, which Inception then resizes as pytorch-fid does.
fn open_as_stored(data: &config::Data, classifier: Option<&Config>) -> Result<Dataset> {
    match classifier {
        Some(config) => Dataset::open_for(data, config, config.image_shape()),
        None => Dataset::open_unresized(data, Inception::SIDE),
    }
}

fn compare(reference: &Set, samples: &Set, may_be_inception: bool, figures: &mut Figures) {
    report::note("comparing the two sets");
    figures.add("fid", "FID", Some(samples.statistics.distance(&reference.statistics)), 4);
    figures.add("is", "IS", samples.inception_score(), 4);
    figures.add("kid", "KID", samples.kernel_distance(reference), 6);
    let is_inception = may_be_inception && samples.statistics.width() == Inception::FEATURES;
    let caveat = match (is_inception, samples.count()) {
        (false, _) => Some("these features are not Inception's, so the figures are not comparable with published FID, IS or KID".into()),
        (true, Some(count @ ..USUAL_SAMPLES)) => Some(format!("FID is higher on fewer samples: these are {count}, and most published figures use {USUAL_SAMPLES}")),
        _ => None,
    };
    let facts = [
        ("count", json!(samples.count())),
        ("data_count", json!(reference.count())),
        ("comparable", json!(is_inception)),
        ("note", json!(caveat)),
    ];
    figures.json.extend(facts.map(|(key, value)| (key.into(), value)));
    figures.lines.extend(caveat);
}
