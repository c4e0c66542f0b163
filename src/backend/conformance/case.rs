//! One op with its inputs, and the check of a device's result against the definition's.

use anyhow::Result;

use super::setup::{self, Recorded, Setup};
use crate::backend::reference;
use crate::runtime::{Device, Op, Precision, Tuning};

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

impl Case {
    /// `record` takes the op's tensors from the setup, and returns the op.
    pub(super) fn new<T: Into<Op>>(
        name: String,
        record: impl Fn(&mut Setup) -> T + Send + Sync + 'static,
    ) -> Self {
        let record = move |setup: &mut Setup| {
            let op = record(setup);
            setup.test(op);
        };
        Self { name, record: Box::new(record) }
    }

    /// One [`Group`](crate::runtime::op::Group) of the ops of `members`, which are all of one kind.
    pub(super) fn group(members: Vec<Self>) -> Self {
        Self {
            name: format!("group of {} {}", members.len(), members[0].name),
            record: Box::new(move |setup| {
                setup.share_one_allocation();
                members.iter().for_each(|member| (member.record)(setup));
            }),
        }
    }

    pub(super) fn renamed(self, name: &str) -> Self {
        Self { name: name.into(), ..self }
    }

    fn prepare(&self, mut setup: Setup) -> Setup {
        (self.record)(&mut setup);
        setup
    }

    /// Records the case on `device`, with its inputs uploaded.
    pub fn record(&self, device: &Device) -> Result<Recorded> {
        self.prepare(Setup::new(device)).finish()
    }

    /// As [`record`](Self::record), with tensors aligned as in a real plan.
    pub fn record_aligned(&self, device: &Device) -> Result<Recorded> {
        self.prepare(Setup::new(device).aligned()).finish()
    }

    /// The op under test, as `device` would be given it. Nothing is allocated.
    pub fn op(&self, device: &Device) -> Result<Op> {
        Ok(self.prepare(Setup::new(device)).finish_without_values()?.op().clone())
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
        let reference = reference::open();
        let definition = self.prepare(Setup::new(&reference).rounded_as(precision)).finish()?;
        definition.run(&mut reference.compile(&definition.plan)?)
    }

    fn judge(&self, device: &Device, variant: Option<&str>, expected: &[Vec<f32>]) -> Result<Outcome> {
        let op = self.op(device)?;
        let tuning = variant.map(|variant| (op.signature(), variant.to_owned()));
        // Vetting would replace the very variant that is to be judged.
        let device = device.with_vetting(None).with_tuning(Tuning::from_iter(tuning));
        let recorded = self.record(&device)?;
        let mut executable = device.compile(&recorded.plan)?;
        let first = recorded.run(&mut executable)?;
        let second = recorded.run(&mut executable)?;
        let repeats =
            first.iter().flatten().zip(second.iter().flatten()).all(|(a, b)| a.to_bits() == b.to_bits());
        let errors = first.iter().zip(expected).map(|(actual, expected)| setup::error(actual, expected));
        Ok(Outcome {
            name: variant.map_or_else(|| self.name.clone(), |variant| format!("{} [{variant}]", self.name)),
            error: if repeats { errors.fold(0.0, f64::max) } else { f64::INFINITY },
            tolerance: tolerance(&op, device.info().precision),
        })
    }
}

/// The part of a case's name that tells of an option.
pub(super) fn flag(on: bool, name: &str) -> String {
    if on { format!(" {name}") } else { String::new() }
}

fn tolerance(op: &Op, precision: Precision) -> f64 {
    let has_activations =
        op.operands().iter().any(|operand| operand.is_activation) || matches!(op, Op::Cast(_));
    match (precision, op) {
        // WGSL allows its sine an absolute error of 2^-11.
        (_, Op::Combine(combine)) if combine.noise.is_some() => 5e-4,
        (Precision::Tf32 | Precision::Int16, _) if has_activations && op.flops() > 0 => 3e-3,
        (Precision::Bf16, _) if has_activations => 2e-2,
        (Precision::F16, _) if has_activations => 3e-3,
        _ => 2e-5,
    }
}
