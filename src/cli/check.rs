//! `check`.

use anyhow::{Result, ensure};
use clap::Args;
use serde_json::json;

use super::session::Session;
use super::{Report, wrong_call};
use crate::backend::conformance;
use crate::report::Progress;

/// Run every kernel of a device against its plain f64 definition
#[derive(Args)]
#[command(after_help = "Example:\n  engine check --device cuda --precision bf16")]
pub struct Check {
    /// Run only the cases with this in their name
    #[arg(default_value = "", hide_default_value = true)]
    filter: String,
}

impl Check {
    pub fn run(self, session: &Session) -> Result<Report> {
        let (device, mut cases) = (session.device()?, conformance::cases());
        cases.retain(|case| case.name.contains(&self.filter));
        ensure!(!cases.is_empty(), wrong_call(format!("no case has `{}` in its name", self.filter)));
        let (mut progress, mut results, mut failures) =
            (Progress::new("check", 0, cases.len() as u64), Vec::new(), Vec::new());
        for (case, done) in cases.iter().zip(1..) {
            match case.check(&device) {
                Err(error) => failures.push(format!("{}: {error:#}", case.name)),
                Ok(outcomes) => {
                    for outcome in outcomes {
                        results.push(json!({"name": outcome.name, "error": outcome.error, "tolerance": outcome.tolerance, "passed": outcome.passed()}));
                        failures.extend(outcome.failure());
                    }
                }
            }
            progress.set(done);
        }
        let (info, passed, failed) =
            (device.info(), results.iter().filter(|result| result["passed"] == true).count(), failures.len());
        let summary =
            format!("{} ({}) at {}: {passed} passed, {failed} failed", info.id, info.name, info.precision);
        let text: String =
            failures.iter().map(|failure| format!("FAILED {failure}\n")).chain([summary]).collect();
        let json = json!({"device": info, "passed": passed, "failed": failed, "failures": failures, "cases": results});
        Ok(Report {
            json,
            text,
            failure: failures
                .first()
                .map(|first| format!("{failed} checks failed on {}, first {first}", info.id)),
        })
    }
}
