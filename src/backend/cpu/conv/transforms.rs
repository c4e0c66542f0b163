//! The transforms of Winograd's F(4×4, 3×3), across a vector of channels.
//!
//! The interpolation points are 0, ±5/8, ±3/2 and ∞. They round several times less than the textbook's ±1
//! and ±2, for the same number of instructions.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::{Convolution, Geometry};
use crate::backend::cpu::gemm::{self, Matrix};
use crate::backend::cpu::memory::Span;
use crate::backend::cpu::program::pieces;
use crate::backend::cpu::simd::{MAX_LANES, Simd, vectors};
use crate::runtime::Shape;

const A: f32 = 0.625;
const B: f32 = 1.5;
const A2: f32 = A * A;
const B2: f32 = B * B;
/// The reciprocals of the Lagrange denominators at 0, ±A and ±B.
const AT_ZERO: f32 = 1.0 / (A2 * B2);
const AT_A: f32 = 1.0 / (2.0 * A2 * (A2 - B2));
const AT_B: f32 = 1.0 / (2.0 * B2 * (B2 - A2));

pub const PLANES: usize = 36;

/// One matrix for each point of a transformed tile.
#[derive(Clone, Copy)]
pub struct Planes {
    start: *mut f32,
    plane_stride: usize,
    width: usize,
}

impl Planes {
    /// An odd number of cache lines, so that a tile's 36 values do not compete for one cache set.
    pub const fn stride(rows: usize, width: usize) -> usize {
        ((rows * width).div_ceil(16) | 1) * 16
    }

    pub const fn floats(rows: usize, width: usize) -> usize {
        PLANES * Self::stride(rows, width)
    }

    /// `width` is a whole number of vectors.
    pub fn new(start: *mut f32, rows: usize, width: usize) -> Self {
        Self { start, plane_stride: Self::stride(rows, width), width }
    }

    #[inline(always)]
    pub fn plane(self, index: usize) -> Matrix {
        Matrix::rows(self.start.wrapping_add(index * self.plane_stride), self.width)
    }

    #[inline(always)]
    pub fn from(self, row: usize, column: usize) -> Self {
        Self { start: self.plane(0).at(row, column), ..self }
    }
}

#[inline(always)]
fn input_line<S: Simd>(d: [S; 6]) -> [S; 6] {
    let (even_a, odd_a) = (d[4].plus(-B2, d[2]), d[3].plus(-B2, d[1]));
    let (even_b, odd_b) = (d[4].plus(-A2, d[2]), d[3].plus(-A2, d[1]));
    [
        d[4].plus(-A2 - B2, d[2]).plus(A2 * B2, d[0]),
        even_a.plus(A, odd_a),
        even_a.plus(-A, odd_a),
        even_b.plus(B, odd_b),
        even_b.plus(-B, odd_b),
        d[5].plus(-A2 - B2, d[3]).plus(A2 * B2, d[1]),
    ]
}

#[inline(always)]
fn weight_line<S: Simd>(g: [S; 3]) -> [S; 6] {
    let (even_a, even_b) = (g[0].plus(A2, g[2]).times(AT_A), g[0].plus(B2, g[2]).times(AT_B));
    let (a, b) = (A * AT_A, B * AT_B);
    [
        g[0].times(AT_ZERO),
        even_a.plus(a, g[1]),
        even_a.plus(-a, g[1]),
        even_b.plus(b, g[1]),
        even_b.plus(-b, g[1]),
        g[2],
    ]
}

/// Two of the six values of [`weight_line`], without their constant factors.
#[derive(Clone, Copy)]
pub struct Pair {
    pub planes: [usize; 2],
    pub scales: [f32; 2],
    /// The pair is at this point and its negative, or else at 0 and ∞.
    point: Option<f32>,
}

pub const PAIRS: [Pair; 3] = [
    Pair { planes: [0, 5], scales: [AT_ZERO, 1.0], point: None },
    Pair { planes: [1, 2], scales: [AT_A; 2], point: Some(A) },
    Pair { planes: [3, 4], scales: [AT_B; 2], point: Some(B) },
];

impl Pair {
    #[inline(always)]
    pub fn weights<S: Simd>(self, g: [S; 3]) -> [S; 2] {
        let Some(point) = self.point else { return [g[0], g[2]] };
        let even = g[0].plus(point * point, g[2]);
        [even.plus(point, g[1]), even.plus(-point, g[1])]
    }
}

#[inline(always)]
fn output_line<S: Simd>(m: [S; 6]) -> [S; 4] {
    let (even_a, odd_a, even_b, odd_b) = (m[1] + m[2], m[1] - m[2], m[3] + m[4], m[3] - m[4]);
    [
        m[0] + even_a + even_b,
        odd_a.times(A).plus(B, odd_b),
        even_a.times(A2).plus(B2, even_b),
        m[5].plus(A * A2, odd_a).plus(B * B2, odd_b),
    ]
}

/// The transpose of [`output_line`].
#[inline(always)]
fn output_grad_line<S: Simd>(y: [S; 4]) -> [S; 6] {
    let (even_a, odd_a) = (y[0].plus(A2, y[2]), y[1].plus(A2, y[3]));
    let (even_b, odd_b) = (y[0].plus(B2, y[2]), y[1].plus(B2, y[3]));
    [y[0], even_a.plus(A, odd_a), even_a.plus(-A, odd_a), even_b.plus(B, odd_b), even_b.plus(-B, odd_b), y[3]]
}

/// The transpose of [`weight_line`].
#[inline(always)]
fn weight_grad_line<S: Simd>(u: [S; 6]) -> [S; 3] {
    let (even_a, even_b) = ((u[1] + u[2]).times(AT_A), (u[3] + u[4]).times(AT_B));
    [
        (even_a + even_b).plus(AT_ZERO, u[0]),
        (u[1] - u[2]).times(A * AT_A).plus(B * AT_B, u[3] - u[4]),
        u[5].plus(A2, even_a).plus(B2, even_b),
    ]
}

/// Applies `$line` along both axes of a tile, from side `$from` to side `$to`. It is a macro because closures
/// this large are not inlined, and would lose the vector instructions.
macro_rules! separable {
    ($line:ident, $from:literal => $to:literal, |$i:ident, $j:ident| $load:expr, |$r:ident, $c:ident, $value:ident| $store:expr) => {{
        let mut half = [[S::zero(); $from]; $to];
        unrolled!($from, $i, {
            let mut line = [S::zero(); $from];
            unrolled!($from, $j, line[$j] = $load);
            let line = $line(line);
            unrolled!($to, column, half[column][$i] = line[column]);
        });
        unrolled!($to, $c, {
            let line = $line(half[$c]);
            unrolled!($to, $r, {
                let $value = line[$r];
                $store
            });
        });
    }};
}

macro_rules! unrolled {
    ($count:literal, $index:ident, $body:expr) => {{
        let mut $index = 0_usize;
        while $index < $count {
            $body;
            $index += 1;
        }
    }};
}

/// Where a tile lies, and which of its rows and columns are inside the image.
struct Patch {
    image: usize,
    /// The index of its first element. It wraps when that is outside the image.
    origin: usize,
    row_stride: usize,
    pixel_stride: usize,
    rows: Range<usize>,
    columns: Range<usize>,
}

impl Patch {
    #[inline(always)]
    fn at(&self, row: usize, column: usize) -> usize {
        self.origin.wrapping_add(row * self.row_stride + column * self.pixel_stride)
    }

    #[inline(always)]
    fn has(&self, row: usize, column: usize) -> bool {
        self.rows.contains(&row) && self.columns.contains(&column)
    }

    #[inline(always)]
    fn is_whole(&self, side: usize) -> bool {
        self.rows.start + self.columns.start == 0 && self.rows.end.min(self.columns.end) >= side
    }
}

impl Geometry {
    pub fn tiles(&self) -> usize {
        self.output.n * self.output.h.div_ceil(4) * self.output.w.div_ceil(4)
    }

    #[inline(always)]
    fn patch(&self, tile: usize, shape: Shape, [pad_top, pad_left]: [usize; 2]) -> Patch {
        let (down, across) = (self.output.h.div_ceil(4) as u32, self.output.w.div_ceil(4) as u32);
        let (line, left) = (tile as u32 / across, (tile as u32 % across * 4) as usize);
        let (image, top) = ((line / down) as usize, (line % down * 4) as usize);
        Patch {
            image,
            origin: (((image * shape.h + top) * shape.w + left) * shape.c)
                .wrapping_sub((pad_top * shape.w + pad_left) * shape.c),
            row_stride: shape.w * shape.c,
            pixel_stride: shape.c,
            rows: pad_top.saturating_sub(top)..(shape.h + pad_top).saturating_sub(top),
            columns: pad_left.saturating_sub(left)..(shape.w + pad_left).saturating_sub(left),
        }
    }
}

/// Defines a transform of image patches into planes, with a row for each tile.
macro_rules! into_planes {
    ($name:ident, $line:ident, $side:literal, |$g:ident| $shape_and_pads:expr) => {
        /// # Safety
        /// The tiles and channels exist in `from`, and `to` has room for them and is this task's.
        #[inline(never)]
        pub unsafe fn $name<S: Simd>($g: &Geometry, from: Span, tiles: Range<usize>, channels: Range<usize>, to: Planes) {
            let (shape, pads) = $shape_and_pads;
            S::vectorize(
                #[inline(always)]
                // SAFETY: the caller's promise; only pixels inside the image are read.
                move || unsafe {
                    for (row, tile) in tiles.enumerate() {
                        let patch = $g.patch(tile, shape, pads);
                        for column in vectors::<S>(channels.len()) {
                            let (to, count) = (to.from(row, column), (channels.len() - column).min(S::LANES));
                            let from = from.at(channels.start + column);
                            if patch.is_whole($side) && count == S::LANES {
                                separable!($line, $side => 6,
                                    |i, j| S::load(from.add(patch.at(i, j))),
                                    |i, j, value| value.store(to.plane(6 * i + j).start));
                            } else {
                                separable!($line, $side => 6,
                                    |i, j| if patch.has(i, j) { S::load_up_to(from.add(patch.at(i, j)), count) } else { S::zero() },
                                    |i, j, value| value.store(to.plane(6 * i + j).start));
                            }
                        }
                    }
                },
            );
        }
    };
}

into_planes!(inputs, input_line, 6, |g| {
    let pads = [g.window.pad_top, g.window.pad_left];
    (g.input, if g.transposed { pads.map(|pad| 2 - pad) } else { pads })
});
into_planes!(output_grads, output_grad_line, 4, |g| (g.output, [0, 0]));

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
    S::vectorize(
        #[inline(always)]
        // SAFETY: the caller's promise; only pixels inside the image are written.
        move || unsafe {
            for (row, tile) in tiles.enumerate() {
                let patch = g.patch(tile, g.output, [0, 0]);
                for column in vectors::<S>(channels.len()) {
                    let (from, count, channel) =
                        (from.from(row, column), channels.len() - column, channels.start + column);
                    let offset = epilogue.offset::<S>(patch.image, channel, count);
                    separable!(output_line, 6 => 4,
                    |i, j| S::load(from.plane(6 * i + j).start),
                    |i, j, value| if i < patch.rows.end && j < patch.columns.end {
                        epilogue.store(value, offset, y, patch.at(i, j) + channel, count);
                    });
                }
            }
        },
    );
}

/// Room for the nine taps of a vector of inputs by a panel of outputs.
type TapBuffer<S> = MaybeUninit<[S; 9 * MAX_LANES * 4]>;

/// The first tap's weights, with dense rows, and the stride between taps. Those of a transpose are flipped into
/// `buffer`.
///
/// # Safety
/// The channels exist, and are at most a vector of `rows` and a panel of `columns`.
#[inline(always)]
unsafe fn taps<S: Simd>(
    conv: &Convolution,
    rows: &Range<usize>,
    columns: &Range<usize>,
    buffer: &mut TapBuffer<S>,
) -> (Matrix, usize) {
    let (g, width) = (&conv.geometry, columns.len().next_multiple_of(S::LANES));
    let tap = |tap: usize| g.tap_weights(conv.weight, tap).from(rows.start, columns.start);
    if !g.transposed {
        return (tap(0), g.input.c * g.output.c);
    }
    let flipped = Matrix::rows(buffer.as_mut_ptr().cast(), width);
    for index in 0..9 {
        // SAFETY: the caller's promise.
        unsafe {
            gemm::pack::<S>(tap(8 - index), rows.len(), columns.len(), flipped.from(index * S::LANES, 0))
        };
    }
    (flipped, S::LANES * width)
}

/// Transforms the weights to one vector of `columns` down the kernel only. That gives six rows, `row_stride`
/// apart, each with three vectors for every input.
///
/// # Safety
/// Those channels exist, and `to` has room for them and is this task's.
#[inline(never)]
pub unsafe fn weights_down<S: Simd>(
    conv: &Convolution,
    rows: Range<usize>,
    columns: Range<usize>,
    to: *mut f32,
    row_stride: usize,
) {
    S::vectorize(
        #[inline(always)]
        // SAFETY: the caller's promise; the buffer is read only where `taps` wrote it.
        move || unsafe {
            let (mut buffer, mut to) = (TapBuffer::<S>::uninit(), to);
            for block in pieces(rows, S::LANES) {
                let (taps, tap_stride) = taps::<S>(conv, &block, &columns, &mut buffer);
                for row in 0..block.len() {
                    unrolled!(3, j, {
                        let mut line = [S::zero(); 3];
                        unrolled!(
                            3,
                            i,
                            line[i] = S::load_up_to(taps.at(row, (3 * i + j) * tap_stride), columns.len())
                        );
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
    S::vectorize(
        #[inline(always)]
        // SAFETY: the caller's promise; the buffer is read only where `taps` wrote it.
        move || unsafe {
            let mut buffer = TapBuffer::<S>::uninit();
            for block in pieces(rows.clone(), S::LANES) {
                let (taps, tap_stride) = taps::<S>(conv, &block, &columns, &mut buffer);
                for row in 0..block.len() {
                    for column in vectors::<S>(columns.len()) {
                        let (from, to) =
                            (taps.at(row, column), to.from(block.start - rows.start + row, column));
                        separable!(weight_line, 3 => 6,
                            |i, j| S::load_up_to(from.add((3 * i + j) * tap_stride), columns.len() - column),
                            |i, j, value| value.store(to.plane(6 * i + j).start));
                    }
                }
            }
        },
    );
}

/// Turns planes of summed products into `rows` by `columns` of the weights' gradient, starting at `to`.
///
/// # Safety
/// `from` holds that block, and it is this task's to write in each of the nine taps.
#[inline(never)]
pub unsafe fn weight_grads<S: Simd>(
    g: &Geometry,
    from: Planes,
    [rows, columns]: [usize; 2],
    to: *mut f32,
    scale: f32,
    accumulate: bool,
) {
    let (to, tap_stride) = (Matrix::rows(to, g.output.c), g.input.c * g.output.c);
    S::vectorize(
        #[inline(always)]
        // SAFETY: the caller's promise.
        move || unsafe {
            for row in 0..rows {
                for column in vectors::<S>(columns) {
                    let (from, count) = (from.from(row, column), columns - column);
                    separable!(weight_grad_line, 6 => 3,
                    |i, j| S::load(from.plane(6 * i + j).start),
                    |i, j, value| {
                        let to = to.at(row, column).add((3 * i + j) * tap_stride);
                        let before = if accumulate { S::load_up_to(to, count) } else { S::zero() };
                        before.plus(scale, value).store_up_to(to, count);
                    });
                }
            }
        },
    );
}
