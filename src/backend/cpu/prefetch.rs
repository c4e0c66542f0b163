//! Fetching memory while the arithmetic is busy with something else.
//!
//! The CPU's own prefetchers miss what kernels here do: they jump between short rows, and come back to main memory
//! only in bursts between long products.

/// The floats in a cache line.
pub const LINE_FLOATS: usize = 16;

/// Asks for a cache line to be brought to the L2 cache. Any address is allowed.
#[inline(always)]
pub fn prefetch(_address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 CPU has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// Asks for the `floats` from `start` on.
#[inline(always)]
pub fn prefetch_run(start: *const f32, floats: usize) {
    (0..floats.div_ceil(LINE_FLOATS)).for_each(|line| prefetch(start.wrapping_add(line * LINE_FLOATS)));
}

/// A run of floats that is only ever prefetched, so it need not be valid.
#[derive(Clone, Copy, Default)]
pub struct Region {
    pub start: *const f32,
    pub floats: usize,
}

/// Memory that is needed next, most urgent first. Each tile of a product prefetches a stretch of it.
#[derive(Default)]
pub struct Upcoming([Region; 4]);

impl Upcoming {
    /// The first place is left empty, for [`put_first`](Self::put_first).
    #[inline(always)]
    pub fn of<const N: usize>(regions: [Region; N]) -> Self {
        let mut upcoming = Self::default();
        upcoming.0[1..=N].copy_from_slice(&regions);
        upcoming
    }

    #[inline(always)]
    pub fn put_first(&mut self, region: Region) {
        self.0[0] = region;
    }

    /// The start of the next `floats` to prefetch, while any are left.
    #[inline(always)]
    pub fn take(&mut self, floats: usize) -> Option<*const f32> {
        let region = self.0.iter_mut().find(|region| region.floats > 0)?;
        let start = region.start;
        *region = Region { start: start.wrapping_add(floats), floats: region.floats.saturating_sub(floats) };
        Some(start)
    }
}
