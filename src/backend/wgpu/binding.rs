//! What one dispatch binds: a stretch of an allocation for each binding, and the `args` that find tensors in them.

use std::ops::Range;

use super::limits::Limits;
use super::prelude::{ARGS_BYTES, BINDINGS, Form, MAX_BUFFERS};
use crate::backend::gpu::Launch;
use crate::runtime::Tensor;

/// Where a tensor lies.
#[derive(Clone, Copy)]
pub struct Place {
    /// It is the same for two tensors only if they share an allocation.
    pub allocation: usize,
    /// In bytes.
    pub offset: u64,
}

/// Some of one launch's workgroups.
#[derive(Clone)]
pub struct Share<'a> {
    pub launch: &'a Launch,
    pub groups: Range<usize>,
    /// Their FLOPs, and as many again as their traffic is worth.
    pub work: u64,
}

/// The stretch of an allocation that a binding covers.
#[derive(Clone)]
pub struct Window {
    /// One of the tensors in it.
    pub tensor: Tensor,
    pub bytes: Range<u64>,
    allocation: usize,
}

impl Window {
    pub fn overlaps(&self, other: &Self) -> bool {
        self.allocation == other.allocation
            && self.bytes.start < other.bytes.end
            && other.bytes.start < self.bytes.end
    }

    /// Grows to cover `other` too, if one binding can serve both.
    fn cover(&mut self, other: &Self) -> Option<()> {
        self.bytes = self.bytes.start.min(other.bytes.start)..self.bytes.end.max(other.bytes.end);
        (self.allocation == other.allocation && self.tensor.dtype == other.tensor.dtype).then_some(())
    }
}

/// One dispatch. It has a row of workgroups for each of its shares.
pub struct Piece {
    /// The workgroups of the longest row.
    pub groups: usize,
    pub rows: usize,
    pub work: u64,
    /// No two overlap.
    pub windows: [Option<Window>; BINDINGS],
    pub form: Form,
    /// Each row's `args`.
    pub uniform: Vec<u32>,
}

impl Piece {
    /// `None` if the adapter cannot bind at once all that the shares touch. They are of one kernel.
    pub fn bind(shares: &[Share], limits: &Limits, place_of: &dyn Fn(Tensor) -> Place) -> Option<Self> {
        let mut form = Form { is_group: shares.len() > 1, ..Form::plain(shares[0].launch.buffers.len()) };
        let mut windows: [Option<Window>; BINDINGS] = Default::default();
        for share in shares {
            for (buffer, &binding) in share.launch.buffers.iter().zip(&form.binding_of) {
                let Some(tensor) = buffer.tensor else { continue };
                let touched = if buffer.swept { swept_bytes(share, tensor) } else { 0..tensor.bytes() };
                let Place { allocation, offset } = place_of(tensor);
                let start = (offset + touched.start) / limits.binding_alignment * limits.binding_alignment;
                let end = (offset + touched.end).next_multiple_of(16);
                let window = Window { tensor, bytes: start..end, allocation };
                windows[binding].get_or_insert(window.clone()).cover(&window)?;
            }
        }
        while let Some([kept, dropped]) = overlapping_pair(&windows) {
            let window = windows[dropped].take()?;
            windows[kept].as_mut()?.cover(&window)?;
            form.binding_of
                .iter_mut()
                .filter(|binding| **binding == dropped)
                .for_each(|binding| *binding = kept);
        }
        if windows.iter().flatten().any(|window| window.bytes.end - window.bytes.start > limits.binding_bytes)
        {
            return None;
        }
        let window_start =
            |buffer: usize| windows[form.binding_of[buffer]].as_ref().map_or(0, |window| window.bytes.start);
        let uniform = shares.iter().flat_map(|share| args(share, window_start, place_of)).collect();
        Some(Self {
            groups: shares.iter().map(|share| share.groups.len()).max()?,
            rows: shares.len(),
            work: shares.iter().map(|share| share.work).sum(),
            windows,
            form,
            uniform,
        })
    }
}

/// The bytes of a swept tensor that belong to the units of a share's workgroups.
fn swept_bytes(share: &Share, tensor: Tensor) -> Range<u64> {
    let grid = share.launch.grid;
    let units = grid.units_of(&share.groups);
    let unit_bytes = tensor.bytes() / grid.units as u64;
    units.start as u64 * unit_bytes..units.end as u64 * unit_bytes
}

fn overlapping_pair(windows: &[Option<Window>]) -> Option<[usize; 2]> {
    let mut pairs = (0..windows.len()).flat_map(|second| (0..second).map(move |first| [first, second]));
    pairs.find(
        |&[first, second]| matches!((&windows[first], &windows[second]), (Some(a), Some(b)) if a.overlaps(b)),
    )
}

/// The words of the `Args` that `prelude.rs` declares.
fn args(share: &Share, window_start: impl Fn(usize) -> u64, place_of: &dyn Fn(Tensor) -> Place) -> Vec<u32> {
    let mut words = vec![0; MAX_BUFFERS];
    let mut present = 0;
    for (index, buffer) in share.launch.buffers.iter().enumerate() {
        let Some(tensor) = buffer.tensor else { continue };
        // This is negative when the window starts inside the tensor. The kernel's sum wraps round to match.
        let distance = place_of(tensor).offset as i64 - window_start(index) as i64;
        words[index] = (distance / tensor.dtype.bytes() as i64) as u32;
        present |= 1 << index;
    }
    words.extend([present, share.groups.start as u32, share.groups.len() as u32]);
    words.extend(share.launch.scalars.iter().map(|&(_, bits)| bits));
    assert!(words.len() <= ARGS_BYTES / 4, "a kernel's scalars fit its `args`");
    words.resize(ARGS_BYTES / 4, 0);
    words
}
