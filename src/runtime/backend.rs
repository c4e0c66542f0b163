//! What a port to a new device implements.
//!
//! All work on one backend is one ordered queue: uploads, replays and downloads take effect in call order.

use std::any::Any;
use std::time::Duration;

use anyhow::Result;

use super::{Array, DeviceInfo, Op, Plan};

pub trait Backend: Send + Sync {
    fn info(&self) -> &DeviceInfo;

    /// Allocates `elements` zeroed `f32`s.
    fn allocate(&self, elements: usize) -> Result<Box<dyn Memory>>;

    /// The bytes that [`compile`](Self::compile) would allocate for temporaries, scratch and packed weights.
    /// It allocates nothing itself.
    fn workspace_bytes(&self, plan: &Plan) -> Result<u64>;

    /// The scratch that each op needs while it runs, so that passes know where a plan's memory peaks.
    fn scratch_bytes(&self, plan: &Plan) -> Vec<u64> {
        vec![0; plan.ops().len()]
    }

    /// Does all allocation and kernel selection, so that a replay does none.
    fn compile(&self, plan: &Plan) -> Result<Box<dyn Program>>;

    /// Waits until the queue is empty.
    fn synchronize(&self) -> Result<()>;

    /// The names of the kernel variants that can run `op`, where there is a choice. `compile` takes the one
    /// that [`Plan::variant`] names, and chooses for itself when that is none of these.
    fn variants(&self, _op: &Op) -> Vec<&'static str> {
        Vec::new()
    }

    /// The names of the GPU kernels that would run `op` as `variant`, or as the backend's own choice.
    fn kernels(&self, _op: &Op, _variant: Option<&str>) -> Vec<String> {
        Vec::new()
    }

    /// The measured rate of back-to-back multiply-adds at this precision, in FLOP/s.
    fn measure_peak_flops(&self) -> Result<f64>;

    /// Starts the [collective](super::Capabilities::collective) that the device names. All ranks call this together,
    /// once they know that each has it, and all get the same kind of answer.
    fn reducer(&self, _peers: &dyn Peers) -> Result<OwnReducer> {
        Ok(OwnReducer::Absent("the backend starts no collective".into()))
    }
}

/// What a backend offers for summing across ranks.
pub enum OwnReducer {
    Present {
        name: String,
        reducer: Box<dyn Reducer>,
    },
    /// There is none, for this reason.
    Absent(String),
}

/// One allocation. Offsets count `f32`s, and bit patterns pass through unchanged.
pub trait Memory: Any + Send + Sync {
    /// Copies `values` and returns without waiting for the device.
    fn upload(&self, offset: usize, values: &[f32]) -> Result<()>;

    fn download(&self, offset: usize, values: &mut [f32]) -> Result<()>;

    /// The address of the allocation, if it is ordinary host memory and replays finish before they return.
    #[cfg(feature = "mpi")]
    fn host_address(&self) -> Option<std::ptr::NonNull<f32>> {
        None
    }
}

/// A compiled plan. It keeps alive the buffers that it uses.
pub trait Program: Send {
    /// Queues one of [`Plan::stages`]. Stages run in order, and temporaries carry over from one to the next.
    fn run_stage(&mut self, stage: usize) -> Result<()>;

    /// Runs the whole plan and returns each op's time, by the device's own clock where that works. Finding that it
    /// does not may take a second run.
    fn profile(&mut self) -> Result<Vec<Duration>>;

    /// What one replay asks of a GPU. Other devices launch nothing.
    fn launches(&self) -> Option<Launches> {
        None
    }
}

/// The kernel launches of one replay.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Launches {
    pub count: usize,
    /// The sizes of all their buffers, scratch included: the traffic if each launch touches each once.
    pub bytes: u64,
}

/// The other processes of a job, as far as a [`Reducer`] needs them to start.
pub trait Peers {
    fn rank(&self) -> usize;

    /// Each rank's `bytes`, in rank order.
    fn all_gather(&self, bytes: &[u8]) -> Vec<Vec<u8>>;
}

/// Sums arrays across ranks, in place, while other work goes on.
pub trait Reducer {
    /// Starts summing `array` once the work queued so far is done.
    fn start(&mut self, array: &Array) -> Result<()>;

    /// Makes all later work see the sums that were started.
    fn finish(&mut self) -> Result<()>;
}
