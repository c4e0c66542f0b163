//! The gradient of a convolution's biases. The products themselves are each backend's own.

use super::{Builder, Grid, THREADS};
use crate::runtime::Dtype;
use crate::runtime::op::BiasGrad;

/// Four channels make a quad, and eight quads a cache line.
const SLAB_QUADS: usize = 8;
const PIXELS_PER_THREAD: usize = 16;
const MAX_CHUNKS: usize = 256;

/// `bias_partials`: workgroup `(image, chunk, slab)` sums `chunk_pixels` pixels of `slab` quads of channels
/// into `partials`, which is `[n, chunks, channels rounded up to 4]`.
///
/// `bias_finish`: a workgroup for each quad sums the chunks of each image, and then the images.
pub fn bias_grad(b: &mut Builder, op: &BiasGrad) {
    let shape = op.dy.shape;
    let quads = shape.c.div_ceil(4);
    let slab = quads.min(SLAB_QUADS);
    let chunk_pixels = (THREADS / slab * PIXELS_PER_THREAD).max(shape.pixels().div_ceil(MAX_CHUNKS));
    let chunks = shape.pixels().div_ceil(chunk_pixels);
    let partials = b.scratch([shape.n, 1, chunks, 4 * quads], Dtype::F32);
    b.launch("bias_partials", Grid::each(shape.n, chunks * quads.div_ceil(slab)))
        .swept("dy", op.dy)
        .swept("partials", partials)
        .uint("pixels", shape.pixels())
        .uint("channels", shape.c)
        .uint("slab", slab)
        .uint("chunks", chunks)
        .uint("chunk_pixels", chunk_pixels);
    b.launch("bias_finish", Grid::each(quads, 1))
        .whole("partials", partials)
        .whole("dbias", op.dbias)
        .whole("dimage_bias", op.dimage_bias)
        .uint("images", shape.n)
        .uint("chunks", chunks)
        .uint("channels", shape.c)
        .float("scale", op.scale)
        .flag("accumulate", op.accumulate);
}
