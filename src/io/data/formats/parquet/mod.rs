//! Parquet files, as Hugging Face publishes them: a column of encoded pictures, or else columns of numbers.

mod file;
mod numbers;
mod pictures;
mod shards;

pub use file::matches;
pub use shards::catalog;
