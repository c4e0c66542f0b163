//! Python's pickles, and the PyTorch files that are built on them.

mod container;
pub mod pickle;
mod state;
mod storage;
mod tensor;
mod value;
mod writer;

pub use container::Container;
pub use state::{StateDict, expect_shape, is_safetensors, map_file};
pub use tensor::{Region, StoredTensor};
pub use value::Value;
pub use writer::Item;

pub use super::array::Element;
