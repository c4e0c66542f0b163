//! What every backend must do besides conforming.

pub mod passes;
