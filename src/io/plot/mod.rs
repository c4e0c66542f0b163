//! Plots: a run's loss, signals as curves, and the rows of a table as points.

mod curves;
mod figure;
mod loss;
mod scatter;
mod surface;

pub use curves::{MOST_CURVES, curves};
pub use loss::loss_curve;
pub use scatter::{MOST_POINTS, scatter, scatter_of_channels};
