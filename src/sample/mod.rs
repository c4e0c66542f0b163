//! Sampling, likelihoods and controllable generation, with the state on the device.
//!
//! | Files | Hold |
//! |---|---|
//! | `field`, `queue`, `step`, `clip`, `timeline` | What a step computes with, and how it becomes one plan |
//! | `score`, `condition`, `guidance` | Networks as scores. Nothing else here looks inside a model |
//! | `grid`, `timesteps`, `schedule` | The noise levels that are passed, and the paper's coefficients |
//! | `predictor`, `solvers`, `corrector`, `pc`, `ode` | The methods |
//! | `operator`, `measurement`, `replacement`, `posterior`, `points` | Measurements, and the ways to impose them |
//! | `task`, `spec` | From the settings to the parts that serve a call |
//! | `sampler`, `queries`, `draw`, `inverse`, `latents`, `likelihood` | The entry point and what it can do |

mod clip;
mod condition;
mod corrector;
mod draw;
mod field;
mod grid;
mod guidance;
mod inverse;
mod latents;
mod likelihood;
mod measurement;
mod ode;
mod operator;
mod pc;
mod points;
mod posterior;
mod predictor;
mod queries;
mod queue;
mod replacement;
mod sampler;
mod schedule;
mod score;
mod solvers;
mod spec;
mod step;
mod task;
#[cfg(test)]
mod tests;
mod timeline;
mod timesteps;

pub use condition::missing as missing_condition;
pub use corrector::Corrector;
pub use field::Field;
pub use latents::spherical_interpolation;
pub use likelihood::exact_probes;
pub use operator::{LinearOperator, Masked, Separable};
pub use predictor::Predictor;
pub use sampler::Sampler;
#[cfg(test)]
pub use schedule::Schedule;
pub use step::{Score, Step};
pub use task::Task;
