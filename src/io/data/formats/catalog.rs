//! Telling what a path holds from its content.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, bail};

use super::foreign::Foreign;
use super::member::Member;
use super::npy::Arrays;
use super::{cifar, containers, idx, parquet, pictures, table, tree};
use crate::io::array;
use crate::io::blob::Blob;
use crate::io::data::reading::Reading;
use crate::io::data::source::{Catalog, checksum};
use crate::io::data::sources::Candidate;
use crate::io::picture::{FORMATS, Format};
use crate::io::tally::shown;
use crate::io::tree::{Tree, gzip};

/// What `data.path` holds. An empty path stands for the embedded images.
pub fn find(reading: &Reading) -> Result<Catalog> {
    if let Some(blob) = &reading.npy {
        return Ok(Catalog { format: "memory", ..of_file(Path::new("array"), blob.clone(), None, reading)? });
    }
    if let Some(table) = &reading.table {
        return Ok(table::in_memory(table.clone()));
    }
    let path = reading.settings.path.as_str();
    if path.is_empty() {
        return Ok(idx::embedded(reading));
    }
    // `file.npz:key` picks one array, column or field.
    let keyed =
        path.rsplit_once(':').filter(|(file, _)| !Path::new(path).exists() && Path::new(file).exists());
    let (path, key) = keyed.map_or((path, None), |(file, key)| (file, Some(key)));
    match Path::new(path) {
        folder if folder.is_dir() => tree::catalog(Tree::folder(folder)?, key, reading),
        file => of_file(file, Blob::open(file)?, key, reading),
    }
}

pub fn of_file(path: &Path, blob: Blob, key: Option<&str>, reading: &Reading) -> Result<Catalog> {
    let blob = gzip::unpack(blob)?;
    let head = blob.head(Candidate::HEAD_BYTES)?;
    let name = path.file_name().unwrap_or_default().to_string_lossy();
    let lower_name = name.to_lowercase();
    let member = Member::alone(&name, blob.clone());
    let format = Format::of(&head);
    let is_cifar = cifar::is_binary(&blob);
    if let Some(foreign) =
        Foreign::of(lower_name.trim_end_matches(".gz"), &head).filter(|_| format.is_none() && !is_cifar)
    {
        bail!(foreign.refusal());
    }
    if let Some(tensors) = containers::of_tensors(path, &blob)? {
        return Ok(Catalog { format: "torch", ..tree::catalog(tensors, key, reading)? });
    }
    if let Some(archive) = Tree::archive(path, &blob)? {
        return tree::catalog(archive, key, reading);
    }
    if parquet::matches(&head) {
        return parquet::catalog(vec![member], key, reading);
    }
    if let Some(key) = key {
        bail!("it has no keys such as `{}`", shown(key));
    }
    if format.is_some() {
        let file = Candidate { entry: 0, format, checksum: checksum([head]) };
        pictures::catalog(&Arc::new(Tree::single(path, blob)), vec![file], None, reading)
    } else if array::npy::matches(&head) {
        Ok(Catalog {
            format: "npy",
            train: Arrays { examples: vec![member], ..Arrays::default() }.loader(),
            test: None,
        })
    } else if array::idx::axes(&head).is_some() && !is_cifar {
        Ok(idx::with_siblings(path, member, reading))
    } else if is_cifar || cifar::is_pickle(&head) || cifar::is_batch_name(&lower_name) {
        Ok(cifar::catalog(vec![member], reading))
    } else if table::has_suffix(&lower_name) || table::resembles_one(&head) {
        table::catalog(vec![member], reading)
    } else {
        bail!(
            "it is damaged, or none of: {FORMATS}, .npy, .npz, a PyTorch file, CSV, Parquet, IDX, \
             a CIFAR batch, zip or tar"
        )
    }
}
