//! An array in whichever format it has.

use anyhow::Result;

use super::stored::StoredArray;
use super::{idx, npy};
use crate::io::blob::Blob;

/// The array in an IDX or `.npy` file, or `None` if `blob` is neither.
pub fn parse(blob: &Blob) -> Result<Option<StoredArray>> {
    let head = blob.head(8)?;
    if npy::matches(&head) {
        npy::parse(blob).map(Some)
    } else {
        idx::axes(&head).map(|_| idx::parse(blob)).transpose()
    }
}
