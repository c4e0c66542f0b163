//! Decoding one picture, in whichever way it was saved.

use std::io::Cursor;

use anyhow::{Context, Result, anyhow, ensure};
use image::metadata::Orientation;
use image::{DynamicImage, ImageDecoder, ImageFormat, ImageReader};

use super::fit::fit_image;
use crate::io::limits::{MAX_PICTURE_BYTES, MAX_PIXELS};
use crate::runtime::Shape;

pub const FORMATS: &str = "PNG, JPEG, WebP, BMP, TIFF or GIF";

/// The format of the picture that `head` starts.
pub fn format(head: &[u8]) -> Option<ImageFormat> {
    match image::guess_format(head).ok().filter(ImageFormat::reading_enabled)? {
        // Two letters start many a text, so the size of the bitmap's header must be plausible too.
        ImageFormat::Bmp if !matches!(head.get(14..18), Some([12..=124, 0, 0, 0])) => None,
        format => Some(format),
    }
}

/// Whether a file's name, in lower case, promises a picture.
pub fn has_picture_suffix(name: &str) -> bool {
    const SUFFIXES: [&str; 12] =
        ["png", "jpg", "jpeg", "jfif", "webp", "bmp", "tif", "tiff", "gif", "heic", "avif", "jxl"];
    name.rsplit_once('.').is_some_and(|(_, suffix)| SUFFIXES.contains(&suffix))
}

pub fn check_size(width: u32, height: u32) -> Result<()> {
    let pixels = u64::from(width) * u64::from(height);
    ensure!(pixels > 0, "it has no pixels");
    ensure!(pixels <= MAX_PIXELS, "it is {height}x{width}, over the limit of {MAX_PIXELS} pixels");
    Ok(())
}

/// An upright picture. Of an animation or a stack, it is the first frame.
pub struct Picture(DynamicImage);

impl Picture {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let format = format(bytes).with_context(|| format!("it is not {FORMATS}"))?;
        // The JPEG decoder fills in what is missing without a word.
        ensure!(format != ImageFormat::Jpeg || jpeg_is_whole(bytes), "it is truncated");
        // A fault in a decoder must cost one picture and not the run.
        let decoded = std::panic::catch_unwind(|| decode_as(bytes, format));
        decoded.unwrap_or_else(|_| Err(anyhow!("its decoder failed"))).map(Self)
    }

    pub fn size(&self) -> [usize; 2] {
        [self.0.height() as usize, self.0.width() as usize]
    }

    fn stored_shape(&self) -> Shape {
        Shape::new(1, self.size()[0], self.size()[1], self.0.color().channel_count().into())
    }

    fn bytes_per_value(&self) -> usize {
        (self.0.color().bytes_per_pixel() / self.0.color().channel_count()).into()
    }

    /// Whether any pixel has a hue. Palettes and WebP store grey pictures as colour.
    pub fn is_colored(&self) -> bool {
        let width = self.bytes_per_value();
        let mut pixels = self.0.as_bytes().chunks_exact(width * self.stored_shape().c);
        self.0.color().has_color() && pixels.any(|pixel| pixel[..2 * width] != pixel[width..3 * width])
    }

    /// Whether it has levels that 8 bits cannot hold.
    pub fn is_deep(&self) -> bool {
        match self.bytes_per_value() {
            1 => false,
            2 => self.0.as_bytes().as_chunks().0.iter().any(|[low, high]| low != high),
            _ => true,
        }
    }

    /// The stored values for black and white, unless the user names others.
    pub fn natural_range(&self) -> [f64; 2] {
        match self.bytes_per_value() {
            1 => [0.0, 255.0],
            2 => [0.0, 65535.0],
            _ => [0.0, 1.0],
        }
    }

    /// The least and the greatest stored value, for a picture of more than 8 bits.
    pub fn extremes(&self) -> Option<[f64; 2]> {
        let width = self.bytes_per_value();
        let values = (width > 1).then(|| self.0.as_bytes().chunks_exact(width).map(wide_value))?;
        Some(values.map(f64::from).fold([f64::MAX, f64::MIN], |[least, most], x| [least.min(x), most.max(x)]))
    }

    /// `range` applies to pictures of more than 8 bits.
    pub fn fit(&self, shape: Shape, quantized: bool, range: Option<[f64; 2]>) -> Vec<f32> {
        let (stored, alpha, width) =
            (self.stored_shape(), self.0.color().has_alpha(), self.bytes_per_value());
        let opaque = self.natural_range()[1] as f32;
        let [low, high] = range.unwrap_or(self.natural_range()).map(|value| value as f32);
        fit_image(stored, alpha, shape, quantized, |y, row| {
            let bytes = &self.0.as_bytes()[y * row.len() * width..][..row.len() * width];
            if width == 1 {
                return row.iter_mut().zip(bytes).for_each(|(value, &byte)| *value = f32::from(byte) / 255.0);
            }
            for (index, (value, bytes)) in row.iter_mut().zip(bytes.chunks_exact(width)).enumerate() {
                let stored_value = wide_value(bytes);
                let is_opacity = alpha && index % stored.c == stored.c - 1;
                let scaled =
                    if is_opacity { stored_value / opaque } else { (stored_value - low) / (high - low) };
                *value = if scaled.is_nan() { 0.0 } else { scaled.clamp(0.0, 1.0) };
            }
        })
    }
}

fn wide_value(bytes: &[u8]) -> f32 {
    match *bytes {
        [a, b] => u16::from_ne_bytes([a, b]).into(),
        _ => bytemuck::pod_read_unaligned(bytes),
    }
}

fn decode_as(bytes: &[u8], format: ImageFormat) -> Result<DynamicImage> {
    let mut reader = ImageReader::with_format(Cursor::new(bytes), format);
    let mut limits = image::Limits::default();
    limits.max_alloc = Some(MAX_PICTURE_BYTES);
    reader.limits(limits);
    let mut decoder = match reader.into_decoder() {
        Err(image::ImageError::Unsupported(_)) if format == ImageFormat::Tiff => {
            return super::tiff::decode(bytes);
        }
        decoder => decoder?,
    };
    let (width, height) = decoder.dimensions();
    check_size(width, height)?;
    // Damaged metadata are no reason to lose the picture.
    let orientation = decoder.orientation().unwrap_or(Orientation::NoTransforms);
    let mut image = DynamicImage::from_decoder(decoder)?;
    image.apply_orientation(orientation);
    Ok(image)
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
