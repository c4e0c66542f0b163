//! Listing a folder and all below it.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::Result;

use super::{Entry, Packing, is_hidden};
use crate::report;

/// Follows links, and enters each folder once, so that a loop of links ends.
pub fn list(root: &Path) -> Result<Vec<Entry>> {
    fs::read_dir(root)?;
    let (mut entries, mut entered) = (Vec::new(), HashSet::new());
    // Taken in order of name, and links last, so that the result does not depend on the file system.
    let mut waiting = std::collections::BTreeSet::from([(false, PathBuf::new())]);
    while let Some((_, folder)) = waiting.pop_first() {
        let mut visit = || -> Result<()> {
            if !entered.insert(fs::canonicalize(root.join(&folder))?) {
                return Ok(());
            }
            for item in fs::read_dir(root.join(&folder))? {
                let item = item?;
                if is_hidden(&item.file_name()) {
                    continue;
                }
                let (name, linked) = (folder.join(item.file_name()), item.file_type()?.is_symlink());
                match if linked { fs::metadata(item.path()) } else { item.metadata() } {
                    Ok(found) if found.is_dir() => drop(waiting.insert((linked, name))),
                    Ok(found) if found.is_file() => entries.push(Entry {
                        name: name.into(),
                        size: found.len(),
                        start: 0,
                        packing: Packing::Plain,
                    }),
                    Ok(_) => {}
                    Err(error) => report::warn(format!("passing over {}: {error}", item.path().display())),
                }
            }
            Ok(())
        };
        if let Err(error) = visit() {
            report::warn(format!("passing over {}: {error}", root.join(&folder).display()));
        }
    }
    Ok(entries)
}
