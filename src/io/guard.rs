//! Keeps an output from replacing an input or a run's state, however the paths are spelt.

use std::fs::{self, File};
use std::io::Read;
use std::path::{Component, Path, PathBuf};

use anyhow::{Result, ensure};

use super::mark;
use super::run_files::{self, LATEST, is_run_folder};

/// How a table of per-image results starts.
pub const RESULTS_HEADING: &str = "index,name,";

/// Fails if writing `output`, a file or a folder of numbered files, would replace any of `inputs`, a file that one
/// of them holds, or the state of a run.
pub fn check_output(output: &Path, inputs: &[&Path]) -> Result<()> {
    let replaced = replaced_files(&resolve(output));
    if replaced.is_empty() {
        return Ok(());
    }
    let inputs: Vec<_> = inputs.iter().map(|path| Input::new(path)).collect();
    for file in replaced {
        let name = match file.file_name() {
            Some(name) if resolve(output).is_dir() => output.join(name),
            _ => output.to_owned(),
        };
        let is_read = inputs.iter().any(|input| input.reads(&file));
        ensure!(!is_read, "{} is being read; name another place to write", name.display());
        // A link may stand for a run's checkpoint, and a run's checkpoint may be a link.
        ensure!(
            !is_run_state(&file) && !is_run_state(&name),
            "{} is a run's checkpoint or record; name another file to write, or remove it first",
            name.display()
        );
    }
    Ok(())
}

/// The path that writing to `path` reaches: absolute, without links, and with `..` taken as it will be once missing
/// folders are made.
fn resolve(path: &Path) -> PathBuf {
    let mut resolved =
        if path.is_absolute() { PathBuf::new() } else { fs::canonicalize(".").unwrap_or_default() };
    for component in path.components() {
        match component {
            Component::CurDir => {}
            Component::ParentDir => _ = resolved.pop(),
            component => {
                resolved.push(component);
                resolved = fs::canonicalize(&resolved).unwrap_or(resolved);
            }
        }
    }
    resolved
}

/// The existing files that writing `output` may replace.
fn replaced_files(output: &Path) -> Vec<PathBuf> {
    if output.is_file() {
        return vec![output.to_owned()];
    }
    let is_numbered = |path: &PathBuf| {
        let stem = path.file_stem().unwrap_or_default().as_encoded_bytes();
        let is_png = path.extension().is_some_and(|suffix| suffix.eq_ignore_ascii_case("png"));
        is_png && stem.len() >= 5 && stem.iter().all(u8::is_ascii_digit)
    };
    children(output).filter(is_numbered).collect()
}

fn children(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn is_run_state(file: &Path) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy().to_lowercase();
    name == LATEST || run_files::is_state(&name) && is_run_folder(file.parent().unwrap_or(file))
}

/// A file or folder that is read.
struct Input {
    /// The path itself, and where the links inside it lead.
    roots: Vec<PathBuf>,
    /// Whether it is a folder with pictures or arrays that the engine did not write. Its own are then passed over.
    has_other_data: bool,
}

impl Input {
    fn new(path: &Path) -> Self {
        // `FILE.npz:KEY` names one array of a file.
        let whole_file = path.to_str().and_then(|text| text.rsplit_once(':')).filter(|_| !path.exists());
        let path = resolve(whole_file.map_or(path, |(file, _)| Path::new(file)));
        // Of a run, only the checkpoint is read.
        let root = if path.join(LATEST).exists() { resolve(&path.join(LATEST)) } else { path };
        let mut input = Self { roots: vec![root.clone()], has_other_data: false };
        let mut folders = vec![root];
        while let Some(folder) = folders.pop() {
            for mut child in children(&folder) {
                if child.is_symlink() {
                    child = resolve(&child);
                    if input.roots.iter().any(|root| child.starts_with(root)) {
                        continue;
                    }
                    input.roots.push(child.clone());
                }
                if child.is_dir() {
                    folders.push(child);
                } else if !input.has_other_data {
                    input.has_other_data = may_be_data(&child) && !is_own_output(&child);
                }
            }
        }
        input
    }

    fn reads(&self, file: &Path) -> bool {
        let is_inside = self.roots.iter().any(|root| file.starts_with(root) || is_same_file(root, file));
        is_inside && !(self.has_other_data && is_own_output(file))
    }
}

/// Also tells names that differ only in a way that the file system ignores, such as letter case.
#[cfg(unix)]
fn is_same_file(a: &Path, b: &Path) -> bool {
    use std::os::unix::fs::MetadataExt;
    let identity = |path| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
    identity(a).is_some() && identity(a) == identity(b)
}

#[cfg(not(unix))]
fn is_same_file(a: &Path, b: &Path) -> bool {
    a == b
}

fn may_be_data(file: &Path) -> bool {
    let suffix = file.extension().unwrap_or_default().to_string_lossy().to_lowercase();
    let is_hidden = file.file_name().unwrap_or_default().as_encoded_bytes().starts_with(b".");
    !is_hidden && !["txt", "md", "json", "jsonl", "toml", "csv", "log", "py", "sh"].contains(&suffix.as_str())
}

/// Whether `file` is an earlier result of the engine's.
fn is_own_output(file: &Path) -> bool {
    let mut head = Vec::new();
    if !file.is_file() || File::open(file).and_then(|file| file.take(512).read_to_end(&mut head)).is_err() {
        return false;
    }
    let holds = |text: &str| head.windows(text.len()).any(|bytes| bytes == text.as_bytes());
    mark::is_marked(&head)
        || head.starts_with(RESULTS_HEADING.as_bytes())
        || head.starts_with(b"PK") && holds(mark::NPY_HEADER_END)
        || holds(r#"{"__metadata__":{"config":"seed = "#)
}
