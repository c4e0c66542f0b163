//! One kernel launch, and the builder that collects an op's launches and scratch.

use std::ops::Range;

use crate::runtime::memory::ALIGNMENT;
use crate::runtime::{Dtype, Shape, Tensor};

pub const THREADS: usize = 256;

/// A line of workgroups. A kernel sees only its index in the line; the rest tells which data that index meets.
///
/// The work is `units` (images, as a rule) of `rows_per_unit` rows each. Every run of `rows_per_group` rows
/// is shared by `across` consecutive workgroups.
#[derive(Clone, Copy, Debug)]
pub struct Grid {
    pub units: usize,
    pub rows_per_unit: usize,
    pub rows_per_group: usize,
    pub across: usize,
}

impl Grid {
    /// `across` workgroups for each unit.
    pub fn each(units: usize, across: usize) -> Self {
        Self { units, rows_per_unit: 1, rows_per_group: 1, across }
    }

    /// `per_thread * THREADS` consecutive items for each workgroup, out of `units * per_unit`.
    pub fn items(units: usize, per_unit: usize, per_thread: usize) -> Self {
        Self { units, rows_per_unit: per_unit, rows_per_group: per_thread * THREADS, across: 1 }
    }

    /// Four elements for each thread, with no regard to images.
    pub fn quads(tensor: Tensor) -> Self {
        Self::items(tensor.elements(), 1, 4)
    }

    pub fn groups(&self) -> usize {
        (self.units * self.rows_per_unit).div_ceil(self.rows_per_group) * self.across
    }

    /// The units that a range of workgroups works on.
    pub fn units_of(&self, groups: &Range<usize>) -> Range<usize> {
        let first_row = groups.start / self.across * self.rows_per_group;
        let end_row = groups.end.div_ceil(self.across) * self.rows_per_group;
        first_row / self.rows_per_unit..end_row.div_ceil(self.rows_per_unit).min(self.units)
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Argument {
    pub name: &'static str,
    /// A kernel can tell that a buffer is absent, and then leaves it alone.
    pub tensor: Option<Tensor>,
    /// Whether it has an equal part for each of the grid's units, and workgroups keep to their units' parts.
    pub swept: bool,
}

#[derive(Clone, Debug)]
pub struct Launch {
    pub kernel: &'static str,
    pub grid: Grid,
    pub buffers: Vec<Argument>,
    /// The bits of each `u32` or `f32`.
    pub scalars: Vec<(&'static str, u32)>,
    /// Values that the kernel is specialised for. There are few distinct ones.
    pub constants: Vec<(&'static str, u32)>,
    /// Further launches of this kernel, with these constants, that run at once with this one. Each has its own
    /// arguments and its own row of a two-dimensional grid.
    pub siblings: Vec<Launch>,
}

impl Launch {
    pub fn new(kernel: &'static str, grid: Grid) -> Self {
        Self {
            kernel,
            grid,
            buffers: Vec::new(),
            scalars: Vec::new(),
            constants: Vec::new(),
            siblings: Vec::new(),
        }
    }

    /// This launch, then its siblings.
    pub fn members(&self) -> impl Iterator<Item = &Self> + Clone {
        std::iter::once(self).chain(&self.siblings)
    }

    /// A buffer of which any workgroup may touch any element.
    pub fn whole(&mut self, name: &'static str, tensor: impl Into<Option<Tensor>>) -> &mut Self {
        self.buffers.push(Argument { name, tensor: tensor.into(), swept: false });
        self
    }

    /// A buffer that is [swept](Argument::swept).
    pub fn swept(&mut self, name: &'static str, tensor: impl Into<Option<Tensor>>) -> &mut Self {
        self.buffers.push(Argument { name, tensor: tensor.into(), swept: true });
        self
    }

    pub fn uint(&mut self, name: &'static str, value: usize) -> &mut Self {
        self.scalars.push((name, u32::try_from(value).expect("a plan's tensors have under 2^30 elements")));
        self
    }

    pub fn flag(&mut self, name: &'static str, value: bool) -> &mut Self {
        self.uint(name, value.into())
    }

    pub fn float(&mut self, name: &'static str, value: f32) -> &mut Self {
        self.scalars.push((name, value.to_bits()));
        self
    }

    pub fn constant(&mut self, name: &'static str, value: usize) -> &mut Self {
        self.constants.push((name, value as u32));
        self
    }

    /// Names the code that it runs: the kernel, its constants, its `phase` if it has several, and whether it
    /// `merges` the splits of a product.
    pub fn path(&self) -> String {
        let phase =
            self.scalars.iter().filter(|&&(name, value)| name == "phase" || name == "merges" && value != 0);
        let settings = self.constants.iter().chain(phase).map(|(name, value)| format!(" {name}={value}"));
        let group = if self.siblings.is_empty() { "" } else { " in a group" };
        format!("{}{}{group}", self.kernel, settings.collect::<String>())
    }

    /// The size of its own buffers together, without its siblings'.
    pub fn bytes(&self) -> u64 {
        self.buffers.iter().filter_map(|buffer| buffer.tensor).map(|tensor| tensor.bytes()).sum()
    }
}

/// What one op becomes. Each launch sees all that the earlier ones wrote.
pub struct Builder {
    pub launches: Vec<Launch>,
    scratch_slot: usize,
    scratch_bytes: u64,
    variant: Option<String>,
    group_size: usize,
}

impl Builder {
    pub(super) fn new(scratch_slot: usize, variant: Option<&str>, group_size: usize) -> Self {
        let variant = variant.map(str::to_owned);
        Self { launches: Vec::new(), scratch_slot, scratch_bytes: 0, variant, group_size }
    }

    /// The variant that tuning chose, or that an earlier member of the group took.
    pub fn variant(&self) -> Option<&str> {
        self.variant.as_deref()
    }

    /// Asks the rest of a group to take `variant` too, since only launches of one kernel can run at once.
    pub fn share_variant(&mut self, variant: &str) {
        self.variant.get_or_insert_with(|| variant.to_owned());
    }

    /// How many ops share the device while this one runs. It is 1 outside a group.
    pub fn group_size(&self) -> usize {
        self.group_size
    }

    pub fn launch(&mut self, kernel: &'static str, grid: Grid) -> &mut Launch {
        self.launches.push_mut(Launch::new(kernel, grid))
    }

    /// Memory that lasts for this op and starts with any contents. All of an op's scratch is in one slot,
    /// numbered after the plan's own.
    pub fn scratch(&mut self, shape: impl Into<Shape>, dtype: Dtype) -> Tensor {
        let offset = self.scratch_bytes as usize / dtype.bytes();
        let tensor = Tensor { slot: self.scratch_slot, offset, shape: shape.into(), dtype };
        self.scratch_bytes += tensor.bytes().next_multiple_of(ALIGNMENT);
        tensor
    }

    pub fn is_scratch(&self, tensor: Tensor) -> bool {
        tensor.slot == self.scratch_slot
    }

    pub fn scratch_bytes(&self) -> u64 {
        self.scratch_bytes
    }
}
