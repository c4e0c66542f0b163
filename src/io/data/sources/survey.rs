//! Listing the pictures in a set of files, and decoding a sample of them to learn what they are like.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Result, ensure};
use rayon::prelude::*;

use crate::io::array::Element;
use crate::io::blob::{Blob, pool};
use crate::io::data::reading::{Reading, Rules};
use crate::io::data::source::{checksum, spread};
use crate::io::data::statistics::Statistics;
use crate::io::limits::MAX_PICTURE_BYTES;
use crate::io::picture::tiff::{self, PageOffset};
use crate::io::picture::{self, Format, Raster};
use crate::io::tree::Tree;

/// Opening decodes this much, to learn the size and the colours. Smaller sets are thus checked in full.
const SURVEY_BYTES: u64 = 32 << 20;
const FEWEST_SURVEYED: usize = 16;
const MOST_SURVEYED: usize = 4096;

/// A file that is a picture by its content or by its name.
#[derive(Clone, Copy, PartialEq)]
pub struct Candidate {
    pub entry: usize,
    /// It is `None` if the file does not start as a picture does.
    pub format: Option<Format>,
    /// It covers the file's size and its start.
    pub checksum: u32,
}

impl Candidate {
    /// This much of a file holds its signature or the header of an array, and tells one picture from another.
    pub const HEAD_BYTES: usize = 4096;

    /// `head` is the first [`Self::HEAD_BYTES`] of a file of `size` bytes.
    pub fn new(entry: usize, size: u64, head: &[u8]) -> Self {
        Self { entry, format: Format::of(head), checksum: checksum([&size.to_le_bytes()[..], head]) }
    }
}

/// One image: a file, or a page of a TIFF stack.
#[derive(Clone, Copy)]
pub struct Item {
    /// The index of its file among the candidates.
    pub file: usize,
    pub candidate: Candidate,
    pub page: Option<Page>,
}

#[derive(Clone, Copy)]
pub struct Page {
    /// It counts from 0.
    pub number: u32,
    count: u32,
    offset: PageOffset,
}

/// Where pictures are decoded from.
pub struct Files {
    pub tree: Arc<Tree>,
    /// The stacks by their entry, unpacked once so that a page costs no more than its own size.
    stacks: HashMap<usize, Blob>,
}

impl Files {
    /// The files, and every image in them.
    pub fn list(tree: &Arc<Tree>, candidates: &[Candidate], reading: &Reading) -> Result<(Self, Vec<Item>)> {
        // A file that fails here counts as one picture, and fails again with its cause when that is decoded.
        let pages_of = |candidate: &Candidate| match candidate.format {
            Some(Format::Tiff { .. }) if reading.rules != Rules::Format1 => {
                tree.open(candidate.entry).and_then(|file| tiff::pages(&file)).ok()
            }
            _ => None,
        };
        let all_pages: Vec<_> = candidates.par_iter().map(pages_of).collect();
        let mut items = Vec::with_capacity(candidates.len());
        let mut stacks = Vec::new();
        for (file, (&candidate, pages)) in candidates.iter().zip(all_pages).enumerate() {
            for _ in 0..pages.as_ref().map_or(0, |pages| pages.others) {
                reading.pass_over("thumbnails and masks inside TIFFs", tree.describe(candidate.entry));
            }
            match pages.map(|pages| pages.images).filter(|offsets| offsets.len() > 1) {
                None => items.push(Item { file, candidate, page: None }),
                Some(offsets) => {
                    let count = offsets.len() as u32;
                    let pages = (0..).zip(offsets).map(|(number, offset)| Page { number, count, offset });
                    items.extend(pages.map(|page| Item { file, candidate, page: Some(page) }));
                    stacks.push(candidate.entry);
                }
            }
        }
        let blobs = pool(stacks.iter().map(|&entry| tree.open(entry)), |blob| blob)?;
        Ok((Self { tree: tree.clone(), stacks: stacks.into_iter().zip(blobs).collect() }, items))
    }

    fn contents(&self, candidate: Candidate) -> Result<Vec<u8>> {
        let size = self.tree.entries[candidate.entry].size;
        ensure!(size > 0, "it is empty");
        ensure!(size <= MAX_PICTURE_BYTES, "it is over the limit of 2 GiB for a picture");
        match candidate.format {
            Some(_) => self.tree.open(candidate.entry)?.head(usize::MAX),
            None => self.tree.head(candidate.entry, Candidate::HEAD_BYTES),
        }
    }

    pub fn decode(&self, item: Item) -> Result<Raster> {
        match item.page {
            Some(page) => tiff::decode(&self.stacks[&item.candidate.entry], Some(page.offset)),
            None => picture::decode(&self.contents(item.candidate)?),
        }
    }

    /// An item's full name, for messages.
    pub fn describe(&self, item: Item) -> String {
        let file = self.tree.describe(item.candidate.entry);
        item.page.map_or(file.clone(), |page| format!("{file}[{}]", page.number))
    }

    /// Decodes a subset of the items, and all that are known to be bad. Returns each with its place in `items`.
    pub fn survey(&self, items: &[Item], measures_bytes: bool) -> Vec<(usize, Result<Look>)> {
        let (plausible, mut places): (Vec<_>, Vec<_>) =
            (0..items.len()).partition(|&place| items[place].candidate.format.is_some());
        let bytes_of = |&place: &usize| {
            let Item { candidate, page, .. } = items[place];
            u128::from(self.tree.entries[candidate.entry].size) / page.map_or(1, |page| page.count.into())
        };
        let bytes: u128 = plausible.iter().map(bytes_of).sum();
        let affordable = (u128::from(SURVEY_BYTES) * plausible.len() as u128 / bytes.max(1)) as usize;
        let surveyed = spread(plausible.len(), affordable.clamp(FEWEST_SURVEYED, MOST_SURVEYED));
        places.extend(surveyed.map(|index| plausible[index]));
        places.sort_unstable();
        places.into_par_iter().map(|place| (place, self.look_at(items[place], measures_bytes))).collect()
    }

    fn look_at(&self, item: Item, measures_bytes: bool) -> Result<Look> {
        if item.page.is_some() {
            let raster = self.decode(item)?;
            return Ok(Look::at(&raster, raster.bytes(), measures_bytes));
        }
        let bytes = self.contents(item.candidate)?;
        let look = Look::at(&picture::decode(&bytes)?, &bytes, measures_bytes);
        Ok(Look { is_animated: picture::is_animated(&bytes), ..look })
    }
}

/// What the survey learns from one picture.
pub struct Look {
    pub size: [usize; 2],
    pub bands: usize,
    pub is_rgb: bool,
    pub is_colored: bool,
    pub is_deep: bool,
    pub is_animated: bool,
    pub element: Element,
    pub white: f64,
    /// Pictures of 8 bits are measured only on request, since that costs as much as decoding them.
    pub statistics: Option<Statistics>,
    pub checksum: u32,
}

impl Look {
    fn at(raster: &Raster, identity: &[u8], measures_bytes: bool) -> Self {
        let measure = || {
            let mut statistics = Statistics::new(raster.bands);
            let mut row = vec![0.0; raster.width * raster.depth()];
            for y in 0..raster.height {
                raster.read_row(y, &mut row);
                statistics.add(&row, raster.depth());
            }
            statistics
        };
        Self {
            size: [raster.height, raster.width],
            bands: raster.bands,
            is_rgb: raster.is_rgb,
            is_colored: raster.is_colored(),
            is_deep: raster.is_deep(),
            is_animated: false,
            element: raster.element(),
            white: raster.white().into(),
            statistics: (measures_bytes || raster.element() != Element::U8).then(measure),
            checksum: checksum([identity]),
        }
    }
}
