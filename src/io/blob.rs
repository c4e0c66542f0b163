//! Bytes with random access from any thread, wherever they are kept.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use memmap2::{Mmap, MmapOptions};

/// A [`Spool`] moves to a temporary file beyond this size.
const SPOOL_MEMORY_BYTES: usize = 64 << 20;
/// How much is copied or written at a time.
const CHUNK_BYTES: usize = 1 << 20;

enum Store {
    Open(File),
    /// The file is opened for each read, since a folder may hold more files than a process can keep open.
    Closed(PathBuf),
    Memory(Vec<u8>),
}

/// A run of bytes in a file or in memory.
#[derive(Clone)]
pub struct Blob {
    store: Arc<Store>,
    start: u64,
    len: u64,
}

impl From<Vec<u8>> for Blob {
    fn from(bytes: Vec<u8>) -> Self {
        Self::whole(bytes.len() as u64, Store::Memory(bytes))
    }
}

impl Blob {
    fn whole(len: u64, store: Store) -> Self {
        Self { store: Arc::new(store), start: 0, len }
    }

    pub fn open(path: &Path) -> Result<Self> {
        let found = fs::metadata(path)?;
        ensure!(!found.is_dir(), "it is a folder, not a file");
        ensure!(found.is_file(), "it is a pipe or a device; save its contents in a file");
        ensure!(found.len() > 0, "it is empty");
        Ok(Self::whole(found.len(), Store::Open(File::open(path)?)))
    }

    pub fn unopened(path: PathBuf, len: u64) -> Self {
        Self::whole(len, Store::Closed(path))
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Whether dropping it would free memory or close a file.
    fn owns_its_store(&self) -> bool {
        Arc::strong_count(&self.store) == 1 && !matches!(*self.store, Store::Closed(_))
    }

    pub fn slice(&self, start: u64, len: u64) -> Result<Self> {
        let end = start.saturating_add(len);
        ensure!(end <= self.len, "it is truncated: it has {} bytes and needs {end}", self.len);
        Ok(Self { store: self.store.clone(), start: self.start + start, len })
    }

    pub fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        if offset.saturating_add(bytes.len() as u64) > self.len {
            return Err(io::Error::new(io::ErrorKind::UnexpectedEof, "it is truncated"));
        }
        let offset = self.start + offset;
        match &*self.store {
            Store::Open(file) => read_file_at(file, offset, bytes),
            Store::Closed(path) => read_file_at(&File::open(path)?, offset, bytes),
            Store::Memory(all) => (&all[offset as usize..]).read_exact(bytes),
        }
    }

    pub fn bytes_at(&self, offset: u64, count: usize) -> Result<Vec<u8>> {
        let part = self.slice(offset, count as u64)?;
        let mut bytes = vec![0; count];
        part.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// The first `count` bytes, or all if there are fewer.
    pub fn head(&self, count: usize) -> Result<Vec<u8>> {
        self.bytes_at(0, self.len.min(count as u64) as usize)
    }

    pub fn reader(&self) -> BufReader<Cursor> {
        BufReader::new(Cursor { blob: self.clone(), position: 0 })
    }

    /// All the bytes as one slice, which for a file takes address space but no memory.
    pub fn mapped(&self) -> Result<Mapped> {
        let map = |file: &File| {
            let mut options = MmapOptions::new();
            options.offset(self.start).len(self.len as usize);
            // SAFETY: the map is only read, and data files are not changed while they are being opened.
            unsafe { options.map(file) }
        };
        Ok(match &*self.store {
            Store::Open(file) => Mapped::File(map(file)?),
            Store::Closed(path) => Mapped::File(map(&File::open(path)?)?),
            Store::Memory(_) => Mapped::Memory(self.head(usize::MAX)?),
        })
    }
}

pub enum Mapped {
    File(Mmap),
    Memory(Vec<u8>),
}

impl AsRef<[u8]> for Mapped {
    fn as_ref(&self) -> &[u8] {
        match self {
            Self::File(map) => map,
            Self::Memory(bytes) => bytes,
        }
    }
}

#[cfg(unix)]
fn read_file_at(file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, bytes, offset)
}

#[cfg(windows)]
fn read_file_at(file: &File, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
    let mut done = 0;
    while done < bytes.len() {
        match std::os::windows::fs::FileExt::seek_read(file, &mut bytes[done..], offset + done as u64)? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => done += count,
        }
    }
    Ok(())
}

pub struct Cursor {
    blob: Blob,
    position: u64,
}

impl Read for Cursor {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = self.blob.len.saturating_sub(self.position).min(bytes.len() as u64) as usize;
        if count > 0 {
            self.blob.read_at(self.position, &mut bytes[..count])?;
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Cursor {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(offset) => Some(offset),
            SeekFrom::End(offset) => self.blob.len.checked_add_signed(offset),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

/// Collects bytes of any length in bounded memory.
#[derive(Default)]
pub struct Spool {
    /// All the bytes, or once there is a file, those that are not yet written to it.
    memory: Vec<u8>,
    file: Option<File>,
    len: u64,
}

impl Spool {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        let room = if self.file.is_some() { CHUNK_BYTES } else { SPOOL_MEMORY_BYTES };
        if self.memory.len() + bytes.len() > room {
            self.write_out()?;
        }
        self.memory.extend_from_slice(bytes);
        self.len += bytes.len() as u64;
        Ok(())
    }

    fn append(&mut self, blob: &Blob) -> Result<()> {
        for start in (0..blob.len).step_by(CHUNK_BYTES) {
            let count = (blob.len - start).min(CHUNK_BYTES as u64);
            self.push(&blob.bytes_at(start, count as usize)?)?;
        }
        Ok(())
    }

    fn write_out(&mut self) -> Result<()> {
        let mut write = || -> io::Result<()> {
            let file = match &mut self.file {
                Some(file) => file,
                None => self.file.insert(tempfile::tempfile()?),
            };
            file.write_all(&std::mem::take(&mut self.memory))
        };
        write().with_context(|| {
            let folder = std::env::temp_dir();
            format!("cannot unpack it into {}; set TMPDIR to a folder with room", folder.display())
        })
    }

    pub fn finish(mut self) -> Result<Blob> {
        if self.file.is_some() {
            self.write_out()?;
        }
        Ok(Blob::whole(self.len, self.file.map_or(Store::Memory(self.memory), Store::Open)))
    }
}

/// Collects `items`, and moves the blobs that had to be unpacked into one spool. However many items there are,
/// memory and the number of open files then stay bounded.
pub fn pool<T>(
    items: impl ExactSizeIterator<Item = Result<T>>,
    blob_of: impl Fn(&mut T) -> &mut Blob,
) -> Result<Vec<T>> {
    let are_several = items.len() > 1;
    let placeholder = Blob::from(Vec::new());
    let mut collected = Vec::new();
    let mut moved = Vec::new();
    let mut spool = Spool::default();
    for item in items {
        let mut item = item?;
        let blob = blob_of(&mut item);
        if are_several && blob.owns_its_store() {
            moved.push((collected.len(), spool.len()..spool.len() + blob.len()));
            spool.append(&std::mem::replace(blob, placeholder.clone()))?;
        }
        collected.push(item);
    }
    let all = spool.finish()?;
    for (index, bytes) in moved {
        *blob_of(&mut collected[index]) = all.slice(bytes.start, bytes.end - bytes.start)?;
    }
    Ok(collected)
}
