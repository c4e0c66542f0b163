//! One table of ops at awkward shapes, run on any device against the `f64` definitions.
//!
//! `cargo test`, `engine check` and the benchmarks all read it.

mod case;
mod setup;
mod table;

pub use case::{Case, Outcome};
pub use table::{cases, workloads, workloads_at};

/// Runs the whole table, and panics with every mismatch.
#[cfg(test)]
pub fn assert_conforms(device: &crate::runtime::Device) {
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
    use crate::backend::reference;
    use crate::runtime::Op;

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
