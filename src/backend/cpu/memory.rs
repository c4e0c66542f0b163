//! Host memory, and the unchecked views through which tasks share it.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use memmap2::{MmapMut, MmapRaw};

use super::pool::Pool;
use crate::runtime::{Bytes, Memory, OutOfMemory};

/// Whoever holds the pool is the only one to touch the device's memory.
#[derive(Clone)]
pub struct Queue(Arc<Mutex<Pool>>);

impl Queue {
    pub fn new(pool: Pool) -> Self {
        Self(Arc::new(Mutex::new(pool)))
    }

    pub fn lock(&self) -> MutexGuard<'_, Pool> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Zeroed pages, which take no room until they are touched.
pub struct Allocation {
    map: MmapRaw,
    queue: Queue,
}

impl Allocation {
    pub fn new(elements: usize, queue: &Queue) -> Result<Self> {
        let bytes = elements.max(1).saturating_mul(4);
        let map = MmapMut::map_anon(bytes).context(OutOfMemory { wanted: Bytes(bytes as u64) })?;
        // Only a hint: large pages save page faults and TLB misses.
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        Ok(Self { map: map.into(), queue: queue.clone() })
    }

    pub fn span(&self) -> Span {
        Span { start: self.map.as_mut_ptr().cast(), len: self.map.len() / 4 }
    }
}

impl Memory for Allocation {
    fn upload(&self, offset: usize, values: &[f32]) -> Result<()> {
        let _exclusive = self.queue.lock();
        // SAFETY: nothing else runs while the queue is held.
        unsafe { self.span().part_mut(offset..offset + values.len()) }.copy_from_slice(values);
        Ok(())
    }

    fn download(&self, offset: usize, values: &mut [f32]) -> Result<()> {
        let _exclusive = self.queue.lock();
        // SAFETY: nothing else runs while the queue is held.
        values.copy_from_slice(unsafe { self.span().part(offset..offset + values.len()) });
        Ok(())
    }

    #[cfg(feature = "mpi")]
    fn host_address(&self) -> Option<std::ptr::NonNull<f32>> {
        std::ptr::NonNull::new(self.span().start)
    }
}

/// Floats that the tasks of a step share. Bounds are checked; that tasks keep apart is up to the kernel.
#[derive(Clone, Copy)]
pub struct Span {
    start: *mut f32,
    len: usize,
}

// SAFETY: a span is only an address; every access through it is `unsafe` and states why it does not race.
unsafe impl Send for Span {}
// SAFETY: as for `Send`.
unsafe impl Sync for Span {}

impl Span {
    /// Stands in for every span while a plan is only being sized.
    pub const UNPLACED: Self = Self { start: std::ptr::dangling_mut(), len: 0 };

    #[inline(always)]
    pub fn slice(self, range: Range<usize>) -> Self {
        assert!(range.start <= range.end && range.end <= self.len);
        Self { start: self.at(range.start), len: range.len() }
    }

    /// An address, which is not checked.
    #[inline(always)]
    pub fn at(self, index: usize) -> *mut f32 {
        self.start.wrapping_add(index)
    }

    /// # Safety
    /// The memory is alive, and nothing writes it while the slice is in use.
    #[inline(always)]
    pub unsafe fn all<'a>(self) -> &'a [f32] {
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }

    /// # Safety
    /// The memory is alive, and nothing else touches it while the slice is in use.
    #[inline(always)]
    pub unsafe fn all_mut<'a>(self) -> &'a mut [f32] {
        // SAFETY: the caller's promise.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }

    /// # Safety
    /// As for [`all`](Self::all), over `range`.
    #[inline(always)]
    pub unsafe fn part<'a>(self, range: Range<usize>) -> &'a [f32] {
        // SAFETY: the caller's promise.
        unsafe { self.slice(range).all() }
    }

    /// # Safety
    /// As for [`all_mut`](Self::all_mut), over `range`.
    #[inline(always)]
    pub unsafe fn part_mut<'a>(self, range: Range<usize>) -> &'a mut [f32] {
        // SAFETY: the caller's promise.
        unsafe { self.slice(range).all_mut() }
    }

    /// Row `index` of rows of `width`.
    ///
    /// # Safety
    /// As for [`all`](Self::all), over that row.
    #[inline(always)]
    pub unsafe fn row<'a>(self, index: usize, width: usize) -> &'a [f32] {
        // SAFETY: the caller's promise.
        unsafe { self.part(index * width..(index + 1) * width) }
    }

    /// # Safety
    /// As for [`all_mut`](Self::all_mut), over that row.
    #[inline(always)]
    pub unsafe fn row_mut<'a>(self, index: usize, width: usize) -> &'a mut [f32] {
        // SAFETY: the caller's promise.
        unsafe { self.part_mut(index * width..(index + 1) * width) }
    }
}
