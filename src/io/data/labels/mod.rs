//! The class of each example, from an array, a list, a table, or the metadata that a data set is published with.

mod classes;
mod columns;
mod file;
mod rows;
pub mod sidecar;

pub use classes::Labels;
#[cfg(feature = "parquet")]
pub use columns::find_heading;
pub use file::named_by_user;
pub use rows::Examples;
