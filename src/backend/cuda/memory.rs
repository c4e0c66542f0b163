//! The device's one ordered queue, its allocations, and uploads that overlap the work before them.

use std::ffi::c_void;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use cudarc::driver::sys::CUdeviceptr;

use super::driver::{Context, Event, Owned, Stream, call};
use crate::runtime::Memory;

const SEGMENTS: usize = 4;
const SEGMENT_BYTES: usize = 8 << 20;
/// A copy this small takes less time than the hand-over between two streams.
const DIRECT_BYTES: usize = 16 << 10;

pub struct Queue {
    pub context: Arc<Context>,
    pub stream: Stream,
    uploads: Mutex<Uploads>,
}

impl Queue {
    pub fn new(context: Arc<Context>) -> Result<Arc<Self>> {
        let uploads = Uploads {
            stream: context.stream()?,
            link: context.event()?,
            pinned: context.allocate_pinned(SEGMENTS * SEGMENT_BYTES)?,
            staging: context.allocate((SEGMENTS * SEGMENT_BYTES) as u64)?,
            consumed: (0..SEGMENTS).map(|_| context.event()).collect::<Result<_>>()?,
            segment: 0,
            used: 0,
        };
        Ok(Arc::new(Self { stream: context.stream()?, context, uploads: Mutex::new(uploads) }))
    }
}

/// A ring of pinned memory with a twin on the device. Bytes cross the bus to the twin on a stream of their own,
/// while the queue still runs the step that reads the old values. The queue then moves them into place.
struct Uploads {
    stream: Stream,
    link: Event,
    pinned: Owned<*mut c_void>,
    staging: Owned<CUdeviceptr>,
    /// When the queue is done with each segment's last contents.
    consumed: Vec<Event>,
    segment: usize,
    used: usize,
}

impl Uploads {
    /// The ring's offset of `bytes` that nothing uses.
    fn reserve(&mut self, bytes: usize, queue: &Stream) -> Result<usize> {
        if self.used + bytes > SEGMENT_BYTES {
            queue.record(&self.consumed[self.segment])?;
            self.segment = (self.segment + 1) % SEGMENTS;
            self.used = 0;
            self.consumed[self.segment].wait()?;
        }
        let offset = self.segment * SEGMENT_BYTES + self.used;
        self.used += bytes.next_multiple_of(256);
        Ok(offset)
    }

    /// # Safety
    /// `to` must have room for `bytes` until the queue has run the copy.
    unsafe fn send(&mut self, to: CUdeviceptr, bytes: &[u8], queue: &Stream) -> Result<()> {
        let offset = self.reserve(bytes.len(), queue)?;
        // SAFETY: the reserved range lies in both rings, and is not handed out again until the queue has passed it.
        unsafe {
            let pinned = self.pinned.raw.add(offset);
            let staged = self.staging.raw + offset as u64;
            pinned.copy_from_nonoverlapping(bytes.as_ptr().cast(), bytes.len());
            if bytes.len() <= DIRECT_BYTES {
                return call!(cuMemcpyHtoDAsync_v2(to, pinned, bytes.len(), queue.raw));
            }
            call!(cuMemcpyHtoDAsync_v2(staged, pinned, bytes.len(), self.stream.raw))?;
            queue.follow(&self.stream, &self.link)?;
            call!(cuMemcpyDtoDAsync_v2(to, staged, bytes.len(), queue.raw))
        }
    }
}

pub struct Allocation {
    memory: Owned<CUdeviceptr>,
    bytes: u64,
    queue: Arc<Queue>,
}

impl Allocation {
    /// It holds anything at first.
    pub fn new(queue: &Arc<Queue>, bytes: u64) -> Result<Self> {
        Ok(Self { memory: queue.context.allocate(bytes)?, bytes, queue: queue.clone() })
    }

    pub fn zeroed(queue: &Arc<Queue>, elements: usize) -> Result<Self> {
        let allocation = Self::new(queue, (elements as u64).saturating_mul(4))?;
        // SAFETY: the allocation has that many words.
        unsafe { call!(cuMemsetD32Async(allocation.address(), 0, elements, queue.stream.raw)) }?;
        Ok(allocation)
    }

    pub fn address(&self) -> CUdeviceptr {
        self.memory.raw
    }

    /// The address of `count` floats from `offset` on.
    pub fn floats(&self, offset: usize, count: usize) -> CUdeviceptr {
        assert!(4 * (offset + count) as u64 <= self.bytes, "a range stays inside its allocation");
        self.address() + 4 * offset as u64
    }
}

impl Memory for Allocation {
    fn upload(&self, offset: usize, values: &[f32]) -> Result<()> {
        self.queue.context.enter()?;
        let mut uploads = self.queue.uploads.lock().unwrap_or_else(PoisonError::into_inner);
        let addresses = (self.floats(offset, values.len())..).step_by(SEGMENT_BYTES);
        addresses.zip(bytemuck::cast_slice(values).chunks(SEGMENT_BYTES)).try_for_each(|(to, bytes)| {
            // SAFETY: the range was checked, and the allocation is freed only once the queue is empty.
            unsafe { uploads.send(to, bytes, &self.queue.stream) }
        })
    }

    fn download(&self, offset: usize, values: &mut [f32]) -> Result<()> {
        let from = self.floats(offset, values.len());
        let stream = &self.queue.stream;
        self.queue.context.enter()?;
        // SAFETY: the range was checked, and `values` is borrowed until the copy is done.
        unsafe {
            call!(cuMemcpyDtoHAsync_v2(values.as_mut_ptr().cast(), from, size_of_val(values), stream.raw))
        }?;
        stream.synchronize()
    }
}

impl Drop for Allocation {
    fn drop(&mut self) {
        // Queued work may still use the memory. If that has failed, so does every later call.
        let _ = self.queue.stream.synchronize();
    }
}
