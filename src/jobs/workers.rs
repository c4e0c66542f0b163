//! Divides work into batches that fit in memory, and among the ranks of a job.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, ensure};

use crate::ranks::World;
use crate::report::{self, Progress};
use crate::runtime::{Bytes, Device, DeviceKind, OutOfMemory, largest_batch};

/// The most images in a batch, unless the caller asks for another size.
const USUAL_BATCH: usize = 64;
/// The most pixels in such a batch on a CPU, whose caches gain nothing from more.
const CPU_PIXELS: usize = 1 << 16;

/// The processes that share a job, and the memory that each may use.
pub struct Workers {
    pub(crate) world: World,
    /// The limit on the device's memory. Without one, it is what is free.
    pub(crate) memory: Option<Bytes>,
}

impl Default for Workers {
    fn default() -> Self {
        Self::alone(None)
    }
}

impl Workers {
    /// This process by itself, within `memory` bytes if that is given.
    pub fn alone(memory: Option<u64>) -> Self {
        Self { world: World::alone(), memory: memory.map(Bytes) }
    }

    /// This process by itself, within a size such as `4GiB`.
    pub fn within(memory: &str) -> Result<Self> {
        Ok(Self { world: World::alone(), memory: Some(memory.parse()?) })
    }

    /// The least of the ranks' budgets.
    pub(crate) fn budget(&self, device: &Device) -> u64 {
        self.world.min(self.own_budget(device))
    }

    /// The bytes of `device` that this rank may plan with.
    pub(crate) fn own_budget(&self, device: &Device) -> u64 {
        let is_shared = device.info().kind != DeviceKind::Gpu;
        let usual = device.default_budget() / if is_shared { self.world.local_size as u64 } else { 1 };
        self.memory.map_or(usual, |Bytes(bytes)| bytes.min((usual / 9).saturating_mul(10)))
    }

    /// The batch for `count` images of `pixels` pixels: `asked` or a usual one, lowered until `needs` fits.
    pub(crate) fn batch(
        &self,
        device: &Device,
        count: usize,
        pixels: usize,
        asked: Option<usize>,
        mut needs: impl FnMut(usize) -> Result<u64>,
    ) -> Result<usize> {
        let usual = if device.info().kind == DeviceKind::Gpu {
            USUAL_BATCH
        } else {
            (CPU_PIXELS / pixels).clamp(1, USUAL_BATCH)
        };
        let wanted = asked.unwrap_or(usual.min(count.div_ceil(self.world.size))).min(count);
        let (batch, bytes) = largest_batch(wanted, wanted, self.budget(device), &mut needs)?;
        if batch < wanted {
            report::note(format!(
                "memory: {} planned, for batches of {batch} instead of {wanted}",
                Bytes(bytes)
            ));
        }
        Ok(batch)
    }

    /// Calls `work` on each batch of `items`, one batch to a rank, and gives every rank all results in order.
    pub(crate) fn in_batches<T: bytemuck::Pod>(
        &self,
        what: &'static str,
        items: Range<usize>,
        batch: usize,
        mut work: impl FnMut(Range<usize>, Box<dyn FnMut(f64)>) -> Result<Vec<T>>,
        mut take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let plans = self.world.all_gather_text(&format!("{items:?} {batch}"));
        ensure!(plans.iter().all(|plan| *plan == plans[0]), "the ranks differ in their counts or batches");
        report::catch_interrupts();
        let progress = Rc::new(RefCell::new(Progress::new(what, items.start as u64, items.end as u64)));
        // It falls when the device cannot allocate what was planned.
        let mut fitting = batch;
        let round = batch * self.world.size;
        for start in items.clone().step_by(round) {
            let first = start + self.world.rank * batch;
            let ours = first..items.end.min(first + batch);
            let length = round.min(items.end - start);
            let mut results = Vec::new();
            let mut done = 0;
            while done < ours.len() {
                let count = fitting.min(ours.len() - done);
                let progress = progress.clone();
                let ranks_per_item = length as f64 / ours.len() as f64;
                let advance = Box::new(move |share: f64| {
                    let items = (done as f64 + share * count as f64) * ranks_per_item;
                    progress.borrow_mut().advance_to(start as f64 + items);
                });
                match work(first + done..first + done + count, advance) {
                    Err(error) if count > 1 && error.is::<OutOfMemory>() => {
                        fitting = count.div_ceil(2);
                        report::note(format!(
                            "memory: a batch of {count} could not be allocated, so trying {fitting}"
                        ));
                    }
                    outcome => {
                        results.extend(outcome?);
                        done += count;
                    }
                }
            }
            self.world
                .all_gather(&results)
                .into_iter()
                .filter(|results| !results.is_empty())
                .try_for_each(&mut take)?;
            report::check_interrupt()?;
        }
        Ok(())
    }
}
