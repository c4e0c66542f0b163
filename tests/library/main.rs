//! The public API, as a program that depends on the crate uses it.

mod settings;
mod training;
