//! What a file may ask of us. Each limit lies above anything real, and is checked before memory is taken.

use anyhow::{Result, ensure};

/// The pixels of one picture, or the values of one example in an array.
pub const MAX_PIXELS: u64 = 1 << 28;
/// The values of one image that is resized, which is 8192 by 8192 in grey.
pub const MAX_RESIZED_VALUES: u64 = 1 << 26;
pub const MAX_PICTURE_BYTES: u64 = 2 << 30;
pub const MAX_TIFF_PAGES: usize = 1 << 20;
pub const MAX_PICKLE_BYTES: u64 = 1 << 30;
/// A text file of labels or numbers is held in memory while it is parsed.
pub const MAX_SHEET_BYTES: u64 = 2 << 30;
pub const MAX_ARRAY_HEADER_BYTES: usize = 64 << 10;
pub const MAX_CHANNELS: usize = 4096;
/// Two codecs, with their quotes escaped, must fit the 16 MiB of a checkpoint's header.
pub const MAX_CODEC_BYTES: usize = 6 << 20;
pub const MAX_AXES: usize = 8;
pub const MAX_CLASSES: usize = 1 << 16;

/// Fails if `packed` bytes of an archive stand for too many.
pub fn check_expansion(packed: u64, unpacked: u64) -> Result<()> {
    ensure!(
        unpacked <= packed.saturating_mul(250).saturating_add(128 << 20),
        "it expands past the limit of 128 MiB plus 250 times its own size; if it is genuine, unpack it first"
    );
    Ok(())
}
