//! All that the commands do, as functions on typed settings. Nothing here knows of flags or terminals.

mod conditions;
mod convert;
mod draw;
mod drawing;
mod train;
mod workers;

pub use conditions::Conditions;
pub use convert::{ExportFormat, ExportOptions, ImportSummary, export, import, open_checkpoint, open_model};
pub use draw::{DrawJob, Drawn, LikelihoodOptions, Likelihoods, mean_and_error};
pub use drawing::Drawing;
pub use train::{TrainingOutcome, TrainingRun, resume, train};
pub use workers::Workers;
