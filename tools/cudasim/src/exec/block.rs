//! Runs blocks one after another, each warp in turn from barrier to barrier.

use super::paths::{Paths, Status};
use super::{Launch, Profile, Tally};
use crate::error::{Error, Result, error};
use crate::isa::{Action, Barrier, Special};
use crate::machine::shared::SharedMemory;
use crate::machine::{ALL_LANES, Machine, Registers, Warp, global::GlobalMemory, per_lane};

struct Resident {
    warp: Warp,
    paths: Paths,
    status: Status,
}

pub struct Worker<'a> {
    launch: &'a Launch,
    machine: Machine<'a>,
    warps: Vec<Resident>,
    block: [u32; 3],
    /// Empty unless counting.
    tallies: Vec<Tally>,
}

fn coordinates(index: u64, sizes: [u32; 3]) -> [u32; 3] {
    let [x, y, _] = sizes.map(u64::from);
    [index % x, index / x % y, index / (x * y)].map(|coordinate| coordinate as u32)
}

fn new_warp(launch: &Launch, first_thread: usize) -> Warp {
    let inputs = &launch.kernel.inputs;
    let mut registers = Registers::new(inputs.rows);
    for (&value, &row) in &inputs.constants {
        registers.set_row(row, ALL_LANES, [value; 32]);
    }
    for (&special, &row) in &inputs.specials {
        let value = |lane: usize| match special {
            Special::Thread(axis) => coordinates((first_thread + lane) as u64, launch.block)[axis],
            Special::BlockSize(axis) => launch.block[axis],
            Special::Block(_) => 0,
            Special::GridSize(axis) => launch.grid[axis],
            Special::Lane => lane as u32,
            Special::Warp => first_thread as u32 / 32,
            Special::LaneMask(below, at, above) => {
                (u32::from(below) * ((1 << lane) - 1))
                    | u32::from(at) << lane
                    | (u32::from(above) * (!1 << lane))
            }
            Special::DynamicShared => launch.dynamic_shared as u32,
        };
        registers.set_row(row, ALL_LANES, per_lane(value));
    }
    Warp { first_thread, registers, local: vec![None; 32 * launch.kernel.local_bytes], ..Warp::default() }
}

impl<'a> Worker<'a> {
    pub fn new(launch: &'a Launch, global: &'a GlobalMemory, counting: bool) -> Self {
        let kernel = &launch.kernel;
        let shared_bytes = kernel.shared_bytes + launch.dynamic_shared;
        let resident = |first| Resident {
            warp: new_warp(launch, first),
            paths: Paths::default(),
            status: Status::Ready,
        };
        Self {
            launch,
            machine: Machine {
                warp: Warp::default(),
                shared: SharedMemory::new(shared_bytes, kernel.inputs.narrowest_shared_access),
                global,
                parameters: &launch.parameters,
                traffic: counting.then(Default::default),
            },
            warps: (0..launch.threads() as usize).step_by(32).map(resident).collect(),
            block: [0; 3],
            tallies: vec![Tally::default(); if counting { kernel.instructions.len() } else { 0 }],
        }
    }

    pub fn into_profile(self) -> Option<Profile> {
        self.machine.traffic.map(|traffic| Profile { instructions: self.tallies, traffic })
    }

    pub fn run(&mut self, block: u64) -> Result {
        let kernel = &*self.launch.kernel;
        self.block = coordinates(block, self.launch.grid);
        self.machine.shared.start_block();
        for Resident { warp, paths, status } in &mut self.warps {
            for (&special, &row) in &kernel.inputs.specials {
                if let Special::Block(axis) = special {
                    warp.registers.set_row(row, ALL_LANES, [self.block[axis]; 32]);
                }
            }
            warp.local.fill(None);
            paths.start(!ALL_LANES.unbounded_shl(self.launch.threads() - warp.first_thread as u32));
            *status = Status::Ready;
        }
        loop {
            for index in 0..self.warps.len() {
                let resident = &mut self.warps[index];
                if resident.status == Status::Ready {
                    std::mem::swap(&mut resident.warp, &mut self.machine.warp);
                    let status = resident.paths.run(kernel, &mut self.machine, &mut self.tallies);
                    std::mem::swap(&mut resident.warp, &mut self.machine.warp);
                    self.warps[index].status = status.map_err(|error| self.locate(error, index))?;
                }
            }
            if self.warps.iter().all(|resident| resident.status == Status::Exited) {
                break;
            }
            self.release_barrier()?;
        }
        // Copies still in flight must not look like the next block's.
        for Resident { warp, .. } in &mut self.warps {
            warp.copies.finish(warp.first_thread, &mut self.machine.shared);
        }
        (0..self.warps.len()).try_for_each(|index| {
            self.warps[index].warp.products.finish().map_err(|error| self.locate(error, index))
        })
    }

    fn locate(&self, error: Box<Error>, warp: usize) -> Box<Error> {
        let kernel = &self.launch.kernel;
        let line = kernel.instructions[self.warps[warp].paths.pc].line;
        error.at(format!("kernel {}, line {line}, block {:?}, warp {warp}", kernel.name, self.block))
    }

    /// The barrier that a warp waits at, and a key that the warps it waits with share.
    fn barrier_of(&self, warp: usize) -> Option<(&'a Barrier, (u32, Option<usize>))> {
        let Resident { warp, paths, status } = &self.warps[warp];
        match &self.launch.kernel.instructions[paths.pc].action {
            Action::Barrier(barrier) if *status == Status::AtBarrier => {
                // A barrier of the whole block must be the same instruction for every warp.
                let place = barrier.threads.is_none().then_some(paths.pc);
                Some((barrier, (warp.registers.row(barrier.id)[0], place)))
            }
            _ => None,
        }
    }

    fn release_barrier(&mut self) -> Result {
        let count = self.warps.len();
        let mut stuck = (0, 0, 0);
        for first in (0..count).rev() {
            let Some((barrier, key)) = self.barrier_of(first) else { continue };
            let arrived: Vec<_> = (0..count)
                .filter(|&warp| self.barrier_of(warp).is_some_and(|other| other.1 == key))
                .collect();
            let expected = barrier
                .threads
                .map_or(count, |row| self.warps[first].warp.registers.row(row)[0] as usize / 32);
            if arrived.len() == expected {
                self.pass(&arrived);
                return Ok(());
            }
            stuck = (first, arrived.len(), expected);
        }
        let (warp, arrived, expected) = stuck;
        Err(self
            .locate(error!(LaunchFailed, "divergent barrier: {arrived} of {expected} warps arrive"), warp))
    }

    fn pass(&mut self, arrived: &[usize]) {
        let reduction =
            |this: &Self, warp| this.barrier_of(warp).and_then(|(barrier, _)| barrier.reduction.as_ref());
        let mut votes = 0;
        let mut threads = 0;
        for &index in arrived {
            if let Some(reduction) = reduction(self, index) {
                let Resident { warp, paths, .. } = &self.warps[index];
                votes += (reduction.vote.holds(&warp.registers) & paths.launched()).count_ones();
                threads += paths.launched().count_ones();
            }
        }
        for &index in arrived {
            if let Some(reduction) = reduction(self, index) {
                let result = (reduction.result)(votes, threads);
                self.warps[index].warp.registers.set_row(reduction.dest, ALL_LANES, [result; 32]);
            }
            self.warps[index].paths.pass_barrier();
            self.warps[index].status = Status::Ready;
        }
        self.machine.shared.sync_block();
    }
}
