//! Score-based generative models on a from-scratch tensor runtime.

mod backend;
mod config;
mod io;
mod nn;
mod ranks;
mod report;
mod runtime;
mod sde;

pub use config::{Config, Settings};
