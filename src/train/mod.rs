//! Training: the losses, one optimiser step, and the run that repeats it.

mod batches;
mod data;
mod folder;
mod general;
mod held_out;
mod objective;
mod optimizer;
mod run;
mod state;
mod trainer;
mod watch;

pub use batches::dequantize;
pub use data::{open_dataset, settle};
pub use folder::{RunFolder, saved_config};
pub use general::GeneralModel;
#[cfg(test)]
pub use held_out::Losses;
pub use held_out::{accuracy, held_out_loss};
pub use objective::{Example, LossScale, Objective};
pub use run::{Job, Start, train};
pub use state::State;
pub use trainer::{Split, Trainer};
