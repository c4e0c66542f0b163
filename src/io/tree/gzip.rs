//! Files that may or may not be gzipped.

use std::io::{BufRead, Read, Seek};

use anyhow::{Context, Result, ensure};
use flate2::bufread::GzDecoder;

use crate::io::blob::{Blob, Spool};
use crate::io::limits::check_expansion;

/// This is enough to tell any format that we read from the others.
const PEEKED_BYTES: u64 = 512;

pub fn matches(head: &[u8]) -> bool {
    head.starts_with(&[0x1F, 0x8B])
}

/// As much of the contents' start as the start of a gzip file gives.
pub fn peek(head: &[u8]) -> Vec<u8> {
    let mut inner = Vec::new();
    // The stream is cut short on purpose.
    drop(GzDecoder::new(head).take(PEEKED_BYTES).read_to_end(&mut inner));
    inner
}

/// The contents of a gzip file. Any other file is returned as it is.
pub fn unpack(blob: Blob) -> Result<Blob> {
    unpack_counting(blob, |_| Ok(()))
}

/// Tells `count_bytes` of each run of bytes before keeping it.
pub(super) fn unpack_counting(blob: Blob, count_bytes: impl Fn(u64) -> Result<()>) -> Result<Blob> {
    if !matches(&blob.head(2)?) {
        return Ok(blob);
    }
    let mut packed = blob.reader();
    let mut spool = Spool::default();
    let mut chunk = vec![0; 1 << 18];
    // Parallel compressors write several members, and some tools pad the last with zeros.
    while packed.fill_buf()?.first() == Some(&0x1F) {
        let mut member = GzDecoder::new(&mut packed);
        while let count @ 1.. = member.read(&mut chunk).context("its gzip stream is truncated or damaged")? {
            // Gzip states no reliable size, so the limit holds for the part read so far.
            check_expansion(member.get_mut().stream_position()?, spool.len() + count as u64)?;
            count_bytes(count as u64)?;
            spool.push(&chunk[..count])?;
        }
    }
    ensure!(spool.len() > 0, "it is empty once unpacked");
    spool.finish()
}
