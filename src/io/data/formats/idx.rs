//! MNIST and its like: IDX files of images, with their labels and their test split beside them.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::bail;

use super::member::{Member, split};
use super::npy::Arrays;
use crate::io::data::reading::Reading;
use crate::io::data::source::{Catalog, Loaded, Loader};
use crate::io::tally::shown;

const FASHION_CLASSES: [&str; 10] =
    ["t-shirt", "trouser", "pullover", "dress", "coat", "sandal", "shirt", "sneaker", "bag", "ankle boot"];

/// `train-images-idx3-ubyte` has its labels in `train-labels-idx1-ubyte`.
fn labels_name(images: &str) -> Option<String> {
    Some(images.replace("images", "labels").replace("idx3", "idx1").replace("idx4", "idx1"))
        .filter(|name| name != images)
}

pub fn catalog(images: Vec<Member>, labels: Vec<Member>, reading: &Reading) -> Catalog {
    let [train, test] = split(images, reading).map(|examples| -> Option<Loader> {
        if let [first, second, ..] = &examples[..] {
            let names = format!("{} and {}", shown(&first.name), shown(&second.name));
            return Some(Arc::new(move |_| {
                bail!("it holds several sets of images, such as {names}; name one file")
            }));
        }
        let wanted = labels_name(examples.first()?.key());
        let labels = labels.iter().find(|labels| Some(labels.key()) == wanted.as_deref()).cloned();
        Arrays { examples, labels: Vec::from_iter(labels), are_labels_certain: true, ..Arrays::default() }
            .loader()
    });
    Catalog { format: "idx", train, test }
}

/// One file of images, with the test images and the labels that lie beside it under the customary names.
pub fn with_siblings(path: &Path, images: Member, reading: &Reading) -> Catalog {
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
    let labels = images.iter().filter_map(|images| beside(&labels_name(images.file_name())?)).collect();
    catalog(images, labels, reading)
}

/// The part of Fashion-MNIST that is built into the engine.
pub fn embedded(reading: &Reading) -> Catalog {
    macro_rules! members {
        ($($name:literal),*) => {
            vec![$({
                let bytes = include_bytes!(concat!("../../../../assets/fashion/", $name));
                Member::alone($name, bytes.to_vec().into())
            }),*]
        };
    }
    let Catalog { format, train, test } = catalog(
        members!("train-images-idx3-ubyte.gz", "t10k-images-idx3-ubyte.gz"),
        members!("train-labels-idx1-ubyte.gz", "t10k-labels-idx1-ubyte.gz"),
        reading,
    );
    let with_names = |loader: Loader| -> Loader {
        Arc::new(move |reading| {
            let Loaded { source, mut labels } = loader(reading)?;
            if let Some(labels) = labels.as_mut().filter(|_| reading.settings.labels.is_empty()) {
                labels.names = FASHION_CLASSES.map(str::to_owned).into();
            }
            Ok(Loaded { source, labels })
        })
    };
    Catalog { format, train: train.map(with_names), test: test.map(with_names) }
}
