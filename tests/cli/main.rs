//! The `engine` command, as its users run it.

mod commands;
mod data;
#[cfg(feature = "mpi")]
mod ranks;
mod runs;
mod support;
mod wgpu;
