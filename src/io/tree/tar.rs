//! Where a tar keeps each file. A link is listed as the files that it leads to.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use tar::{Archive, EntryType};

use super::entry::{Entry, member_name};
use crate::io::blob::Blob;
use crate::io::tally::Tally;

const BLOCK: u64 = 512;
const MAX_NAME_BYTES: usize = 4096;
/// How many links in a row are followed.
const MAX_LINK_DEPTH: usize = 8;
/// Links to folders may stand for this many files for each member of the archive.
const MAX_FILES_FOR_EACH_MEMBER: usize = 16;
const DAMAGED: &str = "it is a truncated or damaged tar";

pub fn matches(head: &[u8]) -> bool {
    head.get(257..262) == Some(b"ustar")
}

struct Link {
    name: Box<Path>,
    /// The path from the archive's root, or `None` if the link leads out of the archive.
    target: Option<PathBuf>,
}

pub(super) fn list(blob: &Blob, passed_over: &mut Tally) -> Result<Vec<Entry>> {
    let mut archive = Archive::new(blob.reader());
    let mut files = Vec::new();
    let mut links = Vec::new();
    let mut end = 0;
    for member in archive.entries_with_seek().context(DAMAGED)? {
        let member = member.context(DAMAGED)?;
        let name = String::from_utf8_lossy(&member.path_bytes()).into_owned();
        let target = String::from_utf8_lossy(&member.link_name_bytes().unwrap_or_default()).into_owned();
        ensure!(name.len().max(target.len()) <= MAX_NAME_BYTES, "a name in it is over the limit of 4 KiB");
        match member.header().entry_type() {
            EntryType::Regular | EntryType::Continuous => {
                let contents = blob.slice(member.raw_file_position(), member.size())?;
                end = member.raw_file_position() + member.size().next_multiple_of(BLOCK);
                files.push(Entry::plain(&name, contents));
            }
            EntryType::Link => {
                links.push(Link { name: member_name(&name), target: Some(member_name(&target).into()) });
            }
            EntryType::Symlink => {
                let name = member_name(&name);
                links.push(Link { target: follow(&name, &target), name });
            }
            EntryType::Directory | EntryType::XGlobalHeader => {}
            EntryType::GNUSparse => passed_over.add("sparse files, which must be unpacked first", name),
            _ => passed_over.add("pipes and devices", name),
        }
    }
    // A tar ends in a block of zeros, so a download that stopped between two files is noticed too.
    ensure!(end + BLOCK <= blob.len(), DAMAGED);
    let linked = resolve(&files, links, passed_over)?;
    files.extend(linked);
    Ok(files)
}

/// Where the symbolic link `name` leads.
fn follow(name: &Path, target: &str) -> Option<PathBuf> {
    let mut path = name.parent().filter(|_| !target.starts_with('/'))?.to_owned();
    for part in target.split('/') {
        match part {
            "" | "." => {}
            ".." => path.pop().then_some(())?,
            _ => path.push(part),
        }
    }
    Some(path)
}

/// An entry for each link to a file, and for each file below a link to a folder.
fn resolve(files: &[Entry], mut links: Vec<Link>, passed_over: &mut Tally) -> Result<Vec<Entry>> {
    if links.is_empty() {
        return Ok(Vec::new());
    }
    let most = MAX_FILES_FOR_EACH_MEMBER * (files.len() + links.len());
    let mut known: BTreeMap<PathBuf, Entry> =
        files.iter().map(|file| (file.name.to_path_buf(), file.clone())).collect();
    for _ in 0..MAX_LINK_DEPTH {
        for link in std::mem::take(&mut links) {
            let reached = reached_by(&link, &known);
            if reached.is_empty() {
                links.push(link);
            }
            known.extend(reached.into_iter().map(|entry| (entry.name.to_path_buf(), entry)));
            ensure!(known.len() <= most, "its links stand for too many files; unpack it first");
        }
    }
    for link in links {
        passed_over.add("links that lead to no other file in the archive", link.name.display());
    }
    Ok(known.into_values().filter(|entry| entry.is_tar_link).collect())
}

fn reached_by(link: &Link, known: &BTreeMap<PathBuf, Entry>) -> Vec<Entry> {
    // A link to a folder that holds the link would only repeat that folder.
    let Some(target) = link.target.as_ref().filter(|target| !link.name.starts_with(target)) else {
        return Vec::new();
    };
    let renamed = |(name, entry): (&PathBuf, &Entry)| {
        let below = name.strip_prefix(target).ok()?;
        let name: PathBuf = link.name.iter().chain(below).collect();
        Some(Entry { name: name.into(), is_tar_link: true, ..entry.clone() })
    };
    known.range(target.clone()..).map_while(renamed).collect()
}
