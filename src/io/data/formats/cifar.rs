//! The batches of CIFAR-10 and CIFAR-100, in their binary and Python versions.

use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::member::{Member, split};
use crate::config::ArrayLayout;
use crate::io::array::{Element, transpose};
use crate::io::blob::{Blob, pool};
use crate::io::data::labels::Labels;
use crate::io::data::reading::Reading;
use crate::io::data::source::{Catalog, Loader};
use crate::io::data::sources::Part;
use crate::io::data::sources::arrays;
use crate::io::limits::MAX_PICKLE_BYTES;
use crate::io::torch::Value;
use crate::io::torch::pickle::Pickle;
use crate::report;
use crate::runtime::Shape;

const IMAGE: Shape = Shape::new(1, 32, 32, 3);
/// For each version, the number of classes in each label byte before an image. The last byte is the finest.
const VERSIONS: [&[u8]; 2] = [&[10], &[20, 100]];

/// Whether a file's name, in lower case, is that of a published batch.
pub fn is_batch_name(name: &str) -> bool {
    let name = name.trim_end_matches(".bin");
    name == "test_batch"
        || name.strip_prefix("data_batch_").is_some_and(|number| number.parse::<u32>().is_ok())
}

/// CIFAR-100's names are common ones, so the content must agree.
pub fn is_hundred_batch(name: &str, head: &[u8]) -> bool {
    match name {
        "train" | "test" => is_pickle(head),
        _ => matches!(name, "train.bin" | "test.bin") && matches!(head, [..20, ..100, ..]),
    }
}

pub fn is_pickle(head: &[u8]) -> bool {
    matches!(head, [0x80, 2..=5, ..])
}

/// The binary version has no signature, so it is told by its length and its first labels.
pub fn is_binary(blob: &Blob) -> bool {
    VERSIONS.iter().any(|classes| binary_labels(blob, classes, 64).is_some())
}

/// The first labels, up to `most`, if the file consists of records of this version.
fn binary_labels(blob: &Blob, classes: &[u8], most: usize) -> Option<Vec<f64>> {
    let record = classes.len() + IMAGE.per_image();
    if blob.len() == 0 || !blob.len().is_multiple_of(record as u64) {
        return None;
    }
    let label = |offset| {
        let labels = blob.bytes_at(offset, classes.len()).ok()?;
        labels
            .iter()
            .zip(classes)
            .all(|(label, count)| label < count)
            .then(|| labels[classes.len() - 1].into())
    };
    (0..blob.len()).step_by(record).take(most).map(label).collect()
}

fn part(name: String, data: Blob, count: usize, prefix: usize) -> Part {
    Part {
        name,
        data,
        element: Element::U8,
        is_complex: false,
        layout: ArrayLayout::Nchw,
        shape: IMAGE.with_n(count),
        is_planar: true,
        prefix,
    }
}

fn read_batch(blob: Blob, name: String) -> Result<(Part, Vec<f64>)> {
    ensure!(blob.len() > 0, "it is empty");
    if is_pickle(&blob.head(2)?) {
        return read_python_batch(&blob, name);
    }
    for classes in VERSIONS {
        if let Some(labels) = binary_labels(&blob, classes, usize::MAX) {
            return Ok((part(name, blob, labels.len(), classes.len()), labels));
        }
    }
    bail!(
        "it is truncated or damaged: its {} bytes are not whole CIFAR records with valid labels",
        blob.len()
    )
}

fn read_python_batch(blob: &Blob, name: String) -> Result<(Part, Vec<f64>)> {
    ensure!(blob.len() <= MAX_PICKLE_BYTES, "it is over the limit of 1 GiB for a pickled batch");
    let bytes = blob.head(usize::MAX)?;
    let pickle = Pickle::parse(&bytes)?;
    let rows = pickle.root().get("data").and_then(Value::array);
    let rows = rows
        .context("it is a pickle, but not a CIFAR batch: it has no array `data`; save the images as .npy")?;
    let ("u1", &[count @ (1..), 3072]) = (rows.dtype, rows.shape.as_slice()) else {
        bail!("its `data` are {} of shape {:?}, not rows of 3072 bytes", rows.dtype, rows.shape)
    };
    let labels = ["labels", "fine_labels"].into_iter().find_map(|key| numbers(pickle.root().get(key)?));
    let labels = labels.context("it has no list of numbers under `labels` or `fine_labels`")?;
    ensure!(
        labels.len() == count,
        "it has {} for {}",
        report::counted(labels.len(), "labels"),
        report::counted(count, "images")
    );

    let data = if rows.is_fortran { transpose(&rows.data, 3072, count) } else { rows.data.into_owned() };
    Ok((part(name, data.into(), count, 0), labels))
}

/// The numbers in a list or in a NumPy array.
fn numbers(value: Value) -> Option<Vec<f64>> {
    let Some(array) = value.array() else { return value.items()?.map(Value::number).collect() };
    Some(Element::of_numpy(array.dtype)?.with_big_endian(array.is_big_endian).decode(&array.data))
}

pub fn catalog(batches: Vec<Member>, reading: &Reading) -> Catalog {
    let [train, test] = split(batches, reading).map(|batches| -> Option<Loader> {
        batches.first()?;
        Some(Arc::new(move |reading| {
            let read = pool(batches.iter().map(|batch| batch.read(read_batch)), |(part, _)| &mut part.data)?;
            let (parts, labels): (Vec<Part>, Vec<Vec<f64>>) = read.into_iter().unzip();
            arrays::load(parts, reading, |_| Labels::numbered(labels.concat()).map(Some))
        }))
    });
    Catalog { format: "cifar", train, test }
}
