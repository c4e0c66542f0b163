//! The forward processes: linear SDEs, whose marginals are normal, and general SDEs that a user defines.

mod discrete;
mod flow;
mod general;
mod level;
mod linear;
mod process;
mod published;
mod table;

pub use discrete::Scales;
pub(crate) use general::or_nans;
pub use general::{
    GeneralSde, forward_path, probability_flow_drift, reverse_drift, reverse_path,
    try_probability_flow_drift, try_reverse_drift,
};
pub use level::Level;
pub use linear::Sde;
pub use process::{LinearSde, Process};
