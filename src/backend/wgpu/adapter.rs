//! Finding and opening adapters.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::{Context, Result};
use wgpu::{DeviceType, Features};

use super::budget;
use super::gpu::THREADS;
use super::limits::Limits;
use super::prelude::BINDINGS;
use super::profile::{Profile, has_cooperative_matrices};
use super::queue::Queue;
use crate::advice;
use crate::backend::host;
use crate::backend::survey::{PassedOver, Survey, check_precision};
use crate::runtime::{Capabilities, DeviceInfo, DeviceKind, Precision};

/// Shaders index a binding in 32 bits, and some drivers do so by signed byte.
const MAX_BINDING_BYTES: u64 = 1 << 31;
const WORKGROUP_BYTES: u32 = 16 << 10;

pub struct Adapter {
    index: usize,
    handle: wgpu::Adapter,
    pub limits: Limits,
}

/// The adapters that can run our kernels, best first, and the others.
#[derive(Default)]
struct Found {
    adapters: Vec<Adapter>,
    passed_over: Vec<PassedOver>,
}

static FOUND: LazyLock<Found> = LazyLock::new(enumerate);

fn no_adapter() -> String {
    let ways = advice::ways(&["install your GPU's Vulkan, Metal or DirectX 12 driver", "use <device=cpu>"]);
    format!("no wgpu adapter was found{ways}")
}

pub fn survey() -> Survey {
    let devices: Vec<_> = FOUND.adapters.iter().map(|adapter| adapter.info(Precision::F32)).collect();
    let mut passed_over = FOUND.passed_over.clone();
    if devices.is_empty() && passed_over.is_empty() {
        passed_over.push(PassedOver { device: "wgpu".into(), reason: no_adapter(), is_installed: false });
    }
    Survey { devices, passed_over }
}

pub fn find(index: usize) -> Result<&'static Adapter> {
    let Found { adapters, passed_over } = &*FOUND;
    let last = adapters.len().checked_sub(1).with_context(|| match passed_over.first() {
        Some(passed) => format!("{} cannot be used: {}", passed.device, passed.reason),
        None => no_adapter(),
    })?;
    adapters.get(index).with_context(|| format!("there is no wgpu:{index}; the last is wgpu:{last}"))
}

/// The first of our kernels' needs that an adapter does not meet.
fn shortfall(limits: &wgpu::Limits) -> Option<String> {
    let threads = limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x);
    let needs = [
        ("storage buffers", limits.max_storage_buffers_per_shader_stage, BINDINGS as u32),
        ("threads in a workgroup", threads, THREADS as u32),
        ("bytes of workgroup memory", limits.max_compute_workgroup_storage_size, WORKGROUP_BYTES),
    ];
    let (what, offered, needed) = needs.into_iter().find(|(_, offered, needed)| offered < needed)?;
    Some(format!("it offers {offered} {what}, and the kernels need {needed}"))
}

fn enumerate() -> Found {
    if wgpu::Instance::enabled_backend_features().is_empty() {
        return Found::default();
    }
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let mut handles = Vec::new();
    let mut passed_over = Vec::new();
    for handle in pollster::block_on(instance.enumerate_adapters(wgpu::Backends::all())) {
        match shortfall(&handle.limits()) {
            None => handles.push(handle),
            Some(reason) => {
                passed_over.push(PassedOver { device: handle.get_info().name, reason, is_installed: true })
            }
        }
    }
    // Windows shows a GPU under both Vulkan and DirectX, and two ranks must not take it for two.
    let infos: Vec<_> = handles.iter().map(wgpu::Adapter::get_info).collect();
    handles.retain(|handle| {
        let info = handle.get_info();
        let first = infos.iter().find(|other| (other.vendor, other.device) == (info.vendor, info.device));
        first.is_some_and(|first| first.backend == info.backend)
    });
    handles.sort_by_key(|handle| match handle.get_info().device_type {
        DeviceType::DiscreteGpu => 0,
        DeviceType::IntegratedGpu => 1,
        DeviceType::VirtualGpu | DeviceType::Other => 2,
        DeviceType::Cpu => 3,
    });
    let adapters =
        handles.into_iter().enumerate().map(|(index, handle)| Adapter::new(index, handle)).collect();
    Found { adapters, passed_over }
}

impl Adapter {
    fn new(index: usize, handle: wgpu::Adapter) -> Self {
        let offered = handle.limits();
        let info = handle.get_info();
        let kind = info.device_type;
        let limits = Limits {
            buffer_bytes: offered.max_buffer_size & !15,
            binding_bytes: offered.max_storage_buffer_binding_size.min(MAX_BINDING_BYTES),
            binding_alignment: offered.min_storage_buffer_offset_alignment.max(16).into(),
            dispatch_groups: offered.max_compute_workgroups_per_dimension as usize,
            submission_work: if kind == DeviceType::DiscreteGpu { 200_000_000_000 } else { 20_000_000_000 },
            loop_iterations: if kind == DeviceType::Cpu { 60_000 } else { usize::MAX },
            subgroups: handle.features().contains(Features::SUBGROUP),
            profile: Profile {
                is_cooperative: has_cooperative_matrices(&handle),
                ..Profile::of(&info.name, info.vendor, kind)
            },
        };
        Self { index, handle, limits }
    }

    pub fn info(&self, precision: Precision) -> DeviceInfo {
        let info = self.handle.get_info();
        let features = self.handle.features();
        let half = features.contains(Features::SHADER_F16).then_some(Precision::F16);
        let is_integrated = !matches!(info.device_type, DeviceType::DiscreteGpu | DeviceType::Cpu);
        let limits = [
            ("buffer_bytes", self.limits.buffer_bytes),
            ("binding_bytes", self.limits.binding_bytes),
            ("dispatch_workgroups", self.limits.dispatch_groups as u64),
            ("cooperative_matrices", self.limits.profile.is_cooperative.into()),
            ("integrated", is_integrated.into()),
            ("subgroups", self.limits.subgroups.into()),
            ("timestamps", features.contains(Features::TIMESTAMP_QUERY).into()),
        ];
        let driver = [info.backend.to_str(), &info.driver, &info.driver_info].join(" ");
        DeviceInfo {
            id: format!("wgpu:{}", self.index),
            name: info.name,
            driver: driver.trim().to_owned(),
            kind: if info.device_type == DeviceType::Cpu { DeviceKind::Software } else { DeviceKind::Gpu },
            precision,
            precisions: std::iter::once(Precision::F32).chain(half).collect(),
            free_bytes: self.free_bytes(),
            limits: BTreeMap::from(limits.map(|(name, value)| (name.to_owned(), value))),
            capabilities: Capabilities { is_integrated, ..Capabilities::default() },
        }
    }

    fn free_bytes(&self) -> Option<u64> {
        match self.handle.get_info().device_type {
            DeviceType::Cpu => host::free_bytes(),
            // It shares the host's memory, of which its API may promise more than is free.
            DeviceType::IntegratedGpu => {
                budget::free_bytes(&self.handle).into_iter().chain(host::free_bytes()).min()
            }
            _ => budget::free_bytes(&self.handle),
        }
    }

    pub fn open(&self, precision: Precision) -> Result<Queue> {
        let info = self.info(precision);
        check_precision(&info, precision)?;
        let mut wanted = Features::SHADER_F16 | Features::SUBGROUP | Features::TIMESTAMP_QUERY;
        let mut experimental_features = wgpu::ExperimentalFeatures::disabled();
        if precision == Precision::F16 && self.limits.profile.is_cooperative {
            wanted |= Features::EXPERIMENTAL_COOPERATIVE_MATRIX;
            // SAFETY: wgpu does not validate the bounds of cooperative loads and stores. Ours stay inside workgroup
            // arrays of fixed sizes, at offsets that depend on no input.
            experimental_features = unsafe { wgpu::ExperimentalFeatures::enabled() };
        }
        let descriptor = wgpu::DeviceDescriptor {
            experimental_features,
            required_features: wanted & self.handle.features(),
            required_limits: self.handle.limits(),
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let (device, queue) = pollster::block_on(self.handle.request_device(&descriptor))
            .with_context(|| format!("cannot open {} ({})", info.id, info.name))?;
        Queue::new(device, queue)
    }
}
