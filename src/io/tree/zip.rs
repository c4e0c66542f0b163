//! Where a zip keeps each file. Reading is then free of the directory, and of any lock.

use anyhow::{Context, Result, bail, ensure};
use zip::{CompressionMethod, ZipArchive};

use super::entry::{Entry, Place, member_name};
use crate::io::blob::Blob;
use crate::io::limits::check_expansion;

const DAMAGED: &str = "it is a truncated or damaged zip";

pub fn matches(head: &[u8]) -> bool {
    head.starts_with(b"PK\x03\x04") || head.starts_with(b"PK\x05\x06")
}

pub(super) fn list(blob: &Blob) -> Result<Vec<Entry>> {
    let mut archive = ZipArchive::new(blob.reader()).context(DAMAGED)?;
    let mut entries = Vec::with_capacity(archive.len());
    let mut unpacked = 0u64;
    for index in 0..archive.len() {
        let file = archive.by_index_raw(index).context(DAMAGED)?;
        if !file.is_file() {
            continue;
        }
        // Many tools write UTF-8 without saying so.
        let name = match std::str::from_utf8(file.name_raw()) {
            Ok(name) => member_name(name),
            Err(_) => member_name(&file.name().context(DAMAGED)?),
        };
        ensure!(!file.encrypted(), "{} in it needs a password; unpack it first", name.display());
        unpacked = unpacked.saturating_add(file.size());
        check_expansion(blob.len(), unpacked)?;
        let packed =
            blob.slice(file.data_start().context(DAMAGED)?, file.compressed_size()).context(DAMAGED)?;
        let crc = file.crc32();
        let place = match file.compression() {
            CompressionMethod::Stored => Place::Stored { packed, crc },
            CompressionMethod::Deflated => Place::Deflated { packed, crc },
            _ => bail!("{} in it is not packed with Deflate; unpack it first", name.display()),
        };
        entries.push(Entry { name, size: file.size(), is_tar_link: false, place });
    }
    Ok(entries)
}
