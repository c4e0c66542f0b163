//! Finding adapters, and what each allows.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use anyhow::{Context, Result, bail, ensure};
use wgpu::{DeviceType, Features};

use super::gpu::THREADS;
use super::prelude::BINDINGS;
use super::queue::Queue;
use crate::backend::host;
use crate::runtime::{Bytes, DeviceInfo, DeviceKind, Precision};

/// Shaders index a binding in 32 bits, and some drivers do so by signed byte.
const MAX_BINDING_BYTES: u64 = 1 << 31;
const WORKGROUP_BYTES: u32 = 16 << 10;

/// What plans are cut to. Tests lower these.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    pub buffer_bytes: u64,
    pub binding_bytes: u64,
    /// A binding starts at a multiple of this, which is at least a quad.
    pub binding_alignment: u64,
    pub dispatch_groups: usize,
    /// The most FLOPs in one submission. An operating system resets a GPU that is busy for about 2 s.
    pub submission_work: u64,
    /// The most loop iterations of one thread. Lavapipe silently leaves its loops after 65,535.
    pub loop_iterations: usize,
    pub subgroups: bool,
}

impl Limits {
    pub fn check_buffer(&self, bytes: u64) -> Result<()> {
        ensure!(
            bytes <= self.buffer_bytes,
            "a buffer of {} is needed, and this wgpu adapter allows {}; use a smaller batch, image size or model",
            Bytes(bytes),
            Bytes(self.buffer_bytes)
        );
        Ok(())
    }
}

pub struct Adapter {
    index: usize,
    handle: wgpu::Adapter,
    pub limits: Limits,
}

pub fn all() -> &'static [Adapter] {
    static ADAPTERS: LazyLock<Vec<Adapter>> = LazyLock::new(enumerate);
    &ADAPTERS
}

pub fn find(index: usize) -> Result<&'static Adapter> {
    match all() {
        [] => bail!(
            "no wgpu adapter was found; install your GPU's Vulkan, Metal or DirectX 12 driver, or use --device cpu"
        ),
        all => all.get(index).with_context(|| {
            format!("there is no wgpu:{index}; the last is wgpu:{}, as `engine devices` shows", all.len() - 1)
        }),
    }
}

fn enumerate() -> Vec<Adapter> {
    if wgpu::Instance::enabled_backend_features().is_empty() {
        return Vec::new();
    }
    let instance = wgpu::Instance::new(wgpu::InstanceDescriptor::new_without_display_handle_from_env());
    let mut handles = pollster::block_on(instance.enumerate_adapters(wgpu::Backends::all()));
    handles.retain(|handle| {
        let limits = handle.limits();
        limits.max_storage_buffers_per_shader_stage as usize >= BINDINGS
            && limits.max_compute_invocations_per_workgroup.min(limits.max_compute_workgroup_size_x) as usize
                >= THREADS
            && limits.max_compute_workgroup_storage_size >= WORKGROUP_BYTES
    });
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
    handles.into_iter().enumerate().map(|(index, handle)| Adapter::new(index, handle)).collect()
}

impl Adapter {
    fn new(index: usize, handle: wgpu::Adapter) -> Self {
        let (offered, kind) = (handle.limits(), handle.get_info().device_type);
        let limits = Limits {
            buffer_bytes: offered.max_buffer_size & !15,
            binding_bytes: offered.max_storage_buffer_binding_size.min(MAX_BINDING_BYTES),
            binding_alignment: offered.min_storage_buffer_offset_alignment.max(16).into(),
            dispatch_groups: offered.max_compute_workgroups_per_dimension as usize,
            submission_work: if kind == DeviceType::DiscreteGpu { 200_000_000_000 } else { 20_000_000_000 },
            loop_iterations: if kind == DeviceType::Cpu { 60_000 } else { usize::MAX },
            subgroups: handle.features().contains(Features::SUBGROUP),
        };
        Self { index, handle, limits }
    }

    pub fn info(&self, precision: Precision) -> DeviceInfo {
        let (info, features) = (self.handle.get_info(), self.handle.features());
        let half = features.contains(Features::SHADER_F16).then_some(Precision::F16);
        let limits = [
            ("buffer_bytes", self.limits.buffer_bytes),
            ("binding_bytes", self.limits.binding_bytes),
            ("dispatch_workgroups", self.limits.dispatch_groups as u64),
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
            // wgpu does not tell, but a software adapter's memory is the host's.
            free_bytes: host::free_bytes().filter(|_| info.device_type == DeviceType::Cpu),
            limits: BTreeMap::from(limits.map(|(name, value)| (name.to_owned(), value))),
        }
    }

    pub fn open(&self, precision: Precision) -> Result<Queue> {
        let DeviceInfo { id, name, precisions, .. } = self.info(precision);
        let offered: Vec<_> = precisions.iter().map(Precision::to_string).collect();
        ensure!(
            precisions.contains(&precision),
            "{id} ({name}) does not compute in {precision}; use --precision {}",
            offered.join(" or ")
        );
        let wanted = Features::SHADER_F16 | Features::SUBGROUP | Features::TIMESTAMP_QUERY;
        let descriptor = wgpu::DeviceDescriptor {
            required_features: wanted & self.handle.features(),
            required_limits: self.handle.limits(),
            memory_hints: wgpu::MemoryHints::MemoryUsage,
            ..Default::default()
        };
        let (device, queue) = pollster::block_on(self.handle.request_device(&descriptor))
            .with_context(|| format!("cannot open {id} ({name})"))?;
        Queue::new(device, queue)
    }
}
