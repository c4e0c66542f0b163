//! All that the commands do, as functions on typed settings. Nothing here knows of flags or terminals.

mod classes;
mod classify;
mod conditions;
mod convert;
mod draw;
mod drawing;
mod evaluate;
mod measuring;
mod train;
mod workers;

pub use classify::{Classification, accuracy_under_noise, classify, classify_with};
pub use convert::{ExportFormat, ExportOptions, ImportSummary, export, import, open_checkpoint, open_model};
pub use draw::{DrawJob, Drawn, LikelihoodOptions, Likelihoods, mean_and_error};
pub use evaluate::{Comparison, Evaluation, Figures, HeldOutLoss, ImageSet, evaluate};
pub use train::{TrainingOutcome, TrainingRun, resume, train};
pub use workers::Workers;
