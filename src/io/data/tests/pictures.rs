use super::support::*;

/// The largest difference, in levels, from what Pillow gives under `key`.
fn distance_from_pillow(path: &Path, key: &str) -> f64 {
    let expected = npy::read_npz(&fixture("pillow.npz"), key).unwrap();
    let shape = Shape::new(1, expected.shape[0], expected.shape[1], *expected.shape.get(2).unwrap_or(&1));
    let data = Dataset::open(&settings(path), Fit::exactly(shape));
    let found = read_all(&data.unwrap()).values;
    found
        .iter()
        .zip(expected.values)
        .map(|(&a, b)| ((f64::from(a) * 255.0).round() - b).abs())
        .fold(0.0, f64::max)
}

#[test]
fn every_kind_of_picture_reads_as_in_pillow() {
    let files: Vec<_> = std::fs::read_dir(fixture("pictures")).unwrap().map(|file| file.unwrap()).collect();
    assert_eq!(files.len(), 39);
    let differs = |file: &std::fs::DirEntry| {
        let name = file.file_name().into_string().unwrap();
        // JPEG leaves a decoder's rounding open: one level in each of Y, Cb and Cr is up to three in RGB.
        let allowed = if name.contains("jp") { 3.0 } else { f64::from(name.contains("cmyk")) };
        let distance = distance_from_pillow(&file.path(), &name);
        (distance > allowed).then_some((name, distance))
    };
    assert_eq!(files.iter().filter_map(differs).collect::<Vec<_>>(), []);
}

#[test]
fn cropping_resizing_and_greying_match_pillow() {
    for key in ["8x8", "36x36", "8x20", "grey"] {
        // Pillow rounds between its two passes.
        assert!(distance_from_pillow(&fixture("noise.png"), key) <= 1.0, "{key}");
    }
}

#[test]
fn a_messy_folder_and_its_zip_give_the_clean_images_and_classes() {
    let png = |level| plain_png(level, [8, 12]);
    let files = [
        ("all/Katzen ü/1.PNG", png(10)),
        ("all/Katzen ü/2.jpg", png(20)),
        ("all/Katzen ü/deeper/no suffix", png(30)),
        ("all/犬/a.png", png(40)),
        ("all/犬/cut.png", png(50)[..50].to_vec()),
        ("all/犬/cut.jpg", fixture_bytes("pictures/rgb.jpg")[..700].to_vec()),
        ("all/犬/empty.png", Vec::new()),
        ("all/犬/._a.png", png(60)),
        ("all/犬/Thumbs.db", png(70)),
        ("all/.cache/b.png", png(80)),
        ("all/notes.txt", b"BMW is a make of car, not a bitmap".to_vec()),
        ("all/train", b"a list of names".to_vec()),
        ("__MACOSX/all/c.png", png(90)),
    ];
    let folder = folder_of(&files);
    let (_folder, zipped) = file_of(zip_of(&files));
    #[cfg(unix)]
    std::os::unix::fs::symlink(folder.path(), folder.path().join("all/loop")).unwrap();
    let both = [open(folder.path()), open(zipped.path)];
    for data in &both {
        assert_eq!(
            (data.shape(), first_levels(&read_all(data))),
            (Shape::new(1, 8, 12, 1), vec![10, 20, 30, 40])
        );
        assert_eq!(data.labels(), Some(&[0, 0, 0, 1][..]));
        let about = data.describe();
        assert_eq!((&about["class_names"], &about["corrupt"]), (&json!(["Katzen ü", "犬"]), &json!(3)));
        assert!(about["corrupt_files"][0].as_str().unwrap().ends_with("cut.jpg: it is truncated"));
    }
    assert_eq!(both[0].fingerprint(), both[1].fingerprint());
}

#[test]
fn mixed_or_large_pictures_become_32_by_32() {
    let mixed = folder_of(&[("a.png", plain_png(7, [9, 40])), ("b.jpg", fixture_bytes("pictures/rgb.jpg"))]);
    let data = open(mixed.path());
    assert_eq!((data.shape(), data.labels()), (Shape::new(1, 32, 32, 3), None));
    assert_eq!(data.read(&[0]).unwrap().values, [7.0 / 255.0; 3072]);
    assert_eq!(
        open(folder_of(&[("a.png", plain_png(7, [200, 200]))]).path()).shape(),
        Shape::new(1, 32, 32, 1)
    );
}

#[test]
fn folders_named_as_splits_are_splits_and_a_table_can_give_labels() {
    let folder = folder_of(&[
        ("train/cat/a.png", png(1)),
        ("train/dog/b.png", png(2)),
        ("val/dog/c.png", png(3)),
        ("labels.csv", b"file,label\nb,0\ncat/a.png,5\n".to_vec()),
    ]);
    let data = open(folder.path());
    let test = data.held_out().unwrap();
    assert_eq!((data.labels(), test.labels()), (Some(&[0, 1][..]), Some(&[1][..])));
    assert_eq!(first_levels(&read_all(&test)), [3]);
    let labels = folder.path().join("labels.csv").to_str().unwrap().into();
    let data = Dataset::open(&config::Data { labels, ..settings(folder.path()) }, AS_STORED).unwrap();
    assert_eq!(data.labels(), Some(&[5, 0][..]));
}

#[test]
fn a_picture_that_fails_during_a_run_is_replaced_from_its_class() {
    let files = [("a/1.png", png(1)), ("a/2.png", png(2)), ("b/3.png", png(3))];
    let folder = folder_of(&files);
    let data = open(folder.path());
    let unread = open(folder.path());
    std::fs::write(folder.path().join("a/2.png"), vec![0; png(2).len()]).unwrap();
    assert_eq!(first_levels(&data.read(&[1, 2, 1]).unwrap()), [1, 3, 1]);
    assert_eq!(data.describe()["corrupt"], 1);
    drop(folder);
    assert!(format!("{:#}", unread.read(&[0]).unwrap_err()).contains("1.png"));
}

#[test]
fn sixteen_bits_keep_their_precision() {
    let mut png = std::io::Cursor::new(Vec::new());
    let picture = image::ImageBuffer::<image::Luma<u16>, _>::from_raw(2, 1, vec![1000, 4000]).unwrap();
    picture.write_to(&mut png, image::ImageFormat::Png).unwrap();
    let (_folder, settings) = file_of(png.into_inner());
    assert_eq!(read_all(&open(&settings.path)).values, [1000.0 / 65535.0, 4000.0 / 65535.0]);
    let data =
        Dataset::open(&config::Data { value_range: vec![0.0, 4000.0], ..settings }, AS_STORED).unwrap();
    assert_eq!((read_all(&data).values, data.is_quantized()), (vec![0.25, 1.0], false));
}
