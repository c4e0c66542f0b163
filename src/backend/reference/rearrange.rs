//! Copies that put elements in another order, or repeat them.

use super::store::Store;
use crate::runtime::op::{Rearrange, Walk};

pub fn rearrange(store: &Store, op: &Rearrange) {
    let x = store.read(op.x);
    let mut places: Vec<usize> = (0..op.y.shape.n).map(|image| image * op.image_stride()).collect();
    for &Walk { extent, stride } in &op.axes {
        places =
            places.iter().flat_map(|start| (0..extent).map(move |index| start + index * stride)).collect();
    }
    store.write(op.y, places.into_iter().map(|place| x[place]));
}
