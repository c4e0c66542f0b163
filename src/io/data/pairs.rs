//! Giving each example its paired image or its vector: by name if both have files of their own, by key if both
//! are rows that have one, or else in order.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::dataset::{Dataset, Pairing, Parts, Test};
use super::form::Kind;
use super::names::{self, Match, normalized};
use super::reading::Rules;
use super::source::{Source, Traits, checksum, spread};
use crate::io::tally::{listed, shown};
use crate::report;
use crate::runtime::Shape;

/// Some of a source's examples, in another order.
struct Selection {
    source: Arc<dyn Source>,
    indices: Vec<usize>,
    traits: Traits,
}

impl Selection {
    fn of(whole: &Dataset, indices: Vec<usize>) -> Self {
        let traits = Traits { count: indices.len(), gaps: Vec::new(), ..whole.traits().clone() };
        Self { source: whole.parts().source.clone(), indices, traits }
    }

    /// `examples`, with these entries of `whole` at `shape` as their condition.
    fn beside(self, examples: &Dataset, whole: &Dataset, shape: Shape) -> Dataset {
        let source = Arc::new(self);
        let paired = Parts { source, shape, labels: None, test: Test::None, ..whole.parts().clone() }.into();
        Parts { condition: Some(Pairing { paired, whole: whole.clone() }), ..examples.parts().clone() }.into()
    }
}

impl Source for Selection {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn read(&self, index: usize, shape: Shape) -> Result<Vec<f32>> {
        self.source.read(self.indices[index], shape)
    }

    fn stored_size(&self, index: usize) -> Result<[usize; 2]> {
        self.source.stored_size(self.indices[index])
    }

    fn name(&self, index: usize) -> String {
        self.source.name(self.indices[index])
    }

    fn checksum(&self) -> u32 {
        self.source.checksum() ^ checksum(self.indices.iter().map(|&index| (index as u64).to_le_bytes()))
    }
}

/// Two columns of the same Parquet rows belong together, whatever their paths are.
pub fn match_by_name(examples: &Dataset, condition: &Dataset) -> bool {
    let both = [examples, condition];
    both.iter().all(|set| set.traits().has_file_names)
        && !both.iter().all(|set| set.parts().format == "parquet")
}

/// `examples` with their entries of `whole`, at `shape` or else at the resolution that follows from theirs.
pub fn pair(examples: &Dataset, whole: Dataset, shape: Option<Shape>) -> Result<Dataset> {
    let (paired, unused) = join(examples, whole, shape)?;
    if !unused.is_empty() {
        report::warn(format!(
            "{} of the conditions have no example in this split: {}",
            unused.len(),
            listed(unused)
        ));
    }
    Ok(paired)
}

/// `examples`, each with the only entry of `whole`.
pub fn pair_with_all(examples: &Dataset, whole: Dataset) -> Dataset {
    Selection::of(&whole, vec![0; examples.len()]).beside(examples, &whole, whole.shape())
}

/// As [`pair`], for a condition that is known to hold the pairs of other examples too.
pub fn pair_quietly(examples: &Dataset, whole: Dataset, shape: Option<Shape>) -> Result<Dataset> {
    Ok(join(examples, whole, shape)?.0)
}

/// Also returns the names of the conditions that no example took.
fn join(examples: &Dataset, whole: Dataset, shape: Option<Shape>) -> Result<(Dataset, Vec<String>)> {
    let join = || {
        let indices = if match_by_name(examples, &whole) {
            by_name(examples, &whole)
        } else {
            by_key(examples, &whole)?.map_or_else(|| in_order(examples, &whole), Ok)
        }?;
        let mut is_used = vec![false; whole.len()];
        indices.iter().for_each(|&index| is_used[index] = true);
        let unused =
            (0..whole.len()).filter(|&index| !is_used[index]).map(|index| whole.name(index)).collect();

        let source = Selection::of(&whole, indices);
        let matching = matching_shape(examples, &source)?;
        anyhow::Ok((source.beside(examples, &whole, shape.unwrap_or(matching)), unused))
    };
    join().with_context(|| {
        format!("cannot pair {} with the condition {}", examples.parts().name, whole.parts().name)
    })
}

fn by_name(examples: &Dataset, condition: &Dataset) -> Result<Vec<usize>> {
    let files: Vec<String> = (0..examples.len()).map(|index| examples.name(index)).collect();
    let names: Vec<String> = (0..condition.len()).map(|index| normalized(&condition.name(index))).collect();
    let root = Path::new(&examples.parts().settings.path);
    let mut matches = names::find(&files, root, &names, |_, _| false);
    if matches.iter().all(|found| *found == Match::Missing) {
        matches = names::find(&names::untagged(&files), root, &names::untagged(&names), |_, _| false);
    }
    let mut indices = Vec::with_capacity(files.len());
    let mut unmatched = Vec::new();
    for (file, found) in files.iter().zip(matches) {
        match found {
            Match::Found(index) => indices.push(index),
            Match::Missing => unmatched.push(file),
            Match::Conflict(first, second) => {
                bail!(
                    "{} could go with {} or with {}; keep one",
                    shown(file),
                    shown(&names[first]),
                    shown(&names[second])
                )
            }
            Match::Shared { name, rival } => bail!(
                "{} could go with {} or with {}; give the condition the same subfolders",
                shown(&names[name]),
                shown(&files[rival]),
                shown(file)
            ),
        }
    }
    if unmatched.is_empty() {
        return Ok(indices);
    }
    indices.sort_unstable();
    let spare = listed(
        (0..names.len()).filter(|index| indices.binary_search(index).is_err()).map(|index| &names[index]),
    );
    let spare =
        if spare.is_empty() { spare } else { format!(", and these conditions have no example: {spare}") };
    bail!(
        "{} of {} examples have no condition of their name: {}{spare}; \
         the two of a pair may differ only in their suffix, or in a tag that all of a side have",
        unmatched.len(),
        files.len(),
        listed(&unmatched)
    )
}

/// The entry of `other` for each of `examples`, if both are rows with the same key.
pub fn by_key(examples: &Dataset, other: &Dataset) -> Result<Option<Vec<usize>>> {
    match examples.parts().rules {
        Rules::Current => examples.traits().keys.rows_in(&other.traits().keys),
        _ => Ok(None),
    }
}

/// Pictures that were left out keep their places, so that they shift nothing.
fn in_order(examples: &Dataset, condition: &Dataset) -> Result<Vec<usize>> {
    let [ours, theirs] = [examples, condition].map(|set| &set.traits().gaps);
    let listed_examples = examples.len() + ours.len();
    let listed_conditions = condition.len() + theirs.len();
    ensure!(
        listed_examples == listed_conditions,
        "there are {listed_examples} examples and {listed_conditions} conditions, which are matched in order"
    );
    let index_of = |place: usize| match theirs.binary_search(&place) {
        Ok(_) => bail!("the condition of example {place} cannot be read"),
        Err(gaps_before) => Ok(place - gaps_before),
    };
    (0..listed_examples).filter(|place| ours.binary_search(place).is_err()).map(index_of).collect()
}

/// Paired images are cropped as their examples are, and keep their share of the examples' resolution.
fn matching_shape(examples: &Dataset, condition: &dyn Source) -> Result<Shape> {
    let traits = condition.traits();
    let [height, width] = condition.stored_size(0)?;
    let stored = Shape::new(1, height, width, traits.channels);
    if traits.kind() == Kind::Table {
        return Ok(stored);
    }
    ensure!(
        traits.kind() == examples.kind(),
        "{} cannot be paired with {}; give vectors, as an array of two axes",
        examples.kind().plural(),
        traits.kind().plural()
    );
    let fitted = examples.shape();
    if traits.kind() == Kind::Signals {
        return Ok(stored);
    }
    ensure!(
        examples.traits().center_crop == 0,
        "paired images cannot follow data.center_crop; crop both sets beforehand"
    );
    // Checking pictures of mixed sizes means decoding them, so only some pairs are checked.
    const CHECKED_PAIRS: usize = 16;
    let mut share = None;
    for index in spread(examples.len(), CHECKED_PAIRS) {
        let sizes = (examples.parts().source.stored_size(index), condition.stored_size(index));
        let (Ok([full_height, full_width]), Ok([height, width])) = sizes else { continue };
        // Rounding may cost the smaller of the two up to a pixel.
        let mismatch = (height * full_width).abs_diff(width * full_height);
        ensure!(
            mismatch < full_height.max(full_width).max(height).max(width),
            "{} is {full_height}x{full_width} and its condition is {height}x{width}, \
             so no crop shows the same in both",
            shown(examples.name(index))
        );
        share.get_or_insert((height as f64 / full_height as f64).min(1.0));
    }
    let reduced = |side: usize| ((side as f64 * share.unwrap_or(1.0)).round() as usize).max(1);
    Ok(stored.with_size(reduced(fitted.h), reduced(fitted.w)))
}
