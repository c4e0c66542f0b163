//! Lists and tables of labels, as people write them.

use super::support::*;

/// The classes that `table` gives the pictures 1.png, 2.png and é/a, b.png, which lie in the folder `data`.
fn classes_from(table: &str, column: &str) -> Result<String, String> {
    let files = [("data/1.png", png(1)), ("data/2.png", png(2)), ("data/e\u{301}/a, b.png", png(3))];
    let folder = folder_of(&[&files[..], &[("labels", text(table))]].concat());
    let settings = config::Data {
        labels: path_in(&folder, "labels"),
        label_column: column.into(),
        ..settings(path_in(&folder, "data"))
    };
    let data = Dataset::open(&settings, AS_STORED).map_err(|error| format!("{error:#}"))?;
    Ok(classes(&data).join(" "))
}

#[test]
fn a_table_is_read_in_every_usual_form() {
    for table in [
        "dog\ncat\ncat\n",
        "\"a, b.png\",cat\n1.png,dog,\n2.png,cat\n",
        "My pictures\n\nLabel;File name\ncat;2\ncat;a, b\ndog;1\n",
        "id\tpath\tclass\tnote\n1\té\\a, b.png\tcat\tblurred\n2\t1.png\tdog\n3\t2.png\tcat\n",
        "file,label\n./2.png,cat\ndata/1.png,dog\n\"/home/me/old/é/a, b.png\",cat\nother.png,bird\n",
        "image,breed\n2.jpg,cat\n1.jpg,dog\n\"a, b.jpg\",cat\n1.jpg,dog\n",
        "2.png cat\né/a, b.png  cat\n1.png dog\n",
        "image,cat,dog\n1,0,1\n2,1.0,0.0\n\"a, b\",1,0\n",
        ",name,class_name,class_id\n0,1,dog,7\n1,2,cat,3\n2,\"a, b\",cat,3\n",
        "{\"file_name\": \"2.png\", \"label\": \"cat\"}\n{\"label\": \"dog\", \"file_name\": \"1.png\"}\n\
         {\"file_name\": \"a, b.png\", \"label\": \"cat\"}",
    ] {
        assert_eq!(classes_from(table, "").as_deref(), Ok("dog cat cat"), "{table}");
    }
    assert_eq!(classes_from("0 1 0\n1 0 0\n0 0 1\n", "").as_deref(), Ok("1 0 2"));
    assert_eq!(classes_from("ankle boot\nbag\nankle boot\n", "").as_deref(), Ok("ankle boot bag ankle boot"));
    assert_eq!(classes_from("label,weight\n3,0.5\n1,2\n0,2\n", "").as_deref(), Ok("3 1 0"));
}

#[test]
fn celeba_attributes_need_a_column() {
    let table = "3\nBald Male Young \n1.jpg -1  1  1\n2.jpg -1 -1  1\na, b.jpg  1  1 -1\n";
    assert_says(&classes_from(table, "").unwrap_err(), &["Bald, Male, Young", "data.label_column"]);
    assert_eq!(classes_from(table, "male").as_deref(), Ok("Male not Male Male"));
    assert_says(&classes_from(table, "Old").unwrap_err(), &["no column `Old`"]);
}

#[test]
fn doubts_conflicts_and_gaps_are_named() {
    for (table, words) in [
        ("file,age,sex\n1,30,0\n2,40,1\n\"a, b\",50,1\n", &["age, sex"][..]),
        ("1.png;3;0\n2.png;4;1\na, b.png;5;1\n", &["(2, 3)", "NUMBER"]),
        ("file,label,class\n1,a,x\n2,a,y\n\"a, b\",b,y\n", &["label, class"]),
        (
            "file;label\n1.png;0\n\n2.png;1\na, b.png;1\n1.png;2\n",
            &["1.png is `0` on line 2 and `2` on line 6"],
        ),
        ("file;label\n1.png;0\n2.png;\na, b.png;1\n", &["no label on line 3"]),
        ("file;label\n1.png;0\n2.png;NA\na, b.png;1\n", &["missing"]),
        ("file;label\n1.png;0\n", &["no label for 2 of 3 files: 2.png"]),
        ("file;a;b\n1.png;0;1\n2.png;1;0\nx.png;1;0\ny.png;1;0\na, b.png;1;1\n", &["line 6 is not one-hot"]),
    ] {
        assert_says(&classes_from(table, "").unwrap_err(), words);
    }
    assert_eq!(classes_from("1.png;3;0\n2.png;4;1\na, b.png;5;1\n", "2").as_deref(), Ok("3 4 5"));
}

#[test]
fn one_name_never_labels_two_files_or_another_split() {
    let with = |table: &str| {
        let files =
            [("data/train/a/0.png", png(1)), ("data/train/b/0.png", png(2)), ("data/test/0.png", png(3))];
        let folder = folder_of(&[&files[..], &[("labels", text(table))]].concat());
        let settings =
            config::Data { labels: path_in(&folder, "labels"), ..settings(path_in(&folder, "data")) };
        let data = Dataset::open(&settings, AS_STORED).map_err(|error| format!("{error:#}"))?;
        Ok::<_, String>([classes(&data), classes(&data.held_out().unwrap())].concat().concat())
    };
    assert_eq!(with("test/0.png,3\ntrain/b/0.png,2\ntrain/a/0.png,1\n").as_deref(), Ok("123"));
    assert_says(&with("file,label\n0.png,1\n").unwrap_err(), &["could be train/a/0.png or train/b/0.png"]);
    assert_says(
        &with("train/a/0.png,1\nc/0.png,2\n").unwrap_err(),
        &["no label for 1 of 2 files: train/b/0.png"],
    );
    assert_says(&with("test/a/0.png,1\ntest/b/0.png,1\n").unwrap_err(), &["no label for 2 of 2"]);
}

#[test]
fn rows_of_an_array_follow_their_index_and_may_be_many() {
    let count = 100_000;
    let rows: String =
        (0..count).rev().map(|index| format!("{index},{},unremarkable\n", index % 7)).collect();
    let folder = folder_of(&[
        ("x.npy", npy_of("|u1", &[count, 1, 1, 1], &vec![9; count])),
        ("labels.csv", text(&format!("id,label,note\n{rows}"))),
    ]);
    let own = config::Data { layout: ArrayLayout::Nhwc, ..settings(path_in(&folder, "x.npy")) };
    let data = open_with(&config::Data { labels: path_in(&folder, "labels.csv"), ..own.clone() });
    assert!(data.labels().unwrap().iter().zip(0..).all(|(&label, index)| label == index % 7));
    assert_says(&refusal(&config::Data { label_column: "label".into(), ..own }), &["no table"]);
}
