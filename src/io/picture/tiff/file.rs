//! The pages of a TIFF file.

use std::collections::HashSet;
use std::io::BufReader;

use anyhow::{Result, anyhow, ensure};
use tiff::decoder::Decoder;
use tiff::tags::{IfdPointer, Tag};
use tiff::{TiffError, TiffFormatError, TiffUnsupportedError};

use super::color;
use super::page::{Page, unsupported};
use crate::io::blob::{Blob, Cursor};
use crate::io::limits::MAX_TIFF_PAGES;
use crate::io::panics::guarded;
use crate::io::picture::raster::{Raster, Unsupported};

/// The bits of `NewSubfileType` that mark a reduced copy of another page, and a transparency mask.
const THUMBNAIL_OR_MASK: u64 = 0b101;

/// Where a page's directory lies in its file.
#[derive(Clone, Copy)]
pub struct PageOffset(u64);

pub struct Pages {
    /// There is at least one.
    pub images: Vec<PageOffset>,
    /// How many thumbnails and masks there are besides.
    pub others: usize,
}

fn open(file: &Blob) -> Result<Decoder<BufReader<Cursor>>> {
    Decoder::new(file.reader()).map_err(|error| match error {
        TiffError::UnsupportedError(cause) => {
            let tag = match cause {
                TiffUnsupportedError::InconsistentBitsPerSample(_) => "BitsPerSample",
                TiffUnsupportedError::UnsupportedSampleFormat(_) => "SampleFormat",
                TiffUnsupportedError::UnknownInterpretation => "PhotometricInterpretation",
                _ => return Unsupported(format!("{cause}; save it as PNG or .npy")).into(),
            };
            unsupported(tag, "of a kind")
        }
        TiffError::FormatError(TiffFormatError::InconsistentSizesEncountered) => anyhow!(
            "its strips, tiles or samples do not add up to one plane; if it is a volume, with the tag ImageDepth, \
             save a page for each slice"
        ),
        error => error.into(),
    })
}

pub fn pages(file: &Blob) -> Result<Pages> {
    guarded(|| list(&mut open(file)?))
}

fn list(decoder: &mut Decoder<BufReader<Cursor>>) -> Result<Pages> {
    let first = decoder.ifd_pointer();
    let mut images = Vec::new();
    let mut seen = HashSet::new();
    let mut next = first;
    // A chain of directories that leads back into itself ends there.
    while let Some(pointer) = next.filter(|pointer| seen.insert(pointer.0)) {
        ensure!(seen.len() <= MAX_TIFF_PAGES, "it is over the limit of {MAX_TIFF_PAGES} pages");
        let directory = decoder.read_directory(pointer)?;
        let kind = decoder.read_directory_tags(&directory).find_tag_unsigned::<u64>(Tag::NewSubfileType)?;
        if kind.unwrap_or(0) & THUMBNAIL_OR_MASK == 0 {
            images.push(PageOffset(pointer.0));
        }
        next = directory.next();
    }
    if images.is_empty() {
        // A camera's raw file shows a thumbnail, and keeps the picture in a directory below it.
        if decoder.find_tag(Tag::SubIfd)?.is_some() {
            return Err(unsupported("SubIFDs", "a camera's raw picture"));
        }
        images.extend(first.map(|pointer| PageOffset(pointer.0)));
    }
    // ImageJ gives a stack of over 4 GiB only one directory.
    let description = decoder.get_tag_ascii_string(Tag::ImageDescription).unwrap_or_default();
    let stated = description.lines().find_map(|line| line.strip_prefix("images=")?.parse::<usize>().ok());
    if description.starts_with("ImageJ=") && images.len() == 1 && stated.is_some_and(|count| count > 1) {
        return Err(unsupported("ImageDescription", "an ImageJ stack without a directory for each page"));
    }
    Ok(Pages { others: seen.len() - images.len(), images })
}

/// One page, or without `page` the first that is an image.
pub fn decode(file: &Blob, page: Option<PageOffset>) -> Result<Raster> {
    guarded(|| {
        let mut decoder = open(file)?;
        let PageOffset(offset) = match page {
            Some(page) => page,
            None => list(&mut decoder)?.images[0],
        };
        let directory = decoder.read_directory(IfdPointer(offset))?;
        let is_big_endian = file.head(1)? == b"M";
        let page = Page::read(&mut decoder.read_directory_tags(&directory), is_big_endian)?;
        let raster = color::raster(file, &page)?;
        raster.check_finite()?;
        Ok(raster.oriented(page.orientation))
    })
}
