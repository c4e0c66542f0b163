//! What every backend must do besides conforming.

pub mod coverage;
pub mod passes;
