//! Runs one warp up to its next barrier. Lanes that diverge form paths. The path of lowest rank runs
//! first, and paths merge when they meet; one that needs absent lanes waits for them.

use super::Tally;
use crate::error::{Result, bail, ensure};
use crate::isa::Action;
use crate::kernel::Kernel;
use crate::machine::{ALL_LANES, Machine, Mask, lanes};

#[derive(Clone, Copy)]
struct Path {
    pc: usize,
    mask: Mask,
    is_waiting: bool,
}

#[derive(Default)]
pub struct Paths {
    /// All but the running path.
    parked: Vec<Path>,
    /// The lanes that the block has threads for.
    launched: Mask,
    alive: Mask,
    /// The running instruction, which after a fault is the one at fault.
    pub pc: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Ready,
    AtBarrier,
    Exited,
}

impl Paths {
    pub fn start(&mut self, launched: Mask) {
        (self.launched, self.alive) = (launched, launched);
        self.parked.clear();
        self.park(0, launched);
    }

    pub fn launched(&self) -> Mask {
        self.launched
    }

    pub fn pass_barrier(&mut self) {
        self.park(self.pc + 1, self.alive);
    }

    fn park(&mut self, pc: usize, mask: Mask) {
        if let Some(path) = self.parked.iter_mut().find(|path| path.pc == pc) {
            path.mask |= mask;
            path.is_waiting = false;
        } else if mask != 0 {
            self.parked.push(Path { pc, mask, is_waiting: false });
        }
    }

    pub fn run(&mut self, kernel: &Kernel, machine: &mut Machine, tallies: &mut [Tally]) -> Result<Status> {
        while !self.parked.is_empty() {
            let runnable = self.parked.iter().enumerate().filter(|(_, path)| !path.is_waiting);
            match runnable.min_by_key(|(_, path)| kernel.flow.rank[path.pc]) {
                Some((index, _)) => {
                    let path = self.parked.swap_remove(index);
                    if self.follow(path, kernel, machine, tallies)? {
                        return Ok(Status::AtBarrier);
                    }
                }
                None => self.release_warp_barriers(kernel, machine)?,
            }
        }
        Ok(Status::Exited)
    }

    /// Every path waits. That is legal only for lanes that meet in different `bar.warp.sync`s.
    fn release_warp_barriers(&mut self, kernel: &Kernel, machine: &mut Machine) -> Result {
        let mut arrived = 0;
        let mut wanted = 0;
        for path in &self.parked {
            if let Action::WarpBarrier(members) = kernel.instructions[path.pc].action {
                arrived |= path.mask;
                wanted |= self.members(machine, members, path.mask)?;
            }
        }
        if arrived == 0 || wanted != arrived {
            let Path { pc, mask, .. } = self.parked[0];
            self.pc = pc;
            bail!(LaunchFailed, "divergent {}: only lanes {mask:#010x} of the warp arrive", kind(kernel, pc));
        }
        machine.shared.sync_warp(machine.warp.first_thread);
        for path in std::mem::take(&mut self.parked) {
            self.park(path.pc + usize::from(path.mask & arrived != 0), path.mask);
        }
        Ok(())
    }

    /// The live lanes that the `active` ones name in their member masks.
    fn members(&self, machine: &Machine, row: u32, active: Mask) -> Result<Mask> {
        let masks = machine.warp.registers.row(row);
        if masks.iter().fold(ALL_LANES, |all, mask| all & mask) == ALL_LANES {
            return Ok(self.alive);
        }
        lanes(active).try_fold(0, |members, lane| {
            ensure!(masks[lane] & 1 << lane != 0, LaunchFailed, "lane {lane} is not in its own member mask");
            Ok(members | masks[lane] & self.alive)
        })
    }

    /// Runs a path until another may have precedence. Returns whether it reached a block barrier.
    fn follow(
        &mut self,
        path: Path,
        kernel: &Kernel,
        machine: &mut Machine,
        tallies: &mut [Tally],
    ) -> Result<bool> {
        let Path { mut pc, mask, .. } = path;
        loop {
            self.pc = pc;
            let instruction = &kernel.instructions[pc];
            let active = instruction.guard.map_or(mask, |guard| mask & guard.holds(&machine.warp.registers));
            let needed = match instruction.action {
                _ if active == 0 => 0,
                Action::Collective(_, Some(row)) | Action::WarpBarrier(row) => {
                    self.members(machine, row, active)?
                }
                Action::Collective(_, None) => ALL_LANES,
                Action::Barrier(_) => self.launched,
                _ => 0,
            };
            if needed & !active != 0 {
                ensure!(
                    needed & self.alive & !mask != 0,
                    LaunchFailed,
                    "divergent {}: only lanes {active:#010x} of the warp arrive",
                    kind(kernel, pc)
                );
                self.parked.push(Path { pc, mask, is_waiting: true });
                return Ok(false);
            }
            if let Some(tally) = tallies.get_mut(pc) {
                tally.issued += 1;
                tally.lanes += u64::from(active.count_ones());
            }

            let mut next = pc + 1;
            match &instruction.action {
                _ if active == 0 => {}
                Action::Compute(op) | Action::Collective(op, _) => {
                    op(machine, active)?;
                    if let Some(traffic) = &mut machine.traffic {
                        tallies[pc].bank_conflicts += std::mem::take(&mut traffic.bank_conflicts);
                    }
                }
                Action::WarpBarrier(_) => machine.shared.sync_warp(machine.warp.first_thread),
                Action::Barrier(_) => return Ok(true),
                Action::Branch(target) if active == mask => next = *target,
                leaving => {
                    self.divert(leaving, active, machine)?;
                    self.park(next, mask & !active);
                    return Ok(false);
                }
            }
            if !self.parked.is_empty()
                && (kernel.flow.is_join[next] || self.parked.iter().any(|path| path.pc == next))
            {
                self.park(next, mask);
                return Ok(false);
            }
            pc = next;
        }
    }

    /// Sends the `active` lanes where a branch or an exit leads.
    fn divert(&mut self, action: &Action, active: Mask, machine: &Machine) -> Result {
        match action {
            Action::Branch(target) => self.park(*target, active),
            Action::Switch(row, targets) => {
                for lane in lanes(active) {
                    let index = machine.warp.registers.row(*row)[lane] as usize;
                    ensure!(index < targets.len(), LaunchFailed, "branch index {index} is out of bounds");
                    self.park(targets[index], 1 << lane);
                }
            }
            _ => {
                self.alive &= !active;
                self.parked.iter_mut().for_each(|path| path.is_waiting = false);
            }
        }
        Ok(())
    }
}

fn kind(kernel: &Kernel, pc: usize) -> &'static str {
    if matches!(kernel.instructions[pc].action, Action::Collective(..)) {
        "warp instruction"
    } else {
        "barrier"
    }
}
