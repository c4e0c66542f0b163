//! Text files as editors really save them.

use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::report;

const MAX_BYTES: u64 = 1 << 20;

/// Reads a small text file, as [`decode_text`] does.
pub fn read_text(path: &Path) -> Result<String> {
    let read = || -> Result<String> {
        let mut bytes = Vec::new();
        std::fs::File::open(path)?.take(MAX_BYTES + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= MAX_BYTES, "it is over the limit of 1 MiB for a text file");
        decode_text(bytes, path)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// Decodes UTF-8, UTF-16 or Latin-1, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode_text(bytes: Vec<u8>, path: &Path) -> Result<String> {
    // A table may be most of the memory, so it is changed in place.
    let mut bytes = decode(bytes, path)?.into_bytes();
    if bytes.contains(&b'\r') {
        let mut follows_return = false;
        bytes.retain_mut(|byte| {
            let is_second_half = std::mem::replace(&mut follows_return, *byte == b'\r') && *byte == b'\n';
            *byte = if follows_return { b'\n' } else { *byte };
            !is_second_half
        });
    }
    let mut text = String::from_utf8(bytes)?;
    text.truncate(text.trim_end_matches(['\0', '\u{1a}']).len());
    text.drain(..text.len() - text.trim_start_matches('\u{feff}').len());
    ensure!(!text.contains('\0'), "it is not a text file");
    ensure!(!text.trim().is_empty(), "it is empty");
    Ok(text)
}

fn decode(bytes: Vec<u8>, path: &Path) -> Result<String> {
    let unit: fn([u8; 2]) -> u16 = match bytes[..] {
        [0xFF, 0xFE, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xFE, 0xFF, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => {
            return Ok(String::from_utf8(bytes).unwrap_or_else(|error| {
                report::warn(format!("{} is not UTF-8 or UTF-16, so it is read as Latin-1", path.display()));
                error.as_bytes().iter().copied().map(char::from).collect()
            }));
        }
    };
    let (pairs, rest) = bytes.as_chunks();
    let text = String::from_utf16(&pairs.iter().copied().map(unit).collect::<Vec<_>>());
    text.ok().filter(|_| rest.is_empty()).context("it is damaged UTF-16, or not a text file")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_encoding_reads_the_same() {
        let folder = tempfile::tempdir().unwrap();
        let text = "# é\r\nseed = 1\r\n";
        let wide =
            |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<_>>();
        let marked = format!("\u{feff}{text}");
        let latin = text.chars().map(|letter| letter as u8).collect();
        for bytes in [
            marked.clone().into_bytes(),
            wide(&marked, u16::to_le_bytes),
            wide(&marked, u16::to_be_bytes),
            wide(text, u16::to_le_bytes),
            latin,
        ] {
            std::fs::write(folder.path().join("c"), bytes).unwrap();
            assert_eq!(read_text(&folder.path().join("c")).unwrap(), "# é\nseed = 1\n");
        }
    }
}
