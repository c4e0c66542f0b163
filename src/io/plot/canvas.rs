//! Lines and small text on a white picture.

use anyhow::Result;
use image::{ImageFormat, Rgb, RgbImage};

pub type Color = [u8; 3];

/// Each dot of the font is this many pixels wide.
const SCALE: i64 = 2;
pub const LETTER_WIDTH: i64 = 6 * SCALE;
pub const LETTER_HEIGHT: i64 = 7 * SCALE;

/// Seven rows of five dots, for the letters that the axes need.
fn glyph(letter: char) -> [u8; 7] {
    match letter {
        '0' => [14, 17, 17, 17, 17, 17, 14],
        '1' => [4, 12, 4, 4, 4, 4, 14],
        '2' => [14, 17, 1, 2, 4, 8, 31],
        '3' => [30, 1, 1, 14, 1, 1, 30],
        '4' => [2, 6, 10, 18, 31, 2, 2],
        '5' => [31, 16, 30, 1, 1, 17, 14],
        '6' => [6, 8, 16, 30, 17, 17, 14],
        '7' => [31, 1, 2, 4, 8, 8, 8],
        '8' => [14, 17, 17, 14, 17, 17, 14],
        '9' => [14, 17, 17, 15, 1, 2, 12],
        '.' => [0, 0, 0, 0, 0, 12, 12],
        '-' => [0, 0, 0, 14, 0, 0, 0],
        'e' => [0, 0, 14, 17, 31, 16, 14],
        'l' => [12, 4, 4, 4, 4, 4, 14],
        'o' => [0, 0, 14, 17, 17, 17, 14],
        'p' => [0, 0, 30, 17, 30, 16, 16],
        's' => [0, 0, 15, 16, 14, 1, 30],
        't' => [8, 8, 28, 8, 8, 9, 6],
        _ => [0; 7],
    }
}

pub struct Canvas(RgbImage);

impl Canvas {
    pub fn new(width: u32, height: u32) -> Self {
        Self(RgbImage::from_pixel(width, height, Rgb([255; 3])))
    }

    fn square(&mut self, [left, top]: [i64; 2], side: i64, color: Color) {
        for (x, y) in (left..left + side).flat_map(|x| (top..top + side).map(move |y| (x, y))) {
            if let Some(pixel) = self.0.get_pixel_mut_checked(x as u32, y as u32) {
                *pixel = Rgb(color);
            }
        }
    }

    pub fn line(&mut self, from: [i64; 2], to: [i64; 2], thickness: i64, color: Color) {
        let steps = (to[0] - from[0]).abs().max((to[1] - from[1]).abs()).max(1);
        for step in 0..=steps {
            self.square(
                [0, 1].map(|axis| from[axis] + (to[axis] - from[axis]) * step / steps),
                thickness,
                color,
            );
        }
    }

    pub fn text(&mut self, [left, top]: [i64; 2], text: &str, color: Color) {
        for (place, letter) in (0..).zip(text.chars()) {
            for (y, dots) in (0..).zip(glyph(letter)) {
                for x in (0..5).filter(|x| dots & (16 >> x) != 0) {
                    self.square([left + place * LETTER_WIDTH + x * SCALE, top + y * SCALE], SCALE, color);
                }
            }
        }
    }

    pub fn png(&self) -> Result<Vec<u8>> {
        let mut png = std::io::Cursor::new(Vec::new());
        self.0.write_to(&mut png, ImageFormat::Png)?;
        Ok(png.into_inner())
    }
}
