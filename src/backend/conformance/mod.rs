//! One table of ops at awkward shapes, run on any device against the `f64` definitions.
//!
//! `cargo test`, `engine check` and the benchmarks all read it.

mod ops;
mod setup;
mod table;

use anyhow::Result;
pub use table::{cases, workloads, workloads_at};

use self::setup::{Output, Setup};
use super::reference;
use crate::runtime::{Device, Op, Plan, Precision, Tuning};

/// One op with its inputs.
pub struct Case {
    pub name: String,
    record: Box<dyn Fn(&mut Setup) + Send + Sync>,
}

/// How one kernel variant did on one case.
pub struct Outcome {
    /// The case's name, with the variant's in brackets if one was forced.
    pub name: String,
    /// The largest difference from the definition, over the largest expected value. A write outside the
    /// output, a misplaced NaN and a replay that differs all count as infinite.
    pub error: f64,
    pub tolerance: f64,
}

impl Outcome {
    pub fn passed(&self) -> bool {
        self.error <= self.tolerance
    }

    pub fn failure(&self) -> Option<String> {
        (!self.passed())
            .then(|| format!("{}: an error of {:.1e}, over {:.0e}", self.name, self.error, self.tolerance))
    }
}

/// A case, ready to compile.
pub struct Recorded {
    pub plan: Plan,
    /// The index of the op under test. The others convert its operands or prepare them.
    pub subject: usize,
    outputs: Vec<Output>,
}

impl Recorded {
    pub fn op(&self) -> &Op {
        &self.plan.ops()[self.subject]
    }

    /// Runs twice from the same state, and returns the outputs unless the two runs differ.
    fn results(&self, device: &Device) -> Result<Option<Vec<Vec<f32>>>> {
        let mut executable = device.compile(&self.plan)?;
        let mut run = || -> Result<Vec<Vec<f32>>> {
            self.outputs.iter().try_for_each(Output::reset)?;
            executable.run()?;
            self.outputs.iter().map(Output::read).collect()
        };
        let (first, second) = (run()?, run()?);
        let repeats =
            first.iter().flatten().zip(second.iter().flatten()).all(|(a, b)| a.to_bits() == b.to_bits());
        Ok(repeats.then_some(first))
    }
}

impl Case {
    /// Records the case on `device`, with its inputs uploaded.
    pub fn record(&self, device: &Device) -> Result<Recorded> {
        self.record_rounded(device, device.info().precision)
    }

    /// As [`record`](Self::record), with tensors aligned as in a real plan.
    pub fn record_aligned(&self, device: &Device) -> Result<Recorded> {
        let mut setup = Setup::new(device, device.info().precision.activation_dtype()).aligned();
        (self.record)(&mut setup);
        setup.finish()
    }

    /// The op under test, as `device` would be given it. Nothing is allocated.
    pub fn op(&self, device: &Device) -> Result<Op> {
        let mut setup = Setup::new(device, device.info().precision.activation_dtype());
        (self.record)(&mut setup);
        Ok(setup.finish_without_values()?.op().clone())
    }

    /// Checks the device's own choice of kernel, and then each variant that it offers.
    pub fn check(&self, device: &Device) -> Result<Vec<Outcome>> {
        let expected = self.expected(device.info().precision)?;
        let named = device.backend().variants(&self.op(device)?).into_iter().map(Some);
        std::iter::once(None).chain(named).map(|variant| self.judge(device, variant, &expected)).collect()
    }

    /// Checks one variant, or with `None` the device's own choice.
    pub fn check_variant(&self, device: &Device, variant: Option<&str>) -> Result<Outcome> {
        self.judge(device, variant, &self.expected(device.info().precision)?)
    }

    fn expected(&self, precision: Precision) -> Result<Vec<Vec<f32>>> {
        let definition = self.record_rounded(&reference::open(), precision)?;
        reference::open().compile(&definition.plan)?.run()?;
        definition.outputs.iter().map(Output::read).collect()
    }

    fn judge(&self, device: &Device, variant: Option<&str>, expected: &[Vec<f32>]) -> Result<Outcome> {
        let op = self.op(device)?;
        let tuning = variant.map(|variant| (op.signature(), variant.to_owned()));
        // Vetting would replace the very variant that is to be judged.
        let device = device.with_vetting(None).with_tuning(Tuning::from_iter(tuning));
        let error = self.record(&device)?.results(&device)?.map_or(f64::INFINITY, |actual| {
            actual
                .iter()
                .zip(expected)
                .map(|(actual, expected)| setup::error(actual, expected))
                .fold(0.0, f64::max)
        });
        let name = variant.map_or_else(|| self.name.clone(), |variant| format!("{} [{variant}]", self.name));
        Ok(Outcome { name, error, tolerance: tolerance(&op, device.info().precision) })
    }

    /// Activations are rounded as `precision` would store them, so the definition sees the same inputs.
    fn record_rounded(&self, device: &Device, precision: Precision) -> Result<Recorded> {
        let mut setup = Setup::new(device, precision.activation_dtype());
        (self.record)(&mut setup);
        setup.finish()
    }
}

fn tolerance(op: &Op, precision: Precision) -> f64 {
    let has_activations =
        op.operands().iter().any(|operand| operand.is_activation) || matches!(op, Op::Cast(_));
    match (precision, op) {
        // WGSL allows its sine an absolute error of 2^-11.
        (_, Op::Combine(combine)) if combine.noise.is_some() => 5e-4,
        (Precision::Tf32, _) if has_activations && op.flops() > 0 => 3e-3,
        (Precision::Bf16, _) if has_activations => 2e-2,
        (Precision::F16, _) if has_activations => 3e-3,
        _ => 2e-5,
    }
}

/// Runs the whole table, and panics with every mismatch.
#[cfg(test)]
pub fn assert_conforms(device: &Device) {
    let mut failures = Vec::new();
    for case in cases() {
        match case.check(device) {
            Ok(outcomes) => failures.extend(outcomes.iter().filter_map(Outcome::failure)),
            Err(error) => failures.push(format!("{}: {error:#}", case.name)),
        }
    }
    assert!(
        failures.is_empty(),
        "{} at {}:\n{}",
        device.info().id,
        device.info().precision,
        failures.join("\n")
    );
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn the_table_has_every_op() {
        let device = reference::open();
        let covered: BTreeSet<_> =
            cases().iter().map(|case| case.record(&device).unwrap().op().name()).collect();
        assert_eq!(covered, Op::NAMES.iter().copied().collect());
    }

    #[test]
    fn case_names_are_unique() {
        for table in [cases(), workloads()] {
            assert_eq!(table.iter().map(|case| &case.name).collect::<BTreeSet<_>>().len(), table.len());
        }
    }
}
