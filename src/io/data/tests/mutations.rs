//! Valid files with random damage must be read whole or refused, and never panic.

use proptest::prelude::*;
use proptest::sample::Index;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::*;
use crate::io::blob::Blob;
use crate::io::tree::gzip;

/// Whether `bytes` open. What opens must give images of the promised shape and range.
fn opens(bytes: Vec<u8>) -> bool {
    let open = || -> Result<Dataset> {
        let Catalog { format, train, test } = Catalog::of_file(Path::new("input"), bytes.into(), None)?;
        let loaded = train.or(test).context("no split")?(&Default::default())?;
        Dataset::assemble(String::new(), format, Default::default(), loaded, AS_STORED, None)
    };
    let Ok(data) = open() else { return false };
    let images = read_all(&data);
    assert_eq!(images.values.len(), data.len() * data.shape().per_image());
    assert!(images.values.iter().all(|value| (0.0..=1.0).contains(value)));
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
            let (anywhere, in_header) = (place.index(bytes.len()), place.index(bytes.len().min(160)));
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
fn label_tables_survive_damage() {
    survives_damage(b"file,label\na.png,1\nb.png,0\n".to_vec(), |bytes| {
        let files = [Path::new("x/a.png"), Path::new("b.png")];
        let labels = Labels::from_text(&String::from_utf8_lossy(&bytes), 2, Some(&files));
        labels
            .inspect(|labels| assert!(labels.values.iter().all(|&label| (label as usize) < labels.classes)))
            .is_ok()
    });
}
