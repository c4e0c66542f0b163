//! A sampler's work on any number of images or on a whole data set, with the results in memory or in a file.

mod inverse;
mod job;
mod latents;
mod likelihood;
mod own_units;

pub use job::{DrawJob, Drawn};
pub use likelihood::{LikelihoodOptions, Likelihoods, mean_and_error};
