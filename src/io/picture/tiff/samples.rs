//! Putting a page's samples together from its strips or tiles.

use anyhow::{Result, ensure};

use super::codecs;
use super::page::{Page, Predictor};
use crate::io::blob::Blob;
use crate::io::limits::MAX_PICTURE_BYTES;

/// Every sample of the page, pixel by pixel. `convert` is given the bits of each.
pub fn read<T: Copy>(file: &Blob, page: &Page, convert: impl Fn(u64) -> T) -> Result<Vec<T>> {
    let chunks = &page.chunks;
    let planes = if page.is_planar { page.samples } else { 1 };
    let chunk_samples = page.samples / planes;
    let across = page.width.div_ceil(chunks.width);
    let down = page.height.div_ceil(chunks.height);
    let count = planes * across * down;
    ensure!(chunks.offsets.len().min(chunks.byte_counts.len()) >= count, "it lists too few strips or tiles");
    let row_bytes = (chunks.width * chunk_samples * page.bits).div_ceil(8);
    let padded_bytes = (row_bytes as u64).saturating_mul((planes * across * page.height) as u64);
    ensure!(padded_bytes <= 2 * MAX_PICTURE_BYTES, "its tiles are over the limit of 4 GiB");

    // The image grows as its rows are decoded, so that a small damaged file takes no memory for the size it claims.
    let mut image = Vec::new();
    let mut words = Vec::new();
    for index in 0..count {
        let plane = index / (across * down);
        let top = index / across % down * chunks.height;
        let left = index % across * chunks.width;
        let rows = chunks.height.min(page.height - top);
        let columns = chunks.width.min(page.width - left);
        let packed = file.bytes_at(chunks.offsets[index], chunks.byte_counts[index] as usize)?;
        // GDAL leaves out the chunks that hold only zeros.
        let is_sparse = packed.is_empty() && chunks.offsets[index] == 0;
        let mut bytes = if is_sparse { Vec::new() } else { codecs::unpack(page, packed, rows, row_bytes)? };
        image.resize(image.len().max((top + rows) * page.width * page.samples), convert(0));
        for (y, row) in bytes.chunks_exact_mut(row_bytes).enumerate() {
            read_row(page, row, chunk_samples, &mut words);
            let target = image[((top + y) * page.width + left) * page.samples + plane..].iter_mut();
            for (sample, &word) in target.step_by(planes).zip(&words[..columns * chunk_samples]) {
                *sample = convert(word);
            }
        }
    }
    Ok(image)
}

/// Replaces `words` with the bits of each sample in `row`, whose pixels have `stride` samples.
fn read_row(page: &Page, row: &mut [u8], stride: usize, words: &mut Vec<u64>) {
    let append = |word: u64, &byte: &u8| word << 8 | u64::from(byte);
    let sample_bytes = page.bits / 8;
    let mask = u64::MAX >> (64 - page.bits);
    words.clear();
    if page.predictor == Predictor::FloatingPoint {
        // The row holds the highest byte of every sample, then the next, each as a difference from the last pixel's.
        for index in stride..row.len() {
            row[index] = row[index].wrapping_add(row[index - stride]);
        }
        let count = row.len() / sample_bytes;
        words.extend((0..count).map(|first| row[first..].iter().step_by(count).fold(0, append)));
    } else if !page.bits.is_multiple_of(8) {
        // Packed samples run from the highest bit on, in either byte order.
        let mut pending = 0;
        let mut pending_bits = 0;
        for byte in row.iter() {
            pending = append(pending, byte);
            pending_bits += 8;
            while pending_bits >= page.bits {
                pending_bits -= page.bits;
                words.push(pending >> pending_bits & mask);
            }
        }
    } else if page.is_big_endian {
        words.extend(row.chunks_exact(sample_bytes).map(|bytes| bytes.iter().fold(0, append)));
    } else {
        words.extend(row.chunks_exact(sample_bytes).map(|bytes| bytes.iter().rfold(0, append)));
    }
    if page.predictor == Predictor::Horizontal {
        for index in stride..words.len() {
            words[index] = words[index].wrapping_add(words[index - stride]) & mask;
        }
    }
}
