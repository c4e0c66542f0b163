//! Shapes, element types and the handles that ops refer to.

use std::fmt;

/// The extents of a dense row-major NHWC tensor. A convolution's weight is `[kh, kw, in, out]`.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Shape {
    /// Images.
    pub n: usize,
    /// Rows.
    pub h: usize,
    /// Columns.
    pub w: usize,
    /// Channels.
    pub c: usize,
}

impl Shape {
    /// `n` images of `h` by `w` pixels with `c` channels.
    pub const fn new(n: usize, h: usize, w: usize, c: usize) -> Self {
        Self { n, h, w, c }
    }

    /// `n` rows of `c` values.
    pub const fn rows(n: usize, c: usize) -> Self {
        Self::new(n, 1, 1, c)
    }

    /// One row of `c` values.
    pub const fn vector(c: usize) -> Self {
        Self::rows(1, c)
    }

    /// The number of elements.
    pub const fn elements(&self) -> usize {
        self.n.saturating_mul(self.per_image())
    }

    /// The number of elements in one image.
    pub const fn per_image(&self) -> usize {
        self.pixels().saturating_mul(self.c)
    }

    /// The number of pixels in one image.
    pub const fn pixels(&self) -> usize {
        self.h.saturating_mul(self.w)
    }

    /// The same shape with another number of images.
    pub const fn with_n(self, n: usize) -> Self {
        Self { n, ..self }
    }

    /// The same shape with another number of channels.
    pub const fn with_c(self, c: usize) -> Self {
        Self { c, ..self }
    }

    /// The same shape with another image size.
    pub const fn with_size(self, h: usize, w: usize) -> Self {
        Self { h, w, ..self }
    }
}

impl From<[usize; 4]> for Shape {
    fn from([n, h, w, c]: [usize; 4]) -> Self {
        Self { n, h, w, c }
    }
}

impl From<Shape> for [usize; 4] {
    fn from(Shape { n, h, w, c }: Shape) -> Self {
        [n, h, w, c]
    }
}

impl fmt::Debug for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}x{}x{}x{}", self.n, self.h, self.w, self.c)
    }
}

/// How elements are stored. Only temporaries are ever narrower than `F32`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Dtype {
    F32,
    Bf16,
    F16,
}

impl Dtype {
    pub const fn bytes(self) -> usize {
        match self {
            Self::F32 => 4,
            Self::Bf16 | Self::F16 => 2,
        }
    }

    /// The nearest value that this type can store.
    pub fn round(self, value: f32) -> f32 {
        match self {
            Self::F32 => value,
            Self::Bf16 => half::bf16::from_f32(value).to_f32(),
            Self::F16 => half::f16::from_f32(value).to_f32(),
        }
    }
}

/// A handle to values that a plan will compute. It holds none itself.
//
// It is a dense run of elements in one slot of the plan, and always starts at a multiple of 16 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Tensor {
    /// An index into [`Plan::slots`](super::Plan::slots).
    pub(crate) slot: usize,
    /// In elements, from the start of the slot.
    pub(crate) offset: usize,
    pub(crate) shape: Shape,
    pub(crate) dtype: Dtype,
}

impl Tensor {
    /// The extents.
    pub fn shape(&self) -> Shape {
        self.shape
    }

    pub(crate) fn elements(&self) -> usize {
        self.shape.elements()
    }

    pub(crate) fn bytes(&self) -> u64 {
        (self.elements() as u64).saturating_mul(self.dtype.bytes() as u64)
    }

    pub(crate) fn byte_offset(&self) -> u64 {
        (self.offset * self.dtype.bytes()) as u64
    }

    /// The same elements under another shape.
    pub(crate) fn reshape(self, shape: impl Into<Shape>) -> Self {
        let shape = shape.into();
        assert_eq!(shape.elements(), self.elements(), "a reshape keeps the element count");
        Self { shape, ..self }
    }

    /// The elements from `start` on, as many as `shape` holds.
    pub(crate) fn slice(self, start: usize, shape: impl Into<Shape>) -> Self {
        let shape = shape.into();
        assert!(start + shape.elements() <= self.elements(), "a slice stays inside its tensor");
        Self { offset: self.offset + start, shape, ..self }
    }

    pub(crate) fn overlaps(&self, other: &Self) -> bool {
        self.slot == other.slot
            && self.offset < other.offset + other.elements()
            && other.offset < self.offset + self.elements()
    }
}
