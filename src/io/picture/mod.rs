//! Decoding one picture, in whichever way it was saved.

mod decode;
mod format;
mod metadata;
mod pnm;
mod raster;
pub mod tiff;

pub use decode::decode;
pub use format::{FORMATS, Format, has_picture_suffix};
pub use metadata::is_animated;
pub use raster::{Alpha, NotFinite, Raster, Unsupported};
