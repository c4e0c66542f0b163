//! Choosing which files of a folder or an archive are the data, and accounting for all the others.

use std::collections::{BTreeMap, HashSet};
use std::ffi::OsStr;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::foreign::Foreign;
use super::member::Member;
use super::sniff::{self, Content, File};
use super::{cifar, containers, format_1, idx, npy, outputs, parquet, pictures, table};
use crate::io::data::labels::sidecar::is_sidecar;
use crate::io::data::reading::{Reading, Rules};
use crate::io::data::source::Catalog;
use crate::io::data::sources::Candidate;
use crate::io::data::words::compare_numerically;
use crate::io::tally::shown;
use crate::io::tree::Tree;

/// Fewer loose images than this may be mere previews of data that lie packed beside them.
const FEW_IMAGES: usize = 16;

/// The kinds of files that can make up a data set.
#[derive(Clone, Copy, PartialEq)]
enum Family {
    Idx,
    Cifar,
    Parquet,
    Arrays,
    Pictures,
    Tables,
}

impl Family {
    fn of(content: Content) -> Option<Self> {
        match content {
            Content::Picture(_) => Some(Self::Pictures),
            Content::Idx { .. } => Some(Self::Idx),
            Content::Npy { .. } => Some(Self::Arrays),
            Content::Cifar => Some(Self::Cifar),
            Content::Parquet => Some(Self::Parquet),
            Content::Table => Some(Self::Tables),
            Content::Container | Content::Foreign(_) | Content::Other => None,
        }
    }
}

/// The kind of files that a tree's data are.
#[derive(Clone, Copy)]
struct Choice {
    family: Option<Family>,
    /// About how many images they hold.
    images: usize,
}

struct Listing {
    tree: Arc<Tree>,
    files: Vec<File>,
}

pub fn catalog(tree: Tree, key: Option<&str>, reading: &Reading) -> Result<Catalog> {
    let files = sniff::all(&tree);
    if reading.rules == Rules::Format1 {
        let listing = Listing::of_format_1(tree, files);
        return listing.open(listing.family_of_format_1(), key, reading);
    }
    let mut listing = Listing::new(tree, files, reading).or_its_containers(reading)?;
    let family = listing.choice(reading).family;
    listing.refuse_if_foreign(family)?;
    listing.account_for_others(family, reading);
    listing.put_in_numeric_order(family);
    listing.open(family, key, reading)
}

impl Listing {
    fn new(tree: Tree, files: Vec<File>, reading: &Reading) -> Self {
        Self { files: outputs::set_aside(&tree, files, reading), tree: Arc::new(tree) }
    }

    /// These files, or the files inside their archives if those hold more.
    fn or_its_containers(mut self, reading: &Reading) -> Result<Self> {
        let loose = self.choice(reading);
        let packed: Vec<usize> =
            self.having(|content| content == Content::Container).map(|file| file.entry).collect();
        let is_side_table = self.describes_shards(&packed) && reading.rules == Rules::Current;
        let loose = if is_side_table { Choice { images: 0, ..loose } } else { loose };
        if loose.images >= FEW_IMAGES || packed.is_empty() {
            return Ok(self);
        }
        let is_at_most_a_preview = loose.images <= 1 && matches!(loose.family, None | Some(Family::Pictures));
        let inner = match containers::expand(&self.tree, &packed) {
            Ok(tree) => {
                let files = sniff::all(&tree);
                Self::new(tree, files, reading)
            }
            Err(error) if is_at_most_a_preview => return Err(error),
            Err(error) => {
                reading.warn(format!("passing over its archives: {error:#}"));
                return Ok(self);
            }
        };
        let Choice { family, images } = inner.choice(reading);
        if family.is_none() || !(images > loose.images || (is_at_most_a_preview && family != loose.family)) {
            return Ok(self);
        }
        self.files.retain(|file| file.content != Content::Container);
        self.account_for_others(None, reading);
        Ok(inner)
    }

    /// Whether each Parquet file has the name of one of the archives `packed`, as img2dataset's tables of captions do.
    fn describes_shards(&self, packed: &[usize]) -> bool {
        let stem = |entry: usize| self.tree.entries[entry].name.with_extension("");
        let shards: HashSet<_> = packed.iter().map(|&entry| stem(entry)).collect();
        let mut tables = self.having(|content| content == Content::Parquet).peekable();
        tables.peek().is_some() && tables.all(|file| shards.contains(&stem(file.entry)))
    }

    fn of_format_1(tree: Tree, mut files: Vec<File>) -> Self {
        files.retain(|file| !tree.entries[file.entry].is_tar_link);
        for file in &mut files {
            let candidate = match file.content {
                Content::Picture(candidate) => Some(candidate),
                Content::Foreign(_) => None,
                _ => continue,
            };
            let picture = format_1::picture(file.entry, &tree.entries[file.entry].file_name(), candidate);
            file.content = picture.map_or(Content::Other, Content::Picture);
        }
        Self { tree: Arc::new(tree), files }
    }

    fn having(&self, wanted: impl Fn(Content) -> bool) -> impl Iterator<Item = &File> {
        self.files.iter().filter(move |file| wanted(file.content))
    }

    fn members(&self, wanted: impl Fn(Content) -> bool) -> Vec<Member> {
        self.having(wanted).map(|file| Member::inside(&self.tree, file.entry)).collect()
    }

    fn pictures(&self) -> impl Iterator<Item = Candidate> {
        self.files.iter().filter_map(|file| {
            if let Content::Picture(candidate) = file.content { Some(candidate) } else { None }
        })
    }

    /// IDX files and CIFAR batches are never anything but the data.
    fn published_family(&self) -> Option<Family> {
        let idx = self.having(|content| matches!(content, Content::Idx { axes: 3.. })).map(|_| Family::Idx);
        idx.chain(self.having(|content| content == Content::Cifar).map(|_| Family::Cifar)).next()
    }

    fn family_of_format_1(&self) -> Option<Family> {
        let arrays = self.having(|content| matches!(content, Content::Npy { axes: 2.., .. })).count();
        let pictures = self.pictures().count();
        let loose =
            if arrays > pictures { Some(Family::Arrays) } else { (pictures > 0).then_some(Family::Pictures) };
        self.published_family().or(loose)
    }

    /// The kind of files that holds the most images.
    fn choice(&self, reading: &Reading) -> Choice {
        let of = |family: Family, images: usize| Choice { family: Some(family), images };
        if let Some(family) = self.published_family() {
            return of(family, usize::MAX);
        }
        let is_data = |file: &&File| {
            let member = Member::inside(&self.tree, file.entry);
            !npy::holds_labels(&member) && !member.file_name().starts_with("metadata.")
        };
        let has = |wanted: Content| self.having(|content| content == wanted).any(|file| is_data(&file));
        let images_in = |file: &File| if let Content::Npy { images, .. } = file.content { images } else { 0 };
        let arrays = || self.having(|content| matches!(content, Content::Npy { .. }));
        let in_arrays = arrays().filter(is_data).map(images_in).fold(0, usize::saturating_add);
        let pictures = self.pictures().count();
        if has(Content::Parquet) && pictures.max(in_arrays) < FEW_IMAGES {
            of(Family::Parquet, usize::MAX)
        } else if in_arrays > pictures || (in_arrays == 1 && pictures == 1) {
            of(Family::Arrays, in_arrays)
        } else if pictures > 1 || (pictures == 1 && (reading.wants_images() || !has(Content::Table))) {
            of(Family::Pictures, pictures)
        } else if self.files.iter().any(|file| file.content == Content::Table) {
            of(Family::Tables, 0)
        } else {
            Choice { family: arrays().next().map(|_| Family::Arrays), images: 0 }
        }
    }

    fn foreign_files(&self) -> impl Iterator<Item = (&File, &'static Foreign)> {
        self.files.iter().filter_map(|file| {
            if let Content::Foreign(foreign) = file.content { Some((file, foreign)) } else { None }
        })
    }

    /// Fails if the real data are in a format that we do not read, and at most a preview lies beside them.
    fn refuse_if_foreign(&self, family: Option<Family>) -> Result<()> {
        let pictures = self.foreign_files().filter(|(_, foreign)| foreign.is_picture).count();
        let outweighs = |(_, foreign): &(&File, &Foreign)| match family {
            None => true,
            Some(Family::Pictures) => {
                self.pictures().nth(1).is_none() && (!foreign.is_picture || pictures > 1)
            }
            Some(_) => false,
        };
        match self.foreign_files().find(outweighs) {
            Some((file, foreign)) => {
                let name = shown(self.tree.entries[file.entry].name.display());
                let way = if family.is_some() { ", or name the one picture beside it" } else { "" };
                bail!("in {name}: {}{way}", foreign.refusal())
            }
            None => Ok(()),
        }
    }

    /// Counts by kind every file that is not of the data's `family`.
    fn account_for_others(&self, family: Option<Family>, reading: &Reading) {
        reading.pass_over_all(&self.tree.passed_over);
        let mut foreign_counts: BTreeMap<&str, (usize, &Foreign)> = BTreeMap::new();
        for file in self.files.iter().filter(|file| family.is_none() || Family::of(file.content) != family) {
            let entry = &self.tree.entries[file.entry];
            let name = entry.file_name();
            let kind = match (file.content, name.rsplit_once('.')) {
                (Content::Foreign(foreign), _) => {
                    foreign_counts.entry(foreign.name).or_insert((0, foreign)).0 += 1;
                    format!("{} files", foreign.name)
                }
                _ if is_sidecar(&name) && matches!(family, Some(Family::Pictures | Family::Arrays)) => {
                    continue;
                }
                (Content::Picture(_), _) => "pictures".into(),
                (_, Some((_, suffix))) if suffix.len() <= 12 && !suffix.starts_with(char::is_numeric) => {
                    format!(".{} files", shown(suffix))
                }
                _ => "other files".into(),
            };
            reading.pass_over(&kind, entry.name.display());
        }
        for (name, (count, foreign)) in
            foreign_counts.into_iter().filter(|(_, (_, foreign))| foreign.is_picture)
        {
            reading.warn(format!(
                "leaving out {} in {name}, which is not read; {}",
                crate::report::counted(count, "pictures"),
                foreign.conversion
            ));
        }
    }

    /// Makes `2.png` come before `10.png`. If the files are named by hashes, whose digits are no numbers, they keep
    /// the order of text.
    fn put_in_numeric_order(&mut self, family: Option<Family>) {
        self.files.retain(|file| Family::of(file.content) == family);
        let name_of = |file: &File| &*self.tree.entries[file.entry].name;
        let stems = || self.files.iter().map(|file| name_of(file).file_stem().unwrap_or_default());
        let have_one_length = stems().map(OsStr::len).collect::<HashSet<_>>().len() == 1;
        let patterns: HashSet<Vec<bool>> = match have_one_length {
            true => {
                stems().map(|stem| stem.as_encoded_bytes().iter().map(u8::is_ascii_digit).collect()).collect()
            }
            false => HashSet::new(),
        };
        // Numbered names of one length have their digits in the same places.
        if patterns.len() > 1 {
            return;
        }
        self.files.sort_by(|a, b| match name_of(a).iter().zip(name_of(b)).find(|(a, b)| a != b) {
            Some((a, b)) => compare_numerically(a.as_encoded_bytes(), b.as_encoded_bytes()),
            None => name_of(a).cmp(name_of(b)),
        });
    }

    fn open(&self, family: Option<Family>, key: Option<&str>, reading: &Reading) -> Result<Catalog> {
        let Some(family) = family else {
            const KNOWN: &str =
                "pictures, arrays, tensors, tables, IDX files, CIFAR batches or Parquet files";
            match (
                self.tree.entries.first(),
                reading.remarks().passed_over.0.contains_key("files of training runs"),
            ) {
                (None, _) => bail!("it holds no files, or only hidden ones"),
                (_, true) => bail!("it holds a training run, and no data"),
                (Some(first), _) => {
                    bail!("it holds no {KNOWN}, only files such as {}", shown(first.name.display()))
                }
            }
        };
        let of_family = || self.members(|content| Family::of(content) == Some(family));
        match (family, key) {
            (Family::Pictures, _) => pictures::catalog(&self.tree, self.pictures().collect(), key, reading),
            (Family::Parquet, _) => parquet::catalog(of_family(), key, reading),
            (Family::Arrays, _) => {
                let arrays = self.members(|content| matches!(content, Content::Npy { axes: 2.., .. }));
                let vectors = self.members(|content| matches!(content, Content::Npy { axes: ..2, .. }));
                npy::catalog(&self.tree, arrays, vectors, key, reading)
            }
            (_, Some(key)) => bail!("it has no keys such as `{}`", shown(key)),
            (Family::Idx, None) => {
                let images = self.members(|content| matches!(content, Content::Idx { axes: 3.. }));
                let labels = self.members(|content| matches!(content, Content::Idx { axes: ..3 }));
                Ok(idx::catalog(images, labels, reading))
            }
            (Family::Cifar, None) => Ok(cifar::catalog(of_family(), reading)),
            (Family::Tables, None) => table::catalog(of_family(), reading),
        }
    }
}
