//! Which files of a folder are the data, in which order, split and class.

use super::support::*;
use crate::io::output::grid_png;

/// A folder with a picture at each path, whose level is its place in the list.
fn pictures_at(paths: &str) -> tempfile::TempDir {
    folder_of(&paths.split(' ').zip(0..).map(|(path, level)| (path, png(level))).collect::<Vec<_>>())
}

#[test]
fn splits_are_recognised_under_their_usual_names() {
    for (paths, train, test, train_classes) in [
        ("Training/a/0.png Training/b/1.png Testing/b/2.png", &[0, 1][..], &[2][..], "ab"),
        ("train/0.png test/1.png val/2.png unlabeled/3.png cover.png", &[0], &[1], ""),
        (
            "seg_train/seg_train/a/0.png seg_train/seg_train/b/1.png seg_test/seg_test/a/2.png seg_pred/3.png",
            &[0, 1],
            &[2],
            "ab",
        ),
        ("train2017/0.png val2017/1.png", &[0], &[1], ""),
        ("a/train/0.png b/train/1.png a/test/2.png b/test/3.png", &[0, 1], &[2, 3], "ab"),
        ("a/0.png b/1.png test/2.png", &[0, 1], &[2], "ab"),
        ("trainA/0.png trainB/1.png testA/2.png", &[0, 1], &[2], "ab"),
        ("train_0.png train_1.png test_0.png", &[0, 1], &[2], ""),
        ("train/0.png extra/1.png", &[0], &[], ""),
        // These only look like splits.
        ("bullet_train/0.png test_tube/1.png train/2.png", &[0, 1, 2], &[], "bullet_traintest_tubetrain"),
        ("invalid/0.png valid/1.png", &[0, 1], &[], "invalidvalid"),
        ("cat.png test.png", &[0, 1], &[], ""),
    ] {
        let folder = pictures_at(paths);
        let data = open(folder.path());
        assert_eq!((&levels(&data)[..], classes(&data).concat().as_str()), (train, train_classes), "{paths}");
        assert_eq!(data.held_out().map_or(Vec::new(), |test| levels(&test)), test, "{paths}");
    }
}

#[test]
fn splits_of_arrays_are_never_joined() {
    for names in [["training", "testing"], ["xTrain", "xTest"], ["Xtrain", "Xdev"], ["train/a", "eval/a"]] {
        let [train, test] = names.map(|name| format!("{name}.npy"));
        let folder =
            folder_of(&[(&train, plain_npy(7, 2)), (&test, plain_npy(8, 1)), ("extra.npy", plain_npy(9, 1))]);
        let data = open(folder.path());
        assert_eq!((levels(&data), levels(&data.held_out().unwrap())), (vec![7, 7], vec![8]), "{names:?}");
    }
}

#[test]
fn all_that_is_passed_over_is_counted_by_kind() {
    let folder = folder_of(&[
        ("images.npy", plain_npy(9, 50)),
        ("preview.png", png(1)),
        ("a.txt", text("a")),
        ("b.txt", text("b")),
        (".DS_Store", text("c")),
    ]);
    let data = open(folder.path());
    let expected = json!({".txt files": 2, "hidden or system files": 1, "pictures": 1});
    assert_eq!((data.len(), &data.describe()["passed_over"]), (50, &expected));
}

#[test]
fn a_preview_never_hides_the_data_beside_it() {
    let shard = tar_of(&[("1.png", png(5)), ("2.png", png(5)), ("3.png", png(5))]);
    for (name, bytes) in [
        ("data.npz", zip_of(&[("x.npy", plain_npy(5, 3))])),
        ("000.tar", shard),
        ("table.csv", text("a,b\n1,2\n3,4\n5,7\n")),
        ("table.npy", floats_of(&[3, 2], &[1.0, 2.0, 3.0, 4.0, 5.0, 7.0])),
    ] {
        assert_eq!(open(folder_of(&[(name, bytes), ("preview.png", png(1))]).path()).len(), 3, "{name}");
    }
    // An archive beside its own unpacked files is not read twice.
    let files = [("1.png", png(5)), ("2.png", png(6))];
    let folder = folder_of(&[files[0].clone(), files[1].clone(), ("all.zip", zip_of(&files))]);
    assert_eq!(open(folder.path()).name(1), "2.png");
}

#[test]
fn runs_results_and_conditions_inside_the_folder_never_become_data() {
    let output = grid_png(&pattern_images([1, 4, 4, 1])).unwrap();
    let drawn = [npy::header("|u1", &[9, 4, 4, 1]), vec![7; 144]].concat();
    let own = [("cat/1.png", png(1)), ("dog/2.png", png(2))];
    let others = [
        ("runs/quick-1/config.toml", text("seed = 1")),
        ("runs/quick-1/metrics.jsonl", text("{}")),
        ("runs/quick-1/samples.png", png(3)),
        ("runs/quick-1/loss.png", png(4)),
        ("drawn/00000.png", output),
        ("drawn.npy", drawn),
    ];
    let folder = folder_of(&[&own[..], &others].concat());
    let data = open(folder.path());
    assert_eq!(data.fingerprint(), open(folder_of(&own).path()).fingerprint());
    assert_eq!(
        data.describe()["passed_over"],
        json!({"files of training runs": 4, "outputs of the engine": 2})
    );
    assert_eq!(open(folder.path().join("drawn")).len(), 1);
    assert_eq!(open_with(&config::Data { include_outputs: true, ..settings(folder.path()) }).len(), 9);

    let folder = pictures_at("1.png 2.png outlines/1.png outlines/2.png");
    let data =
        open_with(&config::Data { condition: path_in(&folder, "outlines"), ..settings(folder.path()) });
    assert_eq!((levels(&data), levels(data.condition().unwrap())), (vec![0, 1], vec![2, 3]));
}

#[test]
fn results_beside_a_table_never_become_data() {
    let table = text("a,b\n1,2\n3,4\n5,7\n");
    let drawn = [npy::header("<f4", &[9, 2]), vec![0; 72]].concat();
    let folder = folder_of(&[("table.csv", table.clone()), ("samples.csv", table.clone()), ("x.npy", drawn)]);
    assert_eq!(open(folder.path()).len(), 3);
    std::fs::write(folder.path().join("drawn.csv"), &table).unwrap();
    assert_says(&refusal(&settings(folder.path())), &["several tables (drawn.csv, table.csv)"]);
    assert_eq!(open(folder_of(&[("part-0.csv", table.clone()), ("part-1.csv", table)]).path()).len(), 6);
}

#[test]
fn numbered_names_are_in_numeric_order_and_hashes_in_that_of_text() {
    for paths in ["1.png 2.png 10.png", "p2/9.png p2/10.png p10/1.png", "10aa.png 2bbb.png a111.png"] {
        assert_eq!(levels(&open(pictures_at(paths).path())), [0, 1, 2], "{paths}");
    }
    let folder = folder_of(&[("batch_2.npy", plain_npy(2, 2)), ("batch_10.npy", plain_npy(10, 1))]);
    let data = open(folder.path());
    assert_eq!((levels(&data), data.labels(), data.name(1)), (vec![2, 2, 10], None, "batch_2.npy[1]".into()));
}

#[test]
fn a_run_of_format_1_gets_its_files_as_they_were_read_then() {
    let folder = folder_of(&[("batch_2.npy", plain_npy(2, 2)), ("batch_10.npy", plain_npy(10, 1))]);
    // Both fingerprints are those that the version which wrote format 1 gives these files.
    let data = Dataset::reopen(&settings(folder.path()), AS_STORED, "3x6x6x1-0b00ada4d1e0ad0d").unwrap();
    assert_eq!(levels(&data), [10, 2, 2]);
    assert_eq!(levels(&Dataset::reopen(&settings(folder.path()), AS_STORED, "another").unwrap()), [2, 2, 10]);

    let bytes = |name: &str| std::fs::read(format_fixture("pictures").join(name)).unwrap();
    let folder = folder_of(&[
        ("train/stack.tif", bytes("stack.tif")),
        ("train/grey.pgm", bytes("grey.pgm")),
        ("testing/10.tif", bytes("4-bit.tif")),
        ("testing/9.tif", bytes("2-bit.tif")),
    ]);
    let data = Dataset::reopen(&settings(folder.path()), AS_STORED, "3x18x21x1-f263a5fd12890c07").unwrap();
    assert_eq!(
        (data.name(0), classes(&data).join(" ")),
        ("testing/10.tif".into(), "testing testing train".into())
    );
    assert_eq!(open(folder.path()).len(), 6);
}

#[test]
fn folders_of_arrays_have_their_channels_first_and_their_classes() {
    let planes = crate::io::array::transpose(&pattern([2, 5, 6, 3]), 30, 3);
    let image = |index: usize| npy_of("|u1", &[3, 5, 6], &planes[90 * index..][..90]);
    let folder = folder_of(&[("cat/0.npy", image(0)), ("dog/0.npy", image(1)), ("val/dog/1.npy", image(0))]);
    let data = open(folder.path());
    assert_eq!((read_all(&data), classes(&data).concat()), (pattern_images([2, 5, 6, 3]), "catdog".into()));
    let test = data.held_out().unwrap();
    assert_eq!((read_all(&test), test.labels()), (pattern_images([1, 5, 6, 3]), Some(&[1][..])));

    let folder = folder_of(&[("car.npy", plain_npy(3, 2)), ("train.npy", plain_npy(4, 1))]);
    assert_eq!(classes(&open(folder.path())), ["car", "car", "train"]);
    let folder = folder_of(&[("anna.npy", plain_npy(3, 1)), ("bob.npy", plain_npy(4, 1))]);
    assert_eq!(open(folder.path()).labels(), None);
}

#[test]
fn metadata_give_the_labels() {
    let folder = folder_of(&[
        ("train/metadata.csv", text("file_name,label,mood\nx/b.png,dog,sad\na.png,cat,glad\n")),
        ("train/a.png", png(1)),
        ("train/x/b.png", png(2)),
        ("test/metadata.jsonl", text("{\"file_name\": \"a.png\", \"label\": \"dog\", \"mood\": \"glad\"}\n")),
        ("test/a.png", png(3)),
    ]);
    let data = open(folder.path());
    assert_eq!(
        (classes(&data).concat(), data.held_out().unwrap().labels()),
        ("catdog".into(), Some(&[1][..]))
    );
    let by_mood = open_with(&config::Data { label_column: "mood".into(), ..settings(folder.path()) });
    assert_eq!(classes(&by_mood), ["glad", "sad"]);

    let captions = text("file_name,text\na.png,A cat\nb.png,A dog\n");
    let data = open(folder_of(&[("metadata.csv", captions), ("a.png", png(1)), ("b.png", png(2))]).path());
    assert_eq!(data.labels(), None);
    assert_says(&said(&data), &["no column `label`, only text"]);
}

#[test]
fn the_shards_of_an_edm_zip_are_not_classes() {
    for (labels, expected) in
        [(r#"[["00001/b.png", 0], ["00000/a.png", 2]]"#, Some(&[2, 0][..])), ("null", None)]
    {
        let about = text(&format!(r#"{{"labels": {labels}}}"#));
        let files = [("00000/a.png", png(1)), ("00001/b.png", png(2)), ("dataset.json", about)];
        let (_folder, settings) = file_of(zip_of(&files));
        assert_eq!(open_with(&settings).labels(), expected);
    }
}

#[test]
fn webdataset_shards_give_pictures_labels_and_splits() {
    let shard = |level: u8| tar_of(&[("k.png", png(level)), ("k.cls", text(&format!("{level}\n")))]);
    let folder = folder_of(&[
        ("set-train-9.tar", shard(1)),
        ("set-train-10.tar.gz", gzip_of(&shard(2))),
        ("set-val-0.tar", shard(0)),
    ]);
    let data = open(folder.path());
    assert_eq!((levels(&data), data.labels()), (vec![1, 2], Some(&[1, 2][..])));
    assert_eq!(data.held_out().unwrap().labels(), Some(&[0][..]));

    let files = [("k.png", png(1)), ("k.mask.png", png(2)), ("k.json", text(r#"{"label": "cat"}"#))];
    let folder = folder_of(&[("0.tar", tar_of(&files))]);
    assert_says(&refusal(&settings(folder.path())), &["several pictures (mask.png, png)"]);
    let masks = open(path_in(&folder, "0.tar:mask.png"));
    assert_eq!((levels(&masks), classes(&masks).concat()), (vec![2], "cat".into()));
}

#[test]
fn pictures_that_the_metadata_name_beside_an_example_are_no_examples() {
    let metadata = text("{\"file_name\": \"photos/0.png\", \"conditioning_image\": \"edges/0.png\"}\n");
    let folder =
        folder_of(&[("metadata.jsonl", metadata), ("photos/0.png", png(1)), ("edges/0.png", png(2))]);
    assert_eq!(levels(&open(folder.path())), [1]);
}

#[test]
fn a_shard_outweighs_the_table_that_describes_it() {
    let captions = std::fs::read(format_fixture("numbers.parquet")).unwrap();
    let shard = tar_of(&[("0.png", png(1)), ("1.png", png(2))]);
    assert_eq!(levels(&open(folder_of(&[("00000.tar", shard), ("00000.parquet", captions)]).path())), [1, 2]);
}
