//! Unpacking one strip or tile.

use std::io::Read;

use anyhow::{Context, Result, ensure};
use weezl::{BitOrder, LzwStatus};
use zune_jpeg::zune_core::bytestream::ZCursor;
use zune_jpeg::zune_core::options::DecoderOptions;

use super::page::{Compression, Page};

const DAMAGED: &str = "a strip or tile of it is truncated or damaged";

/// The first `rows` rows of a chunk, each of `row_bytes`.
pub fn unpack(page: &Page, mut packed: Vec<u8>, rows: usize, row_bytes: usize) -> Result<Vec<u8>> {
    if page.is_bit_reversed && page.compression != Compression::Jpeg {
        packed.iter_mut().for_each(|byte| *byte = byte.reverse_bits());
    }
    let needed = rows * row_bytes;
    let mut bytes = match page.compression {
        Compression::None => packed,
        Compression::Lzw => lzw(&packed, needed)?,
        Compression::Deflate => first_bytes(flate2::bufread::ZlibDecoder::new(&packed[..]), needed)?,
        Compression::Zstd => first_bytes(zstd::Decoder::with_buffer(&packed[..])?, needed)?,
        Compression::PackBits => pack_bits(&packed, needed),
        Compression::Group3 | Compression::Group4 => fax(page, &packed, rows, row_bytes)?,
        Compression::Jpeg => jpeg(page, packed, row_bytes)?,
    };
    ensure!(bytes.len() >= needed, DAMAGED);
    bytes.truncate(needed);
    Ok(bytes)
}

fn first_bytes(reader: impl Read, count: usize) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    reader.take(count as u64).read_to_end(&mut bytes).context(DAMAGED)?;
    Ok(bytes)
}

fn lzw(mut packed: &[u8], needed: usize) -> Result<Vec<u8>> {
    // Writers from before TIFF 6 packed their codes as GIF does, which shows in the first code.
    let configuration = match packed {
        [0, second, ..] if second & 1 == 1 => weezl::decode::Configuration::new(BitOrder::Lsb, 8),
        _ => weezl::decode::Configuration::with_tiff_size_switch(BitOrder::Msb, 8),
    };
    let mut decoder = configuration.with_yield_on_full_buffer(true).build();
    let mut bytes = vec![0; needed];
    let mut filled = 0;
    while filled < needed {
        let step = decoder.decode_bytes(packed, &mut bytes[filled..]);
        packed = &packed[step.consumed_in..];
        filled += step.consumed_out;
        let goes_on = matches!(step.status, Ok(LzwStatus::Ok));
        ensure!(goes_on || filled == needed, DAMAGED);
    }
    Ok(bytes)
}

fn pack_bits(mut packed: &[u8], needed: usize) -> Vec<u8> {
    let mut bytes = Vec::new();
    while bytes.len() < needed {
        packed = match *packed {
            [128, ref rest @ ..] => rest,
            [count @ ..128, ref rest @ ..] => {
                let (literal, rest) = rest.split_at(rest.len().min(usize::from(count) + 1));
                bytes.extend_from_slice(literal);
                rest
            }
            [count, value, ref rest @ ..] => {
                bytes.extend(std::iter::repeat_n(value, 257 - usize::from(count)));
                rest
            }
            _ => break,
        };
    }
    bytes
}

/// The runs that a fax calls black are set bits, whatever the page then makes of them.
fn fax(page: &Page, packed: &[u8], rows: usize, row_bytes: usize) -> Result<Vec<u8>> {
    const TOO_LARGE: &str = "it is over the limit of 65,535 pixels a side for fax compression";
    let width = u16::try_from(page.chunks.width).context(TOO_LARGE)?;
    let height = u16::try_from(rows).context(TOO_LARGE)?;
    let mut bytes = Vec::new();
    let add_row = |transitions: &[u16]| {
        if bytes.len() < rows * row_bytes {
            let mut row = vec![0; row_bytes];
            for (x, color) in fax::decoder::pels(transitions, width).enumerate() {
                row[x / 8] |= u8::from(color == fax::Color::Black) << (7 - x % 8);
            }
            bytes.extend(row);
        }
    };
    // The decoders also fail where only the end mark is missing, so the rows that they gave decide.
    if page.compression == Compression::Group4 {
        fax::decoder::decode_g4(packed.iter().copied(), width, Some(height), add_row);
    } else {
        // In a TIFF, no end-of-line code follows the last row, and the decoder needs one.
        let end_of_line = [0x00, 0x00, 0x01];
        fax::decoder::decode_g3(packed.iter().copied().chain(end_of_line.repeat(8)), add_row);
    }
    Ok(bytes)
}

/// The components as they are coded. The page says what they mean.
fn jpeg(page: &Page, packed: Vec<u8>, row_bytes: usize) -> Result<Vec<u8>> {
    // The shared tables are a stream of their own, whose end marker and the chunk's start marker must go.
    let stream = match &page.jpeg_tables[..] {
        [tables @ .., _, _] => [tables, packed.get(2..).context(DAMAGED)?].concat(),
        _ => packed,
    };
    let limits = DecoderOptions::default().set_max_width(page.chunks.width).set_max_height(u16::MAX.into());
    let mut decoder = zune_jpeg::JpegDecoder::new_with_options(ZCursor::new(stream), limits);
    decoder.decode_headers().context(DAMAGED)?;
    let (width, _) = decoder.dimensions().context(DAMAGED)?;
    let coded = decoder.input_colorspace().context(DAMAGED)?;
    ensure!(width * coded.num_components() == row_bytes, DAMAGED);
    decoder.set_options(limits.jpeg_set_out_colorspace(coded));
    decoder.decode().context(DAMAGED)
}
