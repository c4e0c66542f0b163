//! Where results go: a picture, an array, a CSV or a Parquet file, or a folder of pictures.

mod container;
mod grid;
mod journal;
mod levels;
#[cfg(feature = "parquet")]
mod parquet;
mod rows;
mod samples;
mod table;
#[cfg(test)]
mod tests;

pub use grid::{grid_png, grid_png_in_columns};
pub use journal::Journal;
pub use levels::Quantizer;
pub use rows::DrawnRows;
pub use samples::{Encoding, Output};
pub use table::{ResultColumn, write_results};
