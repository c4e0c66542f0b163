//! The images of an unfinished output, on disk.
//!
//! The file holds the run's identity, then its shape as four `u64`s, then the images. The shape is updated
//! after the images that it counts are safe, so a crash at any moment leaves a valid file.

use std::fs::{self, File, TryLockError};
use std::io::{BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};

use crate::report;
use crate::runtime::Shape;

const SHAPE_BYTES: u64 = 32;

pub struct Journal {
    file: File,
    /// It is `None` for a file that vanishes with the process.
    path: Option<PathBuf>,
    shape_offset: u64,
    shape: Shape,
    bytes_per_value: u64,
}

impl Journal {
    pub fn temporary(folder: &Path, bytes_per_value: u64) -> Result<Self> {
        let file = tempfile::tempfile_in(folder)?;
        Ok(Self { file, path: None, shape_offset: 0, shape: [0; 4].into(), bytes_per_value })
    }

    /// Carries on with the file at `path` if it has this identity, and otherwise starts it afresh.
    pub fn durable(path: PathBuf, bytes_per_value: u64, identity: &str) -> Result<Self> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(&path)?;
        // Some network file systems have no locks, which is no reason to stop.
        ensure!(!matches!(file.try_lock(), Err(TryLockError::WouldBlock)), "another run is writing it");
        let shape_offset = identity.len() as u64;
        let length = file.metadata()?.len();
        let mut journal =
            Self { file, path: Some(path), shape_offset, shape: [0; 4].into(), bytes_per_value };
        let mut header = vec![0; journal.data_offset() as usize];
        if journal.file.read_exact(&mut header).is_ok()
            && let Some(sides) = header.strip_prefix(identity.as_bytes())
        {
            let sides = sides.as_chunks().0;
            journal.shape = std::array::from_fn(|axis| u64::from_le_bytes(sides[axis]) as usize).into();
            if journal.data_bytes() > 0 && journal.data_bytes() <= length - journal.data_offset() {
                return Ok(journal);
            }
            journal.shape = [0; 4].into();
        }
        if length > journal.data_offset() {
            report::warn("starting afresh: the unfinished images there are from other settings, or damaged");
        }
        journal.file.set_len(0)?;
        journal.write_at(0, identity.as_bytes())?;
        Ok(journal)
    }

    /// The shape of all the images so far.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    fn data_offset(&self) -> u64 {
        self.shape_offset + SHAPE_BYTES
    }

    pub fn data_bytes(&self) -> u64 {
        (self.shape.elements() as u64).saturating_mul(self.bytes_per_value)
    }

    fn write_at(&mut self, offset: u64, bytes: &[u8]) -> Result<()> {
        self.file.seek(SeekFrom::Start(offset))?;
        Ok(self.file.write_all(bytes)?)
    }

    pub fn append(&mut self, shape: Shape, bytes: &[u8]) -> Result<()> {
        let before = self.shape;
        ensure!(before.n == 0 || shape.with_n(before.n) == before, "{shape:?} cannot follow {before:?}");
        self.write_at(self.data_offset() + self.data_bytes(), bytes)?;
        if self.path.is_some() {
            self.file.sync_data()?;
        }
        let after = shape.with_n(before.n + shape.n);
        let sides = [after.n, after.h, after.w, after.c].map(|side| (side as u64).to_le_bytes());
        self.write_at(self.shape_offset, sides.as_flattened())?;
        self.shape = after;
        Ok(())
    }

    pub fn data(&mut self) -> Result<impl Read> {
        self.file.seek(SeekFrom::Start(self.data_offset()))?;
        Ok(BufReader::new(&self.file).take(self.data_bytes()))
    }

    pub fn discard(mut self) {
        self.shape.n = 0;
    }
}

impl Drop for Journal {
    fn drop(&mut self) {
        if let (0, Some(path)) = (self.shape.n, &self.path) {
            drop(fs::remove_file(path));
        }
    }
}
