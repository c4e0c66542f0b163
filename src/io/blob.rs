//! Bytes with random access from any thread, wherever they are kept.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

/// A [`Spool`] moves to a temporary file beyond this size.
const SPOOL_MEMORY_BYTES: usize = 64 << 20;

enum Store {
    Open(File),
    /// Opened for each read, since a folder may hold more files than a process can keep open.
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
    pub fn owns_its_store(&self) -> bool {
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
    memory: Vec<u8>,
    file: Option<File>,
    len: u64,
}

impl Spool {
    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.store(bytes).with_context(|| {
            format!(
                "cannot unpack it into {}; set TMPDIR to a folder with room",
                std::env::temp_dir().display()
            )
        })
    }

    pub fn append(&mut self, blob: &Blob) -> Result<()> {
        const CHUNK: u64 = 1 << 20;
        let chunk = |start: u64| blob.bytes_at(start, CHUNK.min(blob.len - start) as usize);
        (0..blob.len).step_by(CHUNK as usize).try_for_each(|start| self.push(&chunk(start)?))
    }

    fn store(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.file.is_none() && self.memory.len() + bytes.len() > SPOOL_MEMORY_BYTES {
            self.file.insert(tempfile::tempfile()?).write_all(&std::mem::take(&mut self.memory))?;
        }
        match &mut self.file {
            Some(file) => file.write_all(bytes),
            None => self.memory.write_all(bytes),
        }
    }

    pub fn finish(self) -> Blob {
        Blob::whole(self.len, self.file.map_or(Store::Memory(self.memory), Store::Open))
    }
}
