//! How close one set of images is to another: FID, IS and KID, on the features of a network.

mod extractor;
mod frechet;
mod record;
mod rows;
mod scores;
mod set;
mod statistics_file;

pub use self::extractor::Extractor;
pub use self::record::Record;
pub use self::set::Set;
