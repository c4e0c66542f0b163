//! The sums of squares of several tensors, side by side in one.

use crate::runtime::op::{Dot, Fill};
use crate::runtime::{Graph, Shape, Tensor};

/// A tensor starts at a multiple of 16 bytes, so each sum has every fourth row.
const SPACING: usize = 4;

/// A column with the sum of the squares of each of `tensors` in its [`row`], and zeros between them.
pub fn record(graph: &mut Graph, tensors: &[Tensor]) -> Tensor {
    let squares = graph.temporary(Shape::rows(SPACING * tensors.len(), 1));
    graph.push(Fill { y: squares, value: 0.0 });
    for (index, &a) in tensors.iter().enumerate() {
        graph.push(Dot { a, b: a, sums: row(squares, index) });
    }
    squares
}

/// The place of tensor `index` in such a column.
pub fn row(column: Tensor, index: usize) -> Tensor {
    column.slice(SPACING * index, Shape::vector(1))
}
