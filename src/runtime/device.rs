//! The handle through which everything above the backends computes.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use serde::Serialize;

use super::passes::Passes;
use super::{Backend, Buffer, Capabilities, Dtype, Launches, OwnReducer, Peers, Plan, Program};
use crate::choice::choices;

choices! {
    /// The arithmetic of the networks. Weights, sums and sampler state are `f32` in all of them.
    Precision {
        /// Single precision throughout.
        F32 = "f32",
        /// Matrix products run on tensor cores, with their factors rounded to 10 mantissa bits.
        Tf32 = "tf32",
        /// Activations are stored as bfloat16.
        Bf16 = "bf16",
        /// Activations are stored in half precision.
        F16 = "f16",
        /// The fastest that the device has, with scores within about 1e-2. An open device tells which that is.
        Fast = "fast",
        /// The CPU's matrix products run on scaled 16-bit integers, with exact sums.
        Int16 = "int16",
    }
}

impl Precision {
    pub(crate) fn activation_dtype(self) -> Dtype {
        match self {
            Self::F32 | Self::Tf32 | Self::Int16 | Self::Fast => Dtype::F32,
            Self::Bf16 => Dtype::Bf16,
            Self::F16 => Dtype::F16,
        }
    }
}

/// What stands behind a device.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
#[non_exhaustive]
pub enum DeviceKind {
    /// The host's CPU.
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
    /// The name that selects it, such as `cuda:0`.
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
    #[serde(skip)]
    pub(crate) capabilities: Capabilities,
}

impl DeviceInfo {
    /// Whether this is a CPU that rounds as a GPU would, and so should run a GPU's plans.
    pub(crate) fn imitates_a_gpu(&self) -> bool {
        self.capabilities.imitated.is_some()
    }

    /// Whether activations have the narrow range of `f16`, so that gradients need a loss scale.
    pub(crate) fn needs_loss_scale(&self) -> bool {
        self.precision == Precision::F16 || self.capabilities.imitated == Some(Dtype::F16)
    }
}

/// The kernel variant to use, by [`Op::signature`](super::Op::signature).
pub type Tuning = BTreeMap<String, String>;

/// Decides whether a device's kernels can be trusted with a plan, before it is compiled.
pub trait Vetting: Send + Sync {
    /// The plan's tuning, with another variant wherever a kernel is at fault. Plans compiled on `device` are not
    /// vetted in turn.
    fn vet(&self, device: &Device, plan: &Plan) -> Result<Tuning>;
}

/// A CPU or GPU, opened at one precision. Clones share it.
#[derive(Clone)]
pub struct Device {
    backend: Arc<dyn Backend>,
    tuning: Arc<Tuning>,
    passes: Passes,
    vetting: Option<Arc<dyn Vetting>>,
}

impl Device {
    pub(crate) fn new(backend: impl Backend + 'static) -> Self {
        Self { backend: Arc::new(backend), tuning: Arc::default(), passes: Passes::default(), vetting: None }
    }

    /// The device's identity and limits.
    pub fn info(&self) -> &DeviceInfo {
        self.backend.info()
    }

    pub(crate) fn backend(&self) -> &dyn Backend {
        self.backend.as_ref()
    }

    /// The devices' own way to sum arrays across ranks. All ranks call this together, whatever their devices, and all
    /// get the same kind of answer.
    pub(crate) fn reducer(&self, peers: &dyn Peers) -> Result<OwnReducer> {
        let own = self.info().capabilities.collective.map_or("", |collective| collective.name);
        let names = peers.all_gather(own.as_bytes());
        match names.iter().find(|name| !name.is_empty()) {
            None => Ok(OwnReducer::Absent("their devices have no way of their own".into())),
            Some(first) if names.iter().any(|name| name != first) => Ok(OwnReducer::Absent(format!(
                "not every rank's device has {}",
                String::from_utf8_lossy(first)
            ))),
            Some(_) => self.backend.reducer(peers),
        }
    }

    pub(crate) fn tuning(&self) -> &Arc<Tuning> {
        &self.tuning
    }

    /// The same device, choosing kernel variants by `tuning`.
    pub(crate) fn with_tuning(&self, tuning: Tuning) -> Self {
        Self { tuning: Arc::new(tuning), ..self.clone() }
    }

    pub(crate) fn passes(&self) -> &Passes {
        &self.passes
    }

    /// The same device, rewriting its plans with `passes`.
    pub(crate) fn with_passes(&self, passes: Passes) -> Self {
        Self { passes, ..self.clone() }
    }

    /// The same device, showing each plan to `vetting` before it compiles it.
    pub(crate) fn with_vetting(&self, vetting: Option<Arc<dyn Vetting>>) -> Self {
        Self { vetting, ..self.clone() }
    }

    pub(crate) fn compile(&self, plan: &Plan) -> Result<Executable> {
        if let Some(vetting) = &self.vetting {
            let unvetted = self.with_vetting(None);
            return unvetted.compile(&plan.with_tuning(vetting.vet(&unvetted, plan)?));
        }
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
