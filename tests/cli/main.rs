//! The `engine` command, as its users run it.

mod commands;
#[cfg(feature = "mpi")]
mod ranks;
mod runs;
mod support;
