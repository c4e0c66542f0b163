//! A file of arrays that has not been read yet.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result};

use super::format_1;
use crate::io::blob::Blob;
use crate::io::data::reading::{Reading, Rules};
use crate::io::data::words::{self, Role};
use crate::io::tally::shown;
use crate::io::tree::{Tree, gzip};

#[derive(Clone)]
enum Place {
    /// This is the file that the user named, which every message names already.
    Alone(Blob),
    Inside(Arc<Tree>, usize),
    OnDisk(PathBuf),
}

#[derive(Clone)]
pub struct Member {
    /// The path from the data's root.
    pub name: String,
    place: Place,
}

impl Member {
    pub fn alone(name: &str, blob: Blob) -> Self {
        Self { name: name.to_owned(), place: Place::Alone(blob) }
    }

    pub fn inside(tree: &Arc<Tree>, entry: usize) -> Self {
        let name = tree.entries[entry].name.display().to_string().replace('\\', "/");
        Self { name, place: Place::Inside(tree.clone(), entry) }
    }

    pub fn on_disk(path: PathBuf) -> Self {
        let name = path.file_name().unwrap_or_default().display().to_string();
        Self { name, place: Place::OnDisk(path) }
    }

    pub fn file_name(&self) -> &str {
        self.name.rsplit('/').next().unwrap_or_default()
    }

    /// The name without the suffixes that say how an array is stored.
    pub fn key(&self) -> &str {
        self.name.trim_end_matches(".gz").trim_end_matches(".npy")
    }

    /// The file as the user sees it: for an array inside an `.npz` or a PyTorch file, that file.
    pub fn outer_name(&self) -> &str {
        let holds_arrays =
            |outer: &&str| [".npz", ".pt", ".pth"].iter().any(|suffix| outer.ends_with(suffix));
        self.name.rsplit_once('/').map(|(outer, _)| outer).filter(holds_arrays).unwrap_or(&self.name)
    }

    pub fn words(&self, rules: Rules) -> Vec<String> {
        match rules {
            Rules::Current | Rules::Format2 => words::words(self.key()),
            Rules::Format1 => format_1::words(self.key()),
        }
    }

    /// The split that the last word of the path names, since a file says more than its folder.
    pub fn role(&self, rules: Rules) -> Option<Role> {
        match rules {
            Rules::Current | Rules::Format2 => Role::of_name(self.key()),
            Rules::Format1 => self.words(rules).iter().rev().find_map(|word| format_1::role(word)),
        }
    }

    /// Runs `parse` on the contents, and on the name that its examples go by.
    pub fn read<T>(&self, parse: impl FnOnce(Blob, String) -> Result<T>) -> Result<T> {
        let blob = match &self.place {
            Place::Alone(blob) => return parse(gzip::unpack(blob.clone())?, String::new()),
            Place::Inside(tree, entry) => tree.open_gzipped(*entry),
            Place::OnDisk(path) => Blob::open(path).and_then(gzip::unpack),
        };
        self.naming_it(blob.and_then(|blob| parse(blob, self.outer_name().to_owned())))
    }

    /// Adds the file's name to an error, unless the user named the file.
    pub fn naming_it<T>(&self, outcome: Result<T>) -> Result<T> {
        match &self.place {
            Place::Inside(..) | Place::OnDisk(_) if !self.name.is_empty() => {
                outcome.with_context(|| format!("in {}", shown(&self.name)))
            }
            _ => outcome,
        }
    }
}

/// The training files and the test files. Validation files stand in for test files if there are none.
pub fn split(mut members: Vec<Member>, reading: &Reading) -> [Vec<Member>; 2] {
    // Downloads are often kept both packed and unpacked.
    members.dedup_by(|next, kept| next.key() == kept.key());
    let roles: Vec<Option<Role>> = members.iter().map(|member| member.role(reading.rules)).collect();
    let has = |role: Role| roles.contains(&Some(role));
    let has_test = has(Role::Test);
    let has_named_splits =
        reading.rules != Rules::Format1 && has(Role::Train) && (has_test || has(Role::Validation));
    let has_train = has(Role::Train);
    let mut train = Vec::new();
    let mut test = Vec::new();
    for (member, role) in members.into_iter().zip(roles.iter().copied()) {
        match role {
            Some(Role::Test) => test.push(member),
            Some(Role::Validation) if !has_test => test.push(member),
            Some(Role::Validation) => reading.pass_over("files of the validation split", &member.name),
            Some(Role::Other) if has_train => reading.pass_over("files of other splits", &member.name),
            None if has_named_splits => reading.pass_over("files of other splits", &member.name),
            _ => train.push(member),
        }
    }
    [train, test]
}
