//! Folders, zips and tars, all as one sorted list of files.

mod folder;
pub mod gzip;
mod tar;
mod zip;

use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, bail, ensure};
use flate2::CrcReader;
use flate2::bufread::DeflateDecoder;

use super::blob::{Blob, Spool};
use super::limits::check_expansion;

/// How many bytes tell any format that we read from the others.
pub const SIGNATURE_BYTES: usize = 512;

#[derive(Clone, Copy)]
enum Packing {
    Plain,
    Stored { crc: u32 },
    Deflated { crc: u32, packed: u64 },
}

pub struct Entry {
    /// Relative to the root.
    pub name: Box<Path>,
    pub size: u64,
    start: u64,
    packing: Packing,
}

impl Entry {
    /// The last part of the name, in lower case.
    pub fn file_name(&self) -> String {
        self.name.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
    }
}

pub struct Tree {
    /// The folder or the archive.
    pub path: PathBuf,
    archive: Option<Blob>,
    /// In order of name, without hidden files.
    pub entries: Vec<Entry>,
    /// What the gzip files inside an archive have expanded to, all together.
    nested_bytes: AtomicU64,
}

impl Tree {
    pub fn folder(path: &Path) -> Result<Self> {
        Ok(Self::sorted(path, None, folder::list(path)?))
    }

    /// The files of a zip or a tar, or nothing if `blob` is neither.
    pub fn archive(path: &Path, blob: &Blob) -> Result<Option<Self>> {
        let head = blob.head(SIGNATURE_BYTES)?;
        let mut entries = if zip::matches(&head) {
            zip::list(blob)?
        } else if tar::matches(&head) {
            tar::list(blob)?
        } else {
            return Ok(None);
        };
        entries.retain(|entry| !entry.name.iter().any(is_hidden));
        Ok(Some(Self::sorted(path, Some(blob.clone()), entries)))
    }

    /// A tree with one file, which is `blob`.
    pub fn single(path: &Path, blob: Blob) -> Self {
        let entry = Entry { name: Path::new("").into(), size: blob.len(), start: 0, packing: Packing::Plain };
        Self::sorted(path, Some(blob), vec![entry])
    }

    fn sorted(path: &Path, archive: Option<Blob>, mut entries: Vec<Entry>) -> Self {
        entries.sort_by(|a, b| a.name.cmp(&b.name));
        entries.shrink_to_fit();
        Self { path: path.to_owned(), archive, entries, nested_bytes: 0.into() }
    }

    pub fn is_archive(&self) -> bool {
        self.archive.is_some()
    }

    /// An entry's full name, for messages.
    pub fn describe(&self, index: usize) -> String {
        self.path.join(&self.entries[index].name).components().as_path().display().to_string()
    }

    fn packed(&self, entry: &Entry) -> Result<Blob> {
        match (&self.archive, entry.packing) {
            (None, _) => Ok(Blob::unopened(self.path.join(&entry.name), entry.size)),
            (Some(archive), Packing::Deflated { packed, .. }) => archive.slice(entry.start, packed),
            (Some(archive), _) => archive.slice(entry.start, entry.size),
        }
    }

    /// The first `count` bytes of an entry, or all if there are fewer.
    pub fn head(&self, index: usize, count: usize) -> Result<Vec<u8>> {
        let entry = &self.entries[index];
        let packed = self.packed(entry)?;
        let Packing::Deflated { .. } = entry.packing else { return packed.head(count) };
        let mut head = Vec::with_capacity(count);
        DeflateDecoder::new(packed.reader()).take(count as u64).read_to_end(&mut head)?;
        Ok(head)
    }

    /// As [`Self::open`], for an entry that may itself be gzipped.
    pub fn open_gzipped(&self, index: usize) -> Result<Blob> {
        gzip::unpack_counting(self.open(index)?, |count| match &self.archive {
            Some(archive) => {
                check_expansion(archive.len(), self.nested_bytes.fetch_add(count, Relaxed) + count)
            }
            None => Ok(()),
        })
    }

    /// An entry's contents, unpacked and checked against its checksum.
    pub fn open(&self, index: usize) -> Result<Blob> {
        let entry = &self.entries[index];
        let packed = self.packed(entry)?;
        match entry.packing {
            Packing::Plain => Ok(packed),
            Packing::Stored { crc } => verify(packed.reader(), entry.size, crc, |_| Ok(())).map(|()| packed),
            Packing::Deflated { crc, .. } => {
                let mut spool = Spool::default();
                verify(DeflateDecoder::new(packed.reader()), entry.size, crc, |bytes| spool.push(bytes))?;
                Ok(spool.finish())
            }
        }
    }
}

fn verify(reader: impl Read, size: u64, crc: u32, mut keep: impl FnMut(&[u8]) -> Result<()>) -> Result<()> {
    let mut reader = CrcReader::new(reader);
    let (mut chunk, mut left) = (vec![0; size.min(1 << 18) as usize], size);
    while left > 0 {
        chunk.truncate(left.min(1 << 18) as usize);
        reader.read_exact(&mut chunk).context("it is truncated or damaged")?;
        keep(&chunk)?;
        left -= chunk.len() as u64;
    }
    ensure!(reader.crc().sum() == crc, "it is damaged: its checksum does not match");
    Ok(())
}

/// What systems and editors leave beside people's files.
fn is_hidden(name: &std::ffi::OsStr) -> bool {
    const CLUTTER: [&str; 6] =
        ["__MACOSX", "@eaDir", "$RECYCLE.BIN", "System Volume Information", "Thumbs.db", "desktop.ini"];
    name.as_encoded_bytes().starts_with(b".") || CLUTTER.iter().any(|known| name.eq_ignore_ascii_case(known))
}

/// An archive's name for a file as a relative path. Nothing is ever written under it.
fn member_name(name: &str) -> Box<Path> {
    let name = name.replace(char::is_control, "?");
    name.split(['/', '\\']).filter(|part| !matches!(*part, "" | "." | "..")).collect::<PathBuf>().into()
}

/// Fails with the way out if `head` starts an archive of a kind that we do not unpack.
pub fn refuse_other_archives(head: &[u8]) -> Result<()> {
    const OTHERS: [(&[u8], &str); 5] = [
        (b"7z\xBC\xAF", "7-Zip"),
        (b"Rar!", "RAR"),
        (b"\xFD7zXZ", "xz"),
        (b"BZh", "bzip2"),
        (b"\x28\xB5\x2F\xFD", "Zstandard"),
    ];
    match OTHERS.iter().find(|(signature, _)| head.starts_with(signature)) {
        Some((_, kind)) => bail!("it is packed with {kind}; unpack it first"),
        None => Ok(()),
    }
}
