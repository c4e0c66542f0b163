//! How the output is cut into tiles, and where each tile's pixels lie.
//!
//! A convolution dilated by `d` is a plain one on each of the `d²` grids of pixels that lie `d` apart. So a tile's
//! pixels lie `d` apart, and `d` tiles interleave along each axis. Nothing else in Winograd's method changes.

use std::ops::Range;

use crate::backend::cpu::conv::geometry::Geometry;
use crate::backend::cpu::prefetch::prefetch;
use crate::runtime::Shape;

/// The outputs along a tile's side.
const SIDE: usize = 4;

/// The pixels of an image that a tile reads or writes.
pub struct Patch {
    pub image: usize,
    /// The index of its first element. It wraps when that is outside the image.
    origin: usize,
    row_stride: usize,
    column_stride: usize,
    /// Those of its rows that are inside the image. The range may run on past its last row, as may `columns`.
    pub rows: Range<usize>,
    pub columns: Range<usize>,
}

impl Patch {
    #[inline(always)]
    pub fn at(&self, row: usize, column: usize) -> usize {
        self.origin.wrapping_add(row * self.row_stride + column * self.column_stride)
    }

    #[inline(always)]
    pub fn has(&self, row: usize, column: usize) -> bool {
        self.rows.contains(&row) && self.columns.contains(&column)
    }

    /// Asks for a cache line of each of these pixels, in the tensor that starts at `tensor`. They need not exist.
    #[inline(always)]
    pub fn prefetch(&self, tensor: *const f32, rows: Range<usize>, columns: Range<usize>) {
        for row in rows {
            columns.clone().for_each(|column| prefetch(tensor.wrapping_add(self.at(row, column))));
        }
    }

    /// Whether all of its first `height` by `width` pixels are inside the image.
    #[inline(always)]
    pub fn is_whole(&self, height: usize, width: usize) -> bool {
        self.rows.start + self.columns.start == 0 && self.rows.end >= height && self.columns.end >= width
    }
}

/// The tiles along one axis.
#[derive(Clone, Copy)]
struct Axis {
    tiles: u32,
    /// The outputs in a tile.
    side: usize,
    dilation: u32,
    /// The size of the image that patches are taken from, and the padding before it.
    size: usize,
    pad: usize,
}

impl Axis {
    fn new(outputs: usize, side: usize, dilation: usize, size: usize, pad: usize) -> Self {
        let period = side * dilation;
        let tiles = outputs / period * dilation + (outputs % period).min(dilation);
        Self { tiles: tiles as u32, side, dilation: dilation as u32, size, pad }
    }

    /// The coordinate of a tile's first output.
    #[inline(always)]
    fn start(&self, tile: u32) -> usize {
        let phase = if self.dilation == 1 { 0 } else { tile % self.dilation };
        (tile - phase) as usize * self.side + phase as usize
    }

    /// The places of a patch that are inside the image, given its tile's `start`.
    #[inline(always)]
    fn inside(&self, start: usize) -> Range<usize> {
        let first = self.pad.saturating_sub(start);
        let end = (self.size + self.pad).saturating_sub(start);
        let dilation = self.dilation as usize;
        if dilation == 1 { first..end } else { first.div_ceil(dilation)..end.div_ceil(dilation) }
    }
}

/// Finds the patches of a convolution's tiles in its input, or in its output.
#[derive(Clone, Copy)]
pub struct Tiling {
    shape: Shape,
    vertical: Axis,
    horizontal: Axis,
}

impl Tiling {
    fn new(g: &Geometry, shape: Shape, pad_top: usize, pad_left: usize) -> Self {
        Self {
            shape,
            vertical: Axis::new(g.output.h, g.tile_height(SIDE), g.window.dilation, shape.h, pad_top),
            horizontal: Axis::new(g.output.w, SIDE, g.window.dilation, shape.w, pad_left),
        }
    }

    pub fn of_input(g: &Geometry) -> Self {
        let window = g.flipped().unwrap_or(*g).window;
        Self::new(g, g.input, window.pad_top, window.pad_left)
    }

    pub fn of_output(g: &Geometry) -> Self {
        Self::new(g, g.output, 0, 0)
    }

    /// Tiles are counted in 32 bits, in which a division is quicker.
    #[inline(always)]
    pub fn patch(&self, tile: usize) -> Patch {
        let Self { shape, vertical, horizontal } = *self;
        let line = tile as u32 / horizontal.tiles;
        let image = (line / vertical.tiles) as usize;
        let top = vertical.start(line % vertical.tiles);
        let left = horizontal.start(tile as u32 % horizontal.tiles);
        let corner = ((image * shape.h + top) * shape.w + left) * shape.c;
        Patch {
            image,
            origin: corner.wrapping_sub((vertical.pad * shape.w + horizontal.pad) * shape.c),
            row_stride: vertical.dilation as usize * shape.w * shape.c,
            column_stride: horizontal.dilation as usize * shape.c,
            rows: vertical.inside(top),
            columns: horizontal.inside(left),
        }
    }
}

impl Geometry {
    pub fn allows_winograd(&self) -> bool {
        matches!(self.kernel.height, 1 | 3) && self.kernel.width == 3 && self.window.stride == 1
    }

    /// With few input channels or pixels, the transforms cost more than the multiplies that they save.
    pub fn gains_by_winograd(&self) -> bool {
        let fewest_inputs = if self.has_flat_tiles() { 16 } else { 5 };
        self.allows_winograd() && self.input.c >= fewest_inputs && self.output.pixels() > 2
    }

    /// Whether the kernel is 1×3, so that tiles have one row and are transformed along the width alone.
    #[inline(always)]
    pub fn has_flat_tiles(&self) -> bool {
        self.kernel.height == 1
    }

    /// The rows of a tile or patch that is `width` wide.
    #[inline(always)]
    pub fn tile_height(&self, width: usize) -> usize {
        if self.has_flat_tiles() { 1 } else { width }
    }

    pub fn tiles(&self) -> usize {
        let tiling = Tiling::of_output(self);
        self.output.n * tiling.vertical.tiles as usize * tiling.horizontal.tiles as usize
    }
}
