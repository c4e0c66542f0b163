//! `bench`.

use std::io::Write;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::{Args, Subcommand};
use serde_json::{Value, json};

use super::check::check;
use super::flags::SettingsFlags;
use super::listings::Devices;
use super::session::Session;
use super::values::{positive, value_enums};
use super::{Report, wrong_call};
use crate::backend::{conformance, host};
use crate::bench::{Mode, Peaks, Timing, Workload, time_case};
use crate::config::Settings;
use crate::io::{check_writable, write_atomically};
use crate::report::Progress;
use crate::runtime::{Bytes, Device, DeviceKind};

/// A GPU's kernels are timed at this batch, which fills it and outgrows its cache at the main layers.
const GPU_BATCH: usize = 128;
const CPU_BATCH: usize = 8;
/// The network of a report's steps.
const REPORTED_PRESET: &str = "ve/cifar10_ncsnpp_continuous";

value_enums!(Mode);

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
        /// The step to time: a sampler's, a likelihood's or an optimiser's
        #[arg(long, default_value = "forward", ignore_case = true)]
        mode: Mode,
        /// Images in a step, for each rank [default: the preset's on a GPU, and 8 elsewhere]
        #[arg(long, value_name = "N", value_parser = positive)]
        batch: Option<usize>,
        /// Steps to time [default: as many as two seconds hold, and at least three]
        #[arg(long, value_name = "N", value_parser = positive)]
        steps: Option<usize>,
    },
    /// The device, its checks and its timings at every precision, as a Markdown file to send to the maintainers
    #[command(after_help = "Example:\n  engine bench report --device cuda --out report.md")]
    Report {
        /// The file to write
        #[arg(long, short, value_name = "FILE", default_value = "report.md")]
        out: PathBuf,
        /// Run only the checks and timings with this in their name
        #[arg(default_value = "", hide_default_value = true)]
        filter: String,
    },
}

/// The table of `timings` under a line that names the device.
fn table(device: &Device, timings: &[Timing]) -> Result<Report> {
    let info = device.info();
    let peaks = Peaks::measure(device)?;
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
        let flops = timing.flops / seconds;
        let bytes = timing.bytes / seconds;
        let share = timing.share_of(&peaks);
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
            Subject::Kernels { filter } => kernels(&device, &filter)?.ok_or_else(|| {
                wrong_call(format!(
                    "no case has `{filter}` in its name; try conv, norm, attention, matmul or adam"
                ))
            }),
            Subject::Model { settings, mode, batch, steps } => {
                let workload = workload(settings.settings()?, mode, batch, &device, session)?;
                model(&device, workload, steps, session)
            }
            Subject::Report { out, filter } => report(device, &out, &filter, session),
        }
    }
}

fn workload(
    mut settings: Settings,
    mode: Mode,
    batch: Option<usize>,
    device: &Device,
    session: &Session,
) -> Result<Workload> {
    let is_gpu = device.info().kind == DeviceKind::Gpu;
    settings.training().batch_size(batch.or((!is_gpu).then_some(CPU_BATCH)));
    Workload::new(&settings.finish()?, mode, device, session.budget(device), &session.world)
}

/// A part that fails is written into the report, since that is what a maintainer most wants to see.
fn report(device: Device, out: &Path, filter: &str, session: &Session) -> Result<Report> {
    ensure!(session.world.size == 1, wrong_call("a report is of one device; run it as one process"));
    check_writable(out)?;
    let info = device.info().clone();
    let precisions = session.flags.precision.map_or(info.precisions.clone(), |precision| vec![precision]);
    let system = format!("{} on {}", std::env::consts::OS, std::env::consts::ARCH);
    let mut markdown =
        format!("# score-engine {} on {} ({})\n\n{system}\n", env!("CARGO_PKG_VERSION"), info.name, info.id);
    let mut failures = Vec::new();
    let mut sections = 0;
    let mut add = |title: String, part: Result<Option<Report>>| {
        let text = match part {
            Ok(None) => return,
            Ok(Some(Report { text, failure, .. })) => {
                failures.extend(failure);
                text
            }
            Err(error) => {
                failures.push(format!("{title}: {error:#}"));
                format!("FAILED {error:#}")
            }
        };
        sections += 1;
        markdown += &format!("\n## {title}\n\n```text\n{}\n```\n", text.trim_end());
    };
    add("Devices".into(), Ok(Some(Devices.run())));
    drop(device);
    for precision in precisions {
        let device = session.device_with(info.id.parse()?, Some(precision))?;
        let precision = device.info().precision;
        add(format!("Checks in {precision}"), Ok(check(&device, filter)));
        add(format!("Kernels in {precision}"), kernels(&device, filter));
        for (name, mode, batch) in
            [("sampler step", Mode::Forward, Some(1)), ("training step", Mode::Train, None)]
        {
            if name.contains(filter) {
                let workload = workload(Settings::preset(REPORTED_PRESET)?, mode, batch, &device, session);
                let timed = workload.and_then(|workload| model(&device, workload, None, session));
                add(format!("A {name} of {REPORTED_PRESET} in {precision}"), timed.map(Some));
            }
        }
    }
    ensure!(sections > 1, wrong_call(format!("no check or timing has `{filter}` in its name")));
    write_atomically(out, |file| Ok(file.write_all(markdown.as_bytes())?))?;
    let json = json!({"device": info, "out": out.display().to_string(), "failures": failures});
    Ok(Report { json, text: format!("wrote {}", out.display()), failure: failures.into_iter().next() })
}

/// `None` if no case has `filter` in its name.
fn kernels(device: &Device, filter: &str) -> Result<Option<Report>> {
    let batch = if device.info().kind == DeviceKind::Gpu { GPU_BATCH } else { CPU_BATCH };
    let mut cases = conformance::workloads_at(batch);
    cases.retain(|case| case.name.contains(&filter.to_lowercase()));
    if cases.is_empty() {
        return Ok(None);
    }
    let mut progress = Progress::new("bench", 0, cases.len() as u64);
    let mut timings = Vec::new();
    for case in &cases {
        timings.push(time_case(case, device)?);
        progress.set(timings.len() as u64);
    }
    table(device, &timings).map(Some)
}

fn model(device: &Device, mut workload: Workload, steps: Option<usize>, session: &Session) -> Result<Report> {
    let times = workload.time_steps(steps, &session.world)?;
    let seconds = times[times.len() / 2];
    let resident = host::peak_resident_bytes();
    let images = workload.images * session.world.size;
    let timings = workload.time_ops()?;
    let launches = workload.launches()?;
    let planned = workload.planned_bytes;
    let flops = timings.iter().map(|timing| timing.flops).sum::<f64>() * workload.rounds() as f64;
    drop(workload);
    let Report { mut json, mut text, .. } = table(device, &timings)?;
    text += &format!(
        "a step takes {:.2} ms (the median of {}) for {}: {} images/s, {:.1} GFLOP/s; {} planned\n",
        1e3 * seconds,
        times.len(),
        crate::report::counted(images, "images"),
        crate::report::rate(images as f64 / seconds),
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
