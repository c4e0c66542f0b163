//! `bench`.

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::flags::SettingsFlags;
use super::session::Session;
use super::values::positive;
use super::{Report, wrong_call};
use crate::backend::{conformance, host};
use crate::bench::{Mode, Peaks, Timing, Workload, time_case};
use crate::report::Progress;
use crate::runtime::{Bytes, Device, DeviceKind};

/// Time kernels or a whole step, against the device's measured peak
#[derive(Args)]
#[command(
    after_help = "Examples:\n  engine bench kernels conv\n  engine bench model --preset vp/cifar10_ddpmpp_continuous --mode train"
)]
pub struct Bench {
    #[command(subcommand)]
    subject: Subject,
}

#[derive(Subcommand)]
enum Subject {
    /// Each kernel family, at the shapes of the published networks
    #[command(after_help = "Example:\n  engine bench kernels attention")]
    Kernels {
        /// Time only the cases with this in their name
        #[arg(default_value = "", hide_default_value = true)]
        filter: String,
    },
    /// One step of a network with new weights, and each op in it
    #[command(after_help = "Example:\n  engine bench model --preset quick --mode train --batch 32")]
    Model {
        #[command(flatten)]
        settings: SettingsFlags,
        /// What a step is
        #[arg(long, default_value = "forward", ignore_case = true)]
        mode: Mode,
        /// Images in a step, for each rank
        #[arg(long, value_name = "N", default_value_t = 8, value_parser = positive)]
        batch: usize,
        /// Steps to time [default: as many as two seconds hold, and at least three]
        #[arg(long, value_name = "N", value_parser = positive)]
        steps: Option<usize>,
    },
}

/// The table of `timings` under a line that names the device.
fn table(device: &Device, timings: &[Timing]) -> Result<Report> {
    let (info, peaks) = (device.info(), Peaks::measure(device)?);
    let is_software = info.kind == DeviceKind::Software;
    let mut text = format!(
        "{} ({}) at {}{}\nmeasured peaks: {:.1} GFLOP/s, {:.1} GB/s. FLOPs are the plain algorithm's, so Winograd can pass 100%.\n",
        info.id,
        info.name,
        info.precision,
        if is_software { ": a GPU imitated in software, whose times say nothing about any GPU" } else { "" },
        peaks.flops / 1e9,
        peaks.bytes / 1e9
    );
    text += &format!("{:>10} {:>5} {:>9} {:>7} {:>6}  op\n", "ms", "calls", "GFLOP/s", "GB/s", "peak");
    let mut ops = Vec::new();
    for timing in timings {
        let Timing { name, calls, seconds, .. } = timing;
        let (flops, bytes, share) = (timing.flops / seconds, timing.bytes / seconds, timing.share_of(&peaks));
        text += &format!(
            "{:10.3} {calls:5} {:9.1} {:7.1} {:5.0}%  {name}\n",
            1e3 * seconds,
            flops / 1e9,
            bytes / 1e9,
            100.0 * share
        );
        ops.push(json!({"name": name, "calls": calls, "seconds": seconds, "flops_per_second": flops, "bytes_per_second": bytes, "share_of_peak": share}));
    }
    let json = json!({"device": info, "software": is_software, "peak_flops_per_second": peaks.flops, "peak_bytes_per_second": peaks.bytes, "ops": ops});
    Ok(Report::new(json, text))
}

impl Bench {
    pub fn run(self, session: &Session) -> Result<Report> {
        let device = session.device()?;
        match self.subject {
            Subject::Kernels { filter } => kernels(&device, &filter),
            Subject::Model { settings, mode, batch, steps } => {
                let mut settings = settings.settings()?;
                settings.training().batch_size(batch);
                let config = settings.finish()?;
                model(
                    &device,
                    Workload::new(&config, mode, &device, session.budget(&device), &session.world)?,
                    steps,
                    session,
                )
            }
        }
    }
}

fn kernels(device: &Device, filter: &str) -> Result<Report> {
    let mut cases = conformance::workloads();
    cases.retain(|case| case.name.contains(&filter.to_lowercase()));
    ensure!(
        !cases.is_empty(),
        wrong_call(format!("no case has `{filter}` in its name; try conv, norm, attention, matmul or adam"))
    );
    let (mut progress, mut timings) = (Progress::new("bench", 0, cases.len() as u64), Vec::new());
    for case in &cases {
        timings.push(time_case(case, device)?);
        progress.set(timings.len() as u64);
    }
    table(device, &timings)
}

fn model(device: &Device, mut workload: Workload, steps: Option<usize>, session: &Session) -> Result<Report> {
    let times = workload.time_steps(steps, &session.world)?;
    let (seconds, resident, images) =
        (times[times.len() / 2], host::peak_resident_bytes(), workload.images * session.world.size);
    let (timings, launches, planned) = (workload.time_ops()?, workload.launches()?, workload.planned_bytes);
    let flops = timings.iter().map(|timing| timing.flops).sum::<f64>() * workload.rounds() as f64;
    drop(workload);
    let Report { mut json, mut text, .. } = table(device, &timings)?;
    text += &format!(
        "a step takes {:.2} ms (the median of {}): {:.1} images/s, {:.1} GFLOP/s; {} planned\n",
        1e3 * seconds,
        times.len(),
        images as f64 / seconds,
        flops / seconds / 1e9,
        Bytes(planned)
    );
    text.extend(
        launches
            .map(|launches| format!("it launches {} kernels over {}", launches.count, Bytes(launches.bytes))),
    );
    let step: [(&str, Value); 8] = [
        ("seconds", seconds.into()),
        ("step_seconds", times.into()),
        ("images_per_second", (images as f64 / seconds).into()),
        ("flops", flops.into()),
        ("planned_bytes", planned.into()),
        ("peak_resident_bytes", resident.into()),
        ("launches", launches.map(|launches| launches.count).into()),
        ("launched_bytes", launches.map(|launches| launches.bytes).into()),
    ];
    step.into_iter().for_each(|(key, value)| json[key] = value);
    Ok(Report::new(json, text))
}
