//! Sampling, likelihoods and controllable generation, with the state on the device.

mod corrector;
mod guidance;
mod likelihood;
#[cfg(test)]
mod mixture;
mod observation;
mod ode;
mod operator;
mod pc;
mod predictor;
mod sampler;
mod score;
mod solvers;
mod step;
#[cfg(test)]
mod tests;

pub use corrector::Corrector;
pub use likelihood::spherical_interpolation;
pub use operator::{LinearOperator, Separable, degrade};
pub use predictor::Schedule;
pub use sampler::Sampler;
pub use score::Score;
pub use step::{Field, Step};
