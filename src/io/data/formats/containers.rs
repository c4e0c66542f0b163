//! Archives inside a folder or an archive: WebDataset's shards, `.npz` files and PyTorch files.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

use super::tensors::{self, Weights};
use crate::io::blob::{Blob, Spool, pool};
use crate::io::tally::{Tally, shown};
use crate::io::tree::Tree;

const HEAD_BYTES: usize = 1024;

/// The arrays of a PyTorch file, or `None` if `blob` is none.
pub fn of_tensors(path: &Path, blob: &Blob) -> Result<Option<Tree>> {
    if !tensors::matches(&blob.head(HEAD_BYTES)?) {
        return Ok(None);
    }
    let mut spool = Spool::default();
    let arrays = tensors::convert(blob, &mut spool)?;
    let spooled = spool.finish()?;
    let entries = arrays.iter().map(|array| array.entry(&spooled)).collect::<Result<_>>()?;
    Ok(Some(Tree::unpacked(path, entries, blob.len())))
}

/// One tree of the files in all of `containers`, each under its container's name.
pub fn expand(tree: &Tree, containers: &[usize]) -> Result<Tree> {
    let inside = |entry: usize| move || format!("in {}", shown(tree.entries[entry].name.display()));
    let unpack = |&entry: &usize| tree.open_gzipped(entry).with_context(inside(entry));
    let blobs = pool(containers.iter().map(unpack), |blob| blob)?;
    let mut entries = Vec::new();
    let mut passed_over = Tally::default();
    let mut spool = Spool::default();
    let mut converted = Vec::new();
    for (&container, blob) in containers.iter().zip(&blobs) {
        let outer = &tree.entries[container].name;
        if tensors::matches(&blob.head(HEAD_BYTES)?) {
            match tensors::convert(blob, &mut spool) {
                Err(error) if error.is::<Weights>() => {
                    passed_over.add("files of a network's weights", outer.display())
                }
                arrays => {
                    for mut array in arrays.with_context(inside(container))? {
                        array.name = format!("{}/{}", outer.display(), array.name);
                        converted.push(array);
                    }
                }
            }
            continue;
        }
        let inner = Tree::archive(outer, blob).and_then(|inner| inner.context("it is truncated or damaged"));
        let inner = inner.with_context(inside(container))?;
        tree.count_expansion(inner.entries.iter().map(|entry| entry.size).fold(0, u64::saturating_add))?;
        passed_over.merge(&inner.passed_over);
        for mut entry in inner.entries {
            entry.name = outer.iter().chain(&*entry.name).collect::<PathBuf>().into();
            entries.push(entry);
        }
    }
    let spooled = spool.finish()?;
    for array in converted {
        entries.push(array.entry(&spooled)?);
    }
    let mut expanded = Tree::unpacked(&tree.path, entries, blobs.iter().map(Blob::len).sum());
    expanded.passed_over = passed_over;
    Ok(expanded)
}
