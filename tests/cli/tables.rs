//! Tables, from the file to the result.

use crate::support::*;

const QUICK: &str =
    "--batch 128 --set model.nf=48 --set optim.warmup=10 --set training.snapshot_sampling=false";

/// A key, a shop, a price that follows from it, a weight with gaps, and a day.
fn sales(rows: usize) -> String {
    let row = |row: usize| {
        let (shop, price) = [("north", 10), ("south", 50), ("=west", 90)][row % 3];
        let weight = if row % 4 == 1 { String::new() } else { format!("{}.5", row % 7) };
        format!("k{row},{shop},{}.{}0,{weight},2024-03-{:02}\n", price + row % 5, row % 10, 1 + row % 28)
    };
    format!("code,shop,price,weight,day\n{}", (0..rows).map(row).collect::<String>())
}

fn rows(place: &Workplace, name: &str) -> Vec<Vec<String>> {
    let text = String::from_utf8(place.read(name)).unwrap();
    text.lines().map(|line| line.split(',').map(str::to_owned).collect()).collect()
}

fn number(cell: &str) -> f64 {
    cell.parse().unwrap()
}

#[test]
fn a_mixed_table_is_drawn_fixed_and_filled_in() {
    let place = Workplace::new();
    place.write("sales.csv", sales(420));
    let train = format!("train --data sales.csv --steps 2000 --set optim.decay_steps=2000 {QUICK}");
    place.run(&format!("{train} --out run"));

    place.run("sample run --count 400 --steps 16 --out drawn.csv");
    let drawn = rows(&place, "drawn.csv");
    assert_eq!(drawn[0], ["shop", "price", "weight", "day"]);
    let is_right = |shop: &str, price: &str| {
        let least = [("north", 10.0), ("south", 50.0), ("'=west", 90.0)]
            .iter()
            .find(|known| known.0 == shop)
            .unwrap()
            .1;
        (least..least + 5.0).contains(&number(price))
    };
    assert!(drawn[1..].iter().filter(|row| is_right(&row[0], &row[1])).count() > 360);
    assert!((60..140).contains(&drawn.iter().filter(|row| row[2].is_empty()).count()));
    assert!(
        drawn[1..]
            .iter()
            .all(|row| row[3].starts_with("2024-03-") && (row[2].is_empty() || row[2].ends_with(".5")))
    );

    place.run("sample run --where shop=south --where weight=2.5 --count 40 --steps 16 --out south.csv");
    let south = rows(&place, "south.csv");
    assert!(south[1..].iter().all(|row| row[0] == "south" && row[2] == "2.5"));
    assert!(south[1..].iter().filter(|row| is_right(&row[0], &row[1])).count() > 35);
    place.fails("sample run --where shop=east --out x.csv", 2, "none of the model's categories");
    place.fails("sample run --out x.npy", 1, "shop, day");

    // Under quantiles a tenth of the draws stray to the next shop's prices, and one of those would move a mean of five.
    place.run(&format!("{train} --set data.encoding=linear --out linear"));
    place.write(
        "gaps.csv",
        "day,price,shop,weight,remark\n2024-03-03,,south,2.50,first\n2024-03-09,91.30,,,second\n",
    );
    let report = place.run(
        "inpaint linear --data gaps.csv --draws 5 --steps 16 --out all.csv --mean mean.csv --spread spread.csv",
    );
    assert_eq!((&report["count"], &report["nfe"]), (&10.into(), &16.into()));
    let all = rows(&place, "all.csv");
    assert!(
        all[1..6]
            .iter()
            .all(|row| [&row[0], &row[2], &row[3], &row[4]] == ["2024-03-03", "south", "2.50", "first"])
    );
    assert!(all[6..].iter().all(|row| row[1] == "91.30" && !row[3].is_empty()));
    let mean = rows(&place, "mean.csv");
    let prices: f64 = all[1..6].iter().map(|row| number(&row[1])).sum();
    assert!((number(&mean[1][1]) - prices / 5.0).abs() < 1e-9 && is_right("south", &mean[1][1]));
    assert_eq!(mean[2][..3], ["2024-03-09", "91.30", "'=west"]);
    let spread = rows(&place, "spread.csv");
    assert!(number(&spread[1][1]) > 0.0 && number(&spread[2][1]) == 0.0 && spread[2][4] == "second");

    // What lies under a mask changes nothing, and the mask finds its column by name.
    place.write("mask.csv", "price\n1\n");
    let filled = ["1", "94.9"].map(|price| {
        place.write("one.csv", format!("shop,price,weight,day\nnorth,{price},3.5,2024-03-04\n"));
        place.run("inpaint run --data one.csv --mask mask.csv --steps 16 --out filled.csv");
        rows(&place, "filled.csv").remove(1)
    });
    assert!(filled[0] == filled[1] && is_right("north", &filled[0][1]), "{filled:?}");
}

#[test]
fn a_row_says_its_class_and_no_class_is_drawn_that_had_no_examples() {
    let place = Workplace::new();
    let lines: String = (0..40).map(|row| format!("{},{}\n", 1 + row % 2, f64::from(row).sin())).collect();
    place.write("t.csv", format!("label,x\n{lines}"));
    place.run(&format!("train --data t.csv --condition labels --steps 1 {QUICK} --out run"));
    let classes = |flags: &str| {
        place.run(&format!("sample run --count 3 --steps 2 {flags} --out o.csv"));
        rows(&place, "o.csv").into_iter().map(|mut row| row.remove(0)).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(
        [classes(""), classes("--where label=2"), classes("--class 1")],
        ["label 1 2 1", "label 2 2 2", "label 1 1 1"]
    );
    place.fails("sample run --class 0 --out o.csv", 2, "had no examples");
}

#[test]
fn fine_tuning_keeps_each_class_with_its_weights() {
    let place = Workplace::new();
    let table = |names: [&str; 2]| {
        (0..40).map(|row| format!("{},{}\n", names[row % 2], (row as f64).sin())).collect::<String>()
    };
    place.write("first.csv", format!("label,x\n{}", table(["b", "c"])));
    place.write("second.csv", format!("label,x\n{}", table(["a", "c"])));
    place.run(&format!("train --data first.csv --condition labels --steps 20 {QUICK} --out first"));
    place.run("train --data second.csv --init first --steps 0 --out second");
    assert_eq!(place.run("info second")["config"]["data"]["class_names"], serde_json::json!(["b", "c", "a"]));
    let drawn = ["first", "second"].map(|run| {
        place.run(&format!("sample {run} --class c --count 4 --steps 4 --out o.npy"));
        place.array::<f32>("o.npy").0
    });
    assert!(relative_difference(&drawn[0], &drawn[1]) < 1e-5);
    assert_eq!(place.run("train --out second --resume --steps 2")["step"], 2);
}

#[test]
fn the_probabilities_of_all_rows_of_categories_sum_to_at_most_one() {
    let place = Workplace::new();
    let lines: String = (0..200).map(|row| if row % 4 == 0 { "rare\n" } else { "usual\n" }).collect();
    place.write("t.csv", format!("kind\n{lines}"));
    place.write("both.csv", "kind\nrare\nusual\n");
    place.run(&format!("train --data t.csv --steps 600 --set optim.decay_steps=600 {QUICK} --out run"));
    let report = place.run("likelihood run --data both.csv --dequantizations 8 --rtol 1e-3 --atol 1e-3");
    let [rare, usual] = [0, 1].map(|row| report["log_p_per_image"][row].as_f64().unwrap().exp());
    assert!(
        (0.1..0.35).contains(&rare) && (0.4..0.9).contains(&usual) && rare + usual < 1.1,
        "{rare} {usual}"
    );
}

#[test]
fn signals_take_a_longer_history_gaps_and_their_own_csv() {
    let place = Workplace::new();
    let wave = |count: usize| (0..count).map(|index| (index as f32 * 0.7).sin()).collect::<Vec<_>>();
    place.write_array("future.npy", "<f4", "(6, 2, 16)", &wave(192));
    place.write_array("past.npy", "<f4", "(6, 2, 40)", &wave(480));
    place.run("train --data future.npy --condition past.npy --steps 1 --batch 2 --set training.snapshot_sampling=false --out run");
    place.run("sample run --condition past.npy --steps 2 --out drawn.csv");
    place.run("sample run --condition past.npy --steps 2 --out drawn.npy");
    place.run("sample run --condition past.npy --from drawn.csv --strength 0 --out again.npy");
    assert!(relative_difference(&place.array("again.npy").0, &place.array("drawn.npy").0) < 1e-6);

    let mut values = wave(192);
    values[3] = f32::NAN;
    place.write_array("gaps.npy", "<f4", "(6, 2, 16)", &values);
    place.run("inpaint run --data gaps.npy --condition past.npy --count 2 --draws 3 --steps 2 --out all.npy --mean mean.npy --spread spread.npy");
    let [all, mean, spread] = ["all.npy", "mean.npy", "spread.npy"].map(|name| place.array::<f32>(name).0);
    let draws = [all[3], all[35], all[67]];
    let centre = draws.iter().sum::<f32>() / 3.0;
    let deviation = (draws.iter().map(|draw| (draw - centre).powi(2)).sum::<f32>() / 3.0).sqrt();
    assert!(relative_difference(&[mean[3], spread[3]], &[centre, deviation]) < 1e-4 && deviation > 0.0);
    assert!(
        relative_difference(&mean[4..], &values[4..64]) < 1e-5
            && spread[4..].iter().all(|value| value.abs() < 1e-6)
    );
}

#[test]
fn runs_on_tables_of_each_format_open_and_resume() {
    for format in ["format-2-table", "format-3"] {
        let place = Workplace::new();
        for name in ["latest.safetensors", "config.toml", "metrics.jsonl"] {
            place.write(&format!("run/{name}"), fixture(&format!("{format}/{name}")));
        }
        place.write("table.csv", fixture(&format!("{format}/table.csv")));
        place.write("expected.csv", fixture(&format!("{format}/samples.csv")));
        place.run("sample run --count 4 --out drawn.csv");
        let [drawn, expected] = ["drawn.csv", "expected.csv"].map(|name| rows(&place, name).concat());
        assert_eq!(drawn.len(), expected.len());
        for (drawn, expected) in drawn.iter().zip(&expected) {
            let is_near =
                || (number(drawn) - number(expected)).abs() <= 1e-4 * number(expected).abs().max(1.0);
            assert!(drawn == expected || is_near(), "{format}: {drawn} for {expected}");
        }
        assert_eq!(place.run("train --out run --resume --data table.csv --steps 101")["step"], 101);
    }
}
