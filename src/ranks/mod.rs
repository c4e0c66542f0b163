//! The processes of one job. Without `mpirun` there is one, and every exchange is a no-op.

#[cfg(feature = "mpi")]
mod mpi;

use std::ops::Range;

use anyhow::{Result, bail, ensure};

use crate::config::{Config, Data};
use crate::report;
use crate::runtime::{Device, OwnReducer, Peers, Reducer};

/// Launchers that tell a process how many ranks there are: Open MPI, MPICH and Intel MPI, and `srun`.
const SIZE_VARIABLES: [&str; 4] =
    ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS"];

/// How ranks reach each other. Every rank makes the same calls in the same order.
trait Transport {
    /// Each rank's `bytes`, in rank order.
    fn all_gather(&self, bytes: &[u8]) -> Vec<Vec<u8>>;

    fn reducer(&self) -> Box<dyn Reducer>;

    /// Ends every rank at once.
    fn abort(&self, status: i32) -> !;
}

/// This process's place in its job.
pub struct World {
    pub rank: usize,
    pub size: usize,
    /// Among the ranks on this machine.
    pub local_rank: usize,
    pub local_size: usize,
    transport: Option<Box<dyn Transport>>,
}

impl World {
    pub fn alone() -> Self {
        Self { rank: 0, size: 1, local_rank: 0, local_size: 1, transport: None }
    }

    /// Joins the job that this process was launched in, if it was.
    pub fn join() -> Result<Self> {
        let launched = SIZE_VARIABLES.iter().find_map(|name| std::env::var(name).ok()?.parse::<usize>().ok());
        let Some(size @ 2..) = launched else { return Ok(Self::alone()) };
        #[cfg(feature = "mpi")]
        let world = mpi::join()?;
        #[cfg(not(feature = "mpi"))]
        let world = Self::alone();
        ensure!(
            world.size == size,
            "this is one of {size} ranks, but {}",
            match cfg!(feature = "mpi") {
                true =>
                    "MPI cannot see the others; launch with the mpirun that the engine was built against, or `srun --mpi=pmix`",
                false =>
                    "the engine was built without MPI; rebuild it with `--features mpi`, or run one process",
            }
        );
        Ok(world)
    }

    /// Whether this rank writes files and prints results.
    pub fn is_root(&self) -> bool {
        self.rank == 0
    }

    /// This rank's part of `count` items. The parts are consecutive, and differ in length by at most one.
    pub fn share(&self, count: usize) -> Range<usize> {
        let start = |rank: usize| rank * (count / self.size) + rank.min(count % self.size);
        start(self.rank)..start(self.rank + 1)
    }

    /// Each rank's `values`, in rank order. Their lengths may differ.
    pub fn all_gather<T: bytemuck::Pod>(&self, values: &[T]) -> Vec<Vec<T>> {
        let Some(transport) = &self.transport else { return vec![values.to_vec()] };
        transport
            .all_gather(bytemuck::cast_slice(values))
            .iter()
            .map(|bytes| bytemuck::pod_collect_to_vec(bytes))
            .collect()
    }

    pub fn all_gather_text(&self, text: &str) -> Vec<String> {
        self.all_gather(text.as_bytes())
            .iter()
            .map(|bytes| String::from_utf8_lossy(bytes).into_owned())
            .collect()
    }

    /// The least of the ranks' values.
    pub fn min(&self, value: u64) -> u64 {
        self.all_gather(&[value]).into_iter().flatten().min().unwrap_or(value)
    }

    /// Whether each flag is set on any rank.
    pub fn any<const N: usize>(&self, flags: [bool; N]) -> [bool; N] {
        let all = self.all_gather(&flags.map(u8::from));
        std::array::from_fn(|index| all.iter().any(|flags| flags[index] == 1))
    }

    /// Fails on every rank unless all have the same settings, data and starting step. Paths may differ.
    pub fn check_agreement(&self, config: &Config, data_fingerprint: &str, step: u64) -> Result<()> {
        if self.size == 1 {
            return Ok(());
        }
        let entries = config.entries().into_iter().filter(|(key, _)| !Data::VERBATIM.contains(&key.as_str()));
        let settings: String = entries.map(|(key, value)| format!("{key} = {value}\n")).collect();
        let all = self.all_gather_text(&format!(
            "data with the fingerprint {data_fingerprint}\na checkpoint at step {step}\n{settings}"
        ));
        for (rank, text) in all.iter().enumerate() {
            if let Some((first, other)) =
                all[0].lines().zip(text.lines()).find(|(first, other)| first != other)
            {
                bail!("the ranks differ: rank 0 has {first}, and rank {rank} has {other}");
            }
        }
        Ok(())
    }

    /// A way to sum arrays across ranks: the device's own if it has one. `None` when this rank is alone.
    pub fn reducer(&self, device: &Device) -> Result<Option<Box<dyn Reducer>>> {
        let Some(transport) = &self.transport else { return Ok(None) };
        Ok(Some(match device.reducer(self)? {
            OwnReducer::Present { name, reducer } => {
                report::note(format!("{} ranks sum their gradients with {name}", self.size));
                reducer
            }
            OwnReducer::Absent(reason) => {
                report::note(format!("{} ranks sum their gradients with MPI, since {reason}", self.size));
                transport.reducer()
            }
        }))
    }

    /// Ends the other ranks too, which may be waiting for this one. It returns when there are none.
    pub fn abort_job(&self, status: i32) {
        if let Some(transport) = &self.transport {
            transport.abort(status);
        }
    }
}

impl Peers for World {
    fn rank(&self) -> usize {
        self.rank
    }

    fn all_gather(&self, bytes: &[u8]) -> Vec<Vec<u8>> {
        World::all_gather(self, bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shares_tile_the_items() {
        let shares = |count| {
            (0..3).map(|rank| World { rank, size: 3, ..World::alone() }.share(count)).collect::<Vec<_>>()
        };
        assert_eq!(shares(8), [0..3, 3..6, 6..8]);
        assert_eq!(shares(2), [0..1, 1..2, 2..2]);
    }
}
