//! Files: data sets, images, arrays and checkpoints.

mod atomic;
pub mod checkpoint;
mod images;
pub mod torch;

pub use atomic::write_atomically;
pub use images::Images;
