//! A warp's unfinished `wgmma` operations.
//!
//! Until one is waited for, its sums are kept here, their registers hold NaNs, and the shared memory that it reads
//! cannot be written.

use super::shared::{Accessor, SharedMemory};
use super::{ALL_LANES, Registers, Row};
use crate::error::{Result, ensure};

/// What a register holds while the tensor cores own it: a NaN, so that any use shows.
const BUSY: Row = [0x7fc0_dead; 32];

struct Accumulator {
    rows: Vec<u32>,
    sums: Vec<Row>,
    /// The group of the latest operation that adds to it.
    group: u64,
}

struct Reads {
    addresses: Vec<u32>,
    group: u64,
}

#[derive(Default)]
pub struct AsyncProducts {
    accumulators: Vec<Accumulator>,
    reads: Vec<Reads>,
    committed: u64,
    /// Whether a `wgmma.fence` has run since the warp last had sums returned to it.
    is_fenced: bool,
}

impl AsyncProducts {
    pub fn fence(&mut self) {
        self.is_fenced = true;
    }

    pub fn commit(&mut self) {
        self.committed += 1;
    }

    /// Starts an operation that reads the chunks at `addresses`, and returns the sums of the registers in `rows`.
    pub fn issue(
        &mut self,
        rows: &[u32],
        addresses: Vec<u32>,
        registers: &mut Registers,
    ) -> Result<&mut [Row]> {
        let group = self.committed;
        self.reads.push(Reads { addresses, group });
        let known = self.accumulators.iter().position(|accumulator| accumulator.rows == rows);
        if known.is_none() {
            ensure!(self.is_fenced, LaunchFailed, "a wgmma takes registers with no wgmma.fence before it");
            let sums = rows.iter().map(|&row| *registers.row(row)).collect();
            rows.iter().for_each(|&row| registers.set_row(row, ALL_LANES, BUSY));
            self.accumulators.push(Accumulator { rows: rows.to_vec(), sums, group });
        }
        let index = known.unwrap_or(self.accumulators.len() - 1);
        self.accumulators[index].group = group;
        Ok(&mut self.accumulators[index].sums)
    }

    /// Finishes all committed groups but the newest `keep`.
    pub fn wait(
        &mut self,
        keep: u64,
        registers: &mut Registers,
        shared: &mut SharedMemory,
        by: Accessor,
    ) -> Result {
        let first_kept = self.committed.saturating_sub(keep);
        for reads in self.reads.extract_if(.., |reads| reads.group < first_kept) {
            reads.addresses.iter().try_for_each(|&address| shared.finish_async_read(address as usize, by))?;
        }
        for accumulator in self.accumulators.extract_if(.., |accumulator| accumulator.group < first_kept) {
            self.is_fenced = false;
            for (&row, sums) in accumulator.rows.iter().zip(accumulator.sums) {
                ensure!(
                    *registers.row(row) == BUSY,
                    LaunchFailed,
                    "a sum was written before its wgmma was waited for"
                );
                registers.set_row(row, ALL_LANES, sums);
            }
        }
        Ok(())
    }

    /// Readies the warp for the next block.
    pub fn finish(&mut self) -> Result {
        ensure!(self.reads.is_empty(), LaunchFailed, "the warp exits before its wgmma was waited for");
        self.is_fenced = false;
        Ok(())
    }
}
