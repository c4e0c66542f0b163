//! Transformed tiles and weights: one matrix, a plane, for each point of a transformed tile.

use crate::backend::cpu::conv::geometry::Geometry;
use crate::backend::cpu::gemm::{self, Matrix, Product};
use crate::backend::cpu::prefetch::{LINE_FLOATS, Region, Upcoming};
use crate::backend::cpu::simd::Simd;

/// The points of a transformed tile along one axis.
pub const POINTS: usize = 6;

pub fn plane_count(g: &Geometry) -> usize {
    g.tile_height(POINTS) * POINTS
}

/// The sizes of a set of planes.
#[derive(Clone, Copy)]
pub struct Layout {
    count: usize,
    plane_stride: usize,
    width: usize,
}

impl Layout {
    /// `width` is a whole number of vectors.
    pub fn new(g: &Geometry, rows: usize, width: usize) -> Self {
        // An odd number of cache lines keeps a tile's values from competing for one cache set.
        let lines = (rows * width).div_ceil(LINE_FLOATS) | 1;
        Self { count: plane_count(g), plane_stride: lines * LINE_FLOATS, width }
    }

    #[inline(always)]
    pub fn floats(self) -> usize {
        self.count * self.plane_stride
    }

    #[inline(always)]
    pub fn at(self, start: *mut f32) -> Planes {
        Planes { start, layout: self }
    }
}

#[derive(Clone, Copy)]
pub struct Planes {
    start: *mut f32,
    layout: Layout,
}

impl Planes {
    #[inline(always)]
    pub fn plane(self, index: usize) -> Matrix {
        Matrix::rows(self.start.wrapping_add(index * self.layout.plane_stride), self.layout.width)
    }

    #[inline(always)]
    pub fn count(self) -> usize {
        self.layout.count
    }

    /// The first row of every plane, as one matrix.
    #[inline(always)]
    pub fn first_rows(self) -> Matrix {
        Matrix::rows(self.start, self.layout.plane_stride)
    }

    /// The address of the first element of the plane for point `(i, j)`.
    #[inline(always)]
    pub fn point(self, i: usize, j: usize) -> *mut f32 {
        self.plane(POINTS * i + j).start
    }

    /// The part of every plane from this element on.
    #[inline(always)]
    pub fn from(self, row: usize, column: usize) -> Self {
        Self { start: self.plane(0).at(row, column), ..self }
    }
}

/// `c = a b` or `c = aᵀ b`, or with `accumulate` that added to `c`, plane by plane.
pub struct PlaneProduct {
    pub a: Planes,
    pub b: Planes,
    pub c: Planes,
    pub rows: usize,
    pub depth: usize,
    /// At most a panel.
    pub columns: usize,
    pub transposes_a: bool,
    pub accumulate: bool,
}

impl PlaneProduct {
    /// `before_plane` gets each plane's index, and may prefetch that share of what follows the product.
    ///
    /// # Safety
    /// The planes hold matrices of these sizes, and `c` is this task's.
    #[inline(always)]
    pub unsafe fn multiply<S: Simd>(self, before_plane: impl Fn(usize)) {
        let Self { a, b, c, rows, depth, columns, transposes_a, accumulate } = self;
        let a_floats = a.layout.width * if transposes_a { depth } else { rows };
        for plane in 0..c.layout.count {
            before_plane(plane);
            let left = if transposes_a { a.plane(plane).transposed() } else { a.plane(plane) };
            let product =
                Product { a: left, b: b.plane(plane), c: c.plane(plane), rows, depth, columns, accumulate };
            let mut upcoming = Upcoming::of([
                Region { start: b.plane(plane + 1).start, floats: depth * b.layout.width },
                Region { start: a.plane(plane + 1).start, floats: a_floats },
            ]);
            // SAFETY: each plane holds a matrix of these sizes, with dense rows of whole vectors, and `c` is this task's.
            unsafe { gemm::panel::<S>(&product, &mut upcoming) };
        }
    }
}
