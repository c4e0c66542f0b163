//! Files: data sets, images, arrays and checkpoints.

mod array;
mod atomic;
mod blob;
pub mod checkpoint;
pub mod data;
pub mod events;
mod images;
mod limits;
mod mark;
pub mod output;
pub mod plot;
pub mod torch;
mod tree;

pub use array::npy;
pub use atomic::{check_writable, write_atomically};
pub use data::read_mask;
pub use images::Images;
