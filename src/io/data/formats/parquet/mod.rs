//! Parquet files, as Hugging Face publishes them: a column of encoded pictures, or else a table.

mod columns;
mod file;
mod pictures;
mod shards;

pub use file::matches;
pub use shards::catalog;
