//! Python's pickles, and the PyTorch files that are built on them.

mod container;
mod element;
pub mod pickle;
mod state;
mod tensor;
mod value;
mod writer;

pub use container::Container;
pub use element::Element;
pub use state::{StateDict, expect_shape, is_safetensors, map_file};
#[cfg(test)]
pub use tensor::Region;
pub use tensor::StoredTensor;
pub use value::Value;
pub use writer::Item;
