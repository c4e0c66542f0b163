//! From a file's bytes to an upright raster.

use std::io::Cursor;

use anyhow::{Context, Result, ensure};
use image::{DynamicImage, ImageDecoder, ImageError, ImageFormat, ImageReader};

use super::format::{FORMATS, Format};
use super::raster::{Alpha, Raster, Samples, Unsupported, check_size};
use super::{metadata, pnm, tiff};
use crate::io::blob::Blob;
use crate::io::limits::MAX_PICTURE_BYTES;
use crate::io::panics::guarded;

/// Of an animation or a stack, this is the first frame.
pub fn decode(bytes: &[u8]) -> Result<Raster> {
    match Format::of(bytes).with_context(|| format!("it is not {FORMATS}"))? {
        Format::Pnm => pnm::decode(bytes),
        Format::Tiff { .. } => tiff::decode(&Blob::from(bytes.to_vec()), None),
        Format::Common(format) => guarded(|| decode_common(bytes, format)),
    }
}

fn decode_common(bytes: &[u8], format: ImageFormat) -> Result<Raster> {
    // The JPEG decoder fills in what is missing without a word.
    ensure!(format != ImageFormat::Jpeg || jpeg_is_whole(bytes), "it is truncated");
    let mut reader = ImageReader::with_format(Cursor::new(bytes), format);
    let mut limits = image::Limits::default();
    limits.max_alloc = Some(MAX_PICTURE_BYTES);
    reader.limits(limits);
    let mut decoder = reader.into_decoder().map_err(classified)?;
    let (width, height) = decoder.dimensions();
    check_size(width as usize, height as usize)?;
    // Damaged metadata are no reason to lose the picture.
    let orientation = metadata::orientation(bytes, format)
        .or_else(|| decoder.orientation().ok().map(|orientation| orientation.to_exif()));
    let image = DynamicImage::from_decoder(decoder).map_err(classified)?;
    Ok(raster_of(image).oriented(orientation.unwrap_or(1)))
}

fn classified(error: ImageError) -> anyhow::Error {
    match error {
        ImageError::Unsupported(cause) => Unsupported(format!("{cause}; save it as PNG")).into(),
        error => error.into(),
    }
}

fn raster_of(image: DynamicImage) -> Raster {
    let color = image.color();
    Raster {
        height: image.height() as usize,
        width: image.width() as usize,
        bands: if color.has_color() { 3 } else { 1 },
        is_rgb: color.has_color(),
        alpha: if color.has_alpha() { Alpha::Straight } else { Alpha::None },
        // Of these formats, only PNG has more than 8 bits, and then it has 16.
        samples: match color.bytes_per_pixel() / color.channel_count() {
            1 => Samples::U8(image.into_bytes()),
            _ => Samples::U16 { values: bytemuck::pod_collect_to_vec(image.as_bytes()), white: u16::MAX },
        },
    }
}

/// Whether the end marker follows the first scan. Segments are skipped whole, since a thumbnail has its own.
fn jpeg_is_whole(mut bytes: &[u8]) -> bool {
    loop {
        bytes = match *bytes {
            [0xFF, 0xDA, ..] => return bytes.windows(2).rev().any(|pair| pair == [0xFF, 0xD9]),
            [0xFF, 0xC0..=0xCF | 0xDB..=0xFE, high, low, ..] => {
                bytes.get(2 + usize::from(u16::from_be_bytes([high, low]))..).unwrap_or_default()
            }
            [_, ref rest @ ..] => rest,
            [] => return false,
        }
    }
}
