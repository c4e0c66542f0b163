//! Netpbm's PBM, PGM and PPM, in binary and as text. A header of numbers is followed by the samples.

use anyhow::{Context, Result, ensure};

use super::raster::{Alpha, Raster, Samples, check_size};

const TRUNCATED: &str = "it is a truncated or damaged PBM, PGM or PPM";

/// What is left of the file.
struct Text<'a>(&'a [u8]);

impl Text<'_> {
    /// The next number, which has at most `most_digits` digits and may follow spaces and comments.
    fn number(&mut self, most_digits: usize) -> Result<usize> {
        self.0 = self.0.trim_ascii_start();
        while self.0.starts_with(b"#") {
            let end = self.0.iter().position(|byte| b"\r\n".contains(byte)).context(TRUNCATED)?;
            self.0 = self.0[end..].trim_ascii_start();
        }
        let count = self.0.iter().take(most_digits).take_while(|byte| byte.is_ascii_digit()).count();
        let (digits, rest) = self.0.split_at(count);
        self.0 = rest;
        std::str::from_utf8(digits)?.parse().context(TRUNCATED)
    }

    /// The `count` bytes that follow the one space after the header.
    fn binary(&self, count: usize) -> Result<&[u8]> {
        self.0.get(1..=count).context(TRUNCATED)
    }
}

/// `bytes` must start with a magic number from `P1` to `P6`.
pub fn decode(bytes: &[u8]) -> Result<Raster> {
    let variant = bytes[1];
    let mut text = Text(&bytes[2..]);
    let width = text.number(usize::MAX)?;
    let height = text.number(usize::MAX)?;
    check_size(width, height)?;
    let is_bitmap = matches!(variant, b'1' | b'4');
    let white = if is_bitmap { 1 } else { text.number(usize::MAX)? };
    let white = u16::try_from(white).ok().filter(|&white| white > 0).context(TRUNCATED)?;
    let bands = if matches!(variant, b'3' | b'6') { 3 } else { 1 };
    let count = width * height * bands;

    let mut levels: Vec<u16> = match variant {
        b'1'..=b'3' => {
            // The bits of a bitmap need no spaces between them.
            let digits = if is_bitmap { 1 } else { usize::MAX };
            (0..count)
                .map(|_| u16::try_from(text.number(digits)?).context(TRUNCATED))
                .collect::<Result<_>>()?
        }
        b'4' => {
            let rows = text.binary(width.div_ceil(8) * height)?.chunks(width.div_ceil(8));
            rows.flat_map(|row| (0..width).map(|x| u16::from(row[x / 8] >> (7 - x % 8) & 1))).collect()
        }
        _ if white <= 255 => text.binary(count)?.iter().map(|&level| u16::from(level)).collect(),
        _ => text.binary(2 * count)?.as_chunks().0.iter().map(|&pair| u16::from_be_bytes(pair)).collect(),
    };
    ensure!(levels.iter().all(|&level| level <= white), "it has a level above its maximum of {white}");
    if is_bitmap {
        // In a bitmap, 1 is ink.
        levels.iter_mut().for_each(|level| *level ^= 1);
    }
    let samples = match white {
        ..=255 => Samples::U8(levels.iter().map(|level| ((level * 255 + white / 2) / white) as u8).collect()),
        _ => Samples::U16 { values: levels, white },
    };
    Ok(Raster { height, width, bands, is_rgb: bands == 3, alpha: Alpha::None, samples })
}
