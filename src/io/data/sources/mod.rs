//! The two ways in which examples are stored: as numbers at fixed offsets, or as pictures to be decoded.

pub mod arrays;
mod grid;
pub mod label_maps;
mod part;
pub mod pictures;
mod row_codecs;
mod row_masks;
pub mod rows;
mod survey;

pub use part::Part;
pub use survey::Candidate;
