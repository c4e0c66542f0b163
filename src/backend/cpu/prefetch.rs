//! Fetching memory while the arithmetic is busy with something else.
//!
//! The processor's own prefetchers miss what kernels here do: they jump between short rows, and come back to
//! main memory only in bursts between long products.

const LINE_FLOATS: usize = 16;

/// Asks for a cache line to be brought to the second-level cache. Any address is allowed.
#[inline(always)]
pub fn prefetch(_address: *const f32) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch never faults, and every x86-64 processor has SSE.
    unsafe {
        std::arch::x86_64::_mm_prefetch::<{ std::arch::x86_64::_MM_HINT_T1 }>(_address.cast());
    }
}

/// Asks for the `floats` from `start` on.
#[inline(always)]
pub fn prefetch_run(start: *const f32, floats: usize) {
    (0..floats.div_ceil(LINE_FLOATS)).for_each(|line| prefetch(start.wrapping_add(line * LINE_FLOATS)));
}

/// Memory that is needed next, most urgent first. Each tile of a product prefetches a stretch of it.
#[derive(Default)]
pub struct Upcoming([(*const f32, usize); 4]);

impl Upcoming {
    /// From each region's start and length in floats. The first place is left for the next panel.
    #[inline(always)]
    pub fn of<const N: usize>(regions: [(*mut f32, usize); N]) -> Self {
        let mut upcoming = Self::default();
        for (place, (start, floats)) in upcoming.0[1..].iter_mut().zip(regions) {
            *place = (start, floats);
        }
        upcoming
    }

    #[inline(always)]
    pub fn put_first(&mut self, start: *const f32, floats: usize) {
        self.0[0] = (start, floats);
    }

    #[inline(always)]
    pub fn take(&mut self, floats: usize) -> Option<*const f32> {
        let region = self.0.iter_mut().find(|region| region.1 > 0)?;
        let start = region.0;
        *region = (start.wrapping_add(floats), region.1.saturating_sub(floats));
        Some(start)
    }
}
