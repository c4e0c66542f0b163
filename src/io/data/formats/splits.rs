//! Sorting files into splits and classes by the folders that they lie in.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::path::Path;

use crate::io::data::labels::Labels;
use crate::io::data::reading::Reading;
use crate::io::data::words::{Role, bare, beyond_split, is_shard, words};
use crate::io::tally::shown;

/// Some of a list of files, by their indices, with a label for each.
#[derive(Default)]
pub struct Group {
    pub files: Vec<usize>,
    pub labels: Option<Labels>,
}

pub struct Arrangement {
    pub train: Group,
    pub test: Group,
}

/// What the path of a folder says of the files in it.
#[derive(Clone, Default)]
struct Placement {
    role: Option<Role>,
    /// The folders on the way that are neither splits nor shards.
    parts: Vec<String>,
}

fn folder_of(path: &Path) -> &Path {
    path.parent().unwrap_or(Path::new(""))
}

/// The splits among the folders in one folder, where the empty name stands for loose files.
///
/// A word in a name is not enough, since `train` and `test_tube` are classes too. There must be a held-out folder
/// whose name says nothing else, or says the same as that of a training folder.
fn splits_among(siblings: &BTreeSet<String>) -> HashMap<&str, Role> {
    let named = || siblings.iter().filter_map(|name| Some((name.as_str(), Role::of_name(bare(name))?)));
    let rests_of = |wanted: fn(Role) -> bool| -> BTreeSet<String> {
        named().filter(|&(_, role)| wanted(role)).map(|(name, _)| beyond_split(name)).collect()
    };
    let training_rests = rests_of(|role| role == Role::Train);
    let held_out_rests = rests_of(Role::is_held_out);
    let is_split = |&(name, role): &(&str, Role)| {
        let rest = beyond_split(name);
        let has_partner = match role {
            // One class of `trainA` and `trainB` may have no test folder.
            Role::Train => training_rests.intersection(&held_out_rests).any(|shared| !shared.is_empty()),
            _ => training_rests.contains(&rest),
        };
        let is_a_verdict =
            name.eq_ignore_ascii_case("valid") && siblings.iter().any(|other| words(other) == ["invalid"]);
        (rest.is_empty() || has_partner) && !is_a_verdict
    };
    let mut splits: HashMap<&str, Role> = named().filter(is_split).collect();
    let has_training = splits.values().any(|&role| role == Role::Train);
    let has_held_out = splits.values().any(|role| role.is_held_out());
    if !(has_held_out || has_training && splits.len() == siblings.len()) {
        return HashMap::new();
    }
    for name in siblings.iter().filter(|_| has_training) {
        splits.entry(name).or_insert(Role::Other);
    }
    splits
}

/// The placement of every folder on the way to `paths`.
fn placements<'a>(paths: &[&'a Path]) -> HashMap<&'a Path, Placement> {
    let mut children: BTreeMap<&Path, BTreeSet<String>> = BTreeMap::new();
    let name_of = |folder: &Path| folder.file_name().unwrap_or_default().to_string_lossy().into_owned();
    let folders: BTreeSet<&Path> = paths.iter().map(|path| folder_of(path)).collect();
    for &folder in &folders {
        children.entry(folder).or_default().insert(String::new());
        for inner in folder.ancestors().filter(|inner| inner.parent().is_some()) {
            children.entry(folder_of(inner)).or_default().insert(name_of(inner));
        }
    }
    let splits: HashMap<&Path, HashMap<&str, Role>> =
        children.iter().map(|(&folder, siblings)| (folder, splits_among(siblings))).collect();
    // A folder sorts before all that it holds, so its own placement is known by then.
    let mut inherited: HashMap<&Path, Placement> = HashMap::new();
    let mut placements = HashMap::new();
    for &folder in children.keys() {
        let mut placement = Placement::default();
        if let Some(parent) = folder.parent() {
            let name = name_of(folder);
            placement = inherited[parent].clone();
            placement.enter(&name, splits[parent].get(name.as_str()).copied());
        }
        inherited.insert(folder, placement.clone());
        placement.role = splits[folder].get("").copied().or(placement.role);
        placements.insert(folder, placement);
    }
    placements
}

impl Placement {
    fn enter(&mut self, name: &str, role: Option<Role>) {
        let is_container = bare(name) != name;
        let class = match role {
            Some(_) => beyond_split(name),
            None if is_container && is_shard(name) => String::new(),
            None => bare(name).to_owned(),
        };
        self.parts.extend(Some(class).filter(|class| !class.is_empty()));
        if self.role != Some(Role::Other) {
            self.role = role.or(self.role);
        }
    }
}

/// The split that each file's own name gives it, in the folders where every name gives one and they differ.
fn roles_by_name(paths: &[&Path]) -> Vec<Option<Role>> {
    let role_of = |path: &&Path| Role::of_name(&path.file_stem()?.to_string_lossy());
    let mut roles = Vec::with_capacity(paths.len());
    for folder in paths.chunk_by(|a, b| a.parent() == b.parent()) {
        match folder.iter().map(role_of).collect::<Option<Vec<Role>>>() {
            Some(named) if named.contains(&Role::Train) && named.iter().any(|role| role.is_held_out()) => {
                roles.extend(named.into_iter().map(Some));
            }
            _ => roles.resize(roles.len() + folder.len(), None),
        }
    }
    roles
}

/// Sorts pictures into splits, and takes the subfolders that are not splits as classes.
pub fn arrange(paths: &[&Path], reading: &Reading) -> Arrangement {
    let placements = placements(paths);
    let by_name = roles_by_name(paths);
    let role_of = |file: usize| by_name[file].or(placements[folder_of(paths[file])].role);
    let has_test = (0..paths.len()).any(|file| role_of(file) == Some(Role::Test));
    let mut train = Vec::new();
    let mut test = Vec::new();
    for (file, path) in paths.iter().enumerate() {
        match role_of(file) {
            None | Some(Role::Train) => train.push(file),
            Some(Role::Test) => test.push(file),
            Some(Role::Validation) if !has_test => test.push(file),
            Some(Role::Validation) => reading.pass_over("pictures of the validation split", path.display()),
            Some(Role::Other) => {
                reading.pass_over("pictures outside the training and test splits", path.display())
            }
        }
    }
    if let (Some(&first_train), Some(&first_test)) = (train.first(), test.first()) {
        reading.note(format!(
            "the training split has {} files, such as {}, and the test split {}, such as {}",
            train.len(),
            shown(paths[first_train].display()),
            test.len(),
            shown(paths[first_test].display())
        ));
    }
    let parts_of = |files: &[usize]| -> Vec<&[String]> {
        files.iter().map(|&file| placements[folder_of(paths[file])].parts.as_slice()).collect()
    };
    let [train_labels, test_labels] = classes([&parts_of(&train), &parts_of(&test)], reading);
    Arrangement {
        train: Group { files: train, labels: train_labels },
        test: Group { files: test, labels: test_labels },
    }
}

/// The classes that their subfolders give the files of two splits that are already told apart.
pub fn classes_by_folder(splits: [&[&Path]; 2], reading: &Reading) -> [Option<Labels>; 2] {
    let placements = placements(&splits.concat());
    let parts = splits.map(|paths| {
        paths.iter().map(|path| placements[folder_of(path)].parts.as_slice()).collect::<Vec<_>>()
    });
    classes([&parts[0], &parts[1]], reading)
}

/// The classes are the folders at the first depth at which the training files part.
fn classes([train, test]: [&[&[String]]; 2], reading: &Reading) -> [Option<Labels>; 2] {
    let deciding = if train.is_empty() { test } else { train };
    let is_shared = |&depth: &usize| {
        let first = deciding.first().and_then(|parts| parts.get(depth));
        first.is_some() && deciding.iter().all(|parts| parts.get(depth) == first)
    };
    let depth = (0..).take_while(is_shared).count();
    let inside = deciding.iter().filter(|parts| parts.len() > depth).count();
    if inside > 0 && inside < deciding.len() {
        reading.note("some files lie outside the subfolders, so the subfolders are not taken as classes");
    }
    let labels_of = |files: &[&[String]]| {
        let names: Vec<&String> = files.iter().map(|parts| parts.get(depth)).collect::<Option<_>>()?;
        let warn =
            |error: &anyhow::Error| reading.warn(format!("the subfolders are not taken as classes: {error}"));
        Labels::named(&names).inspect_err(warn).ok().filter(|_| !names.is_empty())
    };
    with_shared_classes(labels_of(train), labels_of(test), train.is_empty())
}

/// Numbers the test split's classes as the training split's, even if it has only some of them.
pub fn with_shared_classes(
    train: Option<Labels>,
    test: Option<Labels>,
    is_test_alone: bool,
) -> [Option<Labels>; 2] {
    let test = match &train {
        Some(train) => test.and_then(|test| test.numbered_as(train)),
        None => test.filter(|_| is_test_alone),
    };
    [train, test]
}
