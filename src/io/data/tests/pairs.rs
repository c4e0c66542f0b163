//! Paired images and vectors.

use super::support::*;

fn paired(folder: &tempfile::TempDir, condition: &str) -> config::Data {
    config::Data { condition: path_in(folder, condition), ..settings(path_in(folder, "data")) }
}

#[test]
fn pairs_are_matched_by_name_in_each_split() {
    let small = |level| plain_png(level, [2, 2]);
    let folder = folder_of(&[
        ("data/train/a/é.png", png(1)),
        ("data/train/b/é.png", png(2)),
        ("data/test/c.png", png(3)),
        ("low/train/0.png", small(10)),
        ("low/train/a/e\u{301}.jpg", small(11)),
        ("low/train/b/é.png", small(12)),
        ("low/test/c.png", small(13)),
    ]);
    let data = open_with(&paired(&folder, "low"));
    let (images, conditions) = data.read_pairs(&[1, 0]).unwrap();
    let conditions = conditions.unwrap();
    assert_eq!((first_levels(&images), first_levels(&conditions)), (vec![2, 1], vec![12, 11]));
    assert_eq!(conditions.shape(), [2, 2, 2, 1]);
    assert_eq!(levels(data.held_out().unwrap().condition().unwrap()), [13]);
    assert_eq!(data.fitted(Fit::exactly(Shape::new(1, 8, 8, 1))).unwrap().condition().unwrap().shape().h, 4);

    let model = trained_on(&data);
    assert_eq!(Dataset::reopen(&model.data, AS_STORED, "").unwrap().fingerprint(), data.fingerprint());
    std::fs::write(folder.path().join("low/train/b/é.png"), small(99)).unwrap();
    assert_ne!(open_with(&model.data).fingerprint(), data.fingerprint());
}

#[test]
fn unmatched_and_ill_fitting_pairs_are_named() {
    let folder = folder_of(&[
        ("data/1.png", png(1)),
        ("data/2.png", png(2)),
        ("renamed/1.png", png(1)),
        ("renamed/2_mask.png", png(2)),
        ("wide/1.png", plain_png(1, [4, 8])),
        ("wide/2.png", plain_png(2, [4, 8])),
        ("three.npy", plain_npy(9, 3)),
    ]);
    assert_says(&refusal(&paired(&folder, "renamed")), &["of their name: 2.png", "no example: 2_mask.png"]);
    assert_says(&refusal(&paired(&folder, "wide")), &["1.png is 4x4 and its condition is 4x8"]);
    assert_says(&refusal(&paired(&folder, "three.npy")), &["2 examples and 3 conditions"]);
}

#[test]
fn both_of_a_pair_get_the_same_crop() {
    let columns = |width: usize, height: usize| {
        (0..height * width).map(|pixel| (pixel % width * 240 / width) as u8).collect::<Vec<_>>()
    };
    let folder = folder_of(&[
        ("data/1.png", grey_png(&columns(12, 4), 12)),
        ("low/1.png", grey_png(&columns(6, 2), 6)),
    ]);
    let data = Dataset::open(&paired(&folder, "low"), Fit::exactly(Shape::new(1, 4, 4, 1))).unwrap();
    let condition = data.condition().unwrap();
    assert_eq!(
        (levels(&data), levels(condition), condition.shape()),
        (vec![80], vec![80], Shape::new(1, 2, 2, 1))
    );
    let for_sampling = Dataset::open_condition(path_in(&folder, "low"), &trained_on(&data)).unwrap();
    assert_eq!(read_all(&for_sampling), read_all(condition));
}

#[test]
fn vectors_keep_their_places_past_a_corrupt_picture_and_their_scale_in_sampling() {
    let folder = folder_of(&[
        ("data/1.png", png(1)),
        ("data/2.png", Vec::new()),
        ("data/10.png", png(10)),
        ("vectors.npy", floats_of(&[3, 2], &[1.0, 1e6, 2.0, 2e6, 10.0, 1e7])),
        ("named.csv", text("file,a,b\n10.png,10,1e7\n1.png,1,1e6\n2.png,2,2e6\n")),
        ("one.npy", floats_of(&[1, 2], &[10.0, 1e7])),
    ]);
    for name in ["vectors.npy", "named.csv"] {
        let data = open_with(&paired(&folder, name));
        let vectors = data.condition().unwrap();
        let model = trained_on(&data);
        assert_eq!(vectors.kind(), Kind::Table);
        assert_close(
            &Form::of(&model.data.of_condition()).stored_values(&read_all(vectors)),
            &[1.0, 1e6, 10.0, 1e7],
            1e-6,
        );
        let one = Dataset::open_condition(path_in(&folder, "one.npy"), &model).unwrap();
        assert_eq!(read_all(&one), vectors.read(&[1]).unwrap());
    }
}

#[test]
fn a_pair_whose_condition_fails_during_a_run_is_replaced_whole() {
    let files =
        [("data/1.png", png(1)), ("data/2.png", png(2)), ("low/1.png", png(11)), ("low/2.png", png(12))];
    let folder = folder_of(&files);
    let data = open_with(&paired(&folder, "low"));
    std::fs::write(folder.path().join("low/1.png"), vec![0; png(11).len()]).unwrap();
    let (images, conditions) = data.read_pairs(&[0]).unwrap();
    assert_eq!((first_levels(&images), first_levels(&conditions.unwrap())), (vec![2], vec![12]));
}

#[test]
fn a_tag_that_all_of_one_side_have_does_not_keep_pairs_apart() {
    let files = [
        ("data/10.png", png(1)),
        ("data/20.png", png(2)),
        ("low/20x4.png", png(12)),
        ("low/10x4.png", png(11)),
    ];
    let data = open_with(&paired(&folder_of(&files), "low"));
    assert_eq!(data.condition().unwrap().name(1), "20x4.png");
}

#[test]
fn label_maps_get_a_channel_for_each_level() {
    let map = |levels: [u8; 4]| grey_png(&levels, 2);
    let folder = folder_of(&[
        ("data/1.png", map([9; 4])),
        ("maps/1.png", map([0, 2, 2, 255])),
        ("new/1.png", map([0, 1, 2, 2])),
    ]);
    let data = open_with(&paired(&folder, "maps"));
    assert_eq!(read_all(data.condition().unwrap()).values, [1., 0., 0., 0., 1., 0., 0., 1., 0., 0., 0., 1.]);
    let unknown = Dataset::open_condition(path_in(&folder, "new"), &trained_on(&data)).unwrap().read(&[0]);
    assert_says(&format!("{:#}", unknown.unwrap_err()), &["the level 1"]);
}

#[test]
fn rows_find_their_labels_and_conditions_by_key() {
    let folder = folder_of(&[
        ("data", text(",a\n2,0.5\n0,1.5\n1,4\n")),
        ("labels.csv", text(",label\n2,two\n0,zero\n1,one\n")),
        ("lacking.csv", text(",p\n2,1\n0,2\n7,3\n")),
    ]);
    let labelled =
        config::Data { labels: path_in(&folder, "labels.csv"), ..settings(folder.path().join("data")) };
    assert_eq!(classes(&open_with(&labelled)), ["two", "zero", "one"]);
    assert_says(&refusal(&paired(&folder, "lacking.csv")), &["matched by their index", "none for 1"]);
}
