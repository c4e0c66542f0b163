//! The device's one ordered queue, its buffers, and its errors.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError, mpsc};

use anyhow::{Context, Result, bail};
use wgpu::BufferUsages;

use super::counter::{COUNT_BYTES, Counter};
use super::create::create_buffer;
use crate::advice;
use crate::runtime::Memory;

/// Enough to keep a GPU fed, and few enough that the host never runs far ahead of it.
const MAX_IN_FLIGHT: usize = 8;
/// Transfers go in pieces of this size, which bounds their staging memory.
const TRANSFER_BYTES: usize = 4 << 20;

pub struct Queue {
    pub device: wgpu::Device,
    queue: wgpu::Queue,
    pending: Mutex<Pending>,
    /// It receives the count, and then one piece of a transfer.
    readback: Mutex<wgpu::Buffer>,
    /// The first error that no caller was waiting for, or the loss of work or of the device. Nothing runs after it.
    failure: Arc<OnceLock<String>>,
}

struct Pending {
    counter: Counter,
    submissions: VecDeque<wgpu::SubmissionIndex>,
    /// Uploads that wait for the next submission.
    upload_bytes: usize,
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Queue {
    pub fn new(device: wgpu::Device, queue: wgpu::Queue) -> Result<Self> {
        let failure = Arc::new(OnceLock::new());
        let on_error = failure.clone();
        device.on_uncaptured_error(Arc::new(move |error| _ = on_error.set(error.to_string())));
        let on_loss = failure.clone();
        device.set_device_lost_callback(move |_, why| _ = on_loss.set(format!("the device was lost: {why}")));
        let usage = BufferUsages::MAP_READ | BufferUsages::COPY_DST;
        let readback = create_buffer(&device, COUNT_BYTES + TRANSFER_BYTES as u64, usage)?;
        let pending = Pending {
            counter: Counter::new(&device, &queue)?,
            submissions: VecDeque::new(),
            upload_bytes: 0,
        };
        Ok(Self { device, queue, pending: Mutex::new(pending), readback: Mutex::new(readback), failure })
    }

    /// A zeroed buffer for kernels, padded to whole quads.
    pub fn storage(&self, bytes: u64) -> Result<wgpu::Buffer> {
        let usage = BufferUsages::STORAGE | BufferUsages::COPY_SRC | BufferUsages::COPY_DST;
        create_buffer(&self.device, bytes.max(1).next_multiple_of(16), usage)
    }

    /// Queues one pass of dispatches, after all earlier uploads. It waits only when the queue is full.
    pub fn submit_pass(&self, record: impl FnOnce(&mut wgpu::ComputePass)) -> Result<()> {
        self.submit_counted(record, |_, _| ()).map(drop)
    }

    /// Queues commands that need no pass, or bring their own.
    pub fn submit(&self, encode: impl FnOnce(&mut wgpu::CommandEncoder)) -> Result<()> {
        self.submit_counted(|_| (), |encoder, _| encode(encoder)).map(drop)
    }

    /// Queues a pass that ends by advancing the counter, and then what `follow` encodes. Returns the count after it.
    fn submit_counted(
        &self,
        record: impl FnOnce(&mut wgpu::ComputePass),
        follow: impl FnOnce(&mut wgpu::CommandEncoder, &Counter),
    ) -> Result<u32> {
        self.check()?;
        let mut pending = lock(&self.pending);
        if std::mem::take(&mut pending.upload_bytes) > 0 {
            pending.counter.seal_uploads(&self.queue);
        }
        let mut encoder = self.device.create_command_encoder(&Default::default());
        let mut pass = encoder.begin_compute_pass(&Default::default());
        record(&mut pass);
        pending.counter.advance(&mut pass);
        drop(pass);
        follow(&mut encoder, &pending.counter);
        pending.submissions.extend(self.queue.submit([encoder.finish()]));
        if pending.submissions.len() > MAX_IN_FLIGHT {
            self.wait_for(pending.submissions.pop_front())?;
        }
        self.check().map(|()| pending.counter.expected())
    }

    /// Waits until all work is done, uploads included, and fails if any was lost.
    pub fn wait(&self) -> Result<()> {
        self.read_piece(None, &mut [])
    }

    pub fn write(&self, buffer: &wgpu::Buffer, offset: u64, bytes: &[u8]) -> Result<()> {
        for (index, piece) in bytes.chunks(TRANSFER_BYTES).enumerate() {
            if lock(&self.pending).upload_bytes >= TRANSFER_BYTES {
                self.submit(|_| ())?;
            }
            let mut pending = lock(&self.pending);
            self.queue.write_buffer(buffer, offset + (index * TRANSFER_BYTES) as u64, piece);
            pending.upload_bytes += piece.len();
        }
        self.check()
    }

    /// Fails, and does not return stale bytes, if any earlier work was lost.
    pub fn read(&self, buffer: &wgpu::Buffer, offset: u64, bytes: &mut [u8]) -> Result<()> {
        let mut pieces = (offset..).step_by(TRANSFER_BYTES).zip(bytes.chunks_mut(TRANSFER_BYTES));
        pieces.try_for_each(|(start, piece)| self.read_piece(Some((buffer, start)), piece))
    }

    /// Reads the counter, and with it `piece` from a buffer at an offset.
    fn read_piece(&self, source: Option<(&wgpu::Buffer, u64)>, piece: &mut [u8]) -> Result<()> {
        let readback = lock(&self.readback);
        let size = piece.len() as u64;
        let copy = |encoder: &mut wgpu::CommandEncoder, counter: &Counter| {
            if let Some((buffer, start)) = source {
                encoder.copy_buffer_to_buffer(buffer, start, &readback, COUNT_BYTES, size);
            }
            // The count goes last, so that it vouches for the copy too.
            encoder.copy_buffer_to_buffer(&counter.buffer, 0, &readback, 0, COUNT_BYTES);
        };
        let expected = self.submit_counted(|_| (), copy)?;
        let (sender, mapped) = mpsc::channel();
        readback.map_async(wgpu::MapMode::Read, ..COUNT_BYTES + size, move |result| _ = sender.send(result));
        self.wait_for(None)?;
        mapped.recv()?.context("cannot read from the GPU")?;
        let view = readback.get_mapped_range(..COUNT_BYTES + size)?;
        let (count, data) = view.split_at(COUNT_BYTES as usize);
        if count == expected.to_le_bytes() {
            piece.copy_from_slice(data);
        } else {
            let ways = advice::ways(&["lower <batch>", "lower <memory>", "use <device=cpu>"]);
            let _ = self
                .failure
                .set(format!("it dropped work, as when it times out or runs out of memory{ways}"));
        }
        drop(view);
        readback.unmap();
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
