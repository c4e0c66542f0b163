//! The state that instructions act on: one block's memories and its running warp.

pub mod global;
mod products;
pub mod shared;
pub mod traffic;

use crate::error::{Result, ensure};
use crate::ptx::Space;
use global::GlobalMemory;
use products::AsyncProducts;
use shared::{AsyncCopies, SharedMemory};
use traffic::Traffic;

/// One 32-bit register of each lane in a warp.
pub type Row = [u32; 32];
/// One bit for each lane.
pub type Mask = u32;
pub const ALL_LANES: Mask = !0;

#[inline(always)]
pub fn lanes(mut mask: Mask) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let lane = (mask != 0).then(|| mask.trailing_zeros() as usize % 32);
        mask &= mask.wrapping_sub(1);
        lane
    })
}

#[inline(always)]
pub fn per_lane<T: Copy + Default>(mut value: impl FnMut(usize) -> T) -> [T; 32] {
    let mut values = [T::default(); 32];
    for (lane, slot) in values.iter_mut().enumerate() {
        *slot = value(lane);
    }
    values
}

/// The lanes in which a predicate holds.
#[inline(always)]
pub fn truth(row: &Row) -> Mask {
    (0..32).fold(0, |mask, lane| mask | if row[lane] != 0 { 1 << lane } else { 0 })
}

/// The rows that hold a value's low and high words.
#[derive(Clone, Copy, PartialEq)]
pub struct Slot {
    pub low: u32,
    pub high: u32,
}

impl Slot {
    /// Always reads as zero.
    pub const ZERO: Self = Self { low: 0, high: 0 };
    /// Takes results that nothing reads.
    pub const SINK: Self = Self { low: 1, high: 1 };
    pub const RESERVED_ROWS: u32 = 2;

    pub fn is_wide(self) -> bool {
        self.high >= Self::RESERVED_ROWS
    }
}

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
struct AlignedRow(Row);

/// Holds constants and special registers too, so that every operand is read the same way.
#[derive(Default)]
pub struct Registers(Vec<AlignedRow>);

impl Registers {
    pub fn new(rows: u32) -> Self {
        Self(vec![AlignedRow::default(); rows as usize])
    }

    #[inline(always)]
    pub fn row(&self, row: u32) -> &Row {
        &self.0[row as usize].0
    }

    #[inline(always)]
    pub fn set_row(&mut self, row: u32, mask: Mask, values: Row) {
        let row = &mut self.0[row as usize].0;
        if mask == ALL_LANES {
            *row = values;
        } else {
            *row = per_lane(|lane| if mask & 1 << lane != 0 { values[lane] } else { row[lane] });
        }
    }

    #[inline(always)]
    pub fn wide(&self, slot: Slot) -> [u64; 32] {
        let low = self.row(slot.low);
        let high = self.row(slot.high);
        per_lane(|lane| u64::from(low[lane]) | u64::from(high[lane]) << 32)
    }

    #[inline(always)]
    pub fn set_wide(&mut self, slot: Slot, mask: Mask, values: &[u64; 32]) {
        self.set_row(slot.low, mask, per_lane(|lane| values[lane] as u32));
        if slot.is_wide() {
            self.set_row(slot.high, mask, per_lane(|lane| (values[lane] >> 32) as u32));
        }
    }
}

#[derive(Default)]
pub struct Warp {
    pub first_thread: usize,
    pub registers: Registers,
    pub copies: AsyncCopies,
    pub products: AsyncProducts,
    /// Each lane's local memory in turn. `None` was never written.
    pub local: Vec<Option<u8>>,
    /// The carry flag of `add.cc` and its relatives.
    pub carry: Mask,
}

pub struct Machine<'a> {
    pub warp: Warp,
    pub shared: SharedMemory,
    pub global: &'a GlobalMemory,
    pub parameters: &'a [u8],
    /// Present only when counting, which is slow.
    pub traffic: Option<Traffic>,
}

const WINDOW_BITS: u32 = 36;
const WINDOWS: [Space; 3] = [Space::Shared, Space::Local, Space::Param];

/// Where a space starts among generic addresses. The windows lie below every global allocation.
pub fn window(space: Space) -> u64 {
    WINDOWS.iter().position(|&other| other == space).map_or(0, |index| (index as u64 + 1) << WINDOW_BITS)
}

/// The space that a generic address points into.
pub fn space_of(address: u64) -> Space {
    WINDOWS.get(((address >> WINDOW_BITS) as usize).wrapping_sub(1)).copied().unwrap_or(Space::Global)
}

#[inline(always)]
pub fn check_alignment(address: u64, size: usize) -> Result {
    ensure!(
        address & (size as u64 - 1) == 0,
        MisalignedAddress,
        "misaligned {size}-byte access at {address:#x}"
    );
    Ok(())
}

/// The bytes of an access to a memory of `limit` bytes.
#[inline(always)]
pub fn bounded(space: &str, address: u64, size: usize, limit: usize) -> Result<std::ops::Range<usize>> {
    let start = address as usize;
    ensure!(
        start <= limit && size <= limit - start,
        IllegalAddress,
        "out of bounds: {size} bytes at offset {address} of {limit} bytes of {space} memory"
    );
    Ok(start..start + size)
}
