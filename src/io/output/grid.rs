//! Images side by side in one PNG, written a row of images at a time.

use std::io::{BufWriter, Read, Write};

use anyhow::{Result, ensure};

use super::levels::Quantizer;
use crate::io::array::transpose;
use crate::io::images::Images;
use crate::io::mark;
use crate::runtime::Shape;

const GAP: usize = 2;
const GAP_SHADE: u8 = 64;

/// The columns of the squarest grid of `count` images.
pub fn square_columns(count: usize) -> usize {
    count.saturating_sub(1).isqrt() + 1
}

/// The images in the squarest grid, as the bytes of a PNG.
pub fn grid_png(images: &Images) -> Result<Vec<u8>> {
    grid_png_in_columns(images, square_columns(images.shape.n))
}

pub fn grid_png_in_columns(images: &Images, columns: usize) -> Result<Vec<u8>> {
    let mut png = Vec::new();
    write_grid(&mut png, images.shape, columns, &mut Quantizer::Nearest.to_bytes(images).as_slice())?;
    Ok(png)
}

/// `data` gives 8-bit NHWC images. Channels that are neither grey nor RGB stand side by side, in grey.
pub fn write_grid(target: impl Write, shape: Shape, columns: usize, data: &mut impl Read) -> Result<()> {
    ensure!(shape.n > 0, "there are no images to draw");
    let (color, depth) = if shape.c == 3 { (png::ColorType::Rgb, 3) } else { (png::ColorType::Grayscale, 1) };
    let rows = shape.n.div_ceil(columns);
    let pitch = shape.w * shape.c / depth + GAP;
    let width = columns * pitch - GAP;
    let height = rows * (shape.h + GAP) - GAP;

    let mut target = BufWriter::new(target);
    let mut encoder = png::Encoder::new(&mut target, width.try_into()?, height.try_into()?);
    encoder.set_color(color);
    encoder.add_text_chunk(mark::PNG_KEYWORD.into(), mark::PNG_TEXT.into())?;
    let mut png = encoder.write_header()?;
    let mut lines = png.stream_writer()?;
    for row in 0..rows {
        let mut images = vec![0; columns.min(shape.n - row * columns) * shape.per_image()];
        data.read_exact(&mut images)?;
        let mut line = vec![GAP_SHADE; width * depth];
        for _ in 0..if row == 0 { 0 } else { GAP } {
            lines.write_all(&line)?;
        }
        for y in 0..shape.h {
            for (image, tile) in images.chunks(shape.per_image()).zip(line.chunks_mut(pitch * depth)) {
                let pixels = &image[y * shape.w * shape.c..][..shape.w * shape.c];
                let tile = &mut tile[..pixels.len()];
                if depth == shape.c {
                    tile.copy_from_slice(pixels);
                } else {
                    tile.copy_from_slice(&transpose(pixels, shape.w, shape.c));
                }
            }
            lines.write_all(&line)?;
        }
    }
    lines.finish()?;
    png.finish()?;
    Ok(target.flush()?)
}
