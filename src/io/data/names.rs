//! Finding files in a list of names, however the list spells their paths.
//!
//! A name matches a file when their paths end alike, with or without the suffix. The longest common end wins.

use std::cell::OnceCell;
use std::collections::HashMap;
use std::path::Path;

use unicode_normalization::UnicodeNormalization;

use super::words::Role;
use crate::io::sheet::is_file_name;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Match {
    Missing,
    /// The index of the name.
    Found(usize),
    /// These two names fit the file equally well, and they disagree.
    Conflict(usize, usize),
    /// This name fits the file, and the file `rival` just as well.
    Shared {
        name: usize,
        rival: usize,
    },
}

/// A path with forward slashes, no `.` parts, and composed accents, which macOS stores decomposed.
pub fn normalized(path: &str) -> String {
    let parts: Vec<&str> = path.split(['/', '\\']).filter(|part| !matches!(*part, "" | ".")).collect();
    let path = parts.join("/");
    if path.is_ascii() { path } else { path.nfc().collect() }
}

fn without_suffix(path: &str) -> &str {
    path.rsplit_once('.').filter(|(_, suffix)| !suffix.contains('/')).map_or(path, |(stem, _)| stem)
}

/// `names` without the tag that they all have after their stems, as DIV2K's `0001x4.png` and WebDataset's
/// `7.mask.png` do. They get one suffix, whatever theirs were.
pub fn untagged(names: &[String]) -> Vec<String> {
    let stems: Vec<&str> = names.iter().map(|name| without_suffix(name)).collect();
    let first = stems.first().copied().unwrap_or_default();
    // A tag starts with a letter or a separator, so that the zeros of `10` and `20` are none.
    let is_tag = |tag: &&str| {
        let is_shared =
            |stem: &&str| stem.strip_suffix(tag).is_some_and(|rest| !rest.is_empty() && !rest.ends_with('/'));
        !tag.starts_with(char::is_numeric) && !tag.contains('/') && stems.iter().all(is_shared)
    };
    let tag = first.char_indices().map(|(start, _)| &first[start..]).find(is_tag).unwrap_or_default();
    stems.iter().map(|stem| format!("{}.png", &stem[..stem.len() - tag.len()])).collect()
}

/// The path, then the path without its first folder, and so on.
fn ends(path: &str) -> impl Iterator<Item = &str> {
    std::iter::successors(Some(path), |path| Some(path.split_once('/')?.1))
}

/// The names that have one end in common. Only those with the fewest folders before it count.
#[derive(Clone, Copy)]
struct Candidates {
    folders_before: usize,
    first: usize,
    disagreeing: Option<usize>,
}

type Index<'a> = HashMap<&'a str, Candidates>;

fn index<'a>(names: impl Iterator<Item = &'a str>, agree: &impl Fn(usize, usize) -> bool) -> Index<'a> {
    // Longer ends than this tell no more files apart, and a deep path must not cost its depth squared.
    const MOST_PARTS: usize = 16;
    let mut index = Index::new();
    for (place, name) in names.enumerate() {
        let too_long = ends(name).count().saturating_sub(MOST_PARTS);
        for (folders_before, end) in ends(name).enumerate().skip(too_long) {
            let own = Candidates { folders_before, first: place, disagreeing: None };
            let known = index.entry(end).or_insert(own);
            if folders_before < known.folders_before {
                *known = own;
            } else if folders_before == known.folders_before
                && known.first != place
                && !agree(known.first, place)
            {
                known.disagreeing.get_or_insert(place);
            }
        }
    }
    index
}

/// How a file was found.
#[derive(Clone, Copy)]
struct Hit {
    candidates: Candidates,
    /// How many parts of the path they have in common with it.
    parts: usize,
}

fn look_up(index: &Index, file: &str, names: &[String]) -> Option<Hit> {
    let (end, found) = ends(file)
        .find_map(|end| Some((end, *index.get(end).or_else(|| index.get(without_suffix(end)))?)))?;
    // `test/1.png` is not `train/1.png`, though any other folder may have been renamed.
    let parts = ends(end).count();
    let split_before = |path: &str| Role::of_word(&path.rsplit('/').nth(parts)?.to_lowercase());
    match (split_before(file), split_before(&names[found.first])) {
        (Some(ours), Some(theirs)) if ours != theirs => None,
        _ => Some(Hit { candidates: found, parts }),
    }
}

/// Finds each of `files`, which lie below `root`, among the [`normalized`] `names`. A file may be named twice if
/// the two names `agree`.
pub fn find(
    files: &[String],
    root: &Path,
    names: &[String],
    agree: impl Fn(usize, usize) -> bool,
) -> Vec<Match> {
    let root = std::path::absolute(root).unwrap_or_default();
    let exact = index(names.iter().map(String::as_str), &agree);
    // Pictures are often converted to another format after their table was made.
    let stems = names.iter().map(|name| if is_file_name(name) { without_suffix(name) } else { name });
    let by_stem = OnceCell::new();
    let find_one = |file: &String| {
        let path = normalized(&format!("{}/{file}", root.display()));
        let found = look_up(&exact, &path, names);
        if found.is_some_and(|hit| hit.candidates.folders_before == 0) {
            return found;
        }
        let converted = look_up(by_stem.get_or_init(|| index(stems.clone(), &agree)), &path, names);
        // Of two that are equally good, the last is taken.
        converted.into_iter().chain(found).max_by_key(|hit| hit.parts)
    };
    let mut hits: Vec<Option<Hit>> = files.iter().map(find_one).collect();

    // Where the names do give the files' own subfolders, `dog/0.png` is not `cat/0.png`.
    let depth = |file: &String| file.split(['/', '\\']).count();
    let gives_folders = |(file, hit): (&String, &Option<Hit>)| {
        depth(file) > 1 && hit.is_some_and(|hit| hit.parts >= depth(file))
    };
    if files.iter().zip(&hits).any(gives_folders) {
        for (file, hit) in files.iter().zip(&mut hits) {
            hit.take_if(|hit| hit.parts < depth(file) && hit.candidates.folders_before > 0);
        }
    }

    // A name belongs to the file that it fits best.
    let parts_of = |file: usize| hits[file].map_or(0, |hit| hit.parts);
    let mut owners: Vec<Option<usize>> = vec![None; names.len()];
    for (file, hit) in hits.iter().enumerate() {
        if let Some(Hit { candidates, parts }) = *hit
            && owners[candidates.first].is_none_or(|owner| parts > parts_of(owner))
        {
            owners[candidates.first] = Some(file);
        }
    }
    let decide = |file: usize| {
        let Hit { candidates, parts } = hits[file]?;
        let name = candidates.first;
        let owner = owners[name]?;
        Some(match candidates.disagreeing {
            _ if parts < parts_of(owner) => Match::Missing,
            Some(other) => Match::Conflict(name, other),
            None if without_suffix(&files[owner]) == without_suffix(&files[file]) => Match::Found(name),
            None => Match::Shared { name, rival: owner },
        })
    };
    (0..files.len()).map(|file| decide(file).unwrap_or(Match::Missing)).collect()
}
