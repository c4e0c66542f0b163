//! A convolution as one matrix product followed by col2im: each input pixel is multiplied by every tap at once, and
//! the results are added to the output pixels that they belong to.
//!
//! The product's rows are input pixels, its depth is input channels, and its columns are taps × output channels. That
//! suits the two cases in which im2col wastes most multiplies. A transpose at stride 2 meets no zeros between its
//! inputs, and a network's last layer fills its vectors with taps where it has too few output channels.
//!
//! A task takes a band of output rows, and goes through the input rows that reach it a block of pixels at a time. Every
//! output adds its terms in the order of the input pixels, whatever the bands. It is bound by FMA rate, and with few
//! channels by the additions.

use std::ops::Range;

use super::geometry::Geometry;
use super::operands::Convolution;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::gemm::{self, Matrix, Product};
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::partition::{even_length, pieces, stretch};
use crate::backend::cpu::prefetch::{Region, Upcoming};
use crate::backend::cpu::simd::{Simd, vectors};

/// Packs the weights, as a matrix from inputs to taps × outputs, into panels that are `width` wide.
fn pack_weights<S: Simd>(b: &mut Builder<S>, conv: Convolution, width: usize) -> Span {
    const PANELS_PER_TASK: usize = 4;
    let Convolution { geometry: g, weight, .. } = conv;
    let columns = g.taps() * g.output.c;
    let panel_floats = g.input.c * width;
    let packed = b.shared(columns.div_ceil(width) * panel_floats);
    // SAFETY: each task writes its own panels, and the weights are only read, within their shape.
    b.stretches(columns.div_ceil(width), PANELS_PER_TASK, move |panels| unsafe {
        for panel in panels {
            let columns = stretch(panel, width, columns);
            let to = Matrix::rows(packed.at(panel * panel_floats), width);
            if g.transposed {
                // The taps of a transpose lie side by side in memory as they do in the product.
                gemm::pack::<S>(
                    g.tap_weights(weight, 0).from(0, columns.start),
                    g.input.c,
                    columns.len(),
                    to,
                );
                continue;
            }
            packed.row_mut(panel, panel_floats).fill(0.0);
            for (place, column) in columns.enumerate() {
                let flipped_tap = g.tap_weights(weight, g.taps() - 1 - column / g.output.c);
                for input in 0..g.input.c {
                    *to.at(input, place) = *flipped_tap.at(input, column % g.output.c);
                }
            }
        }
    });
    packed
}

/// The input rows that reach a band of output rows. Both are counted through the batch, and `g` is a transpose.
fn rows_reaching(g: &Geometry, band: &Range<usize>) -> Range<usize> {
    let input_row = |output_row: usize, row_in_image: usize| {
        output_row / g.output.h * g.input.h + row_in_image.min(g.input.h)
    };
    let padded = |output_row: usize| output_row % g.output.h + g.window.pad_top;
    let last = band.end - 1;
    let start = (padded(band.start) + 1).saturating_sub(g.kernel.height).div_ceil(g.window.stride);
    input_row(band.start, start)..input_row(last, padded(last) / g.window.stride + 1)
}

/// `to += from`, over `pixels` rows of `channels`.
///
/// # Safety
/// Both matrices are valid at that size and have dense rows, and `to` is this task's.
#[inline(always)]
unsafe fn add_pixels<S: Simd>(from: Matrix, to: Matrix, pixels: usize, channels: usize) {
    let whole = channels / S::LANES * S::LANES;
    // SAFETY: vectors cover the channels that fill one, and single floats the rest, so all stay within the rows.
    unsafe {
        if whole > 0 {
            for pixel in 0..pixels {
                for at in vectors::<S>(whole) {
                    let sum = to.at(pixel, 0).add(at);
                    (S::load(sum) + S::load(from.at(pixel, 0).add(at))).store(sum);
                }
            }
        }
        for channel in whole..channels {
            for pixel in 0..pixels {
                *to.at(pixel, 0).add(channel) += *from.at(pixel, 0).add(channel);
            }
        }
    }
}

/// Adds the `products` of some input `pixels` to those of their outputs that lie in a `band` of rows of `y`.
///
/// # Safety
/// `products` has a row for each pixel, and the band is this task's.
#[inline(always)]
unsafe fn scatter<S: Simd>(
    g: &Geometry,
    products: Matrix,
    pixels: Range<usize>,
    band: &Range<usize>,
    y: Span,
) {
    let Geometry { input, output, kernel, window, .. } = *g;
    // The stride is 1 or 2, so a shift divides by it.
    let inputs_before = |position: usize| (position + window.stride - 1) >> (window.stride - 1);
    for line in pixels.start / input.w..pixels.end.div_ceil(input.w) {
        let line_start = line * input.w;
        let columns = pixels.start.saturating_sub(line_start)..input.w.min(pixels.end - line_start);
        for tap_row in 0..kernel.height {
            // A row above the image wraps round, and so fails the same test as one below it.
            let row = (line % input.h * window.stride + tap_row).wrapping_sub(window.pad_top);
            let target_line = (line / input.h * output.h).wrapping_add(row);
            if row >= output.h || !band.contains(&target_line) {
                continue;
            }
            // An output meets its inputs from left to right when the taps are taken from right to left.
            for tap_column in (0..kernel.width).rev() {
                let start = columns.start.max(inputs_before(window.pad_left.saturating_sub(tap_column)));
                let end =
                    columns.end.min(inputs_before((output.w + window.pad_left).saturating_sub(tap_column)));
                if start >= end {
                    continue;
                }
                let from = products.from(
                    line_start + start - pixels.start,
                    (tap_row * kernel.width + tap_column) * output.c,
                );
                let first_output =
                    target_line * output.w + start * window.stride + tap_column - window.pad_left;
                let to = Matrix::rows(y.at(first_output * output.c), window.stride * output.c);
                // SAFETY: the inputs from `start` to `end` are among the pixels, and at this tap they fall inside a row
                // of the band.
                unsafe { add_pixels::<S>(from, to, end - start, output.c) };
            }
        }
    }
}

pub fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    /// Neighbouring bands both multiply the input rows between them, so bands are not made much shorter than this.
    const BAND_ROWS: usize = 64;
    const BLOCK_FLOATS: usize = 4096;
    let g = if conv.geometry.transposed { conv.geometry } else { conv.geometry.mirrored() };
    let inputs = g.input.c;
    let columns = g.taps() * g.output.c;
    let width = columns.next_multiple_of(S::LANES).min(S::PANEL);
    let packed = pack_weights(b, conv, width);
    // The panels' zero columns are multiplied too, since some CPUs store part of a vector slowly.
    let columns = columns.next_multiple_of(S::LANES);
    let block = (BLOCK_FLOATS / columns).clamp(48, 192).next_multiple_of(gemm::TILE_ROWS);
    let lines = g.output.n * g.output.h;
    let line_floats = g.output.w * g.output.c;
    let band_rows = even_length(lines, BAND_ROWS, b.machine().threads);
    let products_start = gemm::packed_scratch_floats(block, inputs);
    b.step(
        lines.div_ceil(band_rows),
        products_start + block * columns,
        #[inline(always)]
        // SAFETY: the step before packed the weights. Each task has its own band of `y`, and reads input rows that
        // exist. Its scratch holds what a product needs, and then one block of products.
        move |task, scratch| unsafe {
            let band = stretch(task, band_rows, lines);
            conv.y.part_mut(band.start * line_floats..band.end * line_floats).fill(0.0);
            let rows = rows_reaching(&g, &band);
            for pixels in pieces(rows.start * g.input.w..rows.end * g.input.w, block) {
                let product = Product {
                    a: Matrix::rows(conv.x.at(pixels.start * inputs), inputs),
                    b: Matrix::rows(packed.at(0), width),
                    c: Matrix::rows(scratch.at(products_start), columns),
                    rows: pixels.len(),
                    depth: inputs,
                    columns,
                    accumulate: false,
                };
                let mut upcoming =
                    Upcoming::of([Region { start: conv.x.at(pixels.end * inputs), floats: block * inputs }]);
                gemm::multiply_packed::<S>(&product, inputs * width, scratch.at(0), &mut upcoming);
                scatter::<S>(&g, product.c, pixels, &band, conv.y);
            }
            conv.finish::<S>(band.start * g.output.w..band.end * g.output.w, 0..g.output.c);
        },
    );
}
