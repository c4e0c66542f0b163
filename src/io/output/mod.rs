//! Where results go: a picture, an array, a CSV file or a folder of pictures.

mod grid;
mod journal;
mod levels;
mod samples;
mod table;
#[cfg(test)]
mod tests;

pub use grid::{grid_png, grid_png_in_columns};
pub use journal::Journal;
pub use levels::Quantizer;
pub use samples::{Encoding, Output};
pub use table::{ResultColumn, write_results};
