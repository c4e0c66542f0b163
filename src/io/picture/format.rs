//! Telling a picture's format from its first bytes.

use image::ImageFormat;

pub const FORMATS: &str = "PNG, JPEG, WebP, BMP, TIFF, GIF, PGM or PPM";

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// The `image` crate decodes these.
    Common(ImageFormat),
    Tiff {
        is_big: bool,
    },
    /// PBM, PGM or PPM.
    Pnm,
}

impl Format {
    /// The format of the picture that `head` starts.
    pub fn of(head: &[u8]) -> Option<Self> {
        match head {
            [b'I', b'I', version @ (42 | 43), 0, ..] | [b'M', b'M', 0, version @ (42 | 43), ..] => {
                Some(Self::Tiff { is_big: *version == 43 })
            }
            // Two letters start many a text, so what follows them must be plausible too.
            [b'P', b'1'..=b'6', space, rest @ ..] if space.is_ascii_whitespace() => {
                matches!(rest.trim_ascii_start(), [b'#' | b'0'..=b'9', ..]).then_some(Self::Pnm)
            }
            [b'B', b'M', ..] if !matches!(head.get(14..18), Some([12..=124, 0, 0, 0])) => None,
            _ => image::guess_format(head).ok().filter(ImageFormat::reading_enabled).map(Self::Common),
        }
    }
}

/// Whether a file's name promises a picture that we read.
pub fn has_picture_suffix(name: &str) -> bool {
    const SUFFIXES: [&str; 13] =
        ["png", "jpg", "jpeg", "jfif", "webp", "bmp", "tif", "tiff", "gif", "pbm", "pgm", "ppm", "pnm"];
    let is_known = |suffix: &str| SUFFIXES.iter().any(|known| known.eq_ignore_ascii_case(suffix));
    name.rsplit_once('.').is_some_and(|(_, suffix)| is_known(suffix))
}
