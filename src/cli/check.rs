//! `check`.

use anyhow::Result;
use clap::Args;
use serde_json::json;

use super::session::Session;
use super::{Report, wrong_call};
use crate::bench;
use crate::runtime::Device;

/// Run every kernel of a device against its plain f64 definition, and a GPU's training step against the CPU's
#[derive(Args)]
#[command(after_help = "Example:\n  engine check --device cuda --precision bf16")]
pub struct Check {
    /// Run only the cases with this in their name; `step` gives the training steps
    #[arg(default_value = "", hide_default_value = true)]
    filter: String,
}

impl Check {
    pub fn run(self, session: &Session) -> Result<Report> {
        let report = check(&session.device()?, &self.filter);
        report.ok_or_else(|| wrong_call(format!("no case has `{}` in its name", self.filter)))
    }
}

/// `None` if no case has `filter` in its name.
pub(super) fn check(device: &Device, filter: &str) -> Option<Report> {
    let findings = bench::check(device, filter);
    let failures = &findings.failures;
    if findings.outcomes.is_empty() && failures.is_empty() {
        return None;
    }
    let info = device.info();
    let passed = findings.passed();
    let failed = failures.len();
    let summary =
        format!("{} ({}) at {}: {passed} passed, {failed} failed", info.id, info.name, info.precision);
    let text = failures.iter().map(|failure| format!("FAILED {failure}\n")).chain([summary]).collect();
    let cases = findings.outcomes.iter().map(|outcome| {
        json!({"name": outcome.name, "error": outcome.error, "tolerance": outcome.tolerance, "passed": outcome.passed()})
    });
    let cases: Vec<_> = cases.collect();
    let json =
        json!({"device": info, "passed": passed, "failed": failed, "failures": failures, "cases": cases});
    let failure =
        failures.first().map(|first| format!("{failed} checks failed on {}, first {first}", info.id));
    Some(Report { json, text, failure })
}
