//! Numeric arrays in files, read in parts.

mod any;
mod element;
pub mod idx;
pub mod npy;
mod stored;

pub use any::parse;
pub use element::{Element, Kind};
pub use stored::{StoredArray, transpose};
