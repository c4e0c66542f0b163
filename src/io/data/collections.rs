//! Sorting the arrays of a folder or an archive into images, labels and splits, by their customary names.

use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};

use super::arrays::{self, Part};
use super::catalog::{Catalog, Loader};
use super::labels::Labels;
use crate::io::array::StoredArray;
use crate::io::blob::Blob;
use crate::io::tree::{Tree, gzip};
use crate::report;

const IMAGE_WORDS: [&str; 8] = ["images", "image", "imgs", "img", "x", "samples", "data", "arr_0"];
const LABEL_WORDS: [&str; 7] = ["labels", "label", "y", "targets", "target", "classes", "arr_1"];
const TEST_WORDS: [&str; 2] = ["test", "t10k"];
const VALIDATION_WORDS: [&str; 3] = ["val", "valid", "validation"];

#[derive(Clone)]
enum Place {
    /// The file that the user named, which every message names already.
    Alone(Blob),
    Inside(Arc<Tree>, usize),
    OnDisk(PathBuf),
}

/// A file that has not been read yet.
#[derive(Clone)]
pub struct Member {
    name: String,
    place: Place,
}

impl Member {
    pub fn alone(name: &str, blob: Blob) -> Self {
        Self { name: name.to_owned(), place: Place::Alone(blob) }
    }

    pub fn inside(tree: &Arc<Tree>, entry: usize) -> Self {
        Self {
            name: tree.entries[entry].name.display().to_string(),
            place: Place::Inside(tree.clone(), entry),
        }
    }

    pub fn on_disk(path: PathBuf) -> Self {
        let name = path.file_name().unwrap_or_default().display().to_string();
        Self { name, place: Place::OnDisk(path) }
    }

    pub fn file_name(&self) -> &str {
        self.name.rsplit(['/', '\\']).next().unwrap_or_default()
    }

    /// The name without the suffixes that say how it is stored.
    fn key(&self) -> &str {
        self.name.trim_end_matches(".gz").trim_end_matches(".npy")
    }

    /// Which of the `lists` holds the last word of the path that is in any: a file says more than its folder.
    fn last_mention(&self, lists: &[&[&str]]) -> Option<usize> {
        let name = self.key().to_lowercase();
        let words = name.rsplit(|letter: char| !letter.is_alphanumeric());
        let words = words.map(|word| word.trim_end_matches(char::is_numeric));
        words.chain([name.as_str()]).find_map(|word| lists.iter().position(|list| list.contains(&word)))
    }

    fn is_images(&self) -> bool {
        self.last_mention(&[&IMAGE_WORDS, &LABEL_WORDS]) == Some(0)
    }

    fn is_labels(&self) -> bool {
        self.last_mention(&[&LABEL_WORDS, &IMAGE_WORDS]) == Some(0)
    }

    fn is_validation(&self) -> bool {
        self.last_mention(&[&VALIDATION_WORDS, &TEST_WORDS, &["train"]]) == Some(0)
    }

    fn is_held_out(&self) -> bool {
        matches!(self.last_mention(&[&VALIDATION_WORDS, &TEST_WORDS, &["train"]]), Some(0 | 1))
    }

    /// Runs `parse` on the contents and on the name that messages should use.
    pub fn read<T>(&self, parse: impl FnOnce(Blob, String) -> Result<T>) -> Result<T> {
        let blob = match &self.place {
            Place::Alone(blob) => return parse(gzip::unpack(blob.clone())?, String::new()),
            Place::Inside(tree, entry) => tree.open_gzipped(*entry),
            Place::OnDisk(path) => Blob::open(path).and_then(gzip::unpack),
        };
        let parsed = blob.and_then(|blob| parse(blob, self.name.clone()));
        parsed.with_context(|| format!("in {}", self.name))
    }
}

/// The training files and the test files. Validation files stand in for test files if there are none.
pub fn split(mut members: Vec<Member>) -> [Vec<Member>; 2] {
    // Downloads are often kept both packed and unpacked.
    members.dedup_by(|next, kept| next.key() == kept.key());
    let (mut test, train): (Vec<_>, Vec<_>) = members.into_iter().partition(Member::is_held_out);
    if !test.iter().all(Member::is_validation) {
        test.retain(|member| !member.is_validation());
    }
    [train, test]
}

fn parse_array(blob: &Blob) -> Result<StoredArray> {
    StoredArray::parse(blob)?.context(if blob.len() == 0 { "it is empty" } else { "its header is damaged" })
}

/// Labels that are not `certain` to be classes are dropped, with a warning, if they turn out not to be.
pub fn loader(images: Vec<Member>, labels: Option<Member>, certain: bool) -> Loader {
    Arc::new(move |settings| {
        let part =
            |member: &Member| member.read(|blob, name| Part::new(name, parse_array(&blob)?, settings.layout));
        arrays::load(images.iter().map(part), settings, |count| {
            let Some(labels) = &labels else { return Ok(None) };
            match labels.read(|blob, _| Labels::from_array(&parse_array(&blob)?, count)) {
                Err(error) if !certain => {
                    report::warn(format!("going without labels: {error:#}"));
                    Ok(None)
                }
                outcome => outcome.map(Some),
            }
        })
    })
}

/// `train-images-idx3-ubyte` has its labels in `train-labels-idx1-ubyte`.
pub fn idx_labels_name(images: &str) -> Option<String> {
    Some(images.replace("images", "labels").replace("idx3", "idx1").replace("idx4", "idx1"))
        .filter(|name| name != images)
}

pub fn idx(images: Vec<Member>, labels: Vec<Member>) -> Catalog {
    let [train, test] = split(images).map(|images| -> Option<Loader> {
        let first = images.first()?;
        if let Some(second) = images.get(1) {
            let names = format!("{} and {}", first.name, second.name);
            return Some(Arc::new(move |_| {
                bail!("it holds several sets of images, such as {names}; name one file")
            }));
        }
        let wanted = idx_labels_name(first.key());
        let labels = labels.iter().find(|labels| Some(labels.key()) == wanted.as_deref()).cloned();
        Some(loader(images, labels, true))
    });
    Catalog { format: "idx", train, test }
}

/// An `.npz` holds one array of images for each split. Any other tree may hold many, which are joined.
pub fn npy(arrays: Vec<Member>, vectors: Vec<Member>, tree: &Tree, key: Option<&str>) -> Result<Catalog> {
    let keys = |members: &[Member]| {
        let first = members.iter().take(8).map(Member::key).collect::<Vec<_>>().join(", ");
        if members.len() > 8 { format!("{first} and {} more", members.len() - 8) } else { first }
    };
    let is_keyed = |member: &Member| member.name == member.file_name() && member.name.ends_with(".npy");
    let named_zip = tree.path.extension().is_some_and(|suffix| suffix.eq_ignore_ascii_case("zip"));
    let is_npz = tree.is_archive() && !named_zip && arrays.iter().all(is_keyed);
    let format = if is_npz { "npz" } else { "npy" };

    let labels = split(vectors.iter().chain(&arrays).filter(|member| member.is_labels()).cloned().collect());
    let [train_labels, test_labels] = labels.map(|labels| labels.into_iter().next());
    if let Some(key) = key {
        let chosen = arrays.iter().find(|member| member.key() == key);
        let chosen =
            chosen.with_context(|| format!("it has no images under `{key}`, only {}", keys(&arrays)))?;
        let labels = if chosen.is_held_out() { test_labels } else { train_labels };
        return Ok(Catalog { format, train: Some(loader(vec![chosen.clone()], labels, false)), test: None });
    }
    let [train, test] = split(arrays);
    let choose = |all: Vec<Member>, labels| -> Result<Option<Loader>> {
        let rank = |member: &Member| (member.is_images(), !member.is_labels());
        let best = all.iter().map(rank).max();
        let (images, others): (Vec<_>, Vec<_>) =
            all.into_iter().partition(|member| Some(rank(member)) == best);
        if !others.is_empty() {
            report::note(format!("taking {} as images, and not {}", keys(&images), keys(&others)));
        }
        if is_npz && images.len() > 1 {
            bail!(
                "it holds several arrays ({}); name one, as in --data FILE.npz:{}",
                keys(&images),
                images[0].key()
            );
        }
        Ok((!images.is_empty()).then(|| loader(images, labels, false)))
    };
    Ok(Catalog { format, train: choose(train, train_labels)?, test: choose(test, test_labels)? })
}
