//! What the layers above a backend must know of a device, besides its precision.

use super::Dtype;

#[derive(Clone, Copy, Debug, Default)]
pub struct Capabilities {
    /// The 16-bit type that a CPU rounds its activations to, in imitation of a GPU.
    pub imitated: Option<Dtype>,
    /// Whether it is a GPU that may share the host's memory, and so may be slower than the CPU.
    pub is_integrated: bool,
    /// Its own way to sum arrays across ranks, which [`Backend::reducer`](super::Backend::reducer) starts.
    pub collective: Option<Collective>,
}

/// A library that sums arrays across devices. It serves a job only if every rank's device has it.
#[derive(Clone, Copy, Debug)]
pub struct Collective {
    pub name: &'static str,
}
