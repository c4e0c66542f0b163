//! What a network is trained to do.
//!
//! An objective is one function that describes a batch's loss. Its calls make a `Program`, which is recorded as a
//! plan once, and an upload with all the numbers of this batch. So the step itself has no constants.

mod batch;
mod bound;
mod classification;
mod denoising;
mod program;
mod sliced;
mod spec;
#[cfg(test)]
mod tests;
mod variance;

use anyhow::Result;

pub use batch::{Batch, Denoiser};
pub use bound::{BoundObjective, Example, Goal, LossScale};
pub use denoising::Denoising;
pub use program::{Stores, Value};
pub use sliced::{Sliced, diffused, time_label};

/// A loss for a network that denoises. [`TrainingRun::objective`](crate::TrainingRun::objective) trains with one,
/// and `examples/custom_objective.rs` defines one.
pub trait Objective: Send + Sync {
    /// Checkpoints store it, and a run resumes only with an objective of the same name.
    fn name(&self) -> &str;

    /// Describes the loss of `batch`.
    ///
    /// This is called for every batch, ahead of the device and on a thread of its own. It must make the same calls
    /// each time, with any numbers. Take all that is random from the batch, so that a resumed run repeats.
    fn loss(&self, batch: &mut Batch) -> Result<()>;
}
