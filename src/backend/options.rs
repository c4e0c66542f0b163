//! What a caller can ask for when it opens a device.

use std::str::FromStr;

use anyhow::{Result, bail};

use crate::runtime::Precision;

/// Which device to open. It parses from `auto`, `cpu`, `wgpu[:N]` and `cuda[:N]`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceSelector {
    /// CUDA, then a hardware wgpu adapter, then the CPU. An integrated GPU must be faster than the CPU, and a GPU
    /// imitated in software is never taken.
    #[default]
    Auto,
    /// The host's CPU.
    Cpu,
    /// A wgpu adapter, by index.
    Wgpu(Option<usize>),
    /// An NVIDIA GPU, by index.
    Cuda(Option<usize>),
}

impl FromStr for DeviceSelector {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        let lower = text.trim().to_lowercase();
        let (name, index) =
            lower.split_once(':').map_or((lower.as_str(), None), |(name, index)| (name, Some(index)));
        Ok(match (name, index.map(str::parse).transpose()) {
            ("auto", Ok(None)) => Self::Auto,
            ("cpu", Ok(None)) => Self::Cpu,
            ("wgpu", Ok(index)) => Self::Wgpu(index),
            ("cuda", Ok(index)) => Self::Cuda(index),
            _ => bail!("`{text}` is not a device; use auto, cpu, wgpu[:N] or cuda[:N]"),
        })
    }
}

/// How to open a device.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct DeviceOptions {
    /// By default `tf32` where there are tensor cores for it, and `f32` elsewhere.
    pub precision: Option<Precision>,
    /// The threads of the `cpu` device. By default, one for each core.
    pub threads: Option<usize>,
    /// This process's place among the ranks on its machine. It picks the GPU when the selector names none.
    pub local_rank: usize,
}

impl DeviceOptions {
    /// What the asked precision comes to on a device with this default and this fastest one.
    pub(super) fn precision_among(&self, default: Precision, fastest: Precision) -> Precision {
        match self.precision {
            None => default,
            Some(Precision::Fast) => fastest,
            Some(named) => named,
        }
    }
}
