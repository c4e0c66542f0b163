//! Files: data sets, images, arrays and checkpoints.

mod array;
mod atomic;
mod blob;
pub mod checkpoint;
pub mod data;
pub mod events;
pub mod guard;
mod images;
pub mod limits;
mod mark;
pub mod output;
mod panics;
mod picture;
pub mod plot;
pub mod run_files;
mod safetensors;
mod sheet;
mod tally;
mod tensor;
pub mod torch;
mod tree;

pub use array::npy;
pub use atomic::{check_writable, write_atomically};
pub use images::Images;

const NO_PARQUET: &str =
    "this engine was built without Parquet; build it with `--features parquet`, or take CSV";
