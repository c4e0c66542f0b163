//! The forward processes: VE, VP and sub-VP in closed form, and general SDEs that a user defines.

mod discrete;
mod general;
mod linear;

pub use discrete::Scales;
pub use general::{GeneralSde, forward_path, probability_flow_drift, reverse_drift, reverse_path};
pub use linear::Sde;
