//! From a page's samples to grey or RGB, further bands, and opacity.

use anyhow::{Result, ensure};

use super::page::{Page, Photometric, unsupported};
use super::samples;
use crate::io::array::Kind;
use crate::io::blob::Blob;
use crate::io::picture::raster::{Alpha, Raster, Samples};

pub fn raster(file: &Blob, page: &Page) -> Result<Raster> {
    let is_rgb = !matches!(page.photometric, Photometric::WhiteIsZero | Photometric::BlackIsZero);
    let extra_bands = page.samples - page.photometric.samples() - usize::from(page.alpha != Alpha::None);
    let samples = match (page.kind, page.bits) {
        (Kind::Unsigned, ..=16) => levels(file, page)?,
        _ => wide(file, page)?,
    };
    let bands = if is_rgb { 3 } else { 1 } + extra_bands;
    Ok(Raster { height: page.height, width: page.width, bands, is_rgb, alpha: page.alpha, samples })
}

/// Gives each pixel the colour that `color` appends for its colour samples. Its other samples follow, with the
/// opacity last, each changed by `extra`.
fn recolored<S: Copy, T>(
    page: &Page,
    stored: &[S],
    color: impl Fn(&[S], &mut Vec<T>),
    extra: impl Fn(S) -> T,
) -> Vec<T> {
    let color_samples = page.photometric.samples();
    let bands = (color_samples..page.samples).filter(|&sample| Some(sample) != page.alpha_sample);
    let others: Vec<usize> = bands.chain(page.alpha_sample).collect();
    let mut values = Vec::with_capacity(stored.len());
    for pixel in stored.chunks_exact(page.samples) {
        color(&pixel[..color_samples], &mut values);
        values.extend(others.iter().map(|&sample| extra(pixel[sample])));
    }
    values
}

/// Unsigned samples of up to 16 bits.
fn levels(file: &Blob, page: &Page) -> Result<Samples> {
    let white = u16::MAX >> (16 - page.bits);
    let is_ink = matches!(page.photometric, Photometric::WhiteIsZero | Photometric::Cmyk);
    if page.alpha == Alpha::Premultiplied
        && !matches!(page.photometric, Photometric::BlackIsZero | Photometric::Rgb)
    {
        let colors = if is_ink { "inks" } else { "coded colours" };
        return Err(unsupported("ExtraSamples", format!("associated alpha on {colors}, a form")));
    }
    if page.photometric == Photometric::YCbCr && page.bits != 8 {
        return Err(unsupported("BitsPerSample", format!("{} for YCbCr, a depth", page.bits)));
    }
    let stored = samples::read(file, page, |word| word as u16)?;
    let to_byte = |level: u16| (u32::from(level) * 255 / u32::from(white)) as u8;
    if let Photometric::Palette(map) = &page.photometric {
        let entries = usize::from(white) + 1;
        ensure!(map.len() >= 3 * entries, "its ColorMap is too short");
        // The map should have 16 bits. As libtiff does, we take one with no value over 255 to have 8.
        let shift = if map.iter().any(|&value| value > 255) { 8 } else { 0 };
        let look_up = |index: &[u16], values: &mut Vec<u8>| {
            values.extend((0..3).map(|plane| (map[plane * entries + usize::from(index[0])] >> shift) as u8));
        };
        return Ok(Samples::U8(recolored(page, &stored, look_up, to_byte)));
    }
    let color = |samples: &[u16], values: &mut Vec<u16>| match (&page.photometric, samples) {
        (Photometric::WhiteIsZero, &[grey]) => values.push(white - grey),
        (Photometric::Cmyk, &[cyan, magenta, yellow, black]) => {
            let unblackened = 1.0 - f32::from(black) / f32::from(white);
            values.extend([cyan, magenta, yellow].map(|ink| (f32::from(white - ink) * unblackened) as u16));
        }
        (Photometric::YCbCr, &[luma, blue, red]) => values.extend(ycbcr_to_rgb(luma, blue, red)),
        _ => values.extend_from_slice(samples),
    };
    let values = recolored(page, &stored, color, |level| level);
    Ok(match page.bits {
        ..=8 => Samples::U8(values.into_iter().map(to_byte).collect()),
        _ => Samples::U16 { values, white },
    })
}

/// The full-range conversion of JPEG.
fn ycbcr_to_rgb(luma: u16, blue: u16, red: u16) -> [u16; 3] {
    let blue = f32::from(blue) - 128.0;
    let red = f32::from(red) - 128.0;
    [1.402 * red, -0.344_136 * blue - 0.714_136 * red, 1.772 * blue]
        .map(|chroma| ((f32::from(luma) + chroma).round() as u8).into())
}

/// Floats, signed integers, and integers of over 16 bits.
fn wide(file: &Blob, page: &Page) -> Result<Samples> {
    let is_inverted = page.photometric == Photometric::WhiteIsZero && page.kind == Kind::Float;
    if !is_inverted && !matches!(page.photometric, Photometric::BlackIsZero | Photometric::Rgb) {
        return Err(unsupported("PhotometricInterpretation", format!("of a kind for {}", page.element)));
    }
    if page.alpha != Alpha::None && page.kind != Kind::Float {
        return Err(unsupported("ExtraSamples", format!("alpha in {}, a form", page.element)));
    }
    let unused_bits = 64 - page.bits;
    let stored = samples::read(file, page, |word| match page.kind {
        Kind::Signed => ((word << unused_bits).cast_signed() >> unused_bits) as f32,
        _ => page.element.value(&word.to_le_bytes()) as f32,
    })?;
    if let Some(missing) = page.no_data.filter(|missing| *missing != 0.0 && stored.contains(missing)) {
        return Err(unsupported("GDAL_NODATA", format!("{missing}, which some pixels hold, and is a gap")));
    }
    let color = |samples: &[f32], values: &mut Vec<f32>| {
        values.extend(samples.iter().map(|&value| if is_inverted { 1.0 - value } else { value }));
    };
    Ok(Samples::Wide { values: recolored(page, &stored, color, |value| value), element: page.element })
}
