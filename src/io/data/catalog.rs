//! Telling what a path holds from its content.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use rayon::prelude::*;

use super::collections::{self, Member};
use super::pictures::{self, Candidate};
use super::{Loaded, checksum, cifar, picture};
use crate::config;
use crate::io::array::{idx, npy};
use crate::io::blob::Blob;
use crate::io::tree::{self, Tree, gzip};

/// Enough of a file for its signature, an array's header, and a checksum that tells pictures apart.
const HEAD_BYTES: usize = 4096;
const KNOWN: &str = "pictures, IDX files, CIFAR batches, .npy or .npz arrays";

/// Opens one split. The other costs nothing until it is asked for.
pub type Loader = Arc<dyn Fn(&config::Data) -> Result<Loaded> + Send + Sync>;

pub struct Catalog {
    pub format: &'static str,
    pub train: Option<Loader>,
    pub test: Option<Loader>,
}

#[derive(Clone, Copy, PartialEq)]
enum Content {
    Picture { checksum: Option<u32> },
    Idx { axes: usize },
    Npy { axes: usize },
    Cifar,
    Other,
}

impl Catalog {
    pub fn find(path: &str) -> Result<Self> {
        if path.is_empty() {
            return Ok(embedded());
        }
        // `file.npz:key` picks one array.
        let keyed =
            path.rsplit_once(':').filter(|(file, _)| !Path::new(path).exists() && Path::new(file).is_file());
        let (path, key) = keyed.map_or((path, None), |(file, key)| (file, Some(key)));
        match Path::new(path) {
            folder if folder.is_dir() => Self::of_tree(Tree::folder(folder)?, None),
            file => Self::of_file(file, Blob::open(file)?, key),
        }
    }

    pub fn of_file(path: &Path, blob: Blob, key: Option<&str>) -> Result<Self> {
        let blob = gzip::unpack(blob)?;
        if let Some(tree) = Tree::archive(path, &blob)? {
            return Self::of_tree(tree, key);
        }
        ensure!(key.is_none(), "only an .npz has keys");
        let head = blob.head(HEAD_BYTES)?;
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let member = Member::alone(&name, blob.clone());
        if picture::format(&head).is_some() {
            let file = Candidate { entry: 0, checksum: Some(checksum([head])) };
            Ok(pictures::catalog(Arc::new(Tree::single(path, blob)), vec![file]))
        } else if npy::matches(&head) {
            Ok(Self { format: "npy", train: Some(collections::loader(vec![member], None, true)), test: None })
        } else if idx::axes(&head).is_some() && !cifar::is_binary(&blob) {
            let (images, labels) = idx_siblings(path, member);
            Ok(collections::idx(images, labels))
        } else if cifar::is_binary(&blob)
            || cifar::is_pickle(&head)
            || cifar::is_batch_name(&name.to_lowercase())
        {
            Ok(cifar::catalog(vec![member]))
        } else {
            tree::refuse_other_archives(&head)?;
            bail!(
                "it is damaged, or none of: {}, IDX, a CIFAR batch, .npy, .npz, zip or tar",
                picture::FORMATS
            )
        }
    }

    fn of_tree(tree: Tree, key: Option<&str>) -> Result<Self> {
        let contents: Vec<Content> =
            (0..tree.entries.len()).into_par_iter().map(|entry| sniff(&tree, entry)).collect();
        let tree = Arc::new(tree);
        let members = |wanted: fn(Content) -> bool| -> Vec<Member> {
            let entries = (0..contents.len()).filter(|&entry| wanted(contents[entry]));
            entries.map(|entry| Member::inside(&tree, entry)).collect()
        };
        if let images @ [_, ..] = &members(|content| matches!(content, Content::Idx { axes: 3.. }))[..] {
            let labels = members(|content| matches!(content, Content::Idx { axes: ..3 }));
            return Ok(collections::idx(images.to_vec(), labels));
        }
        if let batches @ [_, ..] = &members(|content| content == Content::Cifar)[..] {
            return Ok(cifar::catalog(batches.to_vec()));
        }
        let candidate = |(entry, content): (usize, &Content)| match *content {
            Content::Picture { checksum } => Some(Candidate { entry, checksum }),
            _ => None,
        };
        let files: Vec<Candidate> = contents.iter().enumerate().filter_map(candidate).collect();
        let arrays = members(|content| matches!(content, Content::Npy { axes: 2.. }));
        if arrays.len() > files.len() {
            let vectors = members(|content| matches!(content, Content::Npy { axes: 1 }));
            return collections::npy(arrays, vectors, &tree, key);
        }
        let first = tree.entries.first().context("it holds no files, or only hidden ones")?;
        ensure!(!files.is_empty(), "it holds no {KNOWN}, only files such as {}", first.name.display());
        Ok(pictures::catalog(tree, files))
    }
}

/// A file whose name promises data counts as such, so that its damage is reported and not passed over.
fn sniff(tree: &Tree, index: usize) -> Content {
    let (entry, head) = (&tree.entries[index], tree.head(index, HEAD_BYTES).unwrap_or_default());
    if picture::format(&head).is_some() {
        return Content::Picture { checksum: Some(checksum([&entry.size.to_le_bytes()[..], &head])) };
    }
    let (name, head) = (entry.file_name(), if gzip::matches(&head) { gzip::peek(&head) } else { head });
    let bare = name.trim_end_matches(".gz");
    if cifar::is_batch_name(bare) || cifar::is_hundred_batch(bare, &head) {
        Content::Cifar
    } else if let Some(axes) = idx::axes(&head) {
        Content::Idx { axes }
    } else if bare.ends_with("-ubyte") {
        Content::Idx { axes: if bare.contains("idx1") { 1 } else { 3 } }
    } else if npy::matches(&head) || bare.ends_with(".npy") {
        Content::Npy { axes: npy::peek_shape(head).map_or(2, |shape| shape.len()) }
    } else if picture::has_picture_suffix(&name) {
        Content::Picture { checksum: None }
    } else {
        Content::Other
    }
}

/// An IDX file with the test images and the labels that lie beside it under the customary names.
fn idx_siblings(path: &Path, images: Member) -> (Vec<Member>, Vec<Member>) {
    let beside = |name: &str| -> Option<Member> {
        let bare = name.trim_end_matches(".gz");
        let paths =
            [name.to_owned(), bare.to_owned(), format!("{bare}.gz")].map(|name| path.with_file_name(name));
        paths.into_iter().find(|found: &PathBuf| found.is_file() && found != path).map(Member::on_disk)
    };
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let tests = ["t10k", "test"].map(|split| name.replace("train", split));
    let test = tests.iter().filter(|test| **test != name).find_map(|test| beside(test));
    let images: Vec<Member> = std::iter::once(images).chain(test).collect();
    let labels =
        images.iter().filter_map(|images| beside(&collections::idx_labels_name(images.file_name())?));
    let labels = labels.collect();
    (images, labels)
}

fn embedded() -> Catalog {
    macro_rules! members {
        ($($name:literal),*) => {
            vec![$(Member::alone($name, include_bytes!(concat!("../../../assets/fashion/", $name)).to_vec().into())),*]
        };
    }
    collections::idx(
        members!("train-images-idx3-ubyte.gz", "t10k-images-idx3-ubyte.gz"),
        members!("train-labels-idx1-ubyte.gz", "t10k-labels-idx1-ubyte.gz"),
    )
}
