//! Folders and archives of pictures.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use super::format_1;
use super::splits::{self, Arrangement, Group};
use crate::io::data::labels::sidecar;
use crate::io::data::names::normalized;
use crate::io::data::reading::{Reading, Rules};
use crate::io::data::source::{Catalog, Loader};
use crate::io::data::sources::{Candidate, pictures};
use crate::io::picture::has_picture_suffix;
use crate::io::tally::{listed, shown};
use crate::io::tree::Tree;

pub fn catalog(
    tree: &Arc<Tree>,
    candidates: Vec<Candidate>,
    key: Option<&str>,
    reading: &Reading,
) -> Result<Catalog> {
    let candidates =
        if reading.rules != Rules::Format1 { one_field(tree, candidates, key, reading)? } else { candidates };
    let candidates = if reading.rules == Rules::Current {
        without_companions(tree, candidates, reading)
    } else {
        candidates
    };
    let paths: Vec<&Path> = candidates.iter().map(|file| &*tree.entries[file.entry].name).collect();
    let Arrangement { train, test } = match reading.rules {
        Rules::Current | Rules::Format2 => splits::arrange(&paths, reading),
        Rules::Format1 => format_1::arrange(&paths),
    };
    let loader = |Group { files, labels }: Group| -> Option<Loader> {
        let tree = tree.clone();
        let candidates: Vec<Candidate> = files.into_iter().map(|file| candidates[file]).collect();
        candidates.first()?;
        Some(Arc::new(move |reading| {
            pictures::load(&tree, &candidates, true, reading, |examples, files| {
                let by_folder = || labels.as_ref().map(|labels| labels.select(files.iter().copied()));
                match reading.rules {
                    Rules::Current | Rules::Format2 => sidecar::labels(&tree, examples, reading, by_folder),
                    Rules::Format1 => Ok(by_folder()),
                }
            })
        }))
    };
    Ok(Catalog { format: "pictures", train: loader(train), test: loader(test) })
}

/// Leaves out the pictures that the metadata name only beside an example, such as its `conditioning_image`.
fn without_companions(tree: &Tree, mut candidates: Vec<Candidate>, reading: &Reading) -> Vec<Candidate> {
    let companions = sidecar::companions(tree);
    let name_of = |file: &Candidate| normalized(&tree.entries[file.entry].name.to_string_lossy());
    for file in
        candidates.extract_if(.., |file| !companions.is_empty() && companions.contains(&name_of(file)))
    {
        reading.pass_over("pictures that the metadata name beside an example", name_of(&file));
    }
    candidates
}

/// A WebDataset example may have several pictures, such as `7.jpg` and `7.mask.png`. All that follows the first dot
/// names the field, and `key` chooses one.
fn one_field(
    tree: &Tree,
    candidates: Vec<Candidate>,
    key: Option<&str>,
    reading: &Reading,
) -> Result<Vec<Candidate>> {
    let name_of = |file: &Candidate| tree.entries[file.entry].file_name();
    let field_of =
        |file: &Candidate| name_of(file).split_once('.').map_or(String::new(), |(_, field)| field.into());
    let example_of = |file: &Candidate| {
        tree.entries[file.entry].name.with_file_name(name_of(file).split('.').next().unwrap_or_default())
    };
    let is_in_tar = |path: &Path| path.iter().any(|part| part.to_string_lossy().contains(".tar"));
    let starts_with_pair = matches!(&candidates[..], [first, second, ..] if example_of(first) == example_of(second)
        && is_in_tar(&tree.path.join(&tree.entries[first.entry].name)));
    if key.is_none() && !starts_with_pair {
        return Ok(candidates);
    }
    let mut fields: BTreeMap<String, Vec<Candidate>> = BTreeMap::new();
    candidates.iter().for_each(|file| fields.entry(field_of(file)).or_default().push(*file));
    let names = listed(fields.keys());
    let Some(key) = key else {
        // Names such as `cat.1.jpg` have dots too, and give fields that are numbers or that few examples have.
        let is_field = |(field, files): (&String, &Vec<Candidate>)| {
            files.len() * fields.len() == candidates.len()
                && has_picture_suffix(&format!(".{field}"))
                && !field.starts_with(char::is_numeric)
        };
        if !fields.iter().all(is_field) {
            return Ok(candidates);
        }
        let way = format!("name one, as in <data.path={}:{}>", tree.path.display(), field_of(&candidates[0]));
        bail!("each of its examples has several pictures ({names}){}", reading.ways(&[&way]));
    };
    let chosen = fields.remove(&key.to_lowercase()).unwrap_or_default();
    ensure!(!chosen.is_empty(), "it has no pictures that end in `.{}`, only {names}", shown(key));
    for other in fields.values().flatten() {
        reading.pass_over("pictures of other fields", tree.entries[other.entry].name.display());
    }
    Ok(chosen)
}
