//! Files from independent writers, and formats that are only named.

use super::support::*;

fn files_in(folder: &str) -> Vec<PathBuf> {
    std::fs::read_dir(format_fixture(folder)).unwrap().map(|file| file.unwrap().path()).collect()
}

#[test]
fn every_picture_gives_the_values_that_went_into_it() {
    let files = files_in("pictures");
    assert_eq!(files.len(), 41);
    let fault = |path: &PathBuf| {
        let name = path.file_name().unwrap().to_str().unwrap();
        let expected = npy::read_npz(&format_fixture("expected.npz"), name).unwrap();
        let found = match Dataset::open(&settings(path), AS_STORED) {
            Ok(data) => read_all(&data),
            Err(error) => return Some(format!("{error:#}")),
        };
        let distances = found.values.iter().zip(&expected.values).map(|(&a, b)| (f64::from(a) - b).abs());
        let distance = distances.fold(0.0, f64::max);
        // Multiplying by the opacity rounds to one level of 16 bits.
        (found.shape()[..] != expected.shape || distance > 2e-5)
            .then(|| format!("{name}: {:?}, off by {distance}", found.shape()))
    };
    assert_eq!(files.iter().filter_map(fault).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn what_is_not_read_is_refused_by_its_name() {
    let files = files_in("refused");
    assert_eq!(files.len(), 8);
    for path in files {
        let message = refusal(&settings(&path)).replace(path.to_str().unwrap(), "");
        assert_says(&message, &[path.file_stem().unwrap().to_str().unwrap()]);
        assert!(!message.contains("damaged"), "{message}");
    }
}

#[test]
fn a_nan_refuses_its_folder_and_an_unread_tag_costs_one_picture() {
    let bytes = |name: &str| std::fs::read(format_fixture(name)).unwrap();
    let with_nan = folder_of(&[("a.png", png(1)), ("b.tif", bytes("refused/NaN.tif"))]);
    assert_says(&refusal(&settings(with_nan.path())), &["b.tif", "holds NaN"]);
    let data = open(folder_of(&[("a.png", png(1)), ("b.tif", bytes("refused/Compression.tif"))]).path());
    assert_says(&said(&data), &["b.tif", "Compression"]);
    assert_eq!((data.len(), &data.describe()["corrupt"]), (1, &json!(0)));
}

#[test]
fn a_second_band_is_not_opacity_for_a_grey_model() {
    let settings = settings(format_fixture("pictures/second-band.tif"));
    let grey = Dataset::open(&settings, Fit { channels: Some(1), ..AS_STORED }).unwrap();
    let first_band: Vec<f32> = read_all(&open_with(&settings)).values.into_iter().step_by(2).collect();
    assert_eq!(read_all(&grey).values, first_band);
    assert_says(&said(&grey), &["dropping the band"]);
}

#[test]
fn each_page_of_a_stack_has_its_files_class_and_a_name_of_its_own() {
    let stack = std::fs::read(format_fixture("pictures/stack.tif")).unwrap();
    let (_folder, settings) = file_of(zip_of(&[("a/s.tif", stack), ("b/p.png", plain_png(1, [18, 21]))]));
    let data = open_with(&settings);
    assert_eq!(classes(&data), ["a", "a", "a", "a", "a", "b"]);
    assert_eq!([data.name(4), data.name(5)], ["a/s.tif[4]", "b/p.png"]);
    assert_eq!(data.read_range(0..5).unwrap(), read_all(&open(format_fixture("pictures/stack.tif"))));
    assert_eq!(data.describe()["passed_over"], json!({"thumbnails and masks inside TIFFs": 5}));
}

#[test]
fn known_formats_are_named_with_a_conversion() {
    for (start, words) in [
        (&b"\0\0\0\x18ftypheic\0\0\0\0mif1heic"[..], ["HEIC", "magick"]),
        (b"\0\0\0\x1cftypavif\0\0\0\0avifmif1miaf", ["AVIF", "magick"]),
        (b"\x89HDF\r\n\x1a\n", ["HDF5", "h5py"]),
        (b"MATLAB 5.0 MAT-file", ["MATLAB", "loadmat"]),
    ] {
        let bytes = [start, &[0; 64]].concat();
        let folder = folder_of(&[("preview.png", png(1)), ("a", bytes.clone()), ("b", bytes)]);
        for path in [folder.path(), &folder.path().join("a")] {
            let message = refusal(&settings(path));
            assert_says(&message, &words);
            assert!(!message.contains("damaged") && !message.contains("corrupt"), "{message}");
        }
    }
    let data = open(folder_of(&[("a.png", png(1)), ("b.png", png(2)), ("c.HEIC", vec![0; 9])]).path());
    assert_says(&said(&data), &["1 picture in HEIC"]);
    assert_eq!(data.describe()["corrupt"], 0);
}

#[test]
fn a_hugging_face_folder_gives_pictures_names_classes_and_splits() {
    let folder = format_fixture("parquet");
    let data = open(&folder);
    assert_eq!(read_all(&data), pattern_images([3, 5, 6, 3]));
    assert_eq!((classes(&data), data.classes()), (vec!["mole".into(), "zebra".into(), "ant".into()], 4));
    assert_eq!((data.name(2), classes(&data.held_out().unwrap())), ("2.png".into(), vec!["zebra".into()]));
    assert_eq!(open(folder.join("data/train-00001-of-00002.parquet")).len(), 1);

    let condition = format!("{}:inverse", folder.display());
    let paired = open_with(&config::Data { condition, ..settings(&folder) });
    let (images, inverses) = paired.read_pairs(&[2, 0]).unwrap();
    assert!(images.values.iter().zip(inverses.unwrap().values).all(|(a, b)| (a + b - 1.0).abs() < 1e-6));
}

#[test]
fn a_parquet_file_of_numbers_is_a_table() {
    let data = open(format_fixture("numbers.parquet"));
    assert_eq!(classes(&data).concat(), "bab");
    let table = written(&data);
    assert_eq!(table.names().collect::<Vec<_>>(), ["mass", "count", "class"]);
    assert_eq!(lines_of(&table)[1], "2.5|4000000000|a");

    let part = std::fs::read(format_fixture("numbers.parquet")).unwrap();
    let folder = folder_of(&[("town=A%20B/part-0.parquet", part.clone()), ("town=C/part-0.parquet", part)]);
    assert_eq!(lines_of(&written(&open(folder.path())))[1], "2.5|4000000000|a|A B");
}

#[test]
fn every_way_that_pytorch_saves_the_same_images_reads_the_same() {
    let files = files_in("tensors");
    assert_eq!(files.len(), 4);
    for path in files {
        let data = open(&path);
        assert_eq!(read_all(&data), pattern_images([3, 5, 6, 3]), "{path:?}");
        let has_labels = path.ends_with("tuple.pt") || path.ends_with("dictionary.pt");
        assert_eq!(data.labels(), has_labels.then_some(&[2, 0, 1][..]), "{path:?}");
    }
    let bytes = |name: &str| std::fs::read(format_fixture(name)).unwrap();
    let folder = folder_of(&[
        ("processed/training.pt", bytes("tensors/tuple.pt")),
        ("processed/test.pt", bytes("tensors/alone.pt")),
        ("model.pt", bytes("refused/weights.pt")),
    ]);
    let data = open(folder.path());
    assert_eq!((data.len(), data.classes(), data.held_out().unwrap().len()), (3, 3, 3));
}

#[test]
fn links_in_a_tar_count() {
    let data = open(format_fixture("links.tar.gz"));
    assert_eq!(classes(&data), ["a", "b", "c", "d"]);
    assert_eq!(read_all(&data).values, pattern_images([1, 5, 6, 3]).values.repeat(4));
    assert_eq!(data.describe()["passed_over"], json!({"links that lead to no other file in the archive": 1}));
}
