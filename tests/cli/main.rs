//! The `engine` command, as its users run it.

mod commands;
mod conditioned;
mod convert;
#[cfg(target_os = "linux")]
mod cuda;
mod data;
mod drawing;
mod eval;
mod families;
#[cfg(target_os = "linux")]
mod faulty_gpu;
mod filled;
mod foreign;
mod keeping;
#[cfg(feature = "mpi")]
mod ranks;
mod runs;
mod support;
mod wgpu;
