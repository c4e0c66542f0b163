//! Proof that the GPU did the work that it was given.
//!
//! wgpu takes a Metal command buffer for done even if it timed out or ran out of memory. So the last dispatch of every
//! submission adds to a counter on the device, and every read-back compares that with the host's own count. Uploads
//! travel in a command buffer of their own, so each batch of them also sets the amount that is added.

use anyhow::Result;
use wgpu::BufferUsages;

use super::create::{create_buffer, guarded};

/// The count, which is the first word of [`Counter::buffer`].
pub const COUNT_BYTES: u64 = 4;

const KERNEL: &str = "
struct Counter { count: u32, step: u32 }
@group(0) @binding(0) var<storage, read_write> counter: Counter;
@compute @workgroup_size(1) fn main() { counter.count += counter.step; }
";

pub struct Counter {
    pub buffer: wgpu::Buffer,
    pipeline: wgpu::ComputePipeline,
    bindings: wgpu::BindGroup,
    /// What the device holds once it has run all that was recorded.
    expected: u32,
    step: u32,
}

impl Counter {
    pub fn new(device: &wgpu::Device, queue: &wgpu::Queue) -> Result<Self> {
        let buffer = create_buffer(
            device,
            16,
            BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST,
        )?;
        let mut counter = guarded(device, || {
            let source = wgpu::ShaderSource::Wgsl(KERNEL.into());
            let module =
                device.create_shader_module(wgpu::ShaderModuleDescriptor { label: Some("counter"), source });
            let pipeline = device.create_compute_pipeline(&wgpu::ComputePipelineDescriptor {
                label: Some("counter"),
                layout: None,
                module: &module,
                entry_point: Some("main"),
                compilation_options: Default::default(),
                cache: None,
            });
            let bindings = device.create_bind_group(&wgpu::BindGroupDescriptor {
                label: None,
                layout: &pipeline.get_bind_group_layout(0),
                entries: &[wgpu::BindGroupEntry { binding: 0, resource: buffer.as_entire_binding() }],
            });
            Self { buffer, pipeline, bindings, expected: 0, step: 0 }
        })?;
        counter.seal_uploads(queue);
        Ok(counter)
    }

    /// Follows the uploads so far with a new step, so that the count goes wrong if they are lost.
    pub fn seal_uploads(&mut self, queue: &wgpu::Queue) {
        self.step = self.step.wrapping_add(1).max(1);
        queue.write_buffer(&self.buffer, COUNT_BYTES, &self.step.to_le_bytes());
    }

    /// Ends a pass with one more step.
    pub fn advance(&mut self, pass: &mut wgpu::ComputePass) {
        pass.set_pipeline(&self.pipeline);
        pass.set_bind_group(0, &self.bindings, &[]);
        pass.dispatch_workgroups(1, 1, 1);
        self.expected = self.expected.wrapping_add(self.step);
    }

    pub fn expected(&self) -> u32 {
        self.expected
    }
}
