//! What a warp's memory accesses would cost on hardware.

use super::{Mask, lanes};

const SECTOR: u64 = 32;

#[derive(Clone, Copy, Default)]
pub struct Transfer {
    /// Distinct bytes that each request asked for.
    pub used: u64,
    /// Bytes of the sectors that each request touched.
    pub fetched: u64,
}

#[derive(Clone, Copy, Default)]
pub struct Traffic {
    pub loads: Transfer,
    pub stores: Transfer,
    /// Conflicts of the running instruction, which the scheduler collects.
    pub bank_conflicts: u64,
}

impl Transfer {
    /// Counts one request. Accesses are aligned, so none crosses a sector.
    pub fn request(&mut self, addresses: &[u64; 32], mask: Mask, size: impl Fn(usize) -> usize) {
        let mut sectors = [(0, 0u32); 32];
        let mut count = 0;
        for lane in lanes(mask).filter(|&lane| size(lane) > 0) {
            let sector = addresses[lane] / SECTOR;
            let index = sectors[..count].iter().rposition(|seen| seen.0 == sector).unwrap_or(count);
            count = count.max(index + 1);
            sectors[index] =
                (sector, sectors[index].1 | ((1 << size(lane)) - 1) << (addresses[lane] % SECTOR));
        }
        self.used += sectors[..count].iter().map(|seen| u64::from(seen.1.count_ones())).sum::<u64>();
        self.fetched += count as u64 * SECTOR;
    }

    pub fn add(&mut self, other: Self) {
        self.used += other.used;
        self.fetched += other.fetched;
    }
}

impl Traffic {
    /// Counts the extra passes of one shared access. The 32 banks serve 128 bytes a pass: a whole warp
    /// of words, half a warp of 8-byte accesses, or a quarter of 16-byte ones.
    pub fn shared_request(&mut self, addresses: &[u64; 32], mask: Mask, size: usize) {
        let width = size.max(4);
        let group = 128 / width;
        for first in (0..32).step_by(group) {
            let (mut seen, mut count, mut passes) = ([0; 32], 0, [0u8; 32]);
            for lane in lanes(mask & (!0 >> (32 - group)) << first) {
                let unit = addresses[lane] as usize >> width.ilog2();
                let bank = unit & (group - 1);
                if passes[bank] == 0 || !seen[..count].contains(&unit) {
                    seen[count] = unit;
                    count += 1;
                    passes[bank] += 1;
                }
            }
            self.bank_conflicts += u64::from(passes.into_iter().max().unwrap_or(0).saturating_sub(1));
        }
    }
}
