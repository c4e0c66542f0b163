//! The `eval` section: how the published figures were measured.

use anyhow::Result;

use super::section::{section, within};

section! {
    /// The `eval` section.
    Eval {
        /// The batch for drawing with the `langevin` corrector, whose step follows the batch's mean norms.
        /// 0 for the usual batch.
        batch_size: usize = 0,
        /// The number of samples that an evaluation draws.
        num_samples: usize = 50_000,
    }
}

impl Eval {
    pub(super) fn validate(&self) -> Result<()> {
        let eval = self;
        within!(eval.batch_size in 0..=1 << 20, eval.num_samples in 1..=1 << 30);
        Ok(())
    }
}
