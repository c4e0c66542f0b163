//! The public API, as a program that depends on the crate uses it.

mod networks;
mod settings;
mod training;
