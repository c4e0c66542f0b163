//! TIFF and BigTIFF.
//!
//! The `tiff` crate reads the directories, and the codecs' own crates unpack the strips and tiles. The samples are
//! put together here, because the `tiff` crate ignores or refuses several tags that change what a pixel means.

mod codecs;
mod color;
mod file;
mod page;
mod samples;

pub use file::{PageOffset, decode, pages};
