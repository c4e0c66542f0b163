//! The gradient of a convolution's biases. The products themselves are each backend's own.

use super::{Builder, Grid, Launch, THREADS};
use crate::runtime::op::BiasGrad;
use crate::runtime::{Dtype, Shape, Tensor};

/// Four channels make a quad, and eight quads a cache line.
const SLAB_QUADS: usize = 8;
const PIXELS_PER_THREAD: usize = 16;
const MAX_CHUNKS: usize = 256;

/// Workgroup `(image, chunk, slab)` sums `chunk_pixels` pixels of `slab` quads of channels into `partials`, which is
/// `[n, chunks, channels rounded up to 4]`.
pub struct BiasChunks {
    shape: Shape,
    slab: usize,
    chunk_pixels: usize,
    chunks: usize,
}

impl BiasChunks {
    pub fn of(shape: Shape) -> Self {
        let slab = shape.c.div_ceil(4).min(SLAB_QUADS);
        let chunk_pixels = (THREADS / slab * PIXELS_PER_THREAD).max(shape.pixels().div_ceil(MAX_CHUNKS));
        Self { shape, slab, chunk_pixels, chunks: shape.pixels().div_ceil(chunk_pixels) }
    }

    pub fn slabs(&self) -> usize {
        self.shape.c.div_ceil(4 * self.slab)
    }

    pub fn partials(&self, b: &mut Builder) -> Tensor {
        b.scratch([self.shape.n, 1, self.chunks, self.shape.c.next_multiple_of(4)], Dtype::F32)
    }

    /// Starts a launch of a kernel that sums the chunks.
    pub fn launch<'a>(
        &self,
        b: &'a mut Builder,
        kernel: &'static str,
        dy: Tensor,
        partials: Tensor,
    ) -> &'a mut Launch {
        b.launch(kernel, Grid::each(self.shape.n, self.chunks * self.slabs()))
            .swept("dy", dy)
            .swept("partials", partials)
            .uint("pixels", self.shape.pixels())
            .uint("channels", self.shape.c)
            .uint("slab", self.slab)
            .uint("chunks", self.chunks)
            .uint("chunk_pixels", self.chunk_pixels)
    }
}

/// `bias_partials` sums the [`BiasChunks`].
///
/// `bias_finish`: a workgroup for each quad sums the chunks of each image, and then the images.
pub fn bias_grad(b: &mut Builder, op: &BiasGrad) {
    let shape = op.dy.shape;
    let tiling = BiasChunks::of(shape);
    let partials = tiling.partials(b);
    tiling.launch(b, "bias_partials", op.dy, partials);
    b.launch("bias_finish", Grid::each(shape.c.div_ceil(4), 1))
        .whole("partials", partials)
        .whole("dbias", op.dbias)
        .whole("dimage_bias", op.dimage_bias)
        .uint("images", shape.n)
        .uint("chunks", tiling.chunks)
        .uint("channels", shape.c)
        .float("scale", op.scale)
        .flag("accumulate", op.accumulate);
}
