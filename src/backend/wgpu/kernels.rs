//! The kernels that `build/wgsl.rs` assembled, and their pipelines, each compiled on first use.

use std::collections::HashMap;
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};

use super::create::guarded;
use super::gpu::Launch;
use super::prelude::{BINDINGS, Declaration, Form, prelude};
use super::queue::{Queue, lock};
use crate::runtime::Precision;

struct Kernel {
    name: &'static str,
    buffers: &'static [Declaration<'static>],
    scalars: &'static [Declaration<'static>],
    /// Whether it uses subgroups, where the adapter has them.
    uses_subgroups: bool,
    /// Its `enable` directives.
    extensions: &'static str,
    code: &'static str,
}

include!(concat!(env!("OUT_DIR"), "/wgsl.rs"));

/// What tells one pipeline from another.
#[derive(PartialEq, Eq, Hash)]
struct Specialisation {
    kernel: &'static str,
    constants: Vec<(&'static str, u32)>,
    form: Form,
}

/// The whole WGSL module of a launch.
pub fn source(launch: &Launch, form: &Form, precision: Precision, subgroups: bool) -> Result<String> {
    let name = launch.kernel;
    let kernel = KERNELS.iter().find(|kernel| kernel.name == name);
    let kernel = kernel.with_context(|| format!("no WGSL kernel is named {name}"))?;
    let declared = kernel.buffers.iter().chain(kernel.scalars).map(|declaration| declaration.name);
    let buffers = launch.buffers.iter().map(|buffer| buffer.name);
    let scalars = launch.scalars.iter().map(|&(name, _)| name);
    ensure!(
        buffers.chain(scalars).eq(declared),
        "the WGSL kernel {name} declares other arguments than its launch gives"
    );
    let has_activations = kernel.buffers.iter().any(|buffer| buffer.kind.starts_with("act"));
    let is_half = precision == Precision::F16 && has_activations;
    let entry = if subgroups && kernel.uses_subgroups { WITH_SUBGROUPS } else { WITHOUT_SUBGROUPS };
    Ok(kernel.extensions.to_owned()
        + &prelude(kernel.buffers, kernel.scalars, form, is_half)
        + kernel.code
        + entry)
}

pub struct Pipelines {
    device: wgpu::Device,
    /// All kernels have the same: [`BINDINGS`] storage buffers, then the uniform.
    pub bindings: wgpu::BindGroupLayout,
    layout: wgpu::PipelineLayout,
    precision: Precision,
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
        let device = queue.device.clone();
        let entries: Vec<_> = (0..=BINDINGS).map(entry).collect();
        let bindings = device
            .create_bind_group_layout(&wgpu::BindGroupLayoutDescriptor { label: None, entries: &entries });
        let layout = device.create_pipeline_layout(&wgpu::PipelineLayoutDescriptor {
            bind_group_layouts: &[Some(&bindings)],
            ..Default::default()
        });
        Self { device, bindings, layout, precision, subgroups, compiled: Mutex::default() }
    }

    pub fn get(&self, launch: &Launch, form: &Form) -> Result<wgpu::ComputePipeline> {
        let key =
            Specialisation { kernel: launch.kernel, constants: launch.constants.clone(), form: form.clone() };
        let mut compiled = lock(&self.compiled);
        if let Some(pipeline) = compiled.get(&key) {
            return Ok(pipeline.clone());
        }
        let source = source(launch, form, self.precision, self.subgroups)?;
        let pipeline = guarded(&self.device, || self.compile(launch, source))
            .with_context(|| format!("the GPU's driver cannot compile the kernel {}", launch.kernel))?;
        Ok(compiled.entry(key).or_insert(pipeline).clone())
    }

    fn compile(&self, launch: &Launch, source: String) -> wgpu::ComputePipeline {
        let source = wgpu::ShaderSource::Wgsl(source.into());
        let descriptor = wgpu::ShaderModuleDescriptor { label: Some(launch.kernel), source };
        // SAFETY: every loop is bounded by a launch's scalars, no divisor is 0, and indices stay inside the
        // tensors, whose shapes the plan has checked. The one index that comes from data, a class or a log
        // row, is clamped. The checks are off because their loop counters stop drivers from unrolling.
        let module = unsafe {
            self.device.create_shader_module_trusted(descriptor, wgpu::ShaderRuntimeChecks::unchecked())
        };
        let constants: Vec<_> =
            launch.constants.iter().map(|&(name, value)| (name, f64::from(value))).collect();
        self.device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
            label: Some(launch.kernel),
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
