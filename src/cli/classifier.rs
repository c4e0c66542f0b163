//! `train-classifier`.

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use super::Report;
use super::session::Session;
use super::train::{self, TrainingFlags};
use crate::io::checkpoint::Role;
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
        let job = self.flags.job(session, "classifier-", |data| {
            ensure!(data.classes() >= 2, "the data have no labels of two or more classes; give --labels FILE, or a folder with a subfolder for each class");
            ensure!(data.classes() <= 1 << 16, "the labels go up to {}; number the classes from 0", data.classes() - 1);
            Ok(Role::Classifier { classes: data.classes() })
        })?;
        let held_out = job.data.held_out().filter(|data| data.labels().is_some());
        let (images, data) = held_out.map_or(("training", job.data.clone()), |data| ("held-out", data));
        let (folder, device) = (job.folder.clone(), job.device.clone());
        let mut report = train::run(job)?;
        if !session.world.is_root() || report::interrupted() {
            return Ok(report);
        }
        let (classifier, mut rows) = (Classifier::open(folder, &device)?, Vec::new());
        report.text += &format!("\nnoise  accuracy on {images} images");
        for level in LEVELS {
            let accuracy = accuracy(
                &classifier,
                &data,
                level,
                report.json["micro_batch"].as_u64().map_or(1, |batch| batch as usize),
            )?;
            report.text += &format!("\n{level:5.2}  {:5.1}%", 100.0 * accuracy);
            rows.push(json!({"noise": level, "accuracy": accuracy}));
        }
        (report.json["accuracy"], report.json["accuracy_on"]) = (rows.into(), images.into());
        Ok(report)
    }
}
