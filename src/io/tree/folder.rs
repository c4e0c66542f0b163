//! Listing a folder and all below it.

use std::collections::{BTreeSet, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::entry::{Entry, HIDDEN, Place, is_hidden};
use crate::io::tally::{Tally, shown};
use crate::report;

/// A folder that is still to be listed. Folders are taken in order of name, and links last, so that the result
/// does not depend on the file system.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Waiting {
    is_link: bool,
    name: PathBuf,
}

/// Follows links, and enters each folder once, so that a loop of links ends.
pub fn list(root: &Path, passed_over: &mut Tally) -> Result<Vec<Entry>> {
    fs::read_dir(root)?;
    let mut entries = Vec::new();
    let mut entered = HashSet::new();
    let mut waiting = BTreeSet::from([Waiting { is_link: false, name: PathBuf::new() }]);
    while let Some(Waiting { name: folder, .. }) = waiting.pop_first() {
        let mut visit = || -> Result<()> {
            if !entered.insert(fs::canonicalize(root.join(&folder))?) {
                passed_over.add("links to folders that are read already", folder.display());
                return Ok(());
            }
            for item in fs::read_dir(root.join(&folder))? {
                let item = item?;
                let name = folder.join(item.file_name());
                if is_hidden(&item.file_name()) {
                    passed_over.add(HIDDEN, name.display());
                    continue;
                }
                let is_link = item.file_type()?.is_symlink();
                match if is_link { fs::metadata(item.path()) } else { item.metadata() } {
                    Ok(found) if found.is_dir() => drop(waiting.insert(Waiting { is_link, name })),
                    Ok(found) if found.is_file() => {
                        let size = found.len();
                        entries.push(Entry {
                            name: name.into(),
                            size,
                            is_tar_link: false,
                            place: Place::Disk,
                        });
                    }
                    Ok(_) => passed_over.add("pipes and devices", name.display()),
                    Err(error) => unreadable(&item.path(), &error.into(), passed_over),
                }
            }
            Ok(())
        };
        if let Err(error) = visit() {
            unreadable(&root.join(&folder), &error, passed_over);
        }
    }
    Ok(entries)
}

fn unreadable(path: &Path, error: &anyhow::Error, passed_over: &mut Tally) {
    report::warn(format!("passing over {}: {error}", shown(path.display())));
    passed_over.add("paths that cannot be opened", path.display());
}
