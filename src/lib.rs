//! Score-based generative models on a from-scratch tensor runtime.

mod backend;
mod config;
mod convert;
mod io;
mod models;
mod nn;
mod ranks;
mod report;
mod runtime;
mod sde;

pub use backend::{DeviceOptions, DeviceSelector};
pub use config::{Config, Settings};
pub use io::Images;
pub use models::{Classifier, Model};
pub use runtime::{Device, DeviceInfo, DeviceKind, Precision};
