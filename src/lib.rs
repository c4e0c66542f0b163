//! Score-based generative models on a from-scratch tensor runtime.
//!
//! | To | Start at |
//! |---|---|
//! | Choose a GPU or the CPU | [`Device::open`] |
//! | Train | [`Settings`], then [`train()`] or [`TrainingRun`] |
//! | Measure a model | [`evaluate`], [`Evaluation`], [`classify`] |
//! | Convert models of other software | [`import`], [`export`] |
//! | Draw images, take likelihoods, inpaint or restore | [`Model`], then [`Sampler`], and [`DrawJob`] for many |
//! | Bring your own solver, corrector, score or measurement | [`Predictor`], [`Corrector`], [`Score`], [`LinearOperator`] |
//! | Bring your own network | [`nn::Network`], then [`nn::Blueprint`] |
//! | Bring your own loss | [`Denoising`], or [`Objective`] |
//! | Bring your own SDE | [`Process`] to train with, [`LinearSde`] to sample with; or [`GeneralSde`], then [`GeneralModel`] |

#![warn(missing_docs)]

mod advice;
mod backend;
mod bench;
mod choice;
mod cli;
pub mod config;
mod convert;
mod eval;
mod io;
mod jobs;
mod models;
pub mod nn;
#[cfg(test)]
mod oracle;
mod ranks;
mod report;
mod runtime;
mod sample;
mod schema;
mod sde;
#[cfg(test)]
#[path = "../tests/common/skip.rs"]
mod skip;
mod train;

pub use advice::WrongCall;
pub use backend::{DeviceOptions, DeviceSelector};
pub use config::{Config, Settings};
pub use io::Images;
pub use io::checkpoint::StoredType;
pub use io::data::{DataSource, Dataset, Kind as DataKind};
pub use jobs::{
    Classification, Comparison, DrawJob, Drawn, Evaluation, ExportFormat, ExportOptions, Figures,
    HeldOutLoss, ImageSet, ImportSummary, LikelihoodOptions, Likelihoods, TrainingOutcome, TrainingRun,
    Workers, classify, evaluate, export, import, resume, train,
};
pub use models::{Classifier, Condition, Model};
pub use report::{ProgressDisplay, Reporter, set_reporter};
pub use runtime::{Device, DeviceInfo, DeviceKind, Precision};
pub use sample::{
    Corrector, Field, LinearOperator, Masked, Predictor, Sampler, Score, Separable, Step,
    spherical_interpolation,
};
pub use schema::{Table, Values};
pub use sde::{
    GeneralSde, Level, LinearSde, Process, Sde, probability_flow_drift, reverse_drift,
    try_probability_flow_drift, try_reverse_drift,
};
pub use train::{Batch, Denoiser, Denoising, Ending, GeneralModel, Metrics, Objective, Value};

/// What the `engine` commands of Cargo and pip, and the benchmarks, call. It is not part of the stable API.
#[doc(hidden)]
pub mod internals {
    pub use crate::bench::kernel_benchmarks;
    pub use crate::cli::run_command_line;
}
