//! The kernels that `build/wgsl.rs` assembled, and their pipelines, each compiled on first use.

use std::collections::HashMap;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};

use super::gpu::Launch;
use super::queue::{Queue, guarded, lock};
use crate::runtime::Precision;

struct Kernel {
    name: &'static str,
    buffers: &'static [&'static str],
    scalars: &'static [&'static str],
    has_activations: bool,
    /// Whether it reduces over its workgroup, and so gains from subgroups.
    reduces: bool,
    source: &'static str,
}

include!(concat!(env!("OUT_DIR"), "/wgsl.rs"));

/// A kernel's name and constants.
type Specialisation = (&'static str, Vec<(&'static str, u32)>);

pub struct Pipelines {
    device: wgpu::Device,
    /// All kernels have the same: [`BINDINGS`] storage buffers, then the uniform.
    pub bindings: wgpu::BindGroupLayout,
    layout: wgpu::PipelineLayout,
    half: bool,
    subgroups: bool,
    compiled: Mutex<HashMap<Specialisation, wgpu::ComputePipeline>>,
}

impl Pipelines {
    pub fn new(queue: &Queue, precision: Precision, subgroups: bool) -> Self {
        let entry = |index: usize| {
            let storage = wgpu::BufferBindingType::Storage { read_only: false };
            let ty = if index < BINDINGS { storage } else { wgpu::BufferBindingType::Uniform };
            wgpu::BindGroupLayoutEntry {
                binding: index as u32,
                visibility: wgpu::ShaderStages::COMPUTE,
                ty: wgpu::BindingType::Buffer { ty, has_dynamic_offset: false, min_binding_size: None },
                count: None,
            }
        };
        let (device, entries) = (queue.device.clone(), (0..=BINDINGS).map(entry).collect::<Vec<_>>());
        let bindings = device
            .create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        let layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            bind_group_layouts: &[Some(&bindings)],
            ..Default::default()
        });
        Self {
            device,
            bindings,
            layout,
            half: precision == Precision::F16,
            subgroups,
            compiled: Mutex::default(),
        }
    }

    pub fn get(&self, launch: &Launch) -> Result<wgpu::ComputePipeline> {
        let name = launch.kernel;
        let kernel = KERNELS
            .iter()
            .find(|kernel| kernel.name == name)
            .with_context(|| format!("no WGSL kernel is named {name}"))?;
        ensure!(
            launch.buffers.iter().map(|buffer| &buffer.name).eq(kernel.buffers)
                && launch.scalars.iter().map(|(name, _)| name).eq(kernel.scalars),
            "the WGSL kernel {name} declares other arguments than its launch gives"
        );
        let (mut compiled, key) = (lock(&self.compiled), (name, launch.constants.clone()));
        if let Some(pipeline) = compiled.get(&key) {
            return Ok(pipeline.clone());
        }
        let pipeline = guarded(&self.device, || self.compile(kernel, &launch.constants))
            .with_context(|| format!("the GPU's driver cannot compile the kernel {name}"))?;
        Ok(compiled.entry(key).or_insert(pipeline).clone())
    }

    fn compile(&self, kernel: &Kernel, constants: &[(&str, u32)]) -> wgpu::ComputePipeline {
        let precision = if self.half && kernel.has_activations { HALF } else { SINGLE };
        let entry = if self.subgroups && kernel.reduces { WITH_SUBGROUPS } else { WITHOUT_SUBGROUPS };
        let source = wgpu::ShaderSource::Wgsl([precision, kernel.source, entry].concat().into());
        let descriptor = wgpu::ShaderModuleDescriptor { label: Some(kernel.name), source };
        // SAFETY: every loop is bounded by a launch's scalars, no divisor is 0, and indices stay inside the
        // tensors, whose shapes the plan has checked. The one index that comes from data, a class or a log
        // row, is clamped. The checks are off because their loop counters stop drivers from unrolling.
        let module = unsafe {
            self.device.create_shader_module_trusted(descriptor, wgpu::ShaderRuntimeChecks::unchecked())
        };
        let constants: Vec<_> = constants.iter().map(|&(name, value)| (name, f64::from(value))).collect();
        self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some(kernel.name),
            layout: Some(&self.layout),
            module: &module,
            entry_point: Some("main"),
            compilation_options: wgpu::PipelineCompilationOptions {
                constants: &constants,
                zero_initialize_workgroup_memory: false,
            },
            cache: None,
        })
    }
}
