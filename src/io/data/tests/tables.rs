//! Tables of numbers in text.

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
        assert_eq!((data.shape(), form.kind()), (Shape::vector(2), Kind::Table), "{table}");
        assert_eq!(form.headings(2), headings, "{table}");
        assert_close(&form.stored_values(&read_all(&data)), &VALUES, 2e-6);
    }
}

#[test]
fn a_bad_cell_is_named_with_its_line() {
    for (table, words) in [
        ("a,b\n1,2\n\n3,\n5,6\n", &["line 4, column `b`", "empty"][..]),
        ("a,b\n1,2\n3,n/a\n5,6\n", &["line 3, column `b`", "`n/a`"]),
        ("a,b\n1,2\n# A comment\n#DIV/0!,4\n5,6\n", &["line 4, column `a`", "`#DIV/0!`"]),
        ("1,2\n3,nan\n5,6\n", &["line 2, column 2", "NaN"]),
        ("a,b\n1,2\n3,4,5\n6,7\n", &["line 3 has 3 cells"]),
        ("a,b\n1,\"2,000\"\n3,4\n", &["`2,000` could mark"]),
        ("a;b\n1,5;2.000\n3;4\n", &["both `1,5` and `2.000`"]),
        ("a,kind\n1,x\n2,y\n", &["no numbers under `kind`", "data.label_column"]),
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
