//! A PTX interpreter that stands in for the CUDA driver library.
//!
//! `ptx` parses text, `isa` turns each statement into a closure over `machine`, `exec` schedules
//! warps and blocks, and `driver` exports the C interface.

mod config;
mod counters;
pub mod driver;
mod error;
mod exec;
mod isa;
mod kernel;
mod machine;
mod ptx;
