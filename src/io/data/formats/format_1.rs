//! The rules by which runs with checkpoints of format 1 read their files.
//!
//! Such a run can only resume exactly on the same examples in the same order. These rules take files in the order
//! of their names as text, take one page of a TIFF, and know no metadata, shards or links.

use std::collections::BTreeSet;
use std::path::Path;

use super::splits::{Arrangement, Group, with_shared_classes};
use crate::io::data::labels::Labels;
use crate::io::data::sources::Candidate;
use crate::io::data::words::Role;
use crate::io::picture::Format;

const TEST_FOLDERS: [&str; 4] = ["test", "val", "valid", "validation"];

pub fn words(name: &str) -> Vec<String> {
    let name = name.to_lowercase();
    let words = name.split(|letter: char| !letter.is_alphanumeric());
    words.map(|word| word.trim_end_matches(char::is_numeric).to_owned()).collect()
}

pub fn role(word: &str) -> Option<Role> {
    Role::of_word(word).filter(|_| ["train", "t10k"].contains(&word) || TEST_FOLDERS.contains(&word))
}

/// What a file with this name, in lower case, counted as: a picture, a corrupt picture, or nothing.
pub fn picture(entry: usize, name: &str, candidate: Option<Candidate>) -> Option<Candidate> {
    const SUFFIXES: [&str; 12] =
        ["png", "jpg", "jpeg", "jfif", "webp", "bmp", "tif", "tiff", "gif", "heic", "avif", "jxl"];
    let was_read = |candidate: &Candidate| {
        matches!(candidate.format, Some(Format::Common(_) | Format::Tiff { is_big: false }))
    };
    let promises_one = name.rsplit_once('.').is_some_and(|(_, suffix)| SUFFIXES.contains(&suffix));
    candidate.filter(was_read).or(promises_one.then_some(Candidate { entry, format: None, checksum: 0 }))
}

/// Subfolders are classes, unless they are exactly `train` and test folders: then the folders inside those are.
pub fn arrange(paths: &[&Path]) -> Arrangement {
    let folder_at =
        |file: usize, depth: usize| Some(paths[file].parent()?.iter().nth(depth)?.to_string_lossy());
    let branching_depth = |files: &[usize], start: usize| {
        let is_shared = |&depth: &usize| {
            let first = folder_at(files[0], depth);
            first.is_some() && first == folder_at(files[files.len() - 1], depth)
        };
        start + (start..).take_while(is_shared).count()
    };
    let labels_of = |files: &[usize], depth: usize| {
        Labels::named(&files.iter().map(|&file| folder_at(file, depth)).collect::<Option<Vec<_>>>()?).ok()
    };
    let all: Vec<usize> = (0..paths.len()).collect();
    let depth = branching_depth(&all, 0);
    let folders: BTreeSet<_> = all.iter().map(|&file| folder_at(file, depth)).collect();
    let folder_named = |name: &str| folders.iter().flatten().find(|folder| folder.eq_ignore_ascii_case(name));
    let tests: Vec<_> = TEST_FOLDERS.into_iter().filter_map(folder_named).collect();
    let inside = |folder: &str| -> Vec<usize> {
        all.iter().copied().filter(|&file| folder_at(file, depth).as_deref() == Some(folder)).collect()
    };
    match (folder_named("train"), tests.first()) {
        (Some(train), Some(test)) if folders.len() == 1 + tests.len() => {
            let [train, test] = [inside(train), inside(test)];
            let depth = branching_depth(&train, depth + 1);
            let [train_labels, test_labels] =
                with_shared_classes(labels_of(&train, depth), labels_of(&test, depth), false);
            Arrangement {
                train: Group { files: train, labels: train_labels },
                test: Group { files: test, labels: test_labels },
            }
        }
        _ => Arrangement {
            train: Group { labels: labels_of(&all, depth), files: all.clone() },
            test: Group::default(),
        },
    }
}
