//! Tables in text.

use super::support::*;

const VALUES: [f32; 6] = [1.5, -2e6, 2.5, 1e6, 0.25, 3e6];

fn csv(table: &str) -> (tempfile::TempDir, config::Data) {
    let folder = folder_of(&[("table.csv", text(table))]);
    let settings = settings(path_in(&folder, "table.csv"));
    (folder, settings)
}

#[test]
fn a_table_is_read_in_every_usual_form() {
    for (table, headings) in [
        ("mass,Price (€)\n1.5,-2e6\n2.5,1e6\n0.25,3e6\n", ["mass", "Price (€)"]),
        ("\u{feff}Results\r\n\r\nm;p\r\n1,5;-2000000\r\n2,5;1000000\r\n;\r\n0,25;3000000\r\n", ["m", "p"]),
        (",0,1\n0,1.5,-2e6\n1,2.5,1e6\n2,0.25,3e6\n", ["0", "1"]),
        ("\"m\" \"p\"\n1.5 -2e6\n2.5 1e6\n0.25 3e6\n", ["m", "p"]),
        ("# m p\n1.5e0 -2e6\n2.5 1e6\n.25 3e6\n", ["m", "p"]),
        ("1.5\t-2e6\n2.5\t1e6\n0.25\t3e6", ["x0", "x1"]),
        ("id,m,class,p\n7,1.5,a,-2e6\n8,2.5,b,1e6\n9,0.25,a,3e6\n", ["m", "p"]),
    ] {
        let (_folder, settings) = csv(table);
        let data = open_with(&settings);
        let form = Form::of(&trained_on(&data).data);
        let data = data.with_labels_apart().unwrap();
        assert_eq!((data.shape(), form.kind()), (Shape::vector(2), Kind::Table), "{table}");
        assert_eq!(form.headings(2), headings, "{table}");
        assert_close(&Form::of(&trained_on(&data).data).stored_values(&read_all(&data)), &VALUES, 2e-6);
    }
}

#[test]
fn a_bad_cell_is_named_with_its_line() {
    for (table, words) in [
        ("a,b\n1,2\n\n3\n5,6\n", &["line 4 has 1 cell"][..]),
        ("a,b\n1,2\n3,4O\n5,6\n", &["line 3, column `b`", "`4O`", "b=category"]),
        ("a,b\n2020-01-05,2\n2020-02-31,4\n2020-03-02,6\n", &["line 3, column `a`", "not a date"]),
        ("a,b\n1,2\n# A comment\n#DIV/0!,4\n5,6\n", &["line 4, column `a`", "`#DIV/0!`"]),
        ("1,2\n3,inf\n5,6\n", &["line 2, column 2", "`inf`"]),
        ("a,b\n1,2\n3,4,5\n6,7\n", &["line 3 has 3 cells"]),
        ("a,b\n1,\"2,000\"\n3,4\n", &["`2,000` could mark"]),
        ("a;b\n1,5;2\n3.25;4\n7;5\n", &["line 2, column `a`", "`1,5`"]),
        ("id,file\n1,a.png\n2,b.png\n", &["no column to learn", "data.column_kinds"]),
        ("a,a\n1,2\n3,4\n", &["two of its columns have the heading `a`"]),
        ("a,b\n", &["no rows"]),
    ] {
        assert_says(&refusal(&csv(table).1), words);
    }
}

#[test]
fn a_column_gives_the_labels_and_a_model_finds_its_columns_by_heading() {
    let (_folder, training) = csv("a,digit,b\n1,0,10\n2,1,30\n6,1,20\n");
    assert_eq!(open_with(&training).shape().c, 3);
    let data = open_with(&config::Data { label_column: "digit".into(), ..training });
    assert_eq!((data.shape().c, data.labels()), (2, Some(&[0, 1, 1][..])));

    let (_folder, reordered) = csv("b,note,a\n30,x,2\n");
    let model = trained_on(&data);
    assert_eq!(read_all(&Dataset::for_model(reordered.path, &model).unwrap()), data.read(&[1]).unwrap());
    let (_folder, lacking) = csv("b,c\n30,2\n");
    assert_says(&format!("{:#}", Dataset::for_model(lacking.path, &model).unwrap_err()), &["no column `a`"]);
}

#[test]
fn cells_come_back_as_what_they_mean() {
    for (table, fields, lines) in [
        ("a,b\n1,NA\n2,0.5\nnull,1.25\n", "a:integer b:real", &["1|", "2|0.50", "|1.25"][..]),
        ("a,b\nNone,yes\nSome,no\n,yes\n", "a:category b:boolean", &["None|yes", "Some|no", "|yes"]),
        ("a,b\nNA,1\nEU,2\nAS,3\n", "a:category b:integer", &["NA|1", "EU|2", "AS|3"]),
        (
            "Sizes,,More,\na,b,c,d\n-,-,,\nx,1,2,3\ny,4,5,6\nTotal,5,7,9\n",
            "a:category b:integer c:integer d:integer",
            &["x|1|2|3", "y|4|5|6"],
        ),
        ("tag,b\n#1,1\n#2,2\nother,3\n", "tag:category b:integer", &["#1|1", "#2|2", "other|3"]),
        ("a;b\n998;3\n1.004;2\n", "a:integer b:integer", &["998|3", "1004|2"]),
        ("a;b\n1,5;2.000\n3;4\n", "a:real b:integer", &["1.5|2000", "3.0|4"]),
        (
            "zip,cost\n00501,\"$1,200.55\"\n90210,-$3\n",
            "zip:integer cost:real",
            &["00501|$1200.55", "90210|-$3.00"],
        ),
        ("\"a\" \"b c\"\n\"1\" 4 \"x y\"\n\"3\" 5 \"z\"\n", ":key a:integer b c:category", &["4|x y", "5|z"]),
        (
            "t,account\n1700000007,123456789\n1700000598,123456789\n",
            "t:integer account:integer",
            &["1700000007|123456789", "1700000598|123456789"],
        ),
        (
            "400,410\n.1,.2\n.3,.1\n.2,.4\n.5,.3\n",
            "400:real 410:real",
            &["0.1|0.2", "0.3|0.1", "0.2|0.4", "0.5|0.3"],
        ),
    ] {
        let data = open_with(&csv(table).1);
        assert_eq!(kinds(&data), fields, "{table}");
        assert_eq!(lines_of(&written(&data)), lines, "{table}");
    }
}

#[test]
fn keys_and_free_text_are_passed_over_by_name_unless_a_kind_is_asked_for() {
    let row = |row: usize| {
        format!("{},{row},P{},a note of {row} words,{}\n", row + 1, 7 * row, ["4", "6", "rotary"][row % 3])
    };
    let (_folder, settings) =
        csv(&format!("n,day,patient,note,cylinders\n{}", (0..30).map(row).collect::<String>()));
    let data = open_with(&settings);
    assert_eq!(kinds(&data), "n:key day:integer patient:key note:ignore cylinders:category");
    assert_says(&said(&data), &["`n`: it counts", "`patient`", "`note`: it is free text"]);

    let asked = |kinds: &[&str]| config::Data {
        column_kinds: kinds.iter().map(|&kind| kind.into()).collect(),
        ..settings.clone()
    };
    let data = open_with(&asked(&["N=real", "day=category", "cylinders=ignore"]));
    assert_eq!(kinds(&data), "n:real day:category patient:key note:ignore cylinders:ignore");
    assert_says(&refusal(&asked(&["cylinders=integer"])), &["line 4, column `cylinders`", "`rotary`"]);
    let misspelt = open_with(&asked(&["dya=key"])).check_asked_kinds().unwrap_err();
    assert_says(&format!("{misspelt:#}"), &["no column `dya`"]);
}

#[test]
fn too_many_categories_are_refused_with_the_way_out() {
    let rows: String = (0..3300).map(|row| format!("town {},{}\n", row % 1100, row % 7)).collect();
    assert_says(&refusal(&csv(&format!("town,x\n{rows}")).1), &["line 1026", "limit of 1024", "town=ignore"]);
}

#[test]
fn a_date_that_follows_another_never_comes_before_it() {
    let row = |row: usize| {
        format!(
            "2024-01-{0:02} {1:02}:10:00,2024-01-{0:02} {1:02}:{2}:07\n",
            1 + row % 28,
            row % 24,
            11 + row % 40
        )
    };
    let data = open_with(&csv(&format!("start,end\n{}", (0..200).map(row).collect::<String>())).1);
    let codec = &data.rows().unwrap().codec;
    assert_eq!(lines_of(&written(&data))[5], "2024-01-06 05:10:00|2024-01-06 05:16:07");
    let mut records = Records::empty(&codec.schema);
    codec.decode(&(0..400).map(|index| 0.5 + (index as f32).sin()).collect::<Vec<_>>(), false, &mut records);
    for line in lines_of(&render(&codec.schema, &records)) {
        let (start, end) = line.split_once('|').unwrap();
        assert!(start < end && start[..13] == end[..13], "{line}");
    }
}

#[test]
fn the_label_is_drawn_with_the_row_unless_the_model_is_told_it() {
    let (_folder, settings) = csv("x,y,label\n1,0,cat\n2,1,dog\n4,1,cat\n");
    assert_eq!(lines_of(&written(&open_with(&settings)))[1], "2|1|dog");
    let told = open_with(&config::Data { condition: "labels".into(), ..settings });
    assert_eq!((told.shape().c, classes(&told).concat()), (2, "catdogcat".into()));
}

#[test]
fn two_spellings_of_one_category_are_named() {
    assert_says(&said(&open_with(&csv("meal,x\nLunch,1\nlunch.,2\nLunch,3\n").1)), &["`Lunch` and `lunch.`"]);
    assert!(!said(&open_with(&csv("blood,x\nA+,1\nA-,2\nA+,3\n").1)).contains("different"));
}
