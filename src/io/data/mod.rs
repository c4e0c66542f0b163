//! Data sets: images, signals or tables from any source, fitted to one shape and read by index.
//!
//! | Step | Where |
//! |---|---|
//! | Tell what a path holds, and sort its files into splits and classes | [`formats`] |
//! | Give the examples as they are stored, on the scale of images | [`sources`], [`layout`], [`scaling`] |
//! | Give a table's rows their schema and codec | [`sources::rows`], [`crate::schema`] |
//! | Give each its class, or its pair | [`labels`], [`pairs`] |
//! | Crop, resize and convert them | [`fit`], [`dataset`] |
//! | Return results in the data's own layout and units | [`form`] |

mod continuing;
mod dataset;
mod describe;
mod fit;
mod form;
mod formats;
mod labels;
mod layout;
mod mask;
mod memory;
mod names;
mod open;
mod origin;
mod pairs;
mod reading;
mod scale;
mod scaling;
mod source;
mod sources;
mod statistics;
#[cfg(test)]
mod tests;
mod words;

pub use self::form::{Form, Kind};
pub use self::origin::DataSource;
pub use dataset::Dataset;
pub use fit::Fit;
pub use source::spread;
pub use sources::rows::Rows;
