//! Winograd's F(4×4, 3×3), with a quarter of the multiplies, and F(4, 3) for 1×3 kernels, with half.
//!
//! The output is cut into [`tiles`] of 4×4 pixels, or 1×4. Tiles and weights are transformed into 36 [`planes`], or
//! 6, which multiply plane by plane. One factor is transformed once for all tasks. The other, and the products, stay
//! in a task's L2 cache. It is bound by FMA rate, except on the smallest maps, where the weights' transform is.
//!
//! Weights are transformed on every replay. Kept, they would take four times the memory, and be slower to fetch than
//! to make.

pub mod convolve;
pub mod few_tiles;
pub mod integer;
mod lines;
mod planes;
mod shared_inputs;
mod tiles;
mod transforms;
pub mod weight_grad;
