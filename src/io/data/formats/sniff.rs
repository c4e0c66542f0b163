//! Telling what each file of a tree holds from its first bytes.

use rayon::prelude::*;

use super::foreign::Foreign;
use super::{cifar, parquet, table, tensors};
use crate::io::array::{idx, npy};
use crate::io::data::sources::Candidate;
use crate::io::mark;
use crate::io::picture::has_picture_suffix;
use crate::io::tree::{Tree, gzip, tar, zip};

#[derive(Clone, Copy, PartialEq)]
pub enum Content {
    Picture(Candidate),
    Idx {
        axes: usize,
    },
    /// `images` is about how many images the array would give.
    Npy {
        axes: usize,
        images: usize,
    },
    Cifar,
    Parquet,
    Table,
    /// A tar, a zip, an `.npz` or a PyTorch file.
    Container,
    Foreign(&'static Foreign),
    Other,
}

#[derive(Clone, Copy)]
pub struct File {
    pub entry: usize,
    pub content: Content,
    /// The engine wrote it.
    pub is_output: bool,
}

pub fn all(tree: &Tree) -> Vec<File> {
    (0..tree.entries.len()).into_par_iter().map(|entry| one(tree, entry)).collect()
}

/// A file whose name promises data counts as such, so that its damage is reported and not passed over.
fn one(tree: &Tree, entry: usize) -> File {
    let head = tree.head(entry, Candidate::HEAD_BYTES).unwrap_or_default();
    let is_output = mark::is_marked(&head);
    let candidate = Candidate::new(entry, tree.entries[entry].size, &head);
    if candidate.format.is_some() {
        return File { entry, content: Content::Picture(candidate), is_output };
    }
    let name = tree.entries[entry].file_name();
    let bare = name.trim_end_matches(".gz");
    let head = if gzip::matches(&head) { gzip::peek(&head) } else { head };
    let content = if cifar::is_batch_name(bare) || cifar::is_hundred_batch(bare, &head) {
        Content::Cifar
    } else if let Some(foreign) = Foreign::of(bare, &head) {
        Content::Foreign(foreign)
    } else if let Some(axes) = idx::axes(&head) {
        Content::Idx { axes }
    } else if bare.ends_with("-ubyte") {
        Content::Idx { axes: if bare.contains("idx1") { 1 } else { 3 } }
    } else if npy::matches(&head) || bare.ends_with(".npy") {
        let shape = npy::peek_shape(head).unwrap_or(vec![1, 1]);
        Content::Npy { axes: shape.len(), images: images_in(&shape) }
    } else if parquet::matches(&head) || bare.ends_with(".parquet") {
        Content::Parquet
    } else if tar::matches(&head)
        || tensors::matches(&head)
        || (zip::matches(&head) && is_data_zip(bare))
        || [".tar", ".tgz", ".npz"].iter().any(|suffix| bare.ends_with(suffix))
    {
        Content::Container
    } else if has_picture_suffix(&name) {
        Content::Picture(candidate)
    } else if table::has_suffix(bare) {
        Content::Table
    } else {
        Content::Other
    };
    File { entry, content, is_output }
}

/// Documents and programs are zips too.
fn is_data_zip(name: &str) -> bool {
    name.ends_with(".zip") || name.ends_with(".npz")
}

fn images_in(shape: &[usize]) -> usize {
    match *shape {
        [] | [_] => 0,
        [_, _] | [..=4, _, _] | [_, _, ..=4] => 1,
        [count, ..] => count,
    }
}
