//! The device's one ordered queue, its buffers, and its errors.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};

use anyhow::{Context, Result, anyhow, bail};
use wgpu::{BufferUsages, ErrorFilter};

use crate::runtime::{Bytes, Memory};

/// Enough to keep a GPU fed, and few enough that the host never runs far ahead of it.
const MAX_IN_FLIGHT: usize = 8;
/// Transfers go in pieces of this size, which bounds their staging memory.
const TRANSFER_BYTES: usize = 4 << 20;

pub struct Queue {
    pub device: wgpu::Device,
    queue: wgpu::Queue,
    pending: Mutex<Pending>,
    readback: Mutex<wgpu::Buffer>,
    /// The first error that no caller was waiting for, or the loss of the device. Nothing runs after it.
    failure: Arc<OnceLock<String>>,
}

#[derive(Default)]
struct Pending {
    submissions: VecDeque<wgpu::SubmissionIndex>,
    /// Uploads that wait for the next submission.
    upload_bytes: usize,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs `create`, and returns its errors, which wgpu would otherwise report later or panic on.
pub fn guarded<T>(device: &wgpu::Device, create: impl FnOnce() -> T) -> Result<T> {
    let filters = [ErrorFilter::Validation, ErrorFilter::Internal, ErrorFilter::OutOfMemory];
    let scopes = filters.map(|filter| device.push_error_scope(filter));
    let created = create();
    let errors: Vec<_> =
        scopes.into_iter().rev().filter_map(|scope| pollster::block_on(scope.pop())).collect();
    errors.first().map_or(Ok(created), |error| Err(anyhow!("{error}")))
}

pub fn create_buffer(device: &wgpu::Device, size: u64, usage: BufferUsages) -> Result<wgpu::Buffer> {
    let descriptor = wgpu::BufferDescriptor { label: None, size, usage, mapped_at_creation: false };
    guarded(device, || device.create_buffer(&descriptor))
        .with_context(|| format!("cannot allocate {} on the GPU; lower --memory or --batch", Bytes(size)))
}

impl Queue {
    pub fn new(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        let failure = Arc::new(OnceLock::new());
        let (on_error, on_loss) = (failure.clone(), failure.clone());
        device.on_uncaptured_error(Arc::new(move |error| _ = on_error.set(error.to_string())));
        device.set_device_lost_callback(move |_, why| _ = on_loss.set(format!("the device was lost: {why}")));
        let readback =
            create_buffer(&device, TRANSFER_BYTES as u64, BufferUsages::MAP_READ | BufferUsages::COPY_DST)?;
        Ok(Self { device, queue, pending: Mutex::default(), readback: Mutex::new(readback), failure })
    }

    /// A zeroed buffer for kernels, padded to whole quads.
    pub fn storage(&self, bytes: u64) -> Result<wgpu::Buffer> {
        let usage = BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST;
        create_buffer(&self.device, bytes.max(1).next_multiple_of(16), usage)
    }

    /// Queues what `encode` records, after all earlier uploads. It waits only when the queue is full.
    pub fn submit(&self, encode: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<()> {
        self.check()?;
        let mut encoder = self.device.create_command_encoder(&Default::default());
        encode(&mut encoder);
        let mut pending = lock(&self.pending);
        pending.submissions.extend(self.queue.submit([encoder.finish()]));
        pending.upload_bytes = 0;
        if pending.submissions.len() > MAX_IN_FLIGHT {
            return self.wait_for(pending.submissions.pop_front());
        }
        self.check()
    }

    /// Waits until all work is done, uploads included.
    pub fn wait(&self) -> Result<()> {
        self.submit(|_| ())?;
        self.wait_for(None)
    }

    pub fn write(&self, buffer: &wgpu::Buffer, offset: u64, bytes: &[u8]) -> Result<()> {
        for (index, piece) in bytes.chunks(TRANSFER_BYTES).enumerate() {
            if lock(&self.pending).upload_bytes >= TRANSFER_BYTES {
                self.submit(|_| ())?;
            }
            self.queue.write_buffer(buffer, offset + (index * TRANSFER_BYTES) as u64, piece);
            lock(&self.pending).upload_bytes += piece.len();
        }
        self.check()
    }

    pub fn read(&self, buffer: &wgpu::Buffer, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let readback = lock(&self.readback);
        for (index, piece) in bytes.chunks_mut(TRANSFER_BYTES).enumerate() {
            let (start, size) = (offset + (index * TRANSFER_BYTES) as u64, piece.len() as u64);
            self.submit(|encoder| encoder.copy_buffer_to_buffer(buffer, start, &readback, 0, size))?;
            let (sender, mapped) = mpsc::channel();
            readback.map_async(wgpu::MapMode::Read, ..size, move |result| _ = sender.send(result));
            self.wait_for(None)?;
            mapped.recv()?.context("cannot read from the GPU")?;
            piece.copy_from_slice(&readback.get_mapped_range(..size)?);
            readback.unmap();
        }
        self.check()
    }

    pub fn nanoseconds_per_tick(&self) -> f64 {
        self.queue.get_timestamp_period().into()
    }

    /// `None` stands for the latest submission.
    fn wait_for(&self, submission_index: Option<wgpu::SubmissionIndex>) -> Result<()> {
        let waited = self.device.poll(wgpu::PollType::Wait { submission_index, timeout: None });
        self.check()?;
        waited.map(drop).context("cannot wait for the GPU")
    }

    fn check(&self) -> Result<()> {
        match self.failure.get() {
            Some(failure) => bail!("the GPU failed: {failure}"),
            None => Ok(()),
        }
    }
}

pub struct Allocation {
    pub buffer: wgpu::Buffer,
    pub queue: Arc<Queue>,
}

impl Allocation {
    pub fn new(queue: &Arc<Queue>, elements: usize) -> Result<Self> {
        Ok(Self { buffer: queue.storage(4 * elements as u64)?, queue: queue.clone() })
    }
}

impl Memory for Allocation {
    fn upload(&self, offset: usize, values: &[f32]) -> Result<()> {
        self.queue.write(&self.buffer, 4 * offset as u64, bytemuck::cast_slice(values))
    }

    fn download(&self, offset: usize, values: &mut [f32]) -> Result<()> {
        self.queue.read(&self.buffer, 4 * offset as u64, bytemuck::cast_slice_mut(values))
    }
}
