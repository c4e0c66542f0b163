//! Allocation, copies and fills.

use super::state::{PinnedChunk, finish_device, finish_stream, lock, submit};
use super::{Handle, Out, non_null, put};
use crate::error::{Code, Result, ensure, error};
use crate::machine::check_alignment;
use std::slice;

/// A bad address is a bad argument when the host passes it.
fn from_host(outcome: Result) -> Result {
    outcome.map_err(|mut error| {
        error.code = Code::InvalidValue;
        error
    })
}

/// Whether `host` is pageable, and a copy in `stream` would be put off until after its call.
fn may_return_before_pageable_copy(host: *const u8, stream: Option<Handle>) -> Result<bool> {
    let Some(stream) = stream else { return Ok(false) };
    let mut driver = lock()?;
    Ok(driver.end_of(stream).is_some() && driver.capture_of(stream)?.is_none() && !driver.is_pinned(host))
}

/// Submits a transfer of `size` bytes. Without a stream it is the blocking form.
fn transfer(
    stream: Option<Handle>,
    size: usize,
    work: impl Fn() -> Result + Send + Sync + 'static,
) -> Result {
    if stream.is_none() {
        lock()?.forbid_unless_relaxed()?;
    }
    submit(stream.unwrap_or(0), move || if size == 0 { Ok(()) } else { from_host(work()) })
}

/// # Safety
/// `from` must hold `size` bytes whenever the copy runs, which for a graph is at each launch.
unsafe fn upload(to: u64, from: *const u8, size: usize, stream: Option<Handle>) -> Result {
    if size > 0 && may_return_before_pageable_copy(from, stream)? {
        non_null(from)?;
        // The driver stages pageable memory during the call, so the caller may then reuse it.
        // SAFETY: the caller's buffer holds `size` bytes during the call.
        let staged = unsafe { slice::from_raw_parts(from, size) }.to_vec();
        return transfer(stream, size, move || lock()?.memory.store(to, &staged));
    }
    let from = from as usize;
    transfer(stream, size, move || {
        non_null(from as *const u8)?;
        // SAFETY: the caller vouches for the range.
        lock()?.memory.store(to, unsafe { slice::from_raw_parts(from as *const u8, size) })
    })
}

/// # Safety
/// `to` must have room for `size` bytes whenever the copy runs.
unsafe fn download(to: *mut u8, from: u64, size: usize, stream: Option<Handle>) -> Result {
    let must_finish = stream.filter(|_| may_return_before_pageable_copy(to, stream).unwrap_or(false));
    let to = to as usize;
    transfer(stream, size, move || {
        non_null(to as *const u8)?;
        let mut driver = lock()?;
        // SAFETY: the caller vouches for the range.
        driver.memory.read_back(from, unsafe { slice::from_raw_parts_mut(to as *mut u8, size) })?;
        // A copy to pageable memory blocks the host even when it is called asynchronous.
        let is_pinned = driver.is_pinned(to as *const u8);
        driver.count("read_back", || {
            format!("\"bytes\":{size},\"blocking\":{}", stream.is_none() || !is_pinned)
        })
    })?;
    must_finish.map_or(Ok(()), finish_stream)
}

fn copy(to: u64, from: u64, size: usize, stream: Option<Handle>) -> Result {
    transfer(stream, size, move || lock()?.memory.copy(to, from, size))
}

fn fill<const SIZE: usize>(
    address: u64,
    pattern: [u8; SIZE],
    count: usize,
    stream: Option<Handle>,
) -> Result {
    transfer(stream, count, move || {
        check_alignment(address, SIZE)?;
        lock()?.memory.fill(address, &pattern, count)
    })
}

fn allocate_pinned(pointer: Out<*mut u8>, size: usize) -> Result {
    let mut driver = lock()?;
    driver.current_device()?;
    driver.forbid_unless_relaxed()?;
    let mut chunks = Vec::new();
    let count = size.div_ceil(size_of::<PinnedChunk>()).max(1);
    chunks
        .try_reserve_exact(count)
        .map_err(|_| error!(OutOfMemory, "the host cannot hold {size} more bytes"))?;
    chunks.resize(count, PinnedChunk([0xff; _]));
    let start = chunks[0].0.as_mut_ptr();
    driver.pinned.insert(start as usize, chunks);
    put(pointer, start)
}

export! {
    fn cuMemGetInfo_v2(free: Out<usize>, total: Out<usize>) |driver, device| {
        put(free, driver.config.memory.saturating_sub(driver.memory.used(device)))?;
        put(total, driver.config.memory)
    }
    fn cuMemAlloc_v2(address: Out<u64>, size: usize) |driver, device| {
        driver.forbid_unless_relaxed()?;
        let free = driver.config.memory.saturating_sub(driver.memory.used(device));
        ensure!(size <= free, OutOfMemory, "{size} bytes were asked for, and {free} are free");
        put(address, driver.memory.allocate(size, device)?)?;
        driver.count("alloc", || format!("\"bytes\":{size}"))
    }
    fn cuMemFree_v2(address: u64) |driver, _| {
        driver.forbid_unless_relaxed()?;
        if address == 0 { Ok(()) } else { driver.memory.free(address) }
    }
    fn cuMemHostAlloc(pointer: Out<*mut u8>, size: usize, _flags: u32) {
        allocate_pinned(pointer, size)
    }
    fn cuMemAllocHost_v2(pointer: Out<*mut u8>, size: usize) {
        allocate_pinned(pointer, size)
    }
    fn cuMemFreeHost(pointer: *mut u8) {
        lock()?.forbid_unless_relaxed()?;
        // A late copy may still point into this memory.
        finish_device()?;
        let mut driver = lock()?;
        ensure!(driver.pinned.remove(&(pointer as usize)).is_some(), InvalidValue, "{pointer:?} is not pinned");
        Ok(())
    }
    fn cuMemcpyHtoD_v2(to: u64, from: *const u8, size: usize) {
        // SAFETY: the caller passes a buffer of `size` bytes.
        unsafe { upload(to, from, size, None) }
    }
    fn cuMemcpyHtoDAsync_v2(to: u64, from: *const u8, size: usize, stream: Handle) {
        // SAFETY: the caller keeps a buffer of `size` bytes alive until the copy has run.
        unsafe { upload(to, from, size, Some(stream)) }
    }
    fn cuMemcpyDtoH_v2(to: *mut u8, from: u64, size: usize) {
        // SAFETY: the caller passes a buffer of `size` bytes.
        unsafe { download(to, from, size, None) }
    }
    fn cuMemcpyDtoHAsync_v2(to: *mut u8, from: u64, size: usize, stream: Handle) {
        // SAFETY: the caller keeps a buffer of `size` bytes alive until the copy has run.
        unsafe { download(to, from, size, Some(stream)) }
    }
    fn cuMemcpyDtoD_v2(to: u64, from: u64, size: usize) {
        copy(to, from, size, None)
    }
    fn cuMemcpyDtoDAsync_v2(to: u64, from: u64, size: usize, stream: Handle) {
        copy(to, from, size, Some(stream))
    }
    fn cuMemsetD8_v2(address: u64, value: u8, count: usize) {
        fill(address, [value], count, None)
    }
    fn cuMemsetD8Async(address: u64, value: u8, count: usize, stream: Handle) {
        fill(address, [value], count, Some(stream))
    }
    fn cuMemsetD32_v2(address: u64, value: u32, count: usize) {
        fill(address, value.to_le_bytes(), count, None)
    }
    fn cuMemsetD32Async(address: u64, value: u32, count: usize, stream: Handle) {
        fill(address, value.to_le_bytes(), count, Some(stream))
    }
}
