//! Device memory that outlives a replay: weights, optimiser state, sampler state and per-step scalars.

use std::any::Any;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use anyhow::{Context, Result, ensure};

use super::{Device, Memory, Shape};

/// One allocation of `f32`s. It is made on first use, so a plan can be sized before anything is allocated.
pub struct Buffer {
    device: Device,
    elements: usize,
    memory: OnceLock<Box<dyn Memory>>,
    version: AtomicU64,
}

impl Buffer {
    pub fn bytes(&self) -> u64 {
        (self.elements as u64).saturating_mul(4)
    }

    /// Changes whenever the contents may have, so a backend knows when to pack weights again.
    pub fn version(&self) -> u64 {
        self.version.load(Ordering::Relaxed)
    }

    pub fn mark_changed(&self) {
        self.version.fetch_add(1, Ordering::Relaxed);
    }

    pub fn memory(&self) -> Result<&dyn Memory> {
        if let Some(memory) = self.memory.get() {
            return Ok(memory.as_ref());
        }
        let fresh = self.device.backend().allocate(self.elements)?;
        Ok(self.memory.get_or_init(|| fresh).as_ref())
    }

    /// The allocation as the backend's own type.
    pub fn memory_as<M: Memory>(&self) -> Result<&M> {
        (self.memory()? as &dyn Any).downcast_ref().context("an array of another device was used")
    }
}

/// A shaped view of a [`Buffer`]. Clones share the memory, which starts as zeros.
#[derive(Clone)]
pub struct Array {
    buffer: Arc<Buffer>,
    offset: usize,
    shape: Shape,
}

impl Array {
    pub fn zeros(device: &Device, shape: impl Into<Shape>) -> Self {
        let shape = shape.into();
        let buffer = Buffer {
            device: device.clone(),
            elements: shape.elements(),
            memory: OnceLock::new(),
            version: AtomicU64::new(0),
        };
        Self { buffer: Arc::new(buffer), offset: 0, shape }
    }

    pub fn from_values(device: &Device, shape: impl Into<Shape>, values: &[f32]) -> Result<Self> {
        let array = Self::zeros(device, shape);
        array.upload(values)?;
        Ok(array)
    }

    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub fn buffer(&self) -> &Arc<Buffer> {
        &self.buffer
    }

    pub fn offset(&self) -> usize {
        self.offset
    }

    /// The elements from `start` on, as many as `shape` holds. To be used in a plan, `start` is a multiple of 4.
    pub fn slice(&self, start: usize, shape: impl Into<Shape>) -> Self {
        let shape = shape.into();
        assert!(start + shape.elements() <= self.shape.elements(), "a slice stays inside its array");
        Self { buffer: self.buffer.clone(), offset: self.offset + start, shape }
    }

    /// Queues a write after all earlier work. It does not wait for the device.
    pub fn upload(&self, values: &[f32]) -> Result<()> {
        ensure!(
            values.len() == self.shape.elements(),
            "{} values do not fill {:?}",
            values.len(),
            self.shape
        );
        self.buffer.mark_changed();
        self.buffer.memory()?.upload(self.offset, values)
    }

    /// Waits for all earlier work and reads the values.
    pub fn download(&self) -> Result<Vec<f32>> {
        let mut values = vec![0.0; self.shape.elements()];
        self.buffer.memory()?.download(self.offset, &mut values)?;
        Ok(values)
    }
}
