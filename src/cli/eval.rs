//! `eval`.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use clap::Args;
use serde_json::Value;

use super::flags::{DataFlags, ModelFlags, SamplerFlags};
use super::outcome::Report;
use super::session::Session;
use super::values::positive;
use crate::config::{self, ConditionKind, Config};
use crate::eval::Set;
use crate::io::data::{DataSource, Dataset};
use crate::jobs::{Evaluation, Figures, ImageSet};
use crate::models::{Inception, Model};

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

impl Eval {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        let has_model =
            self.model.checkpoint.is_some() || self.samples.is_none() && self.save_stats.is_none();
        let (model, sampler) =
            has_model.then(|| self.sampler.open(&self.model, session, &device)).transpose()?.unzip();
        let mut evaluation = Evaluation::new(&device)
            .workers(session)
            .count(self.count)
            .data_count(self.data_count)
            .batch(self.model.batch)
            .prefer_test_split(self.data.split.is_none())
            .work(&self.work);
        if let Some((model, sampler)) = model.as_ref().zip(sampler) {
            evaluation = evaluation.model(model).sampler(sampler);
        }
        if let Some(path) = &self.features {
            evaluation = evaluation.features(path)?;
        }
        if let Some(path) = &self.save_stats {
            evaluation = evaluation.save_statistics(path);
        }
        // Both sets are put on one scale: the model's, or else the classifier's.
        let reader = model.as_ref().map(Model::config).or(evaluation.classifier_config()).cloned();
        let data = match &self.data.data {
            Some(path) if Set::is_at(path) => ImageSet::Statistics(path.clone()),
            _ => self.with_condition(open(&self.data.settings()?, reader.as_ref())?, model.as_ref())?.into(),
        };
        if let Some(path) = &self.samples {
            let samples = self.open_samples(path, evaluation.classifier_config().and(reader.as_ref()))?;
            evaluation = evaluation.samples(samples);
        }
        Ok(self.report(&evaluation.run(data)?))
    }

    /// `data` with the pairs of `--condition`, or with `--class` for the labels that they lack.
    fn with_condition(&self, data: Dataset, model: Option<&Model>) -> Result<Dataset> {
        let Some(config) = model.map(Model::config) else { return Ok(data) };
        let flags = &self.sampler.condition;
        if let Some(path) = flags.path(config) {
            return data.paired_with(path, config);
        }
        match &flags.class {
            Some(class) if config.model.condition == ConditionKind::Class && data.labels().is_none() => {
                let labels = vec![0; data.len()];
                data.with_labels(labels)?.with_class_names([class])
            }
            _ => Ok(data),
        }
    }

    fn open_samples(&self, path: &Path, reader: Option<&Config>) -> Result<ImageSet> {
        if Set::is_at(path) {
            return Ok(ImageSet::Statistics(path.into()));
        }
        let text = path.to_str().with_context(|| {
            format!("the path {} is not Unicode; rename it or link to it", path.display())
        })?;
        let own = config::Data { path: text.into(), ..Default::default() };
        let given = self.data.settings()?;
        // `--layout` and `--range` settle these too, where they leave a doubt.
        let settled = config::Data { layout: given.layout, value_range: given.value_range, ..own.clone() };
        Ok(ImageSet::Images(match open(&own, reader) {
            Ok(images) if images.is_quantized() || settled == own => images,
            Err(error) if settled == own => return Err(error),
            _ => open(&settled, reader)?,
        }))
    }

    /// A figure that the inputs cannot give is null in JSON, and left out of the text.
    fn report(&self, figures: &Figures) -> Report {
        let mut json: Value = serde_json::from_str(&figures.to_json()).unwrap_or_default();
        let mut lines = Vec::new();
        if let Some(loss) = &figures.loss {
            let spread = loss.stderr.map_or(String::new(), |stderr| format!(" ± {stderr:.5}"));
            let split = if loss.is_of_test_split { " of the test split" } else { "" };
            lines.push(format!(
                "loss {:.5}{spread} over {}{split}",
                loss.mean,
                crate::report::counted(loss.count, "examples")
            ));
        }
        if let Some(path) = &self.save_stats {
            lines.push(format!("wrote the statistics of the data to {}", path.display()));
            json["stats"] = path.display().to_string().into();
        }
        if let Some(comparison) = &figures.comparison {
            lines.push(format!("FID  {:.4}", comparison.fid));
            lines.extend(comparison.inception_score.map(|score| format!("IS   {score:.4}")));
            lines.extend(comparison.kid.map(|kid| format!("KID  {kid:.6}")));
            lines.extend(comparison.caveat.clone());
        }
        Report::new(json, lines.join("\n"))
    }
}

/// As the network of `reader` takes them, or else at their own size, which Inception resizes as pytorch-fid does.
fn open(data: &config::Data, reader: Option<&Config>) -> Result<Dataset> {
    match reader {
        Some(config) => Dataset::for_model(DataSource::named_by(data), config),
        None => Dataset::open_unresized(data, Inception::SIDE),
    }
}
