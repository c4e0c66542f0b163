use super::support::*;

#[test]
fn every_way_that_numpy_saves_the_same_images_reads_the_same() {
    let files: Vec<_> =
        std::fs::read_dir(fixture("arrays")).unwrap().map(|file| file.unwrap().path()).collect();
    assert_eq!(files.len(), 13);
    for path in files {
        let data = open(&path);
        assert_eq!(read_all(&data), pattern_images([3, 5, 6, 3]), "{path:?}");
        assert!(data.is_quantized(), "{path:?}");
        assert_eq!(data.labels(), (path.extension().unwrap() == "npz").then_some(&[2, 0, 1][..]), "{path:?}");
    }
    let test = open(fixture("arrays/keras.npz")).held_out().unwrap();
    assert_eq!((read_all(&test), test.labels()), (pattern_images([2, 5, 6, 3]), Some(&[2, 0][..])));
}

#[test]
fn floats_keep_their_precision_with_any_channel_count() {
    let values: Vec<f32> = (0..2 * 8 * 8 * 5).map(|index| (index as f32 * 0.37).sin().abs()).collect();
    let (_folder, settings) = file_of(floats_of(&[2, 8, 8, 5], &values));
    let data = open(&settings.path);
    assert_eq!(read_all(&data), Images::new([2, 8, 8, 5], values).unwrap());
    assert!(!data.is_quantized());
    let error = Dataset::open(&settings, Fit { channels: Some(3), ..AS_STORED }).err().unwrap();
    assert!(format!("{error:#}").contains("5 channels and the network takes 3"));
}

#[test]
fn an_unclear_range_or_layout_names_the_setting_that_settles_it() {
    let (_folder, unclear) = file_of(npy_of("|i1", &[1, 2, 2], &[-3i8, 0, 1, 9].map(i8::cast_unsigned)));
    assert!(refusal(&unclear).contains("data.value_range = -3,9"));
    let data = Dataset::open(&config::Data { value_range: vec![-3.0, 5.0], ..unclear }, AS_STORED).unwrap();
    assert_eq!((read_all(&data).values, data.value_range()), (vec![0.0, 0.375, 0.5, 1.0], Some([-3.0, 5.0])));

    for sides in [[2, 3, 8, 3], [2, 6, 6, 6], [2, 6, 8, 12]] {
        let (_folder, unclear) = file_of(npy_of("|u1", &sides, &pattern(sides)));
        assert!(refusal(&unclear).contains("data.layout = nchw"));
        let data = Dataset::open(&config::Data { layout: ArrayLayout::Nchw, ..unclear }, AS_STORED).unwrap();
        assert_eq!(data.shape(), Shape::new(1, sides[2], sides[3], sides[1]));
    }
}

#[test]
fn an_archive_of_several_arrays_asks_for_a_key() {
    let array = |count| npy_of("|u1", &[count, 5, 6], &pattern([count, 5, 6, 1]));
    let (_folder, settings) = file_of(zip_of(&[("t1.npy", array(2)), ("t2.npy", array(3))]));
    assert!(refusal(&settings).contains("(t1, t2); name one"));
    assert_eq!(open(format!("{}:t2", settings.path)).len(), 3);
}

#[test]
fn a_folder_of_arrays_is_joined() {
    let levels = pattern([3, 5, 6, 1]);
    let folder = folder_of(&[
        ("test/data/train0.npy.gz", gzip_of(&npy_of("|u1", &[5, 6], &levels[..30]))),
        ("test/data/train1.npy", npy_of("|u1", &[2, 5, 6], &levels[30..])),
        ("test/data/train_labels.npy", npy_of("|u1", &[3], &[1, 1, 0])),
    ]);
    let data = open(folder.path());
    assert_eq!((read_all(&data), data.labels()), (pattern_images([3, 5, 6, 1]), Some(&[1, 1, 0][..])));
}

#[test]
fn idx_files_find_their_labels_and_their_test_split() {
    let images = idx_of(&[3, 5, 6], &pattern([3, 5, 6, 1]));
    let files = [
        ("raw/train-images-idx3-ubyte", images.clone()),
        ("raw/train-images-idx3-ubyte.gz", [gzip_of(&images[..50]), gzip_of(&images[50..])].concat()),
        ("raw/train-labels-idx1-ubyte.gz", gzip_of(&idx_of(&[3], &[4, 0, 2]))),
        ("raw/t10k-images-idx3-ubyte.gz", gzip_of(&idx_of(&[2, 5, 6], &pattern([2, 5, 6, 1])))),
        ("raw/t10k-labels-idx1-ubyte", idx_of(&[2], &[1, 3])),
    ];
    let folder = folder_of(&files);
    let (_folder, zipped) = file_of(zip_of(&files));
    for path in [
        folder.path().into(),
        folder.path().join(files[0].0),
        folder.path().join(files[1].0),
        zipped.path.into(),
    ] {
        let data = open(&path);
        assert_eq!((read_all(&data), data.labels()), (pattern_images([3, 5, 6, 1]), Some(&[4, 0, 2][..])));
        let test = Dataset::open(&config::Data { split: Split::Test, ..settings(&path) }, AS_STORED).unwrap();
        for test in [test, data.held_out().unwrap()] {
            assert_eq!((read_all(&test), test.labels()), (pattern_images([2, 5, 6, 1]), Some(&[1, 3][..])));
        }
    }
    let test_only = open(folder.path().join(files[3].0));
    assert!(test_only.len() == 2 && test_only.held_out().is_none());
    let no_test = config::Data { split: Split::Test, ..settings(fixture("arrays/uint8.npy")) };
    assert!(refusal(&no_test).contains("no test split"));
}

#[test]
fn cifar_binary_batches_are_joined() {
    let batch = cifar_of(&[&[3], &[9], &[0]]);
    let folder = folder_of(&[
        ("data_batch_1.bin", batch[..3073].to_vec()),
        ("data_batch_2.bin", batch[3073..].to_vec()),
        ("test_batch.bin", cifar_of(&[&[5]])),
        ("batches.meta.txt", b"airplane\n".to_vec()),
    ]);
    let data = open(folder.path());
    assert_eq!((read_all(&data), data.labels()), (pattern_images([3, 32, 32, 3]), Some(&[3, 9, 0][..])));
    assert_eq!(data.held_out().unwrap().labels(), Some(&[5][..]));
    let (_folder, hundred) = file_of(cifar_of(&[&[19, 99], &[0, 42]]));
    let data = open(hundred.path);
    assert_eq!((read_all(&data), data.labels()), (pattern_images([2, 32, 32, 3]), Some(&[99, 42][..])));
}

#[test]
fn cifar_python_batches_are_read_from_the_archive_as_downloaded() {
    let data = open(fixture("cifar-python.tar.gz"));
    assert_eq!((read_all(&data), data.labels()), (pattern_images([4, 32, 32, 3]), Some(&[6, 9, 4, 1][..])));
    assert_eq!(data.held_out().unwrap().labels(), Some(&[77][..]));
}

#[test]
fn labels_come_from_text_or_arrays() {
    let with = |bytes: &[u8]| {
        let (_folder, labels) = file_of(bytes.to_vec());
        let settings = config::Data { labels: labels.path, ..settings(fixture("arrays/keras.npz")) };
        Dataset::open(&settings, AS_STORED).map(|data| data.labels().unwrap().to_vec())
    };
    for bytes in [
        &b"1\n0\n1"[..],
        b"\xEF\xBB\xBFlabel\r\n1.0\r\n0\r\n1\r\n\r\n",
        b"dog\ncat\ndog\n",
        &idx_of(&[3], &[1, 0, 1]),
    ] {
        assert_eq!(with(bytes).unwrap(), [1, 0, 1]);
    }
    for (bytes, cause) in [(&b"1\n0\n"[..], "2 labels for 3 images"), (b"1\n-1\n0\n", "label 1 is -1")] {
        assert!(format!("{:#}", with(bytes).unwrap_err()).contains(cause));
    }
}

#[test]
fn latents_and_statistics_survive_a_round_trip() {
    let folder = tempfile::tempdir().unwrap();
    let latents = folder.path().join("z.npy");
    let statistics = folder.path().join("s.npz");
    let images = npy::read_nchw(&fixture("arrays/fortran-nchw-float64.npy")).unwrap();
    assert_eq!(images, pattern_images([3, 5, 6, 3]));
    npy::write_nchw(&latents, &images).unwrap();
    assert_eq!(npy::read_nchw(&latents).unwrap(), images);

    let mean = npy::Array { shape: vec![2], values: vec![0.1, -1e300] };
    npy::write_npz(&statistics, &[("mu", &mean)]).unwrap();
    assert_eq!(npy::read_npz(&statistics, "mu").unwrap(), mean);
    assert!(format!("{:#}", npy::read_npz(&statistics, "sigma").unwrap_err()).contains("no array `sigma`"));
}
