//! Runs a launch: blocks over the host's threads, warps within a block, paths within a warp.

mod block;
mod paths;

use crate::config::{MAX_BLOCK, MAX_GRID, MAX_THREADS};
use crate::error::{Result, ensure};
use crate::kernel::Kernel;
use crate::machine::{global::GlobalMemory, traffic::Traffic};
use block::Worker;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

/// Less work than this does not repay starting threads.
const PARALLEL_WORK: Duration = Duration::from_millis(2);

pub struct Launch {
    pub kernel: Arc<Kernel>,
    pub grid: [u32; 3],
    pub block: [u32; 3],
    pub dynamic_shared: usize,
    pub parameters: Vec<u8>,
}

/// What one instruction did, summed over warps.
#[derive(Clone, Copy, Default)]
pub struct Tally {
    pub issued: u64,
    pub lanes: u64,
    pub bank_conflicts: u64,
}

/// What one host thread counted.
pub struct Profile {
    pub instructions: Vec<Tally>,
    pub traffic: Traffic,
}

impl Launch {
    pub fn threads(&self) -> u32 {
        self.block.iter().product()
    }

    pub fn check_limits(&self, dynamic_shared_limit: usize) -> Result {
        let Self { kernel, grid, block, dynamic_shared, .. } = self;
        let fits =
            |sizes: &[u32; 3], limits: [u32; 3]| (0..3).all(|axis| (1..=limits[axis]).contains(&sizes[axis]));
        ensure!(
            fits(grid, MAX_GRID),
            InvalidValue,
            "the grid {grid:?} is empty or past the limit {MAX_GRID:?}"
        );
        ensure!(
            fits(block, MAX_BLOCK),
            InvalidValue,
            "the block {block:?} is empty or past the limit {MAX_BLOCK:?}"
        );
        let threads = self.threads();
        let limit = kernel.max_threads.unwrap_or(MAX_THREADS).min(MAX_THREADS);
        ensure!(threads <= limit, InvalidValue, "a block of {threads} threads is past the limit of {limit}");
        let required = kernel.required_block.unwrap_or(*block);
        ensure!(
            *block == required,
            InvalidValue,
            "the block is {block:?}, but .reqntid asks for {required:?}"
        );
        ensure!(
            *dynamic_shared <= dynamic_shared_limit,
            InvalidValue,
            "{dynamic_shared} bytes of dynamic shared memory are past the limit of {dynamic_shared_limit}; \
             more than 48 KiB in all needs the opt-in CU_FUNC_ATTRIBUTE_MAX_DYNAMIC_SHARED_SIZE_BYTES"
        );
        Ok(())
    }

    /// Runs every block, or only the first if `sampling`. The profiles are empty unless `counting`.
    pub fn run(&self, global: &GlobalMemory, counting: bool, sampling: bool) -> Result<Vec<Profile>> {
        let blocks: u64 = if sampling { 1 } else { self.grid.iter().map(|&size| u64::from(size)).product() };
        let next = AtomicU64::new(1);
        let drain = |mut worker: Worker| {
            loop {
                let block = next.fetch_add(1, Relaxed);
                if block >= blocks {
                    return Ok(worker.into_profile());
                }
                worker.run(block).inspect_err(|_| next.store(blocks, Relaxed))?;
            }
        };

        let mut first = Worker::new(self, global, counting);
        let start = Instant::now();
        first.run(0)?;
        let mut helpers = 0;
        if start.elapsed().mul_f64((blocks - 1) as f64) > PARALLEL_WORK {
            helpers = (thread::available_parallelism().map_or(1, usize::from) as u64).min(blocks - 1) - 1;
        }
        thread::scope(|scope| {
            let spawn = |_| scope.spawn(|| drain(Worker::new(self, global, counting)));
            let helpers: Vec<_> = (0..helpers).map(spawn).collect();
            let mut profiles = vec![drain(first)];
            for helper in helpers {
                profiles.push(helper.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)));
            }
            profiles.into_iter().filter_map(Result::transpose).collect()
        })
    }
}
