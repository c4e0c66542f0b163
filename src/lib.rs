//! Score-based generative models on a from-scratch tensor runtime.

mod config;
mod io;
