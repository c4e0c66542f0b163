//! Sorting the arrays of a folder, an `.npz` or a PyTorch file into examples, labels and splits, by their customary
//! names.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::member::{Member, split};
use super::splits::{classes_by_folder, with_shared_classes};
use crate::io::array::{self, StoredArray};
use crate::io::blob::{Blob, pool};
use crate::io::data::labels::{Examples, Labels, sidecar};
use crate::io::data::layout::{self, Company};
use crate::io::data::reading::{Reading, Rules};
use crate::io::data::source::{Catalog, Loader};
use crate::io::data::sources::Part;
use crate::io::data::sources::arrays;
use crate::io::data::words::{Role, bare, beyond_split, is_shard};
use crate::io::tally::{listed, shown};
use crate::io::tree::Tree;

const EXAMPLE_WORDS: [&str; 7] = ["images", "image", "imgs", "img", "x", "samples", "data"];
const LABEL_WORDS: [&str; 6] = ["labels", "label", "y", "targets", "target", "classes"];

/// What an array's name says that it holds. The later is the likelier to hold the examples.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Promise {
    Labels,
    Nothing,
    Examples,
}

fn promise(member: &Member, rules: Rules) -> Promise {
    let of_word = |word: &String| match word.as_str() {
        word if EXAMPLE_WORDS.contains(&word) => Some(Promise::Examples),
        word if LABEL_WORDS.contains(&word) => Some(Promise::Labels),
        _ => None,
    };
    // These are the keys that `np.savez` gives to arrays without names.
    match member.file_name() {
        "arr_0.npy" => Promise::Examples,
        "arr_1.npy" => Promise::Labels,
        _ => member.words(rules).iter().rev().find_map(of_word).unwrap_or(Promise::Nothing),
    }
}

pub fn holds_labels(member: &Member) -> bool {
    promise(member, Rules::Current) == Promise::Labels
}

/// The arrays of one split, and where its labels may come from.
#[derive(Default)]
pub struct Arrays {
    pub examples: Vec<Member>,
    /// They are joined in order.
    pub labels: Vec<Member>,
    /// Labels that are not certain to be classes are dropped, with a warning, if they turn out not to be.
    pub are_labels_certain: bool,
    /// A class for each file of examples.
    pub file_classes: Option<Labels>,
    /// Those classes are the files' own names, and not their folders'.
    pub file_classes_are_names: bool,
    /// The tree in which metadata may lie beside files of one example each.
    pub tree: Option<Arc<Tree>>,
}

fn parse(blob: &Blob) -> Result<StoredArray> {
    array::parse(blob)?.context(if blob.len() == 0 { "it is empty" } else { "its header is damaged" })
}

impl Arrays {
    /// It is `None` if there are no examples.
    pub fn loader(self) -> Option<Loader> {
        self.examples.first()?;
        Some(Arc::new(move |reading| {
            let parts = self.parts(reading)?;
            let counts: Vec<usize> = parts.iter().map(|part| part.shape.n).collect();
            arrays::load(parts, reading, |examples| self.labels(examples, &counts, reading))
        }))
    }

    fn parts(&self, reading: &Reading) -> Result<Vec<Part>> {
        let read = |member: &Member| member.read(|blob, name| Ok((name, parse(&blob)?)));
        let stored = pool(self.examples.iter().map(read), |(_, array)| &mut array.data)?;
        let company = Company::of(stored.iter().map(|(_, array)| array.shape.as_slice()));
        let part = |((name, array), member): ((String, StoredArray), &Member)| {
            let axes = member.naming_it(layout::resolve(&array, company, reading))?;
            Ok(Part::new(name, array, axes))
        };
        stored.into_iter().zip(&self.examples).map(part).collect()
    }

    /// `counts` has the number of examples in each file.
    fn labels(&self, examples: &Examples, counts: &[usize], reading: &Reading) -> Result<Option<Labels>> {
        if self.labels.is_empty() {
            let files = counts.iter().enumerate().flat_map(|(file, &count)| std::iter::repeat_n(file, count));
            // If each file is one example, their names are only names.
            let are_classes = !self.file_classes_are_names || counts.iter().any(|&count| count > 1);
            let classes = self.file_classes.as_ref().filter(|_| are_classes);
            let by_file = || classes.map(|classes| classes.select(files));
            return match &self.tree {
                Some(tree) => sidecar::labels(tree, examples, reading, by_file),
                None => Ok(by_file()),
            };
        }
        let labels = self.joined_labels(examples.count);
        if self.are_labels_certain { labels.map(Some) } else { reading.optional_labels(labels) }
    }

    fn joined_labels(&self, count: usize) -> Result<Labels> {
        let mut all = Labels::numbered([])?;
        for member in &self.labels {
            let more = member.read(|blob, _| {
                let array = parse(&blob)?;
                let rows = array.shape.first().copied().unwrap_or(1);
                ensure!(
                    rows <= count,
                    "it has {rows} labels for {}",
                    crate::report::counted(count, "images")
                );
                Labels::from_array(&array)
            })?;
            all.classes = all.classes.max(more.classes);
            all.values.extend(more.values);
        }
        self.labels[0].naming_it(all.counted(count))
    }
}

/// `arrays` have two axes or more, and `vectors` fewer. An `.npz` or a PyTorch file holds one array of examples for
/// each split. A folder may hold many, which are joined.
pub fn catalog(
    tree: &Arc<Tree>,
    arrays: Vec<Member>,
    vectors: Vec<Member>,
    key: Option<&str>,
    reading: &Reading,
) -> Result<Catalog> {
    let is_keyed = |member: &Member| member.name == member.file_name() && member.name.ends_with(".npy");
    let is_named_zip = tree.path.extension().is_some_and(|suffix| suffix.eq_ignore_ascii_case("zip"));
    let is_npz = tree.is_archive() && !is_named_zip && arrays.iter().all(is_keyed);
    let rules = reading.rules;

    let (label_vectors, other_vectors): (Vec<_>, Vec<_>) =
        vectors.iter().cloned().partition(|member| promise(member, rules) == Promise::Labels);
    let label_arrays = arrays.iter().filter(|member| promise(member, rules) == Promise::Labels).cloned();
    let labels = split(label_vectors.into_iter().chain(label_arrays).collect(), reading);
    let candidates = match key {
        Some(key) => under_key(arrays.iter().chain(&vectors), key)?,
        None if arrays.is_empty() => other_vectors,
        None => {
            other_vectors.iter().for_each(|member| reading.pass_over("other arrays", &member.name));
            arrays
        }
    };
    // An array that is named by its key is the data, whichever split it belongs to.
    let (splits, labels) = match (key, &candidates[..]) {
        (Some(_), [chosen]) => {
            let own = usize::from(chosen.role(rules).is_some_and(Role::is_held_out));
            ([candidates.clone(), Vec::new()], [labels[own].clone(), Vec::new()])
        }
        _ => (split(likeliest(candidates, reading), reading), labels),
    };
    for examples in &splits {
        check_one_a_file(examples, is_npz, tree, reading)?;
    }
    let is_current = rules != Rules::Format1;
    let paths = splits
        .each_ref()
        .map(|members| members.iter().map(|member| Path::new(member.outer_name())).collect::<Vec<_>>());
    let has_classes = is_current && !is_npz;
    let by_folder =
        if has_classes { classes_by_folder([&paths[0], &paths[1]], reading) } else { [None, None] };
    let file_classes_are_names = has_classes && by_folder.iter().all(Option::is_none);
    let classes = if file_classes_are_names { classes_by_name(&paths) } else { by_folder };
    let mut loaders =
        splits.into_iter().zip(labels).zip(classes).map(|((examples, mut labels), file_classes)| {
            let taken: HashSet<&String> = examples.iter().map(|member| &member.name).collect();
            labels.retain(|member| !taken.contains(&member.name));
            // One file of examples has one file of labels, and several may each have their own.
            let used =
                if is_current && labels.len() == examples.len() { labels.len() } else { labels.len().min(1) };
            for unused in labels.drain(used..) {
                reading.pass_over("other arrays", &unused.name);
            }
            let tree = is_current.then(|| tree.clone());
            Arrays { examples, labels, are_labels_certain: false, file_classes, file_classes_are_names, tree }
                .loader()
        });
    Ok(Catalog {
        format: if is_npz { "npz" } else { "npy" },
        train: loaders.next().flatten(),
        test: loaders.next().flatten(),
    })
}

/// The array `key`, or in a folder of `.npz` files the array `key` of each.
fn under_key<'a>(members: impl Iterator<Item = &'a Member> + Clone, key: &str) -> Result<Vec<Member>> {
    let inner_key = |member: &'a Member| {
        member
            .key()
            .strip_prefix(member.outer_name())
            .map_or(member.key(), |inner| inner.trim_start_matches('/'))
    };
    let chosen: Vec<Member> = members.clone().filter(|member| inner_key(member) == key).cloned().collect();
    ensure!(!chosen.is_empty(), "it has no array `{}`, only {}", shown(key), listed(members.map(inner_key)));
    Ok(chosen)
}

/// Of each split, the arrays whose names promise examples most clearly.
fn likeliest(members: Vec<Member>, reading: &Reading) -> Vec<Member> {
    let side = |member: &Member| usize::from(member.role(reading.rules).is_some_and(Role::is_held_out));
    let mut best = [Promise::Labels; 2];
    for member in &members {
        best[side(member)] = best[side(member)].max(promise(member, reading.rules));
    }
    let (chosen, others): (Vec<_>, Vec<_>) =
        members.into_iter().partition(|member| promise(member, reading.rules) == best[side(member)]);
    for other in others.iter().filter(|member| promise(member, reading.rules) != Promise::Labels) {
        reading.pass_over("other arrays", &other.name);
    }
    chosen
}

/// The arrays of one `.npz` or PyTorch file are different things, and are never joined.
fn check_one_a_file(examples: &[Member], is_npz: bool, tree: &Tree, reading: &Reading) -> Result<()> {
    let shares_a_file = |a: &Member, b: &Member| is_npz || a.outer_name() == b.outer_name();
    let Some(several) = examples.chunk_by(shares_a_file).find(|same| same.len() > 1) else { return Ok(()) };
    let keys = several.iter().map(|member| member.file_name().trim_end_matches(".npy"));
    let way = format!(
        "name one, as in <data.path={}:{}>",
        tree.path.display(),
        keys.clone().next().unwrap_or_default()
    );
    bail!("it holds several arrays ({}){}", listed(keys), reading.ways(&[&way]))
}

/// A class for each file of the two splits from its own name, as in `cat.npy` and `dog.npy`.
fn classes_by_name(paths: &[Vec<&Path>; 2]) -> [Option<Labels>; 2] {
    let has_splits = !paths[1].is_empty();
    let class_of = |path: &&Path| {
        let name = path.file_name()?.to_str().filter(|name| !is_shard(name))?;
        Some(if has_splits { beyond_split(name) } else { bare(name).to_owned() })
            .filter(|class| !class.is_empty())
    };
    let labels_of = |paths: &[&Path]| {
        let names: Vec<String> = paths.iter().map(class_of).collect::<Option<_>>()?;
        // `scan1.npy` and `scan2.npy` are pieces of one thing.
        let stems: HashSet<&str> = names.iter().map(|name| name.trim_end_matches(char::is_numeric)).collect();
        let are_numbered_classes = names.iter().all(|name| name.starts_with("class"));
        Labels::named(&names).ok().filter(|_| stems.len() == names.len() || are_numbered_classes)
    };
    let train = labels_of(&paths[0]).filter(|labels| labels.classes > 1);
    with_shared_classes(train, labels_of(&paths[1]), false)
}
