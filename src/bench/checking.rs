//! All that `engine check` runs: the conformance table, and whole training steps against the CPU.

use anyhow::Result;

use super::workload::{Mode, Workload};
use crate::backend::conformance::{self, Outcome};
use crate::backend::{DeviceOptions, DeviceSelector};
use crate::config::Settings;
use crate::ranks::World;
use crate::report::Progress;
use crate::runtime::{Device, DeviceKind, Precision};

/// Their steps reach the sizes, splits and memory layouts that the table's small cases cannot.
const PRESETS: [&str; 2] = ["quick", "ve/cifar10_ncsnpp_continuous"];
const BATCH: usize = 2;

#[derive(Default)]
pub struct Findings {
    pub outcomes: Vec<Outcome>,
    /// Each outcome that did not pass, and each check that could not run.
    pub failures: Vec<String>,
}

impl Findings {
    pub fn passed(&self) -> usize {
        self.outcomes.iter().filter(|outcome| outcome.passed()).count()
    }

    fn add(&mut self, name: &str, outcomes: Result<Vec<Outcome>>) {
        match outcomes {
            Err(error) => self.failures.push(format!("{name}: {error:#}")),
            Ok(outcomes) => {
                self.failures.extend(outcomes.iter().filter_map(Outcome::failure));
                self.outcomes.extend(outcomes);
            }
        }
    }
}

/// Runs the checks that have `filter` in their name.
pub fn check(device: &Device, filter: &str) -> Findings {
    let mut cases = conformance::cases();
    cases.retain(|case| case.name.contains(filter));
    // A real step takes minutes on an imitated GPU, so there it must be asked for.
    let has_steps = device.info().kind == DeviceKind::Gpu || filter.starts_with("step");
    let presets: Vec<_> =
        PRESETS.into_iter().filter(|preset| has_steps && step_name(preset).contains(filter)).collect();
    let mut progress = Progress::new("check", 0, (cases.len() + presets.len()) as u64);
    let mut findings = Findings::default();
    for (case, done) in cases.iter().zip(1..) {
        findings.add(&case.name, case.check(device));
        progress.set(done);
    }
    for (preset, done) in presets.into_iter().zip(cases.len() as u64 + 1..) {
        findings.add(&step_name(preset), check_step(device, preset).map(|outcome| vec![outcome]));
        progress.set(done);
    }
    findings
}

fn step_name(preset: &str) -> String {
    format!("step of {preset}")
}

/// The error is the relative distance of the gradients from the CPU's, in the bucket of parameters where it is worst.
fn check_step(device: &Device, preset: &str) -> Result<Outcome> {
    let mut settings = Settings::preset(preset)?;
    settings.training().batch_size(BATCH);
    // The presets start each block's last layer at zero, which would hide the layers before it.
    settings.set("model.init_scale", "1")?;
    let config = settings.finish()?;
    let gradients = |device: &Device| {
        let mut workload =
            Workload::new(&config, Mode::Train, device, device.default_budget(), &World::alone())?;
        workload.step()?;
        workload.gradients()
    };
    let actual = gradients(&device.with_vetting(None))?;
    let expected = gradients(&Device::open(DeviceSelector::Cpu, &DeviceOptions::default())?)?;
    let error =
        actual.iter().zip(&expected).map(|(actual, expected)| distance(actual, expected)).fold(0.0, f64::max);
    // These are the bounds within which whole networks match the authors' values.
    let tolerance = match device.info().precision {
        Precision::F32 => 1e-3,
        Precision::Tf32 | Precision::F16 | Precision::Int16 => 1e-2,
        Precision::Bf16 | Precision::Fast => 5e-2,
    };
    Ok(Outcome { name: step_name(preset), error, tolerance })
}

/// It is infinite if either side is not finite. A bucket of frozen parameters has only zeros.
fn distance(actual: &[f64], expected: &[f64]) -> f64 {
    let difference: f64 = actual.iter().zip(expected).map(|(a, b)| (a - b).powi(2)).sum();
    let size: f64 = expected.iter().map(|value| value * value).sum();
    let distance = (difference / size.max(f64::MIN_POSITIVE)).sqrt();
    if distance.is_nan() { f64::INFINITY } else { distance }
}
