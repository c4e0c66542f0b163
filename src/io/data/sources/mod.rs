//! The two ways in which examples are stored: as numbers at fixed offsets, or as pictures to be decoded.

pub mod arrays;
mod part;
pub mod pictures;
mod survey;

pub use part::Part;
pub use survey::Candidate;
