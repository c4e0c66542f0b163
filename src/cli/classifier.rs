//! `train-classifier` and `classify`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::Report;
use super::flags::DataFlags;
use super::session::Session;
use super::train::{self, TrainingFlags};
use super::values::positive;
use crate::models::Classifier;
use crate::report;
use crate::train::accuracy;

/// Deviations of noise, where black to white is 1.
const LEVELS: [f64; 8] = [0.0, 0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 5.0];

/// Train a classifier of noisy images, to guide sampling with
#[derive(Args)]
#[command(after_help = "Example:\n  engine train-classifier --out runs/guide --steps 2000")]
pub struct TrainClassifier {
    #[command(flatten)]
    flags: TrainingFlags,
}

impl TrainClassifier {
    pub fn run(self, session: &Session) -> Result<Report> {
        let settings = self.flags.settings(session)?;
        let folder = self.flags.folder(&settings, "classifier-");
        let device = session.device()?;
        let started = Instant::now();
        let outcome = self.flags.run(session, &settings, &folder, &device).classifier().train()?;
        let mut report = train::report(&outcome, &folder, started);
        let held_out = outcome.data.held_out().filter(|data| data.labels().is_some());
        let (images, data) = held_out.map_or(("training", outcome.data), |data| ("held-out", data));
        if !session.world.is_root() || report::interrupted() {
            return Ok(report);
        }
        let classifier = Classifier::open(folder, &device)?;
        let mut rows = Vec::new();
        report.text += &format!("\nnoise  accuracy on {images} images");
        for level in LEVELS {
            let accuracy = accuracy(&classifier, &data, level, outcome.micro_batch)?;
            report.text += &format!("\n{level:5.2}  {:5.1}%", 100.0 * accuracy);
            rows.push(json!({"noise": level, "accuracy": accuracy}));
        }
        (report.json["accuracy"], report.json["accuracy_on"]) = (rows.into(), images.into());
        Ok(report)
    }
}

/// Give each image its likeliest class
#[derive(Args)]
#[command(after_help = "Example:\n  engine classify runs/guide --data pictures")]
pub struct Classify {
    /// A checkpoint or run folder of train-classifier
    #[arg(value_name = "CKPT")]
    checkpoint: PathBuf,
    /// Images at a time
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = positive)]
    batch: usize,
    #[command(flatten)]
    data: DataFlags,
}

impl Classify {
    pub fn run(self, session: &Session) -> Result<Report> {
        let classifier = Classifier::open(&self.checkpoint, &session.device()?)?;
        let (data, mut classes) = (self.data.open_for(&classifier.config)?, Vec::new());
        let classify = |indices, _| classifier.classify(&data.read_range(indices)?, 0.0);
        session.in_batches("classify", 0..data.len(), self.batch, classify, |found| {
            classes.extend(found);
            Ok(())
        })?;
        let right = |labels: &[u32]| {
            labels.iter().zip(&classes).filter(|&(&label, &class)| label as usize == class).count()
        };
        let accuracy = data.labels().map(|labels| right(labels) as f64 / data.len() as f64);
        let count = |class: usize| {
            format!("class {class}: {} images\n", classes.iter().filter(|&&found| found == class).count())
        };
        let text: String = (0..classifier.classes)
            .map(count)
            .chain(accuracy.map(|share| format!("accuracy {:.1}%", 100.0 * share)))
            .collect();
        Ok(Report::new(json!({"classes": classes, "accuracy": accuracy}), text))
    }
}
