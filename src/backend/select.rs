//! Finding and opening devices.

use std::str::FromStr;

use anyhow::{Result, bail};

use super::{cpu, cuda, wgpu};
use crate::runtime::passes::Passes;
use crate::runtime::{Device, DeviceInfo, DeviceKind, Precision};

/// Which device to open. It parses from `auto`, `cpu`, `wgpu[:N]` and `cuda[:N]`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum DeviceSelector {
    /// CUDA, then a hardware wgpu adapter, then the processor. Never a GPU imitated in software.
    #[default]
    Auto,
    /// The host's processor.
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
            _ => bail!(
                "`{text}` is not a device; use auto, cpu, wgpu[:N] or cuda[:N], as `engine devices` lists them"
            ),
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

impl Device {
    /// Opens the device that `selector` names.
    pub fn open(selector: DeviceSelector, options: &DeviceOptions) -> Result<Self> {
        let passes = Passes::from_environment()?;
        Ok(Self::open_backend(selector, options)?.with_passes(passes))
    }

    fn open_backend(selector: DeviceSelector, options: &DeviceOptions) -> Result<Self> {
        let by_rank = |devices: Vec<DeviceInfo>| {
            let real = devices.iter().filter(|device| device.kind == DeviceKind::Gpu).count();
            options.local_rank % if real > 0 { real } else { devices.len().max(1) }
        };
        let has_gpu = |devices: Vec<DeviceInfo>| devices.iter().any(|device| device.kind == DeviceKind::Gpu);
        match selector {
            DeviceSelector::Cpu => cpu::open(options),
            DeviceSelector::Wgpu(index) => {
                wgpu::open(index.unwrap_or_else(|| by_rank(wgpu::list())), options)
            }
            DeviceSelector::Cuda(index) => {
                cuda::open(index.unwrap_or_else(|| by_rank(cuda::list())), options)
            }
            DeviceSelector::Auto if has_gpu(cuda::list()) => Self::open(DeviceSelector::Cuda(None), options),
            DeviceSelector::Auto if has_gpu(wgpu::list()) => Self::open(DeviceSelector::Wgpu(None), options),
            DeviceSelector::Auto => cpu::open(options),
        }
    }
}

/// Every device of this machine.
pub fn list() -> Vec<DeviceInfo> {
    [cuda::list(), wgpu::list(), cpu::list()].concat()
}
