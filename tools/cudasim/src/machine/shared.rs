//! Shared memory, with the checks for races, unwritten bytes and unfinished `cp.async` and `wgmma`.
//!
//! Each granule keeps a stamp of its last write and of its reads: a time above a thread's number.
//! Time advances at barriers. Two accesses are ordered if one thread made both, or if a barrier that
//! both threads took part in lies between them.

use super::{ALL_LANES, Mask, Row, bounded, lanes};
use crate::error::{Error, Result, bail, ensure, error};

type Stamp = i64;
const THREAD: Stamp = 0x3ff;
const WARP: Stamp = 0x3e0;
/// Marks reads by several lanes of the stamp's warp.
const SEVERAL_LANES: Stamp = 0x400;
const TICK: Stamp = 0x800;
/// The write stamp of a copy that has not been waited for.
const IN_FLIGHT: Stamp = Stamp::MAX;

pub struct SharedMemory {
    bytes: Vec<u8>,
    /// log2 of the bytes that one stamp covers: the kernel's narrowest access.
    granule: u32,
    writes: Vec<Stamp>,
    reads: Vec<Stamp>,
    now: Stamp,
    block_start: Stamp,
    block_barrier: Stamp,
    /// The latest barrier of either kind that each warp passed.
    warp_barriers: [Stamp; 32],
    /// Each warp's latest `fence.proxy.async`.
    proxy_fences: [Stamp; 32],
    /// The same, as of the latest block barrier.
    published_proxy_fences: [Stamp; 32],
    /// How many unfinished `wgmma` read each 16 bytes. It is empty until there is one.
    async_reads: Vec<u32>,
}

/// Who makes an access.
#[derive(Clone, Copy)]
pub struct Accessor(Stamp);

impl Accessor {
    pub fn thread(thread: usize) -> Self {
        Self(thread as Stamp)
    }

    pub fn whole_warp(first_thread: usize) -> Self {
        Self(first_thread as Stamp | SEVERAL_LANES)
    }
}

impl SharedMemory {
    pub fn new(size: usize, narrowest_access: usize) -> Self {
        let stamps = vec![0; size.div_ceil(narrowest_access)];
        Self {
            bytes: vec![0; size],
            granule: narrowest_access.ilog2(),
            writes: stamps.clone(),
            reads: stamps,
            now: 0,
            block_start: 0,
            block_barrier: 0,
            warp_barriers: [0; 32],
            proxy_fences: [0; 32],
            published_proxy_fences: [0; 32],
            async_reads: Vec::new(),
        }
    }

    pub fn start_block(&mut self) {
        self.sync_block();
        self.block_start = self.now;
    }

    pub fn sync_block(&mut self) {
        self.now += TICK;
        self.block_barrier = self.now;
        self.warp_barriers = [self.now; 32];
        self.published_proxy_fences = self.proxy_fences;
    }

    pub fn fence_proxy(&mut self, first_thread: usize) {
        self.now += TICK;
        self.proxy_fences[first_thread / 32] = self.now;
    }

    /// Reads 16 bytes as `wgmma` does. It sees a write only across a proxy fence, which the writer makes before the
    /// barrier between them or the reader after it.
    #[inline(always)]
    pub fn start_async_read(&mut self, address: usize, by: Accessor) -> Result<[u8; 16]> {
        let mut bytes = [0; 16];
        self.load(address as u64, by, &mut bytes)?;
        let own_fence = self.proxy_fences[warp_of(by.0)];
        for &write in &self.writes[address >> self.granule..(address + 16) >> self.granule] {
            ensure!(
                write < own_fence.max(self.published_proxy_fences[warp_of(write)]),
                LaunchFailed,
                "a wgmma reads shared offset {address} with no fence.proxy.async since it was written"
            );
        }
        self.async_reads.resize(self.bytes.len().div_ceil(16), 0);
        self.async_reads[address / 16] += 1;
        Ok(bytes)
    }

    /// The read counts as made now, so another warp needs a later barrier before it may write there.
    pub fn finish_async_read(&mut self, address: usize, by: Accessor) -> Result {
        self.async_reads[address / 16] -= 1;
        self.load(address as u64, by, &mut [0; 16])
    }

    pub fn sync_warp(&mut self, first_thread: usize) {
        self.now += TICK;
        self.warp_barriers[first_thread / 32] = self.now;
    }

    #[inline(always)]
    fn warp_barrier(&self, by: Accessor) -> Stamp {
        self.warp_barriers[warp_of(by.0)]
    }

    #[inline(always)]
    fn ordered(&self, earlier: Stamp, by: Accessor) -> bool {
        let same_thread = (earlier & (TICK - 1) == by.0) & (by.0 & SEVERAL_LANES == 0);
        let same_warp = (earlier ^ by.0) & WARP == 0;
        (earlier < self.block_barrier) | same_thread | (same_warp & (earlier < self.warp_barrier(by)))
    }

    #[inline(always)]
    pub fn load<const SIZE: usize>(&mut self, address: u64, by: Accessor, out: &mut [u8; SIZE]) -> Result {
        let range = bounded("shared", address, SIZE, self.bytes.len())?;
        // A constant count lets each case compile to a few vector instructions.
        match SIZE >> self.granule {
            1 => self.note_read::<1>(range.start, by),
            2 => self.note_read::<2>(range.start, by),
            4 => self.note_read::<4>(range.start, by),
            8 => self.note_read::<8>(range.start, by),
            _ => self.note_read::<16>(range.start, by),
        }?;
        out.copy_from_slice(&self.bytes[range]);
        Ok(())
    }

    #[inline(always)]
    fn note_read<const GRANULES: usize>(&mut self, address: usize, by: Accessor) -> Result {
        let first = address >> self.granule;
        let start = self.block_start;
        let barrier = self.block_barrier;
        let warp_barrier = self.warp_barrier(by);
        let writes = &self.writes[first..first + GRANULES];
        // The sign is set by a write from before this block, or from after its last barrier.
        if writes.iter().fold(0, |sign, &write| sign | (write - start) | (barrier - 1 - write)) < 0 {
            self.check_recent_writes(address, writes, by)?;
        }
        let stamp = self.now | by.0;
        for read in &mut self.reads[first..first + GRANULES] {
            // Warps run one after another from barrier to barrier, so an earlier warp's stamp is
            // enough to catch every later write.
            let other_warp = (*read >= barrier) & ((*read ^ stamp) & WARP != 0);
            let other_lane = (*read >= warp_barrier) & ((*read ^ stamp) & (TICK - 1) != 0);
            let merged = if other_lane { stamp | SEVERAL_LANES } else { stamp };
            *read = if other_warp { *read } else { merged };
        }
        Ok(())
    }

    #[inline(never)]
    fn check_recent_writes(&self, address: usize, writes: &[Stamp], by: Accessor) -> Result {
        for &write in writes {
            if write == IN_FLIGHT {
                bail!(LaunchFailed, "read of shared offset {address} before its cp.async was waited for");
            } else if write < self.block_start {
                bail!(LaunchFailed, "read of unwritten shared memory at offset {address}");
            } else if !self.ordered(write, by) {
                return Err(race(address, "reads", by, "wrote", write));
            }
        }
        Ok(())
    }

    #[inline(always)]
    pub fn store(&mut self, address: u64, bytes: &[u8], by: Accessor) -> Result {
        self.write(address, bytes, by, self.now | by.0)
    }

    /// The bytes land at once, but nothing may touch them until [`AsyncCopies::wait`].
    #[inline(always)]
    pub fn store_async(&mut self, address: u64, bytes: &[u8], by: Accessor) -> Result {
        self.write(address, bytes, by, IN_FLIGHT)
    }

    #[inline(always)]
    fn write(&mut self, address: u64, bytes: &[u8], by: Accessor, stamp: Stamp) -> Result {
        let range = bounded("shared", address, bytes.len(), self.bytes.len())?;
        ensure!(
            self.async_reads.get(range.start / 16).is_none_or(|&readers| readers == 0),
            LaunchFailed,
            "write to shared offset {address} before the wgmma that reads it was waited for"
        );
        let granules = range.start >> self.granule..range.end >> self.granule;
        let stamps = self.reads[granules.clone()].iter().zip(&self.writes[granules.clone()]);
        if stamps.fold(false, |recent, (&read, &write)| recent | (read.max(write) >= self.block_barrier)) {
            self.check_overwrite(range.start, bytes, by)?;
        }
        self.writes[granules].fill(stamp);
        self.bytes[range].copy_from_slice(bytes);
        Ok(())
    }

    #[inline(never)]
    fn check_overwrite(&self, address: usize, bytes: &[u8], by: Accessor) -> Result {
        // Compilers let several threads store one value, which gives the same result in any order.
        let changes = self.bytes[address..address + bytes.len()] != *bytes;
        for granule in address >> self.granule..(address + bytes.len()) >> self.granule {
            let read = self.reads[granule];
            let write = self.writes[granule];
            if !self.ordered(read, by) {
                return Err(race(address, "writes", by, "read", read));
            } else if changes && write == IN_FLIGHT {
                bail!(LaunchFailed, "write to shared offset {address} before its cp.async was waited for");
            } else if changes && !self.ordered(write, by) {
                return Err(race(address, "writes", by, "wrote", write));
            }
        }
        Ok(())
    }

    /// Replaces a value atomically and returns the old one. Atomics do not race with each other, so
    /// they leave no stamp.
    pub fn update(&mut self, address: u64, size: usize, by: Accessor, f: impl Fn(u64) -> u64) -> Result<u64> {
        let range = bounded("shared", address, size, self.bytes.len())?;
        let writes = &self.writes[range.start >> self.granule..range.end >> self.granule];
        self.check_recent_writes(range.start, writes, by)?;
        let mut old = [0; 8];
        old[..size].copy_from_slice(&self.bytes[range.clone()]);
        let old = u64::from_le_bytes(old);
        self.bytes[range].copy_from_slice(&f(old).to_le_bytes()[..size]);
        Ok(old)
    }
}

#[inline(always)]
fn warp_of(stamp: Stamp) -> usize {
    (stamp & WARP) as usize / 32
}

#[cold]
fn race(address: usize, does: &str, by: Accessor, did: &str, earlier: Stamp) -> Box<Error> {
    let name = |stamp: Stamp| match stamp & SEVERAL_LANES {
        0 => format!("thread {}", stamp & THREAD),
        _ => format!("warp {}", (stamp & THREAD) / 32),
    };
    let this = name(by.0);
    let other = name(earlier);
    error!(
        LaunchFailed,
        "shared-memory race: {this} {does} offset {address}, which {other} {did} with no barrier between"
    )
}

struct AsyncCopy {
    unfinished: Mask,
    addresses: Row,
    size: usize,
    /// The group that each lane's copy belongs to.
    groups: Row,
}

/// A warp's `cp.async` copies. Every lane has its own sequence of groups.
#[derive(Default)]
pub struct AsyncCopies {
    copies: Vec<AsyncCopy>,
    committed: Row,
}

impl AsyncCopies {
    pub fn issue(&mut self, mask: Mask, addresses: Row, size: usize) {
        self.copies.push(AsyncCopy { unfinished: mask, addresses, size, groups: self.committed });
    }

    pub fn commit(&mut self, mask: Mask) {
        lanes(mask).for_each(|lane| self.committed[lane] += 1);
    }

    pub fn finish(&mut self, first_thread: usize, shared: &mut SharedMemory) {
        if !self.copies.is_empty() {
            self.commit(ALL_LANES);
            self.wait(ALL_LANES, 0, first_thread, shared);
        }
    }

    /// Finishes all committed groups but the newest `keep`.
    pub fn wait(&mut self, mask: Mask, keep: u32, first_thread: usize, shared: &mut SharedMemory) {
        self.copies.retain_mut(|copy| {
            for lane in lanes(copy.unfinished & mask) {
                if self.committed[lane] - copy.groups[lane] > keep {
                    let start = copy.addresses[lane] as usize;
                    let granules = start >> shared.granule..(start + copy.size) >> shared.granule;
                    shared.writes[granules].fill(shared.now | (first_thread + lane) as Stamp);
                    copy.unfinished &= !(1 << lane);
                }
            }
            copy.unfinished != 0
        });
    }
}
