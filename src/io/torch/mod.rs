//! Python's pickles, and the PyTorch files that are built on them.

mod container;
mod module;
pub mod pickle;
mod state;
mod storage;
mod value;
mod writer;

pub use super::safetensors::is_safetensors;
pub use super::tensor::{Region, StoredTensor};
pub use container::Container;
pub use module::Module;
pub use state::{StateDict, expect_shape, map_file};
pub use value::Value;
pub use writer::Item;

pub use super::array::Element;
