//! The TIFFs that the `image` crate turns down: palettes, grey with alpha, scientific greys and YCbCr.

use std::io::Cursor;

use anyhow::{Context, Result, bail};
use image::metadata::Orientation;
use image::{DynamicImage, ImageBuffer};
use tiff::ColorType;
use tiff::decoder::{Decoder, DecodingResult, Limits};
use tiff::tags::Tag;

use super::picture::check_size;
use crate::io::limits::MAX_PICTURE_BYTES;

pub fn decode(bytes: &[u8]) -> Result<DynamicImage> {
    let indices = palette_as_grey(bytes);
    let mut limits = Limits::default();
    limits.decoding_buffer_size = MAX_PICTURE_BYTES as usize;
    let mut decoder = Decoder::new(Cursor::new(indices.as_deref().unwrap_or(bytes)))?.with_limits(limits);
    let ((width, height), color) = (decoder.dimensions()?, decoder.colortype()?);
    check_size(width, height)?;
    let palette = indices.as_ref().map(|_| decoder.get_tag_u16_vec(Tag::ColorMap)).transpose()?;
    let floats = |values: &mut dyn Iterator<Item = f32>| {
        ImageBuffer::from_raw(width, height, values.flat_map(|value| [value; 3]).collect())
            .map(DynamicImage::ImageRgb32F)
    };
    let rgb = |values: Vec<u8>| ImageBuffer::from_raw(width, height, values).map(DynamicImage::ImageRgb8);
    let image = match (color, decoder.read_image()?) {
        (ColorType::Gray(bits @ (1 | 2 | 4 | 8)), DecodingResult::U8(packed)) => {
            let levels = 1usize << bits;
            let shade = |index: usize| match &palette {
                // All reds come first, then all greens, then all blues, in 16 bits.
                Some(map) => [0, 1, 2]
                    .map(|plane| map.get(plane * levels + index).map_or(0, |value| (value >> 8) as u8)),
                None => [(index * 255 / (levels - 1)) as u8; 3],
            };
            rgb(unpack(&packed, bits.into(), width as usize).flat_map(shade).collect())
        }
        (ColorType::Multiband { num_samples: 2, bit_depth: 8 }, DecodingResult::U8(values)) => {
            ImageBuffer::from_raw(width, height, values).map(DynamicImage::ImageLumaA8)
        }
        (ColorType::Multiband { num_samples: 2, bit_depth: 16 }, DecodingResult::U16(values)) => {
            ImageBuffer::from_raw(width, height, values).map(DynamicImage::ImageLumaA16)
        }
        (ColorType::Gray(_), DecodingResult::F32(values)) => floats(&mut values.into_iter()),
        (ColorType::Gray(_), DecodingResult::F64(values)) => {
            floats(&mut values.into_iter().map(|x| x as f32))
        }
        (ColorType::Gray(_), DecodingResult::I16(values)) => floats(&mut values.into_iter().map(f32::from)),
        (ColorType::Gray(_), DecodingResult::I32(values)) => {
            floats(&mut values.into_iter().map(|x| x as f32))
        }
        (ColorType::Gray(_), DecodingResult::U32(values)) => {
            floats(&mut values.into_iter().map(|x| x as f32))
        }
        (ColorType::YCbCr(8), DecodingResult::U8(values)) => {
            rgb(values.as_chunks().0.iter().flat_map(to_rgb).collect())
        }
        _ => bail!("it is a TIFF of the type {color:?}; save it as PNG or .npy"),
    };
    let mut image = image.context("it has fewer pixels than its size needs")?;
    let turn = decoder.find_tag_unsigned(Tag::Orientation).ok().flatten().and_then(Orientation::from_exif);
    image.apply_orientation(turn.unwrap_or(Orientation::NoTransforms));
    Ok(image)
}

/// The `tiff` crate refuses a palette, but reads its indices from a copy that calls them grey levels.
fn palette_as_grey(bytes: &[u8]) -> Option<Vec<u8>> {
    // The directory entry for the photometric interpretation (262), one short, with the value for a palette (3).
    let offset = *bytes.get(4..)?.first_chunk()?;
    let (directory, entry, value_byte) = match bytes[0] {
        b'I' => (u32::from_le_bytes(offset), [6, 1, 3, 0, 1, 0, 0, 0, 3, 0], 8),
        _ => (u32::from_be_bytes(offset), [1, 6, 0, 3, 0, 0, 0, 1, 0, 3], 9),
    };
    let start = directory as usize + 2;
    let place = bytes.get(start..)?.chunks(12).take(64).position(|found| found.starts_with(&entry))?;
    let mut copy = bytes.to_vec();
    copy[start + 12 * place + value_byte] = 1;
    Some(copy)
}

/// Each row starts on a byte, and the highest bits come first.
fn unpack(packed: &[u8], bits: usize, width: usize) -> impl Iterator<Item = usize> {
    packed.chunks_exact((width * bits).div_ceil(8)).flat_map(move |row| {
        (0..width)
            .map(move |x| usize::from(row[x * bits / 8] >> (8 - bits - x * bits % 8)) & ((1 << bits) - 1))
    })
}

/// The full-range conversion of JPEG.
fn to_rgb(pixel: &[u8; 3]) -> [u8; 3] {
    let [luma, blue, red] = pixel.map(f32::from);
    let (blue, red) = (blue - 128.0, red - 128.0);
    [1.402 * red, -0.344_136 * blue - 0.714_136 * red, 1.772 * blue]
        .map(|chroma| (luma + chroma).round() as u8)
}
