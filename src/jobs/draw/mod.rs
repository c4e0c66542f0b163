//! A sampler's work on any number of images or on a whole data set, with the results in memory or in a file.

mod drawn;
mod inverse;
mod job;
mod latents;
mod likelihood;
mod moments;
mod own_units;
mod rows;
mod run;

pub use drawn::Drawn;
pub use job::DrawJob;
pub use likelihood::{LikelihoodOptions, Likelihoods, mean_and_error};
