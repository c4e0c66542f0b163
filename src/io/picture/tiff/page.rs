//! What a page's tags say. A tag that changes the meaning of a pixel is honoured, or refused by its name.

use std::fmt::Display;

use anyhow::{Context, Result, ensure};
use tiff::decoder::IfdDecoder;
use tiff::decoder::ifd::Value;
use tiff::tags::Tag;

use crate::io::array::{Element, Kind};
use crate::io::limits::MAX_PICTURE_BYTES;
use crate::io::picture::raster::{Alpha, Unsupported, check_size};

// The tags that the `tiff` crate has no name for, or names differently between its versions.
const FILL_ORDER: u16 = 266;
const T4_OPTIONS: u16 = 292;
const INK_SET: u16 = 332;
const YCBCR_COEFFICIENTS: u16 = 529;
const YCBCR_SUBSAMPLING: u16 = 530;
const REFERENCE_BLACK_WHITE: u16 = 532;
const IMAGE_DEPTH: u16 = 32997;
const GDAL_NODATA: u16 = 42113;

pub fn unsupported(tag: &str, value: impl Display) -> anyhow::Error {
    Unsupported(format!("its TIFF tag {tag} is {value} that is not read; save it as PNG or .npy")).into()
}

fn unsupported_value(tag: &str, value: impl Display) -> anyhow::Error {
    unsupported(tag, format!("{value}, a value"))
}

#[derive(Clone, Copy, PartialEq)]
pub enum Compression {
    None,
    Group3,
    Group4,
    Lzw,
    Jpeg,
    Deflate,
    PackBits,
    Zstd,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Predictor {
    None,
    Horizontal,
    FloatingPoint,
}

#[derive(PartialEq)]
pub enum Photometric {
    WhiteIsZero,
    BlackIsZero,
    Rgb,
    /// All reds come first, then all greens, then all blues.
    Palette(Vec<u16>),
    Cmyk,
    YCbCr,
}

impl Photometric {
    /// The samples of a pixel that give its colour. Any others are extra.
    pub fn samples(&self) -> usize {
        match self {
            Self::WhiteIsZero | Self::BlackIsZero | Self::Palette(_) => 1,
            Self::Rgb | Self::YCbCr => 3,
            Self::Cmyk => 4,
        }
    }
}

/// The strips or tiles of a page. A strip is a tile as wide as the page.
pub struct Chunks {
    pub height: usize,
    pub width: usize,
    pub offsets: Vec<u64>,
    pub byte_counts: Vec<u64>,
}

pub struct Page {
    pub height: usize,
    pub width: usize,
    pub samples: usize,
    pub bits: usize,
    /// The smallest type that holds a sample.
    pub element: Element,
    pub kind: Kind,
    pub is_big_endian: bool,
    /// Each sample of a pixel lies in chunks of its own.
    pub is_planar: bool,
    /// The bits of each byte run from the lowest to the highest.
    pub is_bit_reversed: bool,
    pub compression: Compression,
    pub predictor: Predictor,
    pub jpeg_tables: Vec<u8>,
    pub chunks: Chunks,
    pub photometric: Photometric,
    pub alpha: Alpha,
    /// Which sample of a pixel is its opacity.
    pub alpha_sample: Option<usize>,
    /// The value that marks a pixel as missing.
    pub no_data: Option<f32>,
    pub orientation: u8,
}

fn number(tags: &mut IfdDecoder, tag: Tag, default: usize) -> Result<usize> {
    Ok(tags.find_tag_unsigned::<u32>(tag)?.map_or(default, |value| value as usize))
}

/// The one value that a tag gives every sample.
fn common_value(tags: &mut IfdDecoder, tag: Tag, name: &str) -> Result<usize> {
    let values = tags.find_tag_unsigned_vec::<u16>(tag)?.unwrap_or_default();
    if values.iter().any(|&value| value != values[0]) {
        return Err(unsupported_value(name, format!("{values:?}")));
    }
    Ok(values.first().map_or(1, |&value| value.into()))
}

impl Page {
    pub fn read(tags: &mut IfdDecoder, is_big_endian: bool) -> Result<Self> {
        let height = number(tags, Tag::ImageLength, 0)?;
        let width = number(tags, Tag::ImageWidth, 0)?;
        check_size(width, height)?;
        if let depth @ 2.. = number(tags, Tag::from_u16_exhaustive(IMAGE_DEPTH), 1)? {
            return Err(unsupported_value("ImageDepth", depth));
        }
        let bits = common_value(tags, Tag::BitsPerSample, "BitsPerSample")?;
        let kind = match common_value(tags, Tag::SampleFormat, "SampleFormat")? {
            1 | 4 => Kind::Unsigned,
            2 => Kind::Signed,
            3 => Kind::Float,
            other => return Err(unsupported_value("SampleFormat", other)),
        };
        let element = Element::new(kind, bits.div_ceil(8).next_power_of_two())
            .filter(|element| 8 * element.bytes() == bits || (kind != Kind::Float && (1..32).contains(&bits)))
            .ok_or_else(|| unsupported_value("BitsPerSample", bits))?;
        let samples = number(tags, Tag::SamplesPerPixel, 1)?;
        let bytes = ((height * width) as u64).saturating_mul((samples * element.bytes()) as u64);
        ensure!(bytes <= MAX_PICTURE_BYTES, "its pixels are over the limit of 2 GiB");

        let compression = compression(tags, bits, samples)?;
        let photometric = photometric(tags, compression)?;
        ensure!(
            samples >= photometric.samples(),
            "its SamplesPerPixel, {samples}, are too few for its colours"
        );
        let (alpha, alpha_sample) = alpha(tags, samples, &photometric)?;
        let no_data = tags.get_tag_ascii_string(Tag::from_u16_exhaustive(GDAL_NODATA)).ok();
        Ok(Self {
            height,
            width,
            samples,
            bits,
            element,
            kind,
            is_big_endian,
            is_planar: number(tags, Tag::PlanarConfiguration, 1)? == 2,
            is_bit_reversed: number(tags, Tag::from_u16_exhaustive(FILL_ORDER), 1)? == 2,
            compression,
            predictor: predictor(tags, compression, bits, kind)?,
            jpeg_tables: tags
                .find_tag(Tag::JPEGTables)?
                .map(Value::into_u8_vec)
                .transpose()?
                .unwrap_or_default(),
            chunks: chunks(tags, height, width)?,
            photometric,
            alpha,
            alpha_sample,
            no_data: no_data.and_then(|text| text.trim().parse().ok()),
            // A damaged orientation is no reason to lose the picture.
            orientation: tags.find_tag_unsigned(Tag::Orientation).ok().flatten().unwrap_or(1),
        })
    }
}

fn compression(tags: &mut IfdDecoder, bits: usize, samples: usize) -> Result<Compression> {
    let compression = match number(tags, Tag::Compression, 1)? {
        1 => Compression::None,
        3 => Compression::Group3,
        4 => Compression::Group4,
        5 => Compression::Lzw,
        7 => Compression::Jpeg,
        8 | 32946 => Compression::Deflate,
        32773 => Compression::PackBits,
        50000 => Compression::Zstd,
        other => return Err(unsupported_value("Compression", other)),
    };
    let fax_options = number(tags, Tag::from_u16_exhaustive(T4_OPTIONS), 0)?;
    match compression {
        // The two lowest bits ask for two-dimensional coding and for uncompressed runs.
        Compression::Group3 if fax_options & 0b11 != 0 => Err(unsupported_value("T4Options", fax_options)),
        Compression::Group3 | Compression::Group4 if bits * samples != 1 => {
            Err(unsupported_value("BitsPerSample", bits))
        }
        Compression::Jpeg if bits != 8 => Err(unsupported_value("BitsPerSample", bits)),
        _ => Ok(compression),
    }
}

fn predictor(tags: &mut IfdDecoder, compression: Compression, bits: usize, kind: Kind) -> Result<Predictor> {
    // As in libtiff, only these codecs have a predictor.
    if !matches!(compression, Compression::Lzw | Compression::Deflate | Compression::Zstd) {
        return Ok(Predictor::None);
    }
    match number(tags, Tag::Predictor, 1)? {
        1 => Ok(Predictor::None),
        2 if bits.is_multiple_of(8) => Ok(Predictor::Horizontal),
        3 if kind == Kind::Float => Ok(Predictor::FloatingPoint),
        other => Err(unsupported_value("Predictor", other)),
    }
}

fn photometric(tags: &mut IfdDecoder, compression: Compression) -> Result<Photometric> {
    Ok(match number(tags, Tag::PhotometricInterpretation, 1)? {
        0 => Photometric::WhiteIsZero,
        1 => Photometric::BlackIsZero,
        2 => Photometric::Rgb,
        3 => Photometric::Palette(tags.find_tag_unsigned_vec(Tag::ColorMap)?.context("it has no ColorMap")?),
        5 => match number(tags, Tag::from_u16_exhaustive(INK_SET), 1)? {
            1 => Photometric::Cmyk,
            other => return Err(unsupported_value("InkSet", other)),
        },
        6 => {
            check_ycbcr(tags, compression)?;
            Photometric::YCbCr
        }
        other => return Err(unsupported_value("PhotometricInterpretation", other)),
    })
}

/// Only JPEG's own conversion is read: BT.601 at full range.
fn check_ycbcr(tags: &mut IfdDecoder, compression: Compression) -> Result<()> {
    let subsampling = tags.find_tag_unsigned_vec::<u16>(Tag::from_u16_exhaustive(YCBCR_SUBSAMPLING))?;
    let subsampling = subsampling.unwrap_or(vec![2, 2]);
    if compression != Compression::Jpeg && subsampling != [1, 1] {
        return Err(unsupported_value("YCbCrSubSampling", format!("{subsampling:?}")));
    }
    let usual: [(u16, &str, &[f64]); 2] = [
        (YCBCR_COEFFICIENTS, "YCbCrCoefficients", &[0.299, 0.587, 0.114]),
        (REFERENCE_BLACK_WHITE, "ReferenceBlackWhite", &[0.0, 255.0, 128.0, 255.0, 128.0, 255.0]),
    ];
    for (tag, name, expected) in usual {
        let Some(Value::List(values)) = tags.find_tag(Tag::from_u16_exhaustive(tag))? else { continue };
        let ratio = |value: Value| match value {
            Value::Rational(above, below) => f64::from(above) / f64::from(below),
            other => other.into_u32().map_or(f64::NAN, f64::from),
        };
        let found: Vec<f64> = values.into_iter().take(expected.len()).map(ratio).collect();
        if !found.iter().zip(expected).all(|(found, expected)| (found - expected).abs() < 2e-3) {
            return Err(unsupported_value(name, format!("{found:?}")));
        }
    }
    Ok(())
}

/// The kind of opacity, and which sample holds it. An extra sample of no stated meaning is a band.
fn alpha(tags: &mut IfdDecoder, samples: usize, photometric: &Photometric) -> Result<(Alpha, Option<usize>)> {
    let extra = samples - photometric.samples();
    let meanings = match tags.find_tag_unsigned_vec::<u16>(Tag::ExtraSamples)? {
        Some(meanings) => meanings,
        // Old writers leave the tag out of RGBA, which libtiff and Pillow read as such.
        None if extra == 1 && *photometric == Photometric::Rgb => vec![2],
        None => Vec::new(),
    };
    if meanings.len() > extra {
        return Err(unsupported_value("ExtraSamples", format!("{meanings:?} for {samples} samples")));
    }
    // Corel Draw writes 999 for straight alpha.
    Ok(match meanings.iter().position(|meaning| matches!(meaning, 1 | 2 | 999)) {
        Some(place) => {
            let alpha = if meanings[place] == 1 { Alpha::Premultiplied } else { Alpha::Straight };
            (alpha, Some(samples - meanings.len() + place))
        }
        None => (Alpha::None, None),
    })
}

fn chunks(tags: &mut IfdDecoder, height: usize, width: usize) -> Result<Chunks> {
    let chunks = if tags.find_entry(Tag::TileOffsets).is_some() {
        Chunks {
            height: number(tags, Tag::TileLength, 0)?,
            width: number(tags, Tag::TileWidth, 0)?,
            offsets: tags.get_tag_u64_vec(Tag::TileOffsets)?,
            byte_counts: tags.get_tag_u64_vec(Tag::TileByteCounts)?,
        }
    } else {
        Chunks {
            height: number(tags, Tag::RowsPerStrip, height)?.min(height),
            width,
            offsets: tags.get_tag_u64_vec(Tag::StripOffsets)?,
            byte_counts: tags.get_tag_u64_vec(Tag::StripByteCounts)?,
        }
    };
    check_size(chunks.width, chunks.height).context("its strips or tiles are damaged")?;
    Ok(chunks)
}
