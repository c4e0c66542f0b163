//! Score-based generative models on a from-scratch tensor runtime.

mod backend;
mod config;
mod io;
mod runtime;
