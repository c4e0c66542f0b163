//! Checks each GPU kernel against its definition the first time that a plan needs it.
//!
//! The driver compiles our kernels, so each device and driver can get one wrong in its own way. A kernel is tried on
//! one case of the conformance table, and the verdict is cached. An op whose kernel failed takes another variant, and
//! with none left the plan is refused.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result, bail};
use serde::{Deserialize, Serialize};

use super::cache::Entry;
use super::conformance::{Case, cases};
use crate::runtime::{Device, Op, OutOfMemory, Plan, Tuning, Vetting};
use crate::{advice, report};

/// Any value turns the check off, for someone who knows that it errs.
const SKIP_VARIABLE: &str = "ENGINE_SKIP_FIRST_CHECK";
/// A case with about this many FLOPs and bytes covers several tiles, and its f64 definition takes milliseconds.
const IDEAL_WORK: u64 = 1 << 20;

/// `device`, checking its kernels before it first uses them.
pub fn guard(device: Device) -> Device {
    if std::env::var_os(SKIP_VARIABLE).is_some_and(|value| !value.is_empty()) {
        return device;
    }
    let entry = Entry::new("checked", &[device.info()]);
    let state = State { verdicts: entry.load().unwrap_or_default(), announced: BTreeSet::new() };
    device.with_vetting(Some(Arc::new(FirstContact { entry, state: Mutex::new(state) })))
}

#[derive(Default, Serialize, Deserialize)]
struct Verdicts {
    passed: BTreeSet<String>,
    /// What went wrong with each kernel that failed.
    failed: BTreeMap<String, String>,
}

impl Verdicts {
    fn count(&self) -> usize {
        self.passed.len() + self.failed.len()
    }
}

struct State {
    verdicts: Verdicts,
    /// The failed kernels that this process has warned of.
    announced: BTreeSet<String>,
}

struct FirstContact {
    entry: Entry,
    state: Mutex<State>,
}

impl Vetting for FirstContact {
    fn vet(&self, device: &Device, plan: &Plan) -> Result<Tuning> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let State { verdicts, announced } = &mut *state;
        let known = verdicts.count();
        let mut exam = Exam { device, verdicts, trials: Vec::new() };
        let tuning = self.replace_faulty_variants(&mut exam, plan, announced);
        let checked = verdicts.count() - known;
        if checked > 0 {
            report::note(format!(
                "checked {checked} kernels against the CPU, as {} had not run them",
                device.info().id
            ));
            // Without a cache, the kernels are only checked again.
            let _ = self.entry.store(verdicts);
        }
        tuning
    }
}

impl FirstContact {
    fn replace_faulty_variants(
        &self,
        exam: &mut Exam,
        plan: &Plan,
        announced: &mut BTreeSet<String>,
    ) -> Result<Tuning> {
        let mut tuning = plan.tuning().clone();
        for op in plan.ops() {
            let Some(fault) = exam.fault(op, variant_of(op, &tuning))? else { continue };
            let Some(variant) = exam.sound_variant(op, &fault)? else {
                bail!(self.refusal(exam.device, op, &fault))
            };
            if announced.insert(fault.kernel.clone()) {
                report::warn(format!(
                    "{}; the variant `{variant}` takes its place",
                    fault.describe(exam.device)
                ));
            }
            tuning.insert(op.signature(), variant.to_owned());
        }
        // Ops of one signature share their variant, so a replacement also reaches ops that had passed before it.
        if tuning != *plan.tuning() {
            for op in plan.ops() {
                if let Some(fault) = exam.fault(op, variant_of(op, &tuning))? {
                    bail!(self.refusal(exam.device, op, &fault));
                }
            }
        }
        Ok(tuning)
    }

    fn refusal(&self, device: &Device, op: &Op, fault: &Fault) -> String {
        let retry = self.entry.path.as_ref().map(|path| format!("delete {} to check again", path.display()));
        let ways = ["update the GPU's driver", "use another <precision>", "use <device=cpu>"];
        let ways: Vec<&str> = ways.into_iter().chain(retry.as_deref()).collect();
        format!(
            "{}, and no other variant of {} passes{}",
            fault.describe(device),
            op.name(),
            advice::ways(&ways)
        )
    }
}

fn variant_of<'a>(op: &Op, tuning: &'a Tuning) -> Option<&'a str> {
    if tuning.is_empty() { None } else { tuning.get(&op.signature()).map(String::as_str) }
}

struct Fault {
    kernel: String,
    evidence: String,
}

impl Fault {
    fn describe(&self, device: &Device) -> String {
        let info = device.info();
        format!(
            "the kernel {} fails its check on {} ({}): {}",
            self.kernel, info.id, info.name, self.evidence
        )
    }
}

/// One variant of one conformance case.
struct Trial {
    case: Arc<Case>,
    variant: Option<&'static str>,
    kernels: BTreeSet<String>,
    work: u64,
}

struct Exam<'a> {
    device: &'a Device,
    verdicts: &'a mut Verdicts,
    /// It is empty until a kernel has no verdict.
    trials: Vec<Trial>,
}

impl Exam<'_> {
    /// The first kernel that fails, among those that `variant` of `op` launches.
    fn fault(&mut self, op: &Op, variant: Option<&str>) -> Result<Option<Fault>> {
        for kernel in self.device.backend().kernels(op, variant) {
            if !self.verdicts.passed.contains(&kernel) && !self.verdicts.failed.contains_key(&kernel) {
                self.examine(&kernel)?;
            }
            if let Some(evidence) = self.verdicts.failed.get(&kernel).cloned() {
                return Ok(Some(Fault { kernel, evidence }));
            }
        }
        Ok(None)
    }

    /// Backends list plainer variants later, so the search starts at the one that has the fault.
    fn sound_variant(&mut self, op: &Op, fault: &Fault) -> Result<Option<&'static str>> {
        let backend = self.device.backend();
        let mut variants = backend.variants(op);
        let faulty =
            variants.iter().position(|&variant| backend.kernels(op, Some(variant)).contains(&fault.kernel));
        variants.rotate_left(faulty.unwrap_or(0));
        for variant in variants {
            if self.fault(op, Some(variant))?.is_none() {
                return Ok(Some(variant));
            }
        }
        Ok(None)
    }

    /// Runs the trial of `kernel` that has the fewest other suspects in it.
    fn examine(&mut self, kernel: &str) -> Result<()> {
        if self.trials.is_empty() {
            self.trials = trials(self.device)?;
        }
        let Verdicts { passed, failed } = &mut *self.verdicts;
        let rank = |trial: &&Trial| {
            let guilty = trial.kernels.iter().filter(|other| failed.contains_key(*other)).count();
            (
                guilty,
                trial.kernels.difference(passed).count(),
                trial.work.ilog2().abs_diff(IDEAL_WORK.ilog2()),
            )
        };
        // A test holds the table to reaching every kernel, so this is only for a form that no network of ours uses.
        let Some(trial) = self.trials.iter().filter(|trial| trial.kernels.contains(kernel)).min_by_key(rank)
        else {
            return Ok(());
        };
        let evidence = match trial.case.check_variant(self.device, trial.variant) {
            Ok(outcome) => outcome.failure(),
            Err(error) if error.is::<OutOfMemory>() => return Err(error),
            Err(error) => {
                // A device that has stopped would fail every later trial, and may work again in the next process.
                let stopped = self.device.backend().synchronize();
                stopped.with_context(|| {
                    format!("the device stopped at the first check of the kernel {kernel}")
                })?;
                Some(format!("{error:#}"))
            }
        };
        match evidence {
            None => passed.extend(trial.kernels.iter().cloned()),
            Some(evidence) => _ = failed.insert(kernel.to_owned(), evidence),
        }
        Ok(())
    }
}

fn trials(device: &Device) -> Result<Vec<Trial>> {
    let mut trials = Vec::new();
    for case in cases().into_iter().map(Arc::new) {
        let op = case.op(device)?;
        let named = device.backend().variants(&op).into_iter().map(Some);
        for variant in std::iter::once(None).chain(named) {
            let kernels = device.backend().kernels(&op, variant).into_iter().collect();
            trials.push(Trial { case: case.clone(), variant, kernels, work: op.flops() + op.bytes() });
        }
    }
    Ok(trials)
}
