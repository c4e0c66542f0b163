//! The gradients of a convolution's biases: sums of an NHWC tensor over its pixels.
//!
//! A task sums chunks of one image's pixels into a row of channels each, and later steps add the rows in order. It is
//! bound by memory.

use crate::backend::cpu::builder::Builder;
use crate::backend::cpu::partition::{TASK_ELEMENTS, stretch};
use crate::backend::cpu::reduce::{Copies, add_copies};
use crate::backend::cpu::simd::{Simd, vectors};
use crate::runtime::Shape;
use crate::runtime::op::BiasGrad;

const CHUNK_PIXELS: usize = 1024;
/// The pixels that are summed in a register before the row of sums is touched.
const BLOCK_PIXELS: usize = 8;

pub fn bias_grad<S: Simd>(b: &mut Builder<S>, op: &BiasGrad) {
    let given = op.dy.shape;
    // A table's rows are summed as the pixels of one image, or each would be a chunk of its own.
    let is_table = given.pixels() == 1 && op.dimage_bias.is_none();
    let shape = if is_table { Shape::new(1, 1, given.n, given.c) } else { given };
    let scale = op.scale;
    let dy = b.span(op.dy);
    let chunks_per_image = shape.pixels().div_ceil(CHUNK_PIXELS);
    let chunks = shape.n * chunks_per_image;
    let sums = b.shared(chunks * shape.c);
    b.stretches(
        chunks,
        (TASK_ELEMENTS / shape.per_image()).max(1),
        #[inline(always)]
        // SAFETY: each chunk has its own row of the sums. `dy` is only read, within the rows of one block.
        move |chunks| unsafe {
            for chunk in chunks {
                let sums = sums.row_mut(chunk, shape.c);
                let image = dy.row(chunk / chunks_per_image, shape.per_image());
                let pixels = stretch(chunk % chunks_per_image, CHUNK_PIXELS, shape.pixels());
                sums.fill(0.0);
                for block in
                    image[pixels.start * shape.c..pixels.end * shape.c].chunks(BLOCK_PIXELS * shape.c)
                {
                    for at in vectors::<S>(shape.c) {
                        let mut sum = S::zero();
                        for pixel in (0..block.len()).step_by(shape.c) {
                            sum = sum + S::load_up_to(block.as_ptr().add(pixel + at), shape.c - at);
                        }
                        (S::read(sums, at) + sum).write(sums, at);
                    }
                }
            }
        },
    );
    add_copies(
        b,
        Copies { values: sums, count: chunks, size: shape.c },
        b.span(op.dbias),
        scale,
        op.accumulate,
    );

    let Some(dimage_bias) = b.optional(op.dimage_bias) else { return };
    // SAFETY: the first step wrote the sums, and this step's one task is alone in writing `dimage_bias`.
    b.step(1, 0, move |_, _| unsafe {
        for image in 0..shape.n {
            let total = dimage_bias.row_mut(image, shape.c);
            total.fill(0.0);
            for chunk in sums.row(image, chunks_per_image * shape.c).chunks(shape.c) {
                total.iter_mut().zip(chunk).for_each(|(total, sum)| *total += scale * sum);
            }
        }
    });
}
