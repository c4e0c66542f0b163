//! The rows of one set of images as they are computed, kept on disk so that an interrupted run goes on.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result};

use super::frechet::Statistics;
use super::rows::{Outputs, Rows};
use super::set::Set;
use crate::advice;
use crate::io::output::Journal;
use crate::report;
use crate::runtime::Shape;

pub struct Record {
    rows: Outputs<Rows>,
    journal: Option<Journal>,
}

impl Record {
    pub fn new(widths: Outputs<usize>) -> Self {
        let empty = |width| Rows { width, values: Vec::new() };
        Self {
            rows: Outputs { features: empty(widths.features), logits: empty(widths.logits) },
            journal: None,
        }
    }

    /// Takes up what a run with the same `identity` left in `folder`, and keeps all later rows there too.
    pub fn keep_in(&mut self, folder: &Path, identity: &str) -> Result<()> {
        let mut checksum = flate2::Crc::new();
        checksum.update(identity.as_bytes());
        let path = folder.join(format!("eval-{:08x}.unfinished", checksum.sum()));
        let mut open = || -> Result<Journal> {
            std::fs::create_dir_all(folder)?;
            let mut journal = Journal::durable(path.clone(), 4, identity)?;
            let mut row = vec![0.0; self.width()];
            let count = journal.shape().n;
            let mut data = journal.data()?;
            for _ in 0..count {
                data.read_exact(bytemuck::cast_slice_mut(&mut row))?;
                self.push(&row)?;
            }
            drop(data);
            Ok(journal)
        };
        let opened = open().inspect_err(|_| {
            self.rows.features.values.clear();
            self.rows.logits.values.clear();
        });
        self.journal =
            Some(opened.with_context(|| format!("cannot keep the work so far in {}", path.display()))?);
        if self.count() > 0 {
            report::note(format!("going on after the {} images in {}", self.count(), path.display()));
        }
        Ok(())
    }

    pub fn count(&self) -> usize {
        self.rows.features.count()
    }

    fn width(&self) -> usize {
        self.rows.features.width + self.rows.logits.width
    }

    /// Adds what [`Extractor::rows`](super::Extractor::rows) gave.
    pub fn push(&mut self, rows: &[f32]) -> Result<()> {
        let width = self.width();
        if let Some(journal) = &mut self.journal {
            let appended = journal.append(Shape::rows(rows.len() / width, width), bytemuck::cast_slice(rows));
            appended.with_context(|| {
                advice::word("cannot keep the work so far; make room in the folder of <work> and run again")
            })?;
        }
        let Outputs { features, logits } = &mut self.rows;
        for row in rows.chunks(width) {
            features.values.extend(&row[..features.width]);
            logits.values.extend(&row[features.width..]);
        }
        Ok(())
    }

    /// The journal is to be discarded once all of the evaluation is done.
    pub fn finish(self) -> Result<(Set, Option<Journal>)> {
        let Outputs { features, logits } = self.rows;
        let statistics = Statistics::of(&features)?;
        Ok((Set { statistics, features: Some(features), logits: Some(logits) }, self.journal))
    }
}
