//! The conformance table on the CPU alone. It includes the engine's sources, which builds for another architecture in a
//! tenth of the time that the whole engine takes.
#![allow(dead_code, unused_imports, unexpected_cfgs, reason = "the engine uses more of these modules")]

#[path = "../../../src/advice.rs"]
mod advice;
#[path = "../../../src/choice.rs"]
mod choice;
#[path = "../../../src/report.rs"]
mod report;
#[path = "../../../src/runtime/mod.rs"]
mod runtime;

#[path = "../../../src/backend"]
mod backend {
    pub mod conformance;
    pub mod cpu;
    pub mod host;
    mod options;
    pub mod reference;

    pub use options::DeviceOptions;
}

use anyhow::{Result, ensure};
use backend::conformance::{Outcome, cases};

fn main() -> Result<()> {
    let device = backend::cpu::open(&backend::DeviceOptions::default())?;
    let mut outcomes = Vec::new();
    for case in cases() {
        outcomes.extend(case.check(&device)?);
    }
    let failures: Vec<String> = outcomes.iter().filter_map(Outcome::failure).collect();
    ensure!(failures.is_empty(), "{}", failures.join("\n"));
    println!("{} checks passed on {}, with {}", outcomes.len(), std::env::consts::ARCH, device.info().driver);
    Ok(())
}
