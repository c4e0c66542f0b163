//! Keeping out of the data what lies in their folder but is no part of them: runs, results, labels and conditions.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use super::sniff::{Content, File};
use crate::io::data::labels::sidecar::is_sidecar;
use crate::io::data::reading::Reading;
use crate::io::run_files::{CONFIG, INIT, LATEST, LOSSES, METRICS, SAMPLES, UNDONE_METRICS};
use crate::io::tree::Tree;

pub fn set_aside(tree: &Tree, mut files: Vec<File>, reading: &Reading) -> Vec<File> {
    let name_of = |file: &File| &*tree.entries[file.entry].name;
    let settings = &reading.settings;
    for other in [Some(settings.labels.as_str()), settings.condition_path()].into_iter().flatten() {
        if let Some(inside) = below(&tree.path, Path::new(other)) {
            files.retain(|file| !name_of(file).starts_with(&inside));
        }
    }

    // A run may have been written into the data's own folder, so only what a run writes is set aside there.
    let runs = run_folders(tree);
    let is_of_a_run = |file: &mut File| {
        let name = tree.entries[file.entry].file_name();
        let is_written = [CONFIG, METRICS, UNDONE_METRICS, INIT, SAMPLES, LOSSES].contains(&name.as_str())
            || name.starts_with("events.out.tfevents")
            || name.ends_with(".safetensors");
        name_of(file).parent().is_some_and(|folder| is_written && runs.contains(folder))
    };
    for file in files.extract_if(.., is_of_a_run) {
        reading.pass_over("files of training runs", name_of(&file).display());
    }

    // A folder of nothing but results is data, for `eval` among others.
    let is_own_table = |file: &File| {
        let name = tree.entries[file.entry].file_name();
        file.content == Content::Table
            && !reading.wants_images()
            && !name.contains("label")
            && !is_sidecar(&name)
    };
    let is_mixed = files.iter().any(|file| (holds_data(file) && !file.is_output) || is_own_table(file));
    if is_mixed && !settings.include_outputs {
        let outputs: Vec<File> = files.extract_if(.., |file| file.is_output).collect();
        outputs.iter().for_each(|file| reading.pass_over("outputs of the engine", name_of(file).display()));
        if !outputs.is_empty() {
            let way = reading.ways(&["<data.include_outputs=true> keeps them"]);
            reading.warn(format!(
                "leaving out {} that the engine wrote{way}",
                crate::report::counted(outputs.len(), "files")
            ));
        }
    }
    files
}

fn holds_data(file: &File) -> bool {
    match file.content {
        Content::Picture(candidate) => candidate.format.is_some(),
        Content::Npy { axes, .. } => axes > 1,
        Content::Foreign(_) | Content::Other | Content::Table => false,
        _ => true,
    }
}

/// The path of `inner` from `root`, if it lies strictly below it.
fn below(root: &Path, inner: &Path) -> Option<PathBuf> {
    let inside = inner.canonicalize().ok()?.strip_prefix(root.canonicalize().ok()?).ok()?.to_owned();
    Some(inside).filter(|inside| !inside.as_os_str().is_empty())
}

/// The folders that hold a run's settings, and its metrics or its checkpoint.
fn run_folders(tree: &Tree) -> HashSet<&Path> {
    let holding = |names: &[&str]| -> HashSet<&Path> {
        let found = tree.entries.iter().filter(|entry| names.iter().any(|name| entry.name.ends_with(name)));
        found.filter_map(|entry| entry.name.parent()).collect()
    };
    &holding(&[CONFIG]) & &holding(&[METRICS, LATEST])
}
