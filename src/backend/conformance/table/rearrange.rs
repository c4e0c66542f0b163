//! Cases of permuting and broadcasting.

use crate::backend::conformance::case::Case;
use crate::runtime::Shape;
use crate::runtime::op::{Rearrange, Walk};

fn rearrange(name: String, x: Shape, images: usize, axes: Vec<Walk>) -> Case {
    let y = Shape::rows(images, axes.iter().map(|axis| axis.extent).product());
    Case::new(name, move |s| Rearrange { x: s.activations(x), y: s.activation_output(y), axes: axes.clone() })
}

fn permute(images: usize, extents: &[usize], order: &[usize]) -> Case {
    let dense = Walk::dense(extents);
    let x = Shape::rows(images, extents.iter().product());
    let name = format!("rearrange {images} of {extents:?} to {order:?}");
    rearrange(name, x, images, order.iter().map(|&axis| dense[axis]).collect())
}

fn broadcast(x: [usize; 4], images: usize, axes: &[(usize, usize)]) -> Case {
    let name = format!("rearrange {:?} to {images} of {axes:?}", Shape::from(x));
    rearrange(name, x.into(), images, axes.iter().map(|&(extent, stride)| Walk { extent, stride }).collect())
}

pub fn cases() -> Vec<Case> {
    vec![
        permute(3, &[35, 3], &[1, 0]),
        permute(2, &[35, 70], &[1, 0]),
        permute(2, &[3, 9, 2, 37], &[0, 3, 2, 1]),
        permute(2, &[23, 19, 21], &[1, 0, 2]),
        permute(2, &[2, 3, 4, 5, 3, 2], &[4, 2, 0, 5, 3, 1]),
        broadcast([3, 1, 1, 5], 3, &[(21, 0), (5, 1)]),
        broadcast([1, 7, 5, 3], 4, &[(105, 1)]),
        broadcast([1, 7, 1, 1], 3, &[(7, 1), (15, 0)]),
    ]
}

pub fn workloads(n: usize) -> Vec<Case> {
    vec![permute(n, &[1024, 128], &[1, 0]), permute(n, &[16, 2, 16, 256], &[0, 2, 1, 3])]
}
