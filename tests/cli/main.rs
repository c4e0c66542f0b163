//! The `engine` command, as its users run it.

mod commands;
mod conditioned;
mod convert;
#[cfg(all(target_os = "linux", feature = "cuda"))]
mod cuda;
mod data;
mod drawing;
mod eval;
mod families;
#[cfg(all(target_os = "linux", feature = "wgpu"))]
mod faulty_gpu;
mod filled;
mod foreign;
mod keeping;
mod manual;
mod messages;
#[cfg(feature = "mpi")]
mod ranks;
mod runs;
#[path = "../common/skip.rs"]
mod skip;
mod support;
#[cfg(feature = "wgpu")]
mod tables;
mod wgpu;
