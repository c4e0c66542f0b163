//! Creating wgpu's objects so that a failure is an error here and now.

use anyhow::{Result, anyhow};
use wgpu::{BufferUsages, ErrorFilter};

use crate::runtime::{Bytes, OutOfMemory};

/// Runs `create`, and returns its first error, which wgpu would otherwise report later or panic on.
fn catching<T>(device: &wgpu::Device, create: impl FnOnce() -> T) -> Result<T, wgpu::Error> {
    let filters = [ErrorFilter::Validation, ErrorFilter::Internal, ErrorFilter::OutOfMemory];
    let scopes = filters.map(|filter| device.push_error_scope(filter));
    let created = create();
    let errors: Vec<_> =
        scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
    errors.into_iter().next().map_or(Ok(created), Err)
}

pub fn guarded<T>(device: &wgpu::Device, create: impl FnOnce() -> T) -> Result<T> {
    catching(device, create).map_err(|error| anyhow!("{error}"))
}

pub fn create_buffer(device: &wgpu::Device, size: u64, usage: BufferUsages) -> Result<wgpu::Buffer> {
    let descriptor = wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false };
    catching(device, || device.create_buffer(&descriptor)).map_err(|error| match error {
        wgpu::Error::OutOfMemory { .. } => OutOfMemory { wanted: Bytes(size) }.into(),
        other => anyhow!("cannot allocate {} on the GPU: {other}", Bytes(size)),
    })
}
