//! Training: the losses, one optimiser step, and the run that repeats it.

mod batches;
mod class_preview;
mod condition;
mod data;
mod folder;
mod general;
mod held_out;
mod kinds;
mod muon;
mod noise;
mod objective;
mod optimizer;
mod preview;
mod rows;
mod run;
mod saved;
mod squares;
mod state;
mod steps;
#[cfg(test)]
mod tests;
mod trainer;
mod watch;

pub use batches::dequantize;
pub use condition::count_classes;
pub use data::{check_learnable, fit_for, open_dataset, settle};
pub use folder::{Metrics, RunFolder};
pub use general::GeneralModel;
#[cfg(test)]
pub use held_out::Losses;
pub use held_out::{UNSEEN_STEP, held_out_loss};
pub use kinds::suit_kind;
pub use objective::{
    Batch, BoundObjective, Denoiser, Denoising, Example, Goal, LossScale, Objective, Sliced, Value,
};
#[cfg(test)]
pub use optimizer::Optimizer;
pub use rows::uniforms;
pub use run::{Job, Start};
pub use saved::{InitRecord, Saved, check_resumable};
#[cfg(test)]
pub use state::State;
pub use steps::Ending;
#[cfg(test)]
pub use trainer::Split;
pub use trainer::Trainer;
pub use watch::Callback;
