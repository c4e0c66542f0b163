//! What PNG and WebP files say of themselves in places where the `image` crate does not look.

use std::io::{Cursor, Read};

use flate2::read::ZlibDecoder;
use image::codecs::gif::GifDecoder;
use image::metadata::Orientation;
use image::{AnimationDecoder, ImageFormat};

use crate::io::panics::guarded;

const MAX_TEXT_BYTES: u64 = 1 << 20;
/// Unpacking stops after this many texts, so that a file of many small ones cannot take long.
const MAX_TEXTS: usize = 4;

struct Chunk<'a> {
    name: &'a [u8],
    data: &'a [u8],
}

/// The chunks of a PNG or a WebP, as far as they are whole.
fn chunks(bytes: &[u8], format: ImageFormat) -> impl Iterator<Item = Chunk<'_>> {
    let first = match format {
        ImageFormat::Png => 8,
        ImageFormat::WebP => 12,
        _ => bytes.len(),
    };
    let mut rest = bytes.get(first..).unwrap_or_default();
    std::iter::from_fn(move || {
        let (header, body) = rest.split_first_chunk::<8>()?;
        let (front, back) = header.split_at(4);
        let (name, length, padding) = if format == ImageFormat::Png {
            (back, u32::from_be_bytes(front.try_into().ok()?) as usize, 4)
        } else {
            let length = u32::from_le_bytes(back.try_into().ok()?) as usize;
            (front, length, length % 2)
        };
        let data = body.get(..length)?;
        rest = body.get(length + padding..).unwrap_or_default();
        Some(Chunk { name, data })
    })
}

/// The Exif orientation of a PNG or a WebP: from its Exif chunk wherever that stands, from ImageMagick's copy in
/// a text, or from XMP.
pub fn orientation(bytes: &[u8], format: ImageFormat) -> Option<u8> {
    let named = |name: &'static [u8]| {
        chunks(bytes, format).filter(move |chunk| chunk.name.eq_ignore_ascii_case(name))
    };
    let texts = |keyword: &'static [u8]| {
        chunks(bytes, format).filter_map(move |chunk| text_under(keyword, &chunk)).take(MAX_TEXTS)
    };
    let from_profile = |text: Vec<u8>| of_exif(&raw_profile(&text)?);
    named(b"exif")
        .find_map(|chunk| of_exif(chunk.data))
        .or_else(|| texts(b"Raw profile type exif").find_map(from_profile))
        .or_else(|| texts(b"Raw profile type APP1").find_map(from_profile))
        .or_else(|| texts(b"XML:com.adobe.xmp").find_map(|text| of_xmp(&text)))
        .or_else(|| named(b"xmp ").find_map(|chunk| of_xmp(chunk.data)))
}

fn of_exif(exif: &[u8]) -> Option<u8> {
    // Some writers keep the prefix that the data have in a JPEG.
    let exif = exif.strip_prefix(b"Exif\0\0").unwrap_or(exif);
    Orientation::from_exif_chunk(exif).map(Orientation::to_exif)
}

fn of_xmp(xmp: &[u8]) -> Option<u8> {
    let xmp = String::from_utf8_lossy(xmp);
    let (_, after) = xmp.split_once("tiff:Orientation")?;
    after.trim_start_matches(['=', '"', '\'', '>', ' ']).get(..1)?.parse().ok()
}

/// The text of a PNG's text chunk, if it has this keyword.
fn text_under(keyword: &[u8], chunk: &Chunk) -> Option<Vec<u8>> {
    let body = chunk.data.strip_prefix(keyword)?.strip_prefix(b"\0")?;
    let (is_packed, text) = match (chunk.name, body) {
        (b"tEXt", text) => (false, text),
        (b"zTXt", [_method, text @ ..]) => (true, text),
        // A language and a translated keyword come before the text.
        (b"iTXt", [flag, _method, rest @ ..]) => (*flag == 1, rest.splitn(3, |&byte| byte == 0).nth(2)?),
        _ => return None,
    };
    if !is_packed {
        return Some(text.to_vec());
    }
    let mut unpacked = Vec::new();
    // What could be unpacked of a damaged text is as good as any.
    drop(ZlibDecoder::new(text).take(MAX_TEXT_BYTES).read_to_end(&mut unpacked));
    Some(unpacked)
}

/// ImageMagick writes a name, a length, and then lines of hexadecimal digits.
fn raw_profile(text: &[u8]) -> Option<Vec<u8>> {
    let digits: String = std::str::from_utf8(text).ok()?.split_whitespace().skip(2).collect();
    (0..digits.len() / 2).map(|at| u8::from_str_radix(digits.get(2 * at..2 * at + 2)?, 16).ok()).collect()
}

/// Whether a GIF, PNG or WebP has more than one frame.
pub fn is_animated(bytes: &[u8]) -> bool {
    let count = |format, name: &[u8]| chunks(bytes, format).filter(|chunk| chunk.name == name).count();
    match image::guess_format(bytes) {
        Ok(ImageFormat::Png) => count(ImageFormat::Png, b"fcTL") > 1,
        Ok(ImageFormat::WebP) => count(ImageFormat::WebP, b"ANMF") > 1,
        Ok(ImageFormat::Gif) => {
            let second = || Ok(GifDecoder::new(Cursor::new(bytes))?.into_frames().nth(1));
            matches!(guarded(second), Ok(Some(Ok(_))))
        }
        _ => false,
    }
}
