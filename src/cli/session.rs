//! What every command shares: the global flags, the device, and work divided into batches and ranks.

use std::cell::RefCell;
use std::ops::Range;
use std::rc::Rc;

use anyhow::{Result, ensure};
use clap::Args;

use crate::backend::{DeviceOptions, DeviceSelector, host};
use crate::bench::cached_tuning;
use crate::models::Model;
use crate::ranks::World;
use crate::report::{self, Progress};
use crate::runtime::{Bytes, Device, DeviceKind, Precision, largest_batch};
use crate::sample::Sampler;

/// Unless `--batch` says otherwise, a batch has at most this many images, and on a processor this many pixels.
const USUAL_BATCH: usize = 64;
const PROCESSOR_PIXELS: usize = 1 << 16;

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct GlobalFlags {
    /// auto, cpu, wgpu[:N] or cuda[:N]
    #[arg(long, global = true, default_value = "auto", value_parser = parse::<DeviceSelector>)]
    pub device: DeviceSelector,
    /// The networks' arithmetic [default: tf32 on tensor cores, f32 elsewhere]
    #[arg(long, global = true, ignore_case = true)]
    pub precision: Option<Precision>,
    /// Threads of the processor [default: one for each core]
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=1024))]
    threads: Option<u16>,
    /// The device's memory to stay within, such as 4GiB [default: what is free]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse::<Bytes>)]
    memory: Option<Bytes>,
    /// Decides all that is random
    #[arg(long, global = true, value_name = "N", value_parser = clap::value_parser!(u64).range(..=i64::MAX as u64))]
    pub seed: Option<u64>,
    /// Show no progress
    #[arg(long, short, global = true)]
    quiet: bool,
    /// Print the result as one JSON object
    #[arg(long, global = true)]
    pub json: bool,
}

fn parse<T: std::str::FromStr<Err = anyhow::Error>>(text: &str) -> Result<T, String> {
    text.parse().map_err(|error: anyhow::Error| error.to_string())
}

/// A count from the command line: at least 1, and small enough to index noise by.
pub fn positive(text: &str) -> Result<usize, String> {
    text.parse()
        .ok()
        .filter(|count| (1..=1 << 30).contains(count))
        .ok_or("it must be a whole number from 1 to 2^30".into())
}

pub struct Session {
    pub flags: GlobalFlags,
    pub world: World,
    threads: usize,
}

impl Session {
    pub fn new(flags: GlobalFlags, world: World) -> Self {
        report::configure(!flags.quiet, !world.is_root());
        let threads = flags.threads.map_or_else(|| host::cores_for_one_of(world.local_size), usize::from);
        // Failing leaves the default pool, which decodes images just as well.
        drop(rayon::ThreadPoolBuilder::new().num_threads(threads).build_global());
        Self { flags, world, threads }
    }

    /// The device, with the kernel variants that `tune` chose for it.
    pub fn device(&self) -> Result<Device> {
        let options = DeviceOptions {
            precision: self.flags.precision,
            threads: Some(self.threads),
            local_rank: self.world.local_rank,
        };
        let device = Device::open(self.flags.device, &options)?;
        Ok(device.with_tuning(cached_tuning(device.info())))
    }

    /// The least of the ranks' budgets.
    pub fn budget(&self, device: &Device) -> u64 {
        self.world.min(self.own_budget(device))
    }

    /// The bytes of `device` that this rank may plan with.
    pub fn own_budget(&self, device: &Device) -> u64 {
        let is_shared = device.info().kind != DeviceKind::Gpu;
        let usual = device.default_budget() / if is_shared { self.world.local_size as u64 } else { 1 };
        self.flags.memory.map_or(usual, |Bytes(bytes)| bytes.min((usual / 9).saturating_mul(10)))
    }

    /// The batch for `count` images of `pixels` pixels: `asked` or a usual one, lowered until `needs` fits.
    pub fn batch(
        &self,
        device: &Device,
        [count, pixels]: [usize; 2],
        asked: Option<usize>,
        mut needs: impl FnMut(usize) -> Result<u64>,
    ) -> Result<usize> {
        let usual = if device.info().kind == DeviceKind::Gpu {
            USUAL_BATCH
        } else {
            (PROCESSOR_PIXELS / pixels).clamp(1, USUAL_BATCH)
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
    pub fn in_batches<T: bytemuck::Pod>(
        &self,
        what: &'static str,
        items: Range<usize>,
        batch: usize,
        mut work: impl FnMut(Range<usize>, Box<dyn FnMut(f64)>) -> Result<Vec<T>>,
        mut take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let plans = self.world.all_gather_text(&format!("{items:?} {batch} {:?}", self.flags.seed));
        ensure!(
            plans.iter().all(|plan| *plan == plans[0]),
            "the ranks differ in their counts, batches or seeds"
        );
        report::catch_interrupts();
        let (progress, round) = (
            Rc::new(RefCell::new(Progress::new(what, items.start as u64, items.end as u64))),
            batch * self.world.size,
        );
        for start in items.clone().step_by(round) {
            let (first, length) = (start + self.world.rank * batch, round.min(items.end - start));
            let (ours, progress) = (first..items.end.min(first + batch), progress.clone());
            let advance = Box::new(move |share: f64| {
                progress.borrow_mut().advance_to(start as f64 + share * length as f64)
            });
            let results = if ours.is_empty() { Vec::new() } else { work(ours, advance)? };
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

/// A sampler at work on many images.
pub struct Drawing<'a> {
    pub session: &'a Session,
    pub sampler: Sampler,
    pub batch: usize,
    /// Score evaluations, summed over the batches of this rank, and those batches.
    evaluations: (usize, usize),
}

impl<'a> Drawing<'a> {
    pub fn new(
        session: &'a Session,
        mut sampler: Sampler,
        device: &Device,
        count: usize,
        batch: Option<usize>,
        for_likelihood: bool,
    ) -> Result<Self> {
        session.world.check_agreement(&sampler.config, "", 0)?;
        let pixels = sampler.config.image_shape().pixels();
        let batch = session
            .batch(device, [count, pixels], batch, |batch| sampler.footprint(batch, for_likelihood))?;
        Ok(Self { session, sampler, batch, evaluations: (0, 0) })
    }

    /// [`Session::in_batches`], with the sampler.
    pub fn run<T: bytemuck::Pod>(
        &mut self,
        what: &'static str,
        items: Range<usize>,
        mut work: impl FnMut(&mut Sampler, Range<usize>) -> Result<Vec<T>>,
        take: impl FnMut(Vec<T>) -> Result<()>,
    ) -> Result<()> {
        let work = |items, advance| {
            self.sampler.on_progress(advance);
            let results = work(&mut self.sampler, items);
            self.sampler.on_progress(|_| ());
            self.evaluations = (self.evaluations.0 + self.sampler.evaluations(), self.evaluations.1 + 1);
            results
        };
        self.session.in_batches(what, items, self.batch, work, take)
    }

    /// Differs when the images that `model` would give differ.
    pub fn stamp(&self, model: &Model) -> Result<String> {
        let (config, guide) = (self.sampler.config.to_toml()?, &self.sampler.guide_stamp);
        Ok(format!(
            "{config} {guide} {} {} {}",
            model.weights.checksum()?,
            self.batch,
            model.device.info().precision
        ))
    }

    /// Score evaluations for each image, as the mean over batches.
    pub fn nfe(&self) -> usize {
        (self.evaluations.0 as f64 / self.evaluations.1.max(1) as f64).round() as usize
    }
}
