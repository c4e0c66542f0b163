//! Any convolution, and its weight gradient, as a matrix product over [`im2col`](super::im2col) patches.
//!
//! | Product | Rows | Depth | Columns |
//! |---|---|---|---|
//! | Convolution | Output pixels | Taps × input channels | Output channels |
//! | Weight gradient | Taps × input channels | Output pixels | Output channels |
//!
//! A task takes a block of the result, and gathers its patches a few taps at a time, so that they stay in cache. It is
//! bound by FMA rate, and by memory where the depth is small.

use super::geometry::Geometry;
use super::operands::{Convolution, WeightGradient};
use crate::backend::cpu::arithmetic::Arithmetic;
use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::gemm::{self, Matrix, Product};
use crate::backend::cpu::partition::{even_length, pieces, stretch};
use crate::backend::cpu::prefetch::{Region, Upcoming};
use crate::backend::cpu::simd::Simd;

pub fn convolve<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    let g = conv.geometry;
    let arithmetic = b.machine().arithmetic.for_product(g.output.pixels(), g.input.c, g.output.c);
    if g.output_pixels() >= 1024 && arithmetic == Arithmetic::Floats {
        with_shared_weights(b, conv)
    } else {
        with_own_weights(b, conv, arithmetic)
    }
}

/// For many pixels. The weights are packed once, so blocks of pixels can be small enough to fetch one ahead.
///
/// They are packed on every replay. With a thousand rows to multiply, that is a small share of the work, and a
/// packed copy that was kept would double the weights' memory.
fn with_shared_weights<S: Simd>(b: &mut Builder<S>, conv: Convolution) {
    const INPUTS_PER_TASK: usize = 32;
    let Convolution { geometry: given, x, weight, y, epilogue } = conv;
    let is_flipped = given.flipped().is_some();
    let g = given.flipped().unwrap_or(given);
    let machine = b.machine();
    let inputs = g.input.c;
    let outputs = g.output.c;
    let width = outputs.next_multiple_of(S::LANES).min(S::PANEL);
    let panel_stride = g.taps() * inputs * width;
    let packed_floats = outputs.div_ceil(S::PANEL) * panel_stride;
    let packed = b.shared(packed_floats);
    // SAFETY: each task writes the rows of its own input channels in every panel, and the weights are only read.
    b.stretches(inputs, INPUTS_PER_TASK, move |rows| unsafe {
        for tap in 0..g.taps() {
            let from = given.tap_weights(weight, if is_flipped { g.taps() - 1 - tap } else { tap });
            for (panel, columns) in pieces(0..outputs, S::PANEL).enumerate() {
                let to =
                    Matrix::rows(packed.at(panel * panel_stride), width).from(tap * inputs + rows.start, 0);
                gemm::pack::<S>(from.from(rows.start, columns.start), rows.len(), columns.len(), to);
            }
        }
    });

    let taps_at_once = (gemm::DEPTH / inputs).clamp(1, g.taps());
    // Weights that do not stay in cache need more pixels to pay for their fetch.
    let most_rows = if packed_floats <= machine.cache_floats / 2 {
        (32768 / (inputs + outputs)).clamp(48, 384)
    } else {
        192
    };
    let rows = even_length(g.output_pixels(), most_rows, machine.threads).next_multiple_of(gemm::TILE_ROWS);
    let patches_start = gemm::packed_scratch_floats(rows, inputs);
    // A region that is large beside the cache would push out what is in use, and is not fetched ahead.
    let worth_fetching = move |wanted: bool, floats: usize| {
        if wanted && floats <= machine.cache_floats / 8 { floats } else { 0 }
    };
    let residual_floats = worth_fetching(epilogue.residual.is_some(), rows * outputs);
    let next_input_floats = worth_fetching(g.is_pointwise(), rows * inputs);
    let next_output_floats = worth_fetching(true, rows * outputs);
    b.step(
        g.output_pixels().div_ceil(rows),
        patches_start + g.patch_floats(rows, taps_at_once),
        #[inline(always)]
        // SAFETY: the step before packed the weights. Each task has its own rows of `y`, and its scratch holds what a
        // product needs and then the patches.
        move |task, scratch| unsafe {
            let pixels = stretch(task, rows, g.output_pixels());
            let mut upcoming = Upcoming::of([
                Region {
                    start: epilogue.residual.unwrap_or(y).at(pixels.start * outputs),
                    floats: residual_floats,
                },
                Region { start: x.at(pixels.end * inputs), floats: next_input_floats },
                Region { start: y.at(pixels.end * outputs), floats: next_output_floats },
            ]);
            for taps in pieces(0..g.taps(), taps_at_once) {
                let product = Product {
                    a: g.patches::<S>(x, pixels.clone(), taps.clone(), scratch.at(patches_start)),
                    b: Matrix::rows(packed.at(taps.start * inputs * width), width),
                    c: Matrix::rows(y.at(pixels.start * outputs), outputs),
                    rows: pixels.len(),
                    depth: taps.len() * inputs,
                    columns: outputs,
                    accumulate: taps.start > 0,
                };
                gemm::multiply_packed::<S>(&product, panel_stride, scratch.at(0), &mut upcoming);
            }
            conv.finish::<S>(pixels, 0..outputs);
        },
    );
}

/// For few pixels, and for integers. Each task packs or quantises the weights of its own columns as it goes.
fn with_own_weights<S: Simd>(b: &mut Builder<S>, conv: Convolution, arithmetic: Arithmetic) {
    /// With fewer multiply-adds than this, one thread is done before another could help.
    const WORTH_SHARING: usize = 1 << 15;
    let Convolution { geometry: g, x, weight, y, epilogue } = conv;
    let machine = b.machine();
    let pixels = g.output_pixels();
    let inputs = g.input.c;
    let outputs = g.output.c;
    // Transposed weights are not one matrix across taps.
    let taps_at_once = if g.transposed { 1 } else { (gemm::DEPTH / inputs).clamp(1, g.taps()) };
    let most_rows = match arithmetic {
        Arithmetic::Floats => {
            (machine.cache_floats / 2 / (taps_at_once * inputs).min(gemm::DEPTH)).clamp(96, 516)
        }
        // The thread's next input is fetched while this one's is multiplied, and both must stay in cache.
        Arithmetic::Integers => 132,
    };
    // The threads share out the rows where there are enough, and otherwise the columns.
    let rows =
        even_length(pixels, most_rows, if pixels >= 64 * machine.threads { machine.threads } else { 1 });
    let row_tasks = pixels.div_ceil(rows);
    let is_worth_sharing = pixels * g.taps() * g.tap_floats() >= WORTH_SHARING;
    let column_shares = if is_worth_sharing { machine.threads.div_ceil(row_tasks) } else { 1 };
    let width = outputs.div_ceil(column_shares).next_multiple_of(S::PANEL);
    let column_tasks = outputs.div_ceil(width);
    let patches_start = arithmetic.scratch_floats::<S>(rows, taps_at_once * inputs);
    let fetches_ahead = arithmetic == Arithmetic::Integers && column_tasks == 1;
    let residual_floats = if fetches_ahead && epilogue.residual.is_some() { rows * outputs } else { 0 };
    let next_input_floats = if fetches_ahead && g.is_pointwise() { rows * inputs } else { 0 };
    b.step(
        row_tasks * column_tasks,
        patches_start + g.patch_floats(rows, taps_at_once),
        #[inline(always)]
        // SAFETY: each task has its own block of `y`, and its scratch holds what a product needs and then the patches.
        move |task, scratch| unsafe {
            let pixels = stretch(task / column_tasks, rows, pixels);
            let columns = stretch(task % column_tasks, width, outputs);
            let mut upcoming = Upcoming::of([
                Region { start: y.at(pixels.start * outputs), floats: pixels.len() * outputs },
                Region {
                    start: epilogue.residual.unwrap_or(y).at(pixels.start * outputs),
                    floats: residual_floats,
                },
                Region {
                    start: x.at((pixels.start + machine.threads * rows) * inputs),
                    floats: next_input_floats,
                },
            ]);
            for taps in pieces(0..g.taps(), taps_at_once) {
                let product = Product {
                    a: g.patches::<S>(x, pixels.clone(), taps.clone(), scratch.at(patches_start)),
                    b: g.tap_weights(weight, taps.start).from(0, columns.start),
                    c: Matrix::rows(y.at(0), outputs).from(pixels.start, columns.start),
                    rows: pixels.len(),
                    depth: taps.len() * inputs,
                    columns: columns.len(),
                    accumulate: taps.start > 0,
                };
                arithmetic.multiply_before::<S>(&product, scratch.at(0), &mut upcoming);
            }
            conv.finish::<S>(pixels, columns);
        },
    );
}

pub fn weight_grad<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    const PIXELS_AT_ONCE: usize = 128;
    const MOST_ROWS: usize = 256;
    const COLUMNS: usize = 128;
    let WeightGradient { geometry: g, x, dy, .. } = gradient;
    let inputs = g.input.c;
    let outputs = g.output.c;
    let taps_at_once = (MOST_ROWS / inputs).clamp(1, g.taps());
    let column_tasks = outputs.div_ceil(COLUMNS);
    let blocks = g.taps().div_ceil(taps_at_once) * column_tasks;
    let part_pixels = g.output_pixels().div_ceil(gradient.parts(blocks));
    let parts = g.output_pixels().div_ceil(part_pixels);
    let size = gradient.elements();
    let in_place = parts == 1 && gradient.scale == 1.0 && !gradient.accumulate;
    let copies = if in_place { gradient.dweight } else { b.shared(parts * size) };
    let arithmetic = b.machine().arithmetic.for_product(g.output.pixels(), inputs, outputs);
    let patches_start = arithmetic.scratch_floats::<S>(taps_at_once * inputs, PIXELS_AT_ONCE);
    let next_input_floats = if g.is_pointwise() { PIXELS_AT_ONCE * inputs } else { 0 };
    b.step(
        parts * blocks,
        patches_start + g.patch_floats(PIXELS_AT_ONCE, taps_at_once),
        #[inline(always)]
        // SAFETY: each task has its own block of its part's copy, and its scratch holds what a product needs and then
        // the patches.
        move |task, scratch| unsafe {
            let part = task / blocks;
            let taps = stretch(task % blocks / column_tasks, taps_at_once, g.taps());
            let columns = stretch(task % column_tasks, COLUMNS, outputs);
            for pixels in pieces(stretch(part, part_pixels, g.output_pixels()), PIXELS_AT_ONCE) {
                let product = Product {
                    a: g.patches::<S>(x, pixels.clone(), taps.clone(), scratch.at(patches_start))
                        .transposed(),
                    b: Matrix::rows(dy.at(0), outputs).from(pixels.start, columns.start),
                    c: Matrix::rows(copies.at(part * size), outputs).from(taps.start * inputs, columns.start),
                    rows: taps.len() * inputs,
                    depth: pixels.len(),
                    columns: columns.len(),
                    accumulate: pixels.start > part * part_pixels,
                };
                let mut upcoming = Upcoming::of([
                    Region { start: dy.at(pixels.end * outputs), floats: PIXELS_AT_ONCE * outputs },
                    Region { start: x.at(pixels.end * inputs), floats: next_input_floats },
                ]);
                arithmetic.multiply_before::<S>(&product, scratch.at(0), &mut upcoming);
            }
        },
    );
    if !in_place {
        gradient.add_parts(b, copies, parts);
    }
}

/// For few output channels, which would leave most lanes empty. At stride 1 the two factors can change places: the
/// patches are gathered from `dy`, and the columns are the input channels. That gives the kernel flipped, and each
/// tap transposed.
pub fn swapped_weight_grad<S: Simd>(b: &mut Builder<S>, gradient: WeightGradient) {
    let WeightGradient { geometry: g, dweight, scale, accumulate, .. } = gradient;
    let swapped = b.shared(gradient.elements());
    let geometry = Geometry { input: g.output, output: g.input, transposed: false, ..g.mirrored() };
    weight_grad(
        b,
        WeightGradient {
            geometry,
            x: gradient.dy,
            dy: gradient.x,
            dweight: swapped,
            scale: 1.0,
            accumulate: false,
        },
    );
    // SAFETY: earlier steps wrote the swapped gradient, and this step's one task is alone in writing `dweight`.
    b.step(1, 0, move |_, _| unsafe {
        for (to, from) in
            dweight.all_mut().chunks_mut(g.tap_floats()).zip(swapped.all().rchunks(g.tap_floats()))
        {
            for (input, row) in to.chunks_mut(g.output.c).enumerate() {
                for (output, sum) in row.iter_mut().enumerate() {
                    let before = if accumulate { *sum } else { 0.0 };
                    *sum = before + scale * from[output * g.input.c + input];
                }
            }
        }
    });
}
