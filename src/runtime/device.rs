//! The handle through which everything above the backends computes.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Backend, Buffer, Dtype, Launches, Plan, Program};

/// The arithmetic of the networks. Weights, sums and sampler state are `f32` in all of them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum Precision {
    /// Single precision throughout
    F32,
    /// Matrix products on tensor cores, with factors rounded to 10 mantissa bits
    Tf32,
    /// Activations stored as bfloat16
    Bf16,
    /// Activations stored as half precision
    F16,
}

impl Precision {
    pub(crate) fn activation_dtype(self) -> Dtype {
        match self {
            Self::F32 | Self::Tf32 => Dtype::F32,
            Self::Bf16 => Dtype::Bf16,
            Self::F16 => Dtype::F16,
        }
    }
}

impl fmt::Display for Precision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&format!("{self:?}").to_lowercase())
    }
}

/// What stands behind a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DeviceKind {
    /// The host's processor.
    Cpu,
    /// A real GPU.
    Gpu,
    /// A GPU imitated in software, whose timings say nothing about any GPU.
    Software,
}

/// A device's identity and limits.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct DeviceInfo {
    /// What `--device` calls it, such as `cuda:0`.
    pub id: String,
    /// The maker's name for it.
    pub name: String,
    /// The driver and its version, or the instruction set.
    pub driver: String,
    /// What stands behind it.
    pub kind: DeviceKind,
    /// The precision in use.
    pub precision: Precision,
    /// The precisions that it offers.
    pub precisions: Vec<Precision>,
    /// The memory that was free when it was opened, where the driver tells.
    pub free_bytes: Option<u64>,
    /// Other limits and features, by name.
    pub limits: BTreeMap<String, u64>,
}

/// The kernel variant to use, by [`Op::signature`](super::Op::signature).
pub type Tuning = BTreeMap<String, String>;

/// A processor or GPU, opened at one precision. Clones share it.
#[derive(Clone)]
pub struct Device {
    backend: Arc<dyn Backend>,
    tuning: Arc<Tuning>,
}

impl Device {
    pub(crate) fn new(backend: impl Backend + 'static) -> Self {
        Self { backend: Arc::new(backend), tuning: Arc::default() }
    }

    /// The device's identity and limits.
    pub fn info(&self) -> &DeviceInfo {
        self.backend.info()
    }

    pub(crate) fn backend(&self) -> &dyn Backend {
        self.backend.as_ref()
    }

    pub(crate) fn tuning(&self) -> &Arc<Tuning> {
        &self.tuning
    }

    /// The same device, choosing kernel variants by `tuning`.
    pub(crate) fn with_tuning(&self, tuning: Tuning) -> Self {
        Self { backend: self.backend.clone(), tuning: Arc::new(tuning) }
    }

    pub(crate) fn compile(&self, plan: &Plan) -> Result<Executable> {
        Ok(Executable {
            program: self.backend.compile(plan)?,
            stages: plan.stages().len(),
            written: plan.written_buffers().cloned().collect(),
        })
    }
}

/// A plan that is ready to replay.
pub struct Executable {
    program: Box<dyn Program>,
    stages: usize,
    written: Vec<Arc<Buffer>>,
}

impl Executable {
    /// Queues the whole plan. It does not wait for the device.
    pub fn run(&mut self) -> Result<()> {
        (0..self.stages).try_for_each(|stage| self.run_stage(stage))
    }

    pub fn run_stage(&mut self, stage: usize) -> Result<()> {
        self.mark_written();
        self.program.run_stage(stage)
    }

    /// Runs the whole plan and returns the time of each op.
    pub fn profile(&mut self) -> Result<Vec<Duration>> {
        self.mark_written();
        self.program.profile()
    }

    /// What one replay launches, on a GPU.
    pub fn launches(&self) -> Option<Launches> {
        self.program.launches()
    }

    fn mark_written(&self) {
        self.written.iter().for_each(|buffer| buffer.mark_changed());
    }
}
