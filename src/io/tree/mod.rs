//! Folders, zips and tars, all as one sorted list of files.

mod entry;
mod folder;
pub mod gzip;
mod listing;
pub mod tar;
pub mod zip;

pub use entry::Entry;
pub use listing::Tree;
