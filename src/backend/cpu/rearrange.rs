//! Copies that put elements in another order, or repeat them.
//!
//! A task writes some rows of the output, which run along its innermost axis. It is bound by memory.

use super::builder::Builder;
use super::partition::TASK_ELEMENTS;
use super::simd::Simd;
use crate::runtime::op::{Rearrange, Walk};

pub fn rearrange<S: Simd>(b: &mut Builder<S>, op: &Rearrange) {
    let x = b.span(op.x);
    let y = b.span(op.y);
    let image_stride = op.image_stride();
    let mut outer = op.axes.clone();
    let Walk { extent: length, stride } = outer.pop().expect("the plan has checked that there is an axis");
    // SAFETY: each task writes its own rows of `y`, and `x` is only read.
    b.stretches(op.y.elements() / length, (TASK_ELEMENTS / length).max(1), move |rows| unsafe {
        for row in rows {
            let mut rest = row;
            let mut start = 0;
            for axis in outer.iter().rev() {
                start += rest % axis.extent * axis.stride;
                rest /= axis.extent;
            }
            let source = &x.all()[rest * image_stride + start..];
            let target = y.row_mut(row, length);
            match stride {
                0 => target.fill(source[0]),
                1 => target.copy_from_slice(&source[..length]),
                _ => target.iter_mut().zip(source.iter().step_by(stride)).for_each(|(y, &x)| *y = x),
            }
        }
    });
}
