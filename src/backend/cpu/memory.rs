//! Host memory, and the unchecked views through which tasks share it.

use std::ops::Range;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use memmap2::{MmapMut, MmapRaw};

use super::threads::ThreadPool;
use crate::runtime::{Bytes, Memory, OutOfMemory, Shape};

/// Whoever holds the pool is the only one to touch the device's memory.
#[derive(Clone)]
pub struct Queue(Arc<Mutex<ThreadPool>>);

impl Queue {
    pub fn new(pool: ThreadPool) -> Self {
        Self(Arc::new(Mutex::new(pool)))
    }

    pub fn lock(&self) -> MutexGuard<'_, ThreadPool> {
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
        // SAFETY: `self` keeps the memory mapped, and no kernel or other transfer runs while the queue is held.
        unsafe { self.span().part_mut(offset..offset + values.len()) }.copy_from_slice(values);
        Ok(())
    }

    fn download(&self, offset: usize, values: &mut [f32]) -> Result<()> {
        let _exclusive = self.queue.lock();
        // SAFETY: `self` keeps the memory mapped, and no kernel or other transfer runs while the queue is held.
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
// SAFETY: sharing a span shares only its address, which cannot be changed through a reference.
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
        // SAFETY: a span covers `len` aligned floats of one mapping, which the caller keeps alive and unwritten.
        unsafe { std::slice::from_raw_parts(self.start, self.len) }
    }

    /// # Safety
    /// The memory is alive, and nothing else touches it while the slice is in use.
    #[inline(always)]
    pub unsafe fn all_mut<'a>(self) -> &'a mut [f32] {
        // SAFETY: a span covers `len` aligned floats of one mapping, which the caller keeps alive and to itself.
        unsafe { std::slice::from_raw_parts_mut(self.start, self.len) }
    }

    /// # Safety
    /// As for [`all`](Self::all), over `range`.
    #[inline(always)]
    pub unsafe fn part<'a>(self, range: Range<usize>) -> &'a [f32] {
        // SAFETY: `slice` checks the bounds, and the caller keeps that range alive and unwritten.
        unsafe { self.slice(range).all() }
    }

    /// # Safety
    /// As for [`all_mut`](Self::all_mut), over `range`.
    #[inline(always)]
    pub unsafe fn part_mut<'a>(self, range: Range<usize>) -> &'a mut [f32] {
        // SAFETY: `slice` checks the bounds, and the caller keeps that range alive and to itself.
        unsafe { self.slice(range).all_mut() }
    }

    /// Row `index` of rows of `width`.
    ///
    /// # Safety
    /// As for [`all`](Self::all), over that row.
    #[inline(always)]
    pub unsafe fn row<'a>(self, index: usize, width: usize) -> &'a [f32] {
        // SAFETY: the range is that row, which the caller keeps alive and unwritten.
        unsafe { self.part(index * width..(index + 1) * width) }
    }

    /// # Safety
    /// As for [`all_mut`](Self::all_mut), over that row.
    #[inline(always)]
    pub unsafe fn row_mut<'a>(self, index: usize, width: usize) -> &'a mut [f32] {
        // SAFETY: the range is that row, which the caller keeps alive and to itself.
        unsafe { self.part_mut(index * width..(index + 1) * width) }
    }

    /// A copy of the span's `N` floats, to be taken apart by name.
    ///
    /// # Safety
    /// The memory is alive, and nothing writes it during the call.
    #[inline(always)]
    pub unsafe fn to_array<const N: usize>(self) -> [f32; N] {
        // SAFETY: nothing writes the floats during this call, and the slice does not outlive it.
        unsafe { self.all() }.try_into().expect("the plan has checked the shape")
    }
}

/// A tensor that has one entry for each image, or one for all.
#[derive(Clone, Copy)]
pub struct PerImage {
    values: Span,
    size: usize,
    stride: usize,
}

impl PerImage {
    pub fn new(values: Span, shape: Shape) -> Self {
        Self { values, size: shape.per_image(), stride: if shape.n == 1 { 0 } else { shape.per_image() } }
    }

    #[inline(always)]
    pub fn of(self, image: usize) -> Span {
        self.values.slice(image * self.stride..image * self.stride + self.size)
    }

    /// The address of an element of an image's entry, which is not checked.
    #[inline(always)]
    pub fn at(self, image: usize, index: usize) -> *mut f32 {
        self.values.at(image * self.stride + index)
    }
}

/// Splits the first `floats` off a task's scratch.
#[inline(always)]
pub fn carve<'a>(scratch: &mut &'a mut [f32], floats: usize) -> &'a mut [f32] {
    scratch.split_off_mut(..floats).expect("a step asks for all the scratch that it carves")
}
