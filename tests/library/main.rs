//! The public API, as a program that depends on the crate uses it.

mod networks;
mod objectives;
mod settings;
#[path = "../common/skip.rs"]
mod skip;
mod training;
