//! The pixels that plotters draws on. Text is set in a built-in font, so that plots need nothing from the system.

use std::convert::Infallible;

use ab_glyph::{Font, FontRef, ScaleFont, point};
use anyhow::Result;
use plotters_backend::text_anchor::{HPos, VPos};
use plotters_backend::{BackendColor, BackendCoord, BackendTextStyle, DrawingBackend, DrawingErrorKind};

type Drawn<T = ()> = Result<T, DrawingErrorKind<Infallible>>;

pub struct Surface<'a> {
    /// Rows of RGB pixels.
    pixels: &'a mut [[u8; 3]],
    width: u32,
    font: FontRef<'static>,
}

impl<'a> Surface<'a> {
    pub fn new(pixels: &'a mut [[u8; 3]], width: u32) -> Result<Self> {
        Ok(Self { pixels, width, font: FontRef::try_from_slice(epaint_default_fonts::HACK_REGULAR)? })
    }
}

impl DrawingBackend for Surface<'_> {
    type ErrorType = Infallible;

    fn get_size(&self) -> (u32, u32) {
        (self.width, self.pixels.len() as u32 / self.width)
    }

    fn ensure_prepared(&mut self) -> Drawn {
        Ok(())
    }

    fn present(&mut self) -> Drawn {
        Ok(())
    }

    fn draw_pixel(&mut self, (x, y): BackendCoord, colour: BackendColor) -> Drawn {
        let (width, height) = self.get_size();
        if (0..width as i32).contains(&x) && (0..height as i32).contains(&y) {
            let pixel = &mut self.pixels[y as usize * width as usize + x as usize];
            let alpha = colour.alpha.clamp(0.0, 1.0);
            for (old, new) in pixel.iter_mut().zip(<[u8; 3]>::from(colour.rgb)) {
                *old = (alpha * f64::from(new) + (1.0 - alpha) * f64::from(*old)).round() as u8;
            }
        }
        Ok(())
    }

    fn estimate_text_size<S: BackendTextStyle>(&self, text: &str, style: &S) -> Drawn<(u32, u32)> {
        let font = self.font.as_scaled(style.size() as f32);
        let width: f32 = text.chars().map(|letter| font.h_advance(font.glyph_id(letter))).sum();
        Ok((width.ceil() as u32, font.height().ceil() as u32))
    }

    fn draw_text<S: BackendTextStyle>(&mut self, text: &str, style: &S, (x, y): BackendCoord) -> Drawn {
        let (width, height) = self.estimate_text_size(text, style)?;
        let left = match style.anchor().h_pos {
            HPos::Left => 0,
            HPos::Center => -(width as i32) / 2,
            HPos::Right => -(width as i32),
        };
        let top = match style.anchor().v_pos {
            VPos::Top => 0,
            VPos::Center => -(height as i32) / 2,
            VPos::Bottom => -(height as i32),
        };
        let font = self.font.clone().into_scaled(style.size() as f32);
        let mut pen = 0.0;
        for letter in text.chars() {
            let mut glyph = font.scaled_glyph(letter);
            glyph.position = point(pen, font.ascent().round());
            pen += font.h_advance(glyph.id);
            let Some(outline) = font.outline_glyph(glyph) else { continue };
            let corner = outline.px_bounds().min;
            outline.draw(|column, row, coverage| {
                let along = left + corner.x as i32 + column as i32;
                let below = top + corner.y as i32 + row as i32;
                let (dx, dy) = style.transform().transform(along, below);
                let colour = BackendColor { alpha: coverage.into(), ..style.color() };
                _ = self.draw_pixel((x + dx, y + dy), colour);
            });
        }
        Ok(())
    }
}
