//! Winograd's transforms between NHWC tensors or weights and their [`Planes`].
//!
//! Each takes one tile, or one kernel, for a vector of channels at a time, and applies one of the
//! [`lines`](super::lines) along both axes in registers. They are bound by loads and stores to the L2 cache.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::lines::{input_line, output_grad_line, output_line, weight_grad_line, weight_line};
use super::planes::Planes;
use super::tiles::Tiling;
use crate::backend::cpu::conv::geometry::Geometry;
use crate::backend::cpu::conv::operands::Convolution;
use crate::backend::cpu::gemm::{self, Matrix};
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::partition::pieces;
use crate::backend::cpu::simd::{MAX_LANES, Simd, vectors};

/// A tile's pixels lie in several short runs, which the CPU's own prefetchers miss. So each tile asks for those of the
/// tile that comes this much later.
const TILES_AHEAD: usize = 2;

/// A loop with no iterator, which the compiler unrolls however large its body is.
macro_rules! unrolled {
    ($count:literal, $index:ident, $body:expr) => {{
        let mut $index = 0_usize;
        while $index < $count {
            $body;
            $index += 1;
        }
    }};
}

/// Applies `$line` along both axes of a tile, from side `$from` to side `$to`, or along the one row of a flat tile.
/// It is a macro because closures this large are not inlined, and would lose the vector instructions.
macro_rules! transform {
    (
        $is_flat:expr, $line:ident, $from:literal => $to:literal,
        |$i:ident, $j:ident| $load:expr,
        |$row:ident, $column:ident, $value:ident| $store:expr
    ) => {{
        if $is_flat {
            let $i = 0_usize;
            let mut line = [S::zero(); $from];
            unrolled!($from, $j, line[$j] = $load);
            let line = $line(line);
            let $row = 0_usize;
            unrolled!($to, $column, {
                let $value = line[$column];
                $store
            });
        } else {
            let mut half = [[S::zero(); $from]; $to];
            unrolled!($from, $i, {
                let mut line = [S::zero(); $from];
                unrolled!($from, $j, line[$j] = $load);
                let line = $line(line);
                unrolled!($to, column, half[column][$i] = line[column]);
            });
            unrolled!($to, $column, {
                let line = $line(half[$column]);
                unrolled!($to, $row, {
                    let $value = line[$row];
                    $store
                });
            });
        }
    }};
}

pub(super) use {transform, unrolled};

/// Defines a transform of an image's patches, `$side` wide, into planes with a row for each tile.
macro_rules! into_planes {
    ($name:ident, $line:ident, $side:literal, $tiling:path) => {
        /// # Safety
        /// The tiles and channels exist in `from`, and `to` has room for them and is this task's.
        pub unsafe fn $name<S: Simd>(g: &Geometry, from: Span, tiles: Range<usize>, channels: Range<usize>, to: Planes) {
            /// # Safety
            /// As for the function around it.
            #[inline(never)]
            unsafe fn run<S: Simd, const FLAT: bool>(tiling: Tiling, from: Span, tiles: Range<usize>, channels: Range<usize>, to: Planes) {
                S::vectorize(
                    #[inline(always)]
                    // SAFETY: only pixels inside the image are read, at channels that exist. `to` has a whole vector for each.
                    move || unsafe {
                        for (row, tile) in tiles.enumerate() {
                            let patch = tiling.patch(tile);
                            let ahead = tiling.patch(tile + TILES_AHEAD);
                            for column in vectors::<S>(channels.len()) {
                                let count = (channels.len() - column).min(S::LANES);
                                let from = from.at(channels.start + column);
                                // The patch's first columns were the last of its neighbour's.
                                ahead.prefetch(from, if FLAT { 0..1 } else { 0..$side }, $side - 4..$side);
                                let to = to.from(row, column);
                                if patch.is_whole(if FLAT { 1 } else { $side }, $side) && count == S::LANES {
                                    transform!(FLAT, $line, $side => 6,
                                        |i, j| S::load(from.add(patch.at(i, j))),
                                        |i, j, value| value.store(to.point(i, j)));
                                } else {
                                    transform!(FLAT, $line, $side => 6,
                                        |i, j| if patch.has(i, j) { S::load_up_to(from.add(patch.at(i, j)), count) } else { S::zero() },
                                        |i, j, value| value.store(to.point(i, j)));
                                }
                            }
                        }
                    },
                );
            }
            let run = if g.has_flat_tiles() { run::<S, true> } else { run::<S, false> };
            // SAFETY: the tiling is that of `from`, in which the tiles and channels exist, and `to` is this task's.
            unsafe { run($tiling(g), from, tiles, channels, to) }
        }
    };
}

into_planes!(inputs, input_line, 6, Tiling::of_input);
into_planes!(output_grads, output_grad_line, 4, Tiling::of_output);

/// Turns planes of products into outputs, through the epilogue.
///
/// # Safety
/// `from` holds these tiles and channels, and they are this task's to write in `y`.
#[inline(never)]
pub unsafe fn outputs<S: Simd>(
    conv: &Convolution,
    tiles: Range<usize>,
    channels: Range<usize>,
    from: Planes,
) {
    let Convolution { geometry: g, y, epilogue, .. } = *conv;
    let tiling = Tiling::of_output(&g);
    S::vectorize(
        #[inline(always)]
        // SAFETY: `from` has a whole vector for each tile and channel. Only pixels inside the image are written, and
        // those are this task's.
        move || unsafe {
            for (row, tile) in tiles.enumerate() {
                let patch = tiling.patch(tile);
                let ahead = tiling.patch(tile + TILES_AHEAD);
                for column in vectors::<S>(channels.len()) {
                    let from = from.from(row, column);
                    let channel = channels.start + column;
                    ahead.prefetch(y.at(channel), 0..g.tile_height(4), 0..4);
                    if let Some(residual) = epilogue.residual {
                        ahead.prefetch(residual.at(channel), 0..g.tile_height(4), 0..4);
                    }
                    let count = channels.len() - column;
                    let offset = epilogue.offset::<S>(patch.image, channel, count);
                    transform!(g.has_flat_tiles(), output_line, 6 => 4,
                    |i, j| S::load(from.point(i, j)),
                    |i, j, value| if i < patch.rows.end && j < patch.columns.end {
                        epilogue.store(value, offset, y, patch.at(i, j) + channel, count);
                    });
                }
            }
        },
    );
}

/// Room for nine taps, each of a vector of inputs by a panel of outputs.
type TapBuffer<S> = MaybeUninit<[S; 9 * MAX_LANES * 4]>;

/// A block of the weights, with dense rows, in every tap.
#[derive(Clone, Copy)]
struct Taps {
    first: Matrix,
    tap_stride: usize,
}

impl Taps {
    /// The weights where they lie, or for a transpose a flipped copy of them in `buffer`.
    ///
    /// # Safety
    /// The channels exist, and are at most a vector of `rows` and a panel of `columns`.
    #[inline(always)]
    unsafe fn of<S: Simd>(
        conv: &Convolution,
        rows: &Range<usize>,
        columns: &Range<usize>,
        buffer: &mut TapBuffer<S>,
    ) -> Self {
        let g = &conv.geometry;
        let block = |tap: usize| g.tap_weights(conv.weight, tap).from(rows.start, columns.start);
        if !g.transposed {
            return Self { first: block(0), tap_stride: g.tap_floats() };
        }
        let width = columns.len().next_multiple_of(S::LANES);
        let flipped = Matrix::rows(buffer.as_mut_ptr().cast(), width);
        for tap in 0..g.taps() {
            // SAFETY: the block exists in every tap, and the buffer has a vector of rows by a panel for each of nine.
            unsafe {
                gemm::pack::<S>(
                    block(g.taps() - 1 - tap),
                    rows.len(),
                    columns.len(),
                    flipped.from(tap * S::LANES, 0),
                )
            };
        }
        Self { first: flipped, tap_stride: S::LANES * width }
    }

    /// The address of a weight of the block in tap `(i, j)`.
    #[inline(always)]
    fn at(self, i: usize, j: usize, row: usize, column: usize) -> *const f32 {
        self.first.at(row, column).wrapping_add((3 * i + j) * self.tap_stride)
    }
}

/// Transforms 3×3 weights to one vector of `columns` down the kernel only. That gives six rows, `row_stride` apart,
/// each with three vectors for every input.
///
/// # Safety
/// Those channels exist, and `to` has room for them and is this task's.
#[inline(never)]
pub unsafe fn weights_down<S: Simd>(
    conv: &Convolution,
    rows: Range<usize>,
    columns: Range<usize>,
    mut to: *mut f32,
    row_stride: usize,
) {
    S::vectorize(
        #[inline(always)]
        // SAFETY: the taps are read only within their block, and `to` has three vectors for each input in every row.
        move || unsafe {
            let mut buffer = TapBuffer::<S>::uninit();
            for block in pieces(rows, S::LANES) {
                let taps = Taps::of::<S>(conv, &block, &columns, &mut buffer);
                for row in 0..block.len() {
                    unrolled!(3, j, {
                        let mut line = [S::zero(); 3];
                        unrolled!(3, i, line[i] = S::load_up_to(taps.at(i, j, row, 0), columns.len()));
                        let line = weight_line(line);
                        unrolled!(6, i, line[i].store(to.add(i * row_stride)));
                        to = to.add(S::LANES);
                    });
                }
            }
        },
    );
}

/// Transforms the weights from the `rows` input channels to at most a panel of `columns` output channels.
///
/// # Safety
/// Those channels exist, and `to` has room for them and is this task's.
#[inline(never)]
pub unsafe fn weights<S: Simd>(conv: &Convolution, rows: Range<usize>, columns: Range<usize>, to: Planes) {
    let is_flat = conv.geometry.has_flat_tiles();
    S::vectorize(
        #[inline(always)]
        // SAFETY: the taps are read only within their block, and `to` has a whole vector for each of its vectors.
        move || unsafe {
            let mut buffer = TapBuffer::<S>::uninit();
            for block in pieces(rows.clone(), S::LANES) {
                let taps = Taps::of::<S>(conv, &block, &columns, &mut buffer);
                for row in 0..block.len() {
                    for column in vectors::<S>(columns.len()) {
                        let to = to.from(block.start - rows.start + row, column);
                        transform!(is_flat, weight_line, 3 => 6,
                            |i, j| S::load_up_to(taps.at(i, j, row, column), columns.len() - column),
                            |i, j, value| value.store(to.point(i, j)));
                    }
                }
            }
        },
    );
}

/// Where a block of the weights' gradient goes, and how.
#[derive(Clone, Copy)]
pub struct GradientTarget {
    /// A tensor of the weights' shape.
    pub dweight: *mut f32,
    pub scale: f32,
    pub accumulate: bool,
}

/// Turns planes of summed products into the gradient of the weights from the `rows` inputs to the `columns` outputs.
///
/// # Safety
/// `from` holds that block, and it is this task's to write in every tap of the target.
#[inline(never)]
pub unsafe fn weight_grads<S: Simd>(
    g: &Geometry,
    from: Planes,
    rows: Range<usize>,
    columns: Range<usize>,
    target: GradientTarget,
) {
    let first_tap = Matrix::rows(target.dweight, g.output.c).from(rows.start, columns.start);
    let tap_stride = g.tap_floats();
    let is_flat = g.has_flat_tiles();
    S::vectorize(
        #[inline(always)]
        // SAFETY: `from` has a whole vector for each of the block's, and stores stop at the block's last column.
        move || unsafe {
            for row in 0..rows.len() {
                for column in vectors::<S>(columns.len()) {
                    let from = from.from(row, column);
                    let count = columns.len() - column;
                    transform!(is_flat, weight_grad_line, 6 => 3,
                    |i, j| S::load(from.point(i, j)),
                    |i, j, value| {
                        let to = first_tap.at(row, column).add((3 * i + j) * tap_stride);
                        let before = if target.accumulate { S::load_up_to(to, count) } else { S::zero() };
                        before.plus(target.scale, value).store_up_to(to, count);
                    });
                }
            }
        },
    );
}
