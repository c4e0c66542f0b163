//! What every command shares: the global flags, the device and the ranks.

use std::ops::Deref;
use std::sync::OnceLock;

use anyhow::Result;
use clap::Args;

use super::terminal::Terminal;
use super::values::parse;
use crate::backend::{DeviceOptions, DeviceSelector, host};
use crate::jobs::Workers;
use crate::ranks::World;
use crate::report;
use crate::runtime::{Bytes, Device, DeviceInfo, Precision};

#[derive(Args)]
#[command(next_help_heading = "Options of every command")]
pub struct GlobalFlags {
    /// auto, cpu, wgpu[:N] or cuda[:N]
    #[arg(long, global = true, default_value = "auto", value_parser = parse::<DeviceSelector>)]
    pub device: DeviceSelector,
    /// The networks' arithmetic; fast takes the device's fastest [default: tf32 on tensor cores, f32 elsewhere]
    #[arg(long, global = true, ignore_case = true)]
    pub precision: Option<Precision>,
    /// Threads of the CPU [default: one for each core]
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

pub struct Session {
    pub flags: GlobalFlags,
    workers: Workers,
    threads: usize,
    /// The first device that the command opened.
    opened: OnceLock<DeviceInfo>,
}

impl Deref for Session {
    type Target = Workers;

    fn deref(&self) -> &Workers {
        &self.workers
    }
}

impl Session {
    pub fn new(flags: GlobalFlags, world: World) -> Self {
        report::set_reporter(Terminal::new(flags.quiet, world.is_root()));
        let threads = flags.threads.map_or_else(|| host::cores_for_one_of(world.local_size), usize::from);
        // Failing leaves the default pool, which decodes images just as well.
        drop(rayon::ThreadPoolBuilder::new().num_threads(threads).build_global());
        Self { workers: Workers { world, memory: flags.memory }, flags, threads, opened: OnceLock::new() }
    }

    /// Adds the device, and the precision that it took, to a command's JSON. The command's own fields stay.
    pub fn add_device(&self, json: &mut serde_json::Value) {
        if let Some((fields, info)) = json.as_object_mut().zip(self.opened.get()) {
            // Free memory is left out, so that equal runs print equal results.
            let device = serde_json::json!({"id": info.id, "name": info.name, "precision": info.precision});
            fields.entry("device").or_insert(device);
            fields.entry("precision").or_insert_with(|| serde_json::json!(info.precision));
        }
    }

    /// The device, with the kernel variants that `tune` chose for it.
    pub fn device(&self) -> Result<Device> {
        self.device_with(self.flags.device, self.flags.precision)
    }

    /// As [`device`](Self::device), whatever the flags name.
    pub fn device_with(&self, selector: DeviceSelector, precision: Option<Precision>) -> Result<Device> {
        let options =
            DeviceOptions { precision, threads: Some(self.threads), local_rank: self.world.local_rank };
        let device = Device::open(selector, &options)?;
        self.opened.get_or_init(|| device.info().clone());
        Ok(device.tuned())
    }
}
