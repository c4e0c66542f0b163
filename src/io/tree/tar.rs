//! Where a tar keeps each file: POSIX and GNU headers, with their long names.

use anyhow::{Context, Result, ensure};

use super::{Entry, Packing, member_name};
use crate::io::blob::Blob;

const BLOCK: u64 = 512;
const MAX_EXTENSION_BYTES: u64 = 1 << 20;
const DAMAGED: &str = "it is a damaged tar";

pub fn matches(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

pub fn list(blob: &Blob) -> Result<Vec<Entry>> {
    let (mut entries, mut offset, mut long_name) = (Vec::new(), 0, None);
    loop {
        let header = blob.bytes_at(offset, BLOCK as usize)?;
        if header.iter().all(|&byte| byte == 0) {
            return Ok(entries);
        }
        let sum = |bytes: &[u8]| bytes.iter().copied().map(u64::from).sum::<u64>();
        let checksum = sum(&header[..148]) + sum(b"        ") + sum(&header[156..]);
        ensure!(number(&header[148..156]) == Some(checksum), DAMAGED);
        let (start, size) = (offset + BLOCK, number(&header[124..136]).context(DAMAGED)?);
        let contents = blob.slice(start, size)?;
        let extension = || {
            ensure!(size <= MAX_EXTENSION_BYTES, "a header in it is over the limit of 1 MiB");
            contents.head(size as usize)
        };
        match header[156] {
            b'L' => long_name = Some(text(&extension()?)),
            b'x' => long_name = extended_name(&extension()?),
            b'0' | b'7' | 0 => {
                let prefix = if header[262] == 0 { text(&header[345..500]) } else { String::new() };
                let name = long_name.take().unwrap_or_else(|| format!("{prefix}/{}", text(&header[..100])));
                entries.push(Entry { name: member_name(&name), size, start, packing: Packing::Plain });
            }
            _ => long_name = None,
        }
        offset = start + size.next_multiple_of(BLOCK);
    }
}

fn text(field: &[u8]) -> String {
    String::from_utf8_lossy(field.split(|&byte| byte == 0).next().unwrap_or_default()).into_owned()
}

/// Octal digits, or binary after a set top bit.
fn number(field: &[u8]) -> Option<u64> {
    match field {
        [0x80, digits @ ..] => {
            digits.iter().try_fold(0u64, |value, &digit| Some(value.checked_mul(256)? | u64::from(digit)))
        }
        _ => u64::from_str_radix(text(field).trim(), 8).ok(),
    }
}

/// Each record is `LENGTH key=value` on a line.
fn extended_name(records: &[u8]) -> Option<String> {
    let records = String::from_utf8_lossy(records);
    records.lines().find_map(|line| line.split_once(' ')?.1.strip_prefix("path=")).map(str::to_owned)
}
