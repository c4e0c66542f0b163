//! The list of a folder's or an archive's files, and reading one of them.

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;

use super::entry::{Entry, HIDDEN, Place, is_hidden};
use super::{folder, gzip, tar, zip};
use crate::io::blob::{Blob, Spool};
use crate::io::limits::check_expansion;
use crate::io::tally::{Tally, shown};

/// This many bytes tell a zip and a tar from other files.
const SIGNATURE_BYTES: usize = 512;
const CHUNK_BYTES: u64 = 1 << 18;

pub struct Tree {
    /// The folder or the archive.
    pub path: PathBuf,
    /// The files in order of name unless they have their own, without hidden ones.
    pub entries: Vec<Entry>,
    /// What is there, and is not among the entries.
    pub passed_over: Tally,
    /// The size of the archive, or `None` for a folder.
    archive_bytes: Option<u64>,
    /// What the gzip files inside an archive have expanded to, all together.
    nested_bytes: AtomicU64,
}

impl Tree {
    pub fn folder(path: &Path) -> Result<Self> {
        let mut passed_over = Tally::default();
        let entries = folder::list(path, &mut passed_over)?;
        Ok(Self { passed_over, ..Self::of_entries(path, entries) })
    }

    /// The files of a zip or a tar, or `None` if `blob` is neither.
    pub fn archive(path: &Path, blob: &Blob) -> Result<Option<Self>> {
        let head = blob.head(SIGNATURE_BYTES)?;
        let mut passed_over = Tally::default();
        let mut entries = if zip::matches(&head) {
            zip::list(blob)?
        } else if tar::matches(&head) {
            tar::list(blob, &mut passed_over)?
        } else {
            return Ok(None);
        };
        for hidden in entries.extract_if(.., |entry| entry.name.iter().any(is_hidden)) {
            passed_over.add(HIDDEN, hidden.name.display());
        }
        Ok(Some(Self { passed_over, ..Self::unpacked(path, entries, blob.len()) }))
    }

    /// A tree with one nameless file, which is `blob`.
    pub fn single(path: &Path, blob: Blob) -> Self {
        Self::of_entries(path, vec![Entry::plain("", blob)])
    }

    /// The files that were taken out of `packed_bytes` of archives.
    pub fn unpacked(path: &Path, entries: Vec<Entry>, packed_bytes: u64) -> Self {
        Self { archive_bytes: Some(packed_bytes), ..Self::of_entries(path, entries) }
    }

    fn of_entries(path: &Path, mut entries: Vec<Entry>) -> Self {
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        Self::in_order(path, entries)
    }

    /// Files that have an order of their own, as the rows of a table do.
    pub fn in_order(path: &Path, mut entries: Vec<Entry>) -> Self {
        entries.shrink_to_fit();
        let passed_over = Tally::default();
        Self { path: path.to_owned(), entries, passed_over, archive_bytes: None, nested_bytes: 0.into() }
    }

    pub fn is_archive(&self) -> bool {
        self.archive_bytes.is_some()
    }

    /// An entry's full name, for messages.
    pub fn describe(&self, index: usize) -> String {
        shown(self.path.join(&self.entries[index].name).components().as_path().display())
    }

    /// The first `count` bytes of an entry, or all if there are fewer.
    pub fn head(&self, index: usize, count: usize) -> Result<Vec<u8>> {
        match &self.entries[index].place {
            Place::Disk | Place::Plain(_) => self.open(index)?.head(count),
            Place::Stored { packed, .. } => packed.head(count),
            Place::Deflated { packed, .. } => {
                let mut head = Vec::new();
                DeflateDecoder::new(packed.reader()).take(count as u64).read_to_end(&mut head)?;
                Ok(head)
            }
        }
    }

    /// As [`Self::open`], for an entry that may itself be gzipped.
    pub fn open_gzipped(&self, index: usize) -> Result<Blob> {
        gzip::unpack_counting(self.open(index)?, |count| self.count_expansion(count))
    }

    /// Counts `bytes` that an entry expands to against the limit of the archive that holds it.
    pub fn count_expansion(&self, bytes: u64) -> Result<()> {
        let total = self.nested_bytes.fetch_add(bytes, Relaxed).saturating_add(bytes);
        self.archive_bytes.map_or(Ok(()), |packed| check_expansion(packed, total))
    }

    /// An entry's contents, unpacked and checked against its checksum.
    pub fn open(&self, index: usize) -> Result<Blob> {
        let entry = &self.entries[index];
        match &entry.place {
            Place::Disk => Ok(Blob::unopened(self.path.join(&entry.name), entry.size)),
            Place::Plain(contents) => Ok(contents.clone()),
            Place::Stored { packed, crc } => {
                verify(packed.reader(), entry.size, *crc, |_| Ok(()))?;
                packed.slice(0, entry.size)
            }
            Place::Deflated { packed, crc } => {
                let mut spool = Spool::default();
                verify(DeflateDecoder::new(packed.reader()), entry.size, *crc, |bytes| spool.push(bytes))?;
                spool.finish()
            }
        }
    }
}

/// Hands `size` bytes to `keep`, and fails unless their checksum is `crc`.
fn verify(reader: impl Read, size: u64, crc: u32, mut keep: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut reader = CrcReader::new(reader);
    let mut chunk = vec![0; size.min(CHUNK_BYTES) as usize];
    let mut left = size;
    while left > 0 {
        chunk.truncate(left.min(CHUNK_BYTES) as usize);
        reader.read_exact(&mut chunk).context("it is truncated or damaged")?;
        keep(&chunk)?;
        left -= chunk.len() as u64;
    }
    ensure!(reader.crc().sum() == crc, "it is damaged: its checksum does not match");
    Ok(())
}
