//! `train-classifier` and `classify`.

use std::path::PathBuf;
use std::time::Instant;

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::flags::DataFlags;
use super::outcome::Report;
use super::session::Session;
use super::train::{self, TrainingFlags};
use super::values::positive;
use crate::io::check_writable;
use crate::jobs::{accuracy_under_noise, classify_with};
use crate::models::Classifier;
use crate::report;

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
            let accuracy = accuracy_under_noise(&classifier, &data, level, outcome.micro_batch)?;
            report.text += &format!("\n{level:5.2}  {:5.1}%", 100.0 * accuracy);
            rows.push(json!({"noise": level, "accuracy": accuracy}));
        }
        report.json["accuracy"] = rows.into();
        report.json["accuracy_on"] = images.into();
        Ok(report)
    }
}

/// Give each image its likeliest class
#[derive(Args)]
#[command(after_help = "Example:\n  engine classify runs/guide --data pictures --csv classes.csv")]
pub struct Classify {
    /// A checkpoint or run folder of train-classifier
    #[arg(value_name = "CKPT")]
    checkpoint: PathBuf,
    /// Images at a time
    #[arg(long, value_name = "N", default_value_t = 32, value_parser = positive)]
    batch: usize,
    /// Write each image's name and class to this file
    #[arg(long, value_name = "FILE")]
    csv: Option<PathBuf>,
    #[command(flatten)]
    data: DataFlags,
}

impl Classify {
    pub fn run(self, session: &Session) -> Result<Report> {
        let classifier = Classifier::open(&self.checkpoint, &session.device()?)?;
        let data = self.data.open_for(&classifier.config)?;
        let csv = self.csv.filter(|_| session.world.is_root());
        csv.as_deref().map(check_writable).transpose()?;
        let found = classify_with(session, &classifier, &data, self.batch)?;
        csv.map(|path| found.write_csv(path)).transpose()?;
        let mut text = String::new();
        for (class, name) in found.class_names.iter().enumerate() {
            let count = found.classes.iter().filter(|&&found| found == class).count();
            let name = if *name == class.to_string() {
                String::new()
            } else {
                format!(" ({})", report::printable(name))
            };
            text += &format!("class {class}{name}: {}\n", report::counted(count, "images"));
        }
        text.extend(found.accuracy.map(|share| format!("accuracy {:.1}%", 100.0 * share)));
        let json = json!({"classes": found.classes, "names": found.names, "class_names": found.class_names, "accuracy": found.accuracy});
        Ok(Report::new(json, text))
    }
}
