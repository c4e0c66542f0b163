//! Global memory. An address holds its allocation's number above the offset, so that no stray
//! pointer lands in a neighbour, and a freed address is never valid again.

use super::bounded;
use crate::error::{Result, bail, ensure, error};
use std::alloc::{Layout, alloc_zeroed, dealloc};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::{ptr, slice};

const OFFSET_BITS: u32 = 40;
/// What the host sees of a byte that was never written. It makes a NaN in every float format.
const POISON: u8 = 0xff;

/// `size` bytes of data, then a flag for each that says whether it was written.
struct Allocation {
    bytes: *mut u8,
    size: usize,
    layout: Layout,
    device: u32,
}

// SAFETY: the allocation owns its bytes. Blocks that run at once touch the same bytes only when the
// kernel itself has a race in global memory, and the bytes are plain data.
unsafe impl Send for Allocation {}
// SAFETY: as for `Send`.
unsafe impl Sync for Allocation {}

impl Drop for Allocation {
    fn drop(&mut self) {
        // SAFETY: `bytes` came from `alloc_zeroed` with this layout.
        unsafe { dealloc(self.bytes, self.layout) }
    }
}

pub struct GlobalMemory {
    allocations: Vec<Option<Allocation>>,
    atomics: Mutex<()>,
    /// Whether most blocks are skipped. Unwritten bytes then read as zeros, and fills cost no host memory.
    is_sampling: bool,
}

impl GlobalMemory {
    pub fn new(is_sampling: bool) -> Self {
        Self { allocations: Vec::new(), atomics: Mutex::default(), is_sampling }
    }

    pub fn allocate(&mut self, size: usize, device: u32) -> Result<u64> {
        ensure!(size > 0, InvalidValue, "an allocation cannot be empty");
        let exhausted = || error!(OutOfMemory, "the host cannot hold {size} more bytes");
        let layout = Layout::array::<u16>(size).ok().filter(|_| size < 1 << (OFFSET_BITS - 1));
        let layout = layout.ok_or_else(exhausted)?;
        // SAFETY: the layout is not empty.
        let bytes = unsafe { alloc_zeroed(layout) };
        if bytes.is_null() {
            return Err(exhausted());
        }
        self.allocations.push(Some(Allocation { bytes, size, layout, device }));
        Ok((self.allocations.len() as u64) << OFFSET_BITS)
    }

    pub fn free(&mut self, address: u64) -> Result {
        let (index, offset) = split(address);
        let freed = self.allocations.get_mut(index).filter(|_| offset == 0).and_then(Option::take);
        ensure!(freed.is_some(), InvalidValue, "{address:#x} is not the start of a live allocation");
        Ok(())
    }

    pub fn used(&self, device: u32) -> usize {
        self.allocations.iter().flatten().filter(|held| held.device == device).map(|held| held.size).sum()
    }

    /// Pointers to `size` bytes of data and to their flags.
    #[inline(always)]
    fn locate(&self, address: u64, size: usize) -> Result<(*mut u8, *mut u8)> {
        let (index, offset) = split(address);
        let Some(Some(allocation)) = self.allocations.get(index) else {
            bail!(IllegalAddress, "out of bounds: {address:#x} is in no live allocation of global memory")
        };
        let data = allocation.bytes.wrapping_add(bounded("global", offset, size, allocation.size)?.start);
        Ok((data, data.wrapping_add(allocation.size)))
    }

    /// A kernel's read, of at most 16 bytes.
    #[inline(always)]
    pub fn load(&self, address: u64, out: &mut [u8]) -> Result {
        let size = out.len();
        let (data, flags) = self.locate(address, size)?;
        // SAFETY: `locate` checked that both ranges lie in a live allocation.
        let (data, flags) =
            unsafe { (slice::from_raw_parts(data, size), slice::from_raw_parts(flags, size)) };
        ensure!(
            flags == &[1; 16][..size] || self.is_sampling,
            LaunchFailed,
            "read of unwritten global memory: {size} bytes at offset {} of an allocation",
            split(address).1
        );
        out.copy_from_slice(data);
        Ok(())
    }

    #[inline(always)]
    pub fn store(&self, address: u64, bytes: &[u8]) -> Result {
        let (data, flags) = self.locate(address, bytes.len())?;
        // SAFETY: `locate` checked that both ranges lie in a live allocation, which nothing borrows.
        unsafe {
            ptr::copy_nonoverlapping(bytes.as_ptr(), data, bytes.len());
            ptr::write_bytes(flags, 1, bytes.len());
        }
        Ok(())
    }

    /// The host's read.
    pub fn read_back(&mut self, address: u64, out: &mut [u8]) -> Result {
        let size = out.len();
        let (data, flags) = self.locate(address, size)?;
        // SAFETY: `locate` checked both ranges, and `&mut self` means that no kernel runs.
        let (data, flags) =
            unsafe { (slice::from_raw_parts(data, size), slice::from_raw_parts(flags, size)) };
        for ((out, &byte), &written) in out.iter_mut().zip(data).zip(flags) {
            *out = if written != 0 || self.is_sampling { byte } else { POISON };
        }
        Ok(())
    }

    /// Unwritten bytes stay unwritten in the copy.
    pub fn copy(&mut self, to: u64, from: u64, size: usize) -> Result {
        let to = self.locate(to, size)?;
        let from = self.locate(from, size)?;
        // SAFETY: `locate` checked all four ranges, and `&mut self` means that no kernel runs.
        unsafe {
            ptr::copy(from.0, to.0, size);
            ptr::copy(from.1, to.1, size);
        }
        Ok(())
    }

    pub fn fill(&mut self, address: u64, pattern: &[u8], count: usize) -> Result {
        const CHUNK: usize = 4096;
        let size = count.saturating_mul(pattern.len());
        self.locate(address, size)?;
        if self.is_sampling && pattern.iter().all(|&byte| byte == 0) {
            return Ok(());
        }
        let chunk = pattern.repeat(CHUNK / pattern.len());
        (0..size)
            .step_by(CHUNK)
            .try_for_each(|start| self.store(address + start as u64, &chunk[..CHUNK.min(size - start)]))
    }

    /// Held during an atomic instruction, since blocks run on several threads.
    pub fn lock(&self) -> MutexGuard<'_, ()> {
        self.atomics.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[inline(always)]
fn split(address: u64) -> (usize, u64) {
    (((address >> OFFSET_BITS) as usize).wrapping_sub(1), address & ((1 << OFFSET_BITS) - 1))
}
