//! Valid files with random damage must be read whole or refused, and never panic.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::support::*;
use crate::io::blob::Blob;
use crate::io::data::formats;
use crate::io::data::reading::{Purpose, Reading};
use crate::io::tree::gzip;

/// Whether `bytes` open. What opens must give images of the promised shape and range.
fn opens(bytes: Vec<u8>) -> bool {
    let open = || -> Result<Dataset> {
        let reading = Reading::new(&Default::default(), Purpose::Training);
        let catalog = formats::of_file(Path::new("input"), bytes.into(), None, &reading)?;
        Dataset::from_catalog("input", catalog, &reading, &|_| AS_STORED)
    };
    let Ok(data) = open() else { return false };
    let images = read_all(&data);
    assert_eq!(images.values.len(), data.len() * data.shape().per_image());
    let is_valid = |value: &f32| {
        if data.value_range().is_some() { (0.0..=1.0).contains(value) } else { value.is_finite() }
    };
    assert!(images.values.iter().all(is_valid));
    assert!(data.labels().is_none_or(|labels| labels.len() == data.len()));
    true
}

fn survives_damage(valid: Vec<u8>, opens: impl Fn(Vec<u8>) -> bool) {
    assert!(opens(valid.clone()));
    let config =
        Config { cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() };
    let byte = prop_oneof![any::<u8>(), Just(0), Just(255), b'0'..=b'9'];
    let edits = prop::collection::vec((0..8u8, any::<Index>(), byte), 1..4);
    let refused = std::cell::Cell::new(0);
    let outcome = TestRunner::new(config).run(&edits, |edits| {
        let mut bytes = valid.clone();
        for (kind, place, byte) in edits {
            let anywhere = place.index(bytes.len());
            let in_header = place.index(bytes.len().min(160));
            match kind {
                0 => bytes.truncate(anywhere + 1),
                1 => bytes.insert(anywhere, byte),
                2..5 => bytes[anywhere] = byte,
                _ => bytes[in_header] = byte,
            }
        }
        refused.set(refused.get() + u32::from(!opens(bytes)));
        Ok(())
    });
    outcome.unwrap();
    assert!(refused.get() > 30, "the damage should matter");
}

#[test]
fn arrays_survive_damage() {
    for name in ["uint8.npy", "fortran-nchw-float64.npy", "version-2.npy", "keras.npz", "with-extras.npz"] {
        survives_damage(fixture_bytes(&format!("arrays/{name}")), opens);
    }
    let idx = idx_of(&[3, 5, 6], &pattern([3, 5, 6, 1]));
    survives_damage(gzip_of(&idx), opens);
    survives_damage(idx, opens);
}

#[test]
fn cifar_batches_survive_damage() {
    survives_damage(cifar_of(&[&[1], &[2]]), opens);
    let tar = gzip::unpack(Blob::from(fixture_bytes("cifar-python.tar.gz"))).unwrap();
    let tree = crate::io::tree::Tree::archive(Path::new(""), &tar).unwrap().unwrap();
    survives_damage(tree.head(1, usize::MAX).unwrap(), opens);
    survives_damage(tar.head(usize::MAX).unwrap(), opens);
}

#[test]
fn pictures_survive_damage() {
    survives_damage(fixture_bytes("pictures/palette.tif"), opens);
    survives_damage(fixture_bytes("pictures/grey.jpg"), opens);
    survives_damage(zip_of(&[("a/1.png", plain_png(1, [4, 4])), ("b/2.png", plain_png(2, [4, 4]))]), opens);
}

#[test]
fn tiffs_and_netpbm_survive_damage() {
    for name in [
        "stack.tif",
        "tiled-planar.tif",
        "big-endian-tiled-lzw.tif",
        "predicted-f2.tif",
        "group4.tif",
        "text.pgm",
    ] {
        survives_damage(std::fs::read(format_fixture("pictures").join(name)).unwrap(), opens);
    }
}

#[test]
fn published_forms_survive_damage() {
    for name in ["parquet/data/train-00000-of-00002.parquet", "numbers.parquet", "tensors/tuple.pt"] {
        survives_damage(std::fs::read(format_fixture(name)).unwrap(), opens);
    }
    let links = gzip::unpack(Blob::open(&format_fixture("links.tar.gz")).unwrap()).unwrap();
    survives_damage(links.head(4608).unwrap(), opens);
    survives_damage(text("Title\nid;a;b;class\n1;0,5;2;x\n2;1,5;-3e2;y\n3;2,5;4;x\n"), opens);
}

#[test]
fn label_tables_survive_damage() {
    let folder = folder_of(&[("data/x/a.png", png(1)), ("data/b.png", png(2))]);
    let settings = config::Data { labels: path_in(&folder, "labels"), ..settings(path_in(&folder, "data")) };
    for table in ["file,label\na.png,1\nb.png,0\n", "2\nA B\nx/a.png -1 1\nb.png 1 -1\n"] {
        survives_damage(text(table), |bytes| {
            std::fs::write(&settings.labels, bytes).unwrap();
            let Ok(data) = Dataset::open(&settings, AS_STORED) else { return false };
            assert!(data.labels().unwrap().iter().all(|&label| (label as usize) < data.classes()));
            true
        });
    }
}
