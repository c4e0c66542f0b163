//! Images that are each a file of their own, in a folder or an archive.

use std::borrow::Cow;
use std::collections::BTreeSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use rayon::prelude::*;

use super::catalog::{Catalog, Loader};
use super::labels::Labels;
use super::picture::Picture;
use super::{Loaded, Source, Traits, checksum, spread};
use crate::config;
use crate::io::limits::MAX_PICTURE_BYTES;
use crate::io::tree::{SIGNATURE_BYTES, Tree};
use crate::report;
use crate::runtime::Shape;

/// Opening decodes this much, to learn the size and the colours. Smaller sets are thus checked in full.
const SURVEY_BYTES: u64 = 32 << 20;
const SURVEY_PICTURES: [usize; 2] = [16, 4096];
const CORRUPT_FILES_NAMED: usize = 20;
const TEST_FOLDERS: [&str; 4] = ["test", "val", "valid", "validation"];

/// A file that is a picture by its content or by its name.
#[derive(Clone, Copy)]
pub struct Candidate {
    pub entry: usize,
    /// Of its size and its start. Nothing if it does not start as a picture does.
    pub checksum: Option<u32>,
}

struct Pictures {
    tree: Arc<Tree>,
    files: Vec<Candidate>,
    given_range: Option<[f64; 2]>,
    traits: Traits,
    /// Of the start of every file, and the whole of those in the survey.
    checksum: u32,
}

/// The folder at `depth` on the way to a file.
fn folder_at<'a>(tree: &'a Tree, file: &Candidate, depth: usize) -> Option<Cow<'a, str>> {
    Some(tree.entries[file.entry].name.parent()?.iter().nth(depth)?.to_string_lossy())
}

/// The first depth, from `start` on, at which the files are not all in one folder.
fn branching_depth(tree: &Tree, files: &[Candidate], start: usize) -> usize {
    // The files are sorted, so the first and the last decide.
    let shared = |&depth: &usize| {
        let [first, last] = [files.first(), files.last()].map(|file| folder_at(tree, file?, depth));
        first.is_some() && first == last
    };
    start + (start..).take_while(shared).count()
}

/// Subfolders are classes, unless they are named as splits are: then the folders inside those are.
pub fn catalog(tree: Arc<Tree>, files: Vec<Candidate>) -> Catalog {
    let depth = branching_depth(&tree, &files, 0);
    let folders: BTreeSet<_> = files.iter().map(|file| folder_at(&tree, file, depth)).collect();
    let folder_named = |name: &str| folders.iter().flatten().find(|folder| folder.eq_ignore_ascii_case(name));
    let tests: Vec<_> = TEST_FOLDERS.into_iter().filter_map(folder_named).collect();
    let inside = |folder: &str| -> Vec<Candidate> {
        files
            .iter()
            .filter(|file| folder_at(&tree, file, depth).as_deref() == Some(folder))
            .copied()
            .collect()
    };
    let loader = |files: Vec<Candidate>, classes: Option<Vec<String>>, depth: usize| -> Loader {
        let tree = tree.clone();
        Arc::new(move |settings| load(&tree, &files, classes.clone(), depth, settings))
    };
    let (train, test) = match (folder_named("train"), tests.first()) {
        (Some(train), Some(test)) if folders.len() == 1 + tests.len() => {
            report::note(format!("taking {train}/ as the training split and {test}/ as the test split"));
            let (train, test) = (inside(train), inside(test));
            let depth = branching_depth(&tree, &train, depth + 1);
            let classes = class_names(&tree, &train, depth);
            (loader(train, classes.clone(), depth), Some(loader(test, classes, depth)))
        }
        _ => (loader(files.clone(), class_names(&tree, &files, depth), depth), None),
    };
    Catalog { format: "pictures", train: Some(train), test }
}

/// Nothing if a picture lies outside the subfolders.
fn class_names(tree: &Tree, files: &[Candidate], depth: usize) -> Option<Vec<String>> {
    let names: BTreeSet<_> = files.iter().map(|file| folder_at(tree, file, depth)).collect();
    if names.len() > 1 && names.contains(&None) {
        report::note("some pictures lie outside the subfolders, so the subfolders are not taken as classes");
    }
    names.into_iter().map(|name| name.map(Cow::into_owned)).collect()
}

fn contents(tree: &Tree, file: Candidate) -> Result<Vec<u8>> {
    let size = tree.entries[file.entry].size;
    ensure!(size > 0, "it is empty");
    ensure!(size <= MAX_PICTURE_BYTES, "it is over the limit of 2 GiB for a picture");
    match file.checksum {
        Some(_) => tree.open(file.entry)?.head(usize::MAX),
        None => tree.head(file.entry, SIGNATURE_BYTES),
    }
}

/// What the survey learns from one picture.
struct Look {
    size: [usize; 2],
    colored: bool,
    deep: bool,
    range: [f64; 2],
    extremes: Option<[f64; 2]>,
    checksum: u32,
}

impl Look {
    fn at(bytes: Vec<u8>) -> Result<Self> {
        let picture = Picture::decode(&bytes)?;
        Ok(Self {
            size: picture.size(),
            colored: picture.is_colored(),
            deep: picture.is_deep(),
            range: picture.natural_range(),
            extremes: picture.extremes(),
            checksum: checksum([bytes]),
        })
    }
}

/// Decodes a subset of the files, and all that are known to be bad. Returns each with its place in `files`.
fn survey(tree: &Tree, files: &[Candidate]) -> Vec<(usize, Result<Look>)> {
    let (plausible, mut places): (Vec<_>, Vec<_>) =
        (0..files.len()).partition(|&place| files[place].checksum.is_some());
    let bytes =
        plausible.iter().map(|&place| u128::from(tree.entries[files[place].entry].size)).sum::<u128>();
    let affordable = (u128::from(SURVEY_BYTES) * plausible.len() as u128 / bytes.max(1)) as usize;
    let [fewest, most] = SURVEY_PICTURES;
    places.extend(spread(plausible.len(), affordable.clamp(fewest, most)).map(|index| plausible[index]));
    places.sort_unstable();
    places.into_par_iter().map(|place| (place, contents(tree, files[place]).and_then(Look::at))).collect()
}

fn load(
    tree: &Arc<Tree>,
    files: &[Candidate],
    classes: Option<Vec<String>>,
    depth: usize,
    settings: &config::Data,
) -> Result<Loaded> {
    let (mut looks, mut corrupt, mut kept) = (Vec::new(), Vec::new(), vec![true; files.len()]);
    for (place, outcome) in survey(tree, files) {
        match outcome {
            Ok(look) => looks.push(look),
            Err(error) if tree.entries[files[place].entry].name.as_os_str().is_empty() => return Err(error),
            Err(error) => {
                kept[place] = false;
                corrupt.push(format!("{}: {error:#}", tree.describe(files[place].entry)));
            }
        }
    }
    let Some(first) = looks.first() else {
        bail!(
            "none of its pictures can be read; the first is {}",
            corrupt.first().map_or("missing", String::as_str)
        )
    };
    for cause in corrupt.iter().take(CORRUPT_FILES_NAMED) {
        report::warn(format!("leaving out the corrupt image {cause}"));
    }
    if !corrupt.is_empty() {
        report::warn(format!("{} of {} images are corrupt and left out", corrupt.len(), files.len()));
    }

    let names: Vec<&Path> = files.iter().map(|file| &*tree.entries[file.entry].name).collect();
    let mut labels = Labels::named_by_user(settings, files.len(), Some(&names))?.or_else(|| {
        let folders = files.iter().map(|file| folder_at(tree, file, depth).unwrap_or_default());
        let known = |classes: &Vec<String>| {
            folders
                .clone()
                .all(|folder| classes.binary_search_by(|class| class.as_str().cmp(&folder)).is_ok())
        };
        classes.filter(known).map(|classes| Labels::named(folders.clone(), classes))
    });
    if let Some(labels) = &mut labels {
        labels.values = only_kept(&labels.values, &kept);
    }
    let files = only_kept(files, &kept);

    let given_range = <[f64; 2]>::try_from(settings.value_range.as_slice()).ok();
    if given_range.is_none() {
        check_natural_range(&looks)?;
    }
    // A few deep pictures among 8-bit ones are rounded to match the rest.
    let quantized = looks.iter().any(|look| look.extremes.is_none())
        || (given_range.is_none() && !looks.iter().any(|look| look.deep));
    let traits = Traits {
        count: files.len(),
        size: looks.iter().all(|look| look.size == first.size).then_some(first.size),
        channels: if looks.iter().any(|look| look.colored) { 3 } else { 1 },
        range: if quantized { [0.0, 255.0] } else { given_range.unwrap_or(first.range) },
        quantized,
        pictures: true,
        stored_type: if quantized { "8-bit pictures" } else { "pictures of more than 8 bits" }.into(),
        corrupt,
    };
    let sums = files.iter().filter_map(|file| file.checksum).chain(looks.iter().map(|look| look.checksum));
    let checksum = checksum(sums.map(u32::to_le_bytes));
    Ok(Loaded {
        source: Box::new(Pictures { tree: tree.clone(), files, given_range, traits, checksum }),
        labels,
    })
}

/// Instruments store their own units in floats, and 12 bits in 16.
fn check_natural_range(looks: &[Look]) -> Result<()> {
    let mut brightest: f64 = 0.0;
    for Look { range: [_, white], extremes, .. } in looks {
        let [least, most] = extremes.unwrap_or([0.0, *white]);
        ensure!(
            least >= -0.001 && most <= white + 0.001,
            "a picture's values run from {least} to {most}, so black and white are unclear; \
             name them with --range LOW,HIGH"
        );
        brightest = brightest.max(most / white);
    }
    if brightest < 0.25 {
        let share = 100.0 * brightest;
        report::warn(format!(
            "the brightest pixel is {share:.1}% of white; --range LOW,HIGH names black and white"
        ));
    }
    Ok(())
}

fn only_kept<T: Copy>(items: &[T], kept: &[bool]) -> Vec<T> {
    items.iter().zip(kept).filter_map(|(&item, &kept)| kept.then_some(item)).collect()
}

impl Source for Pictures {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>> {
        let picture = Picture::decode(&contents(&self.tree, self.files[index])?)?;
        Ok(picture.fit(shape, self.traits.quantized, self.given_range))
    }

    fn name(&self, index: usize) -> String {
        self.tree.describe(self.files[index].entry)
    }

    fn checksum(&self) -> u32 {
        self.checksum
    }
}
