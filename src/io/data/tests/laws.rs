//! The laws that a table keeps on its way to a tensor and back, over generated tables.

use proptest::prelude::*;
use proptest::test_runner::{Config as Cases, RngSeed};
use rand_pcg::Pcg64Mcg;
use rand_pcg::rand_core::{Rng, SeedableRng};

use super::support::*;
use crate::io::data::DataSource;
use crate::io::output::DrawnRows;
use crate::schema::{Cell, Field};

type Columns = Vec<(String, Values)>;

const WORDS: [&str; 8] = ["plain", "=1+1", "two words", "a, \"b\"", "#3", "-ve", "None", "é"];

/// A key, and columns of the `kinds` 0 to 7, of which those at odd places have gaps.
fn columns(kinds: &[u8], rows: usize, seed: u64) -> Columns {
    let mut random = Pcg64Mcg::seed_from_u64(seed);
    let mut all =
        vec![("id".to_owned(), Values::Integers((0..rows as i64).map(|row| Some(3 * row + 5)).collect()))];
    for (place, kind) in kinds.iter().enumerate() {
        let mut draw = |row: usize| {
            let share = f64::from(random.next_u32()) / 2f64.powi(32);
            (place % 2 == 0 || row < 4 || random.next_u32() % 5 > 0).then_some(share)
        };
        let shares: Vec<Option<f64>> = (0..rows).map(&mut draw).collect();
        let each = |count: f64| shares.iter().map(move |share| share.map(|share| (share * count) as i64));
        let cents = |value: fn(f64) -> f64| {
            Values::Reals(
                shares
                    .iter()
                    .map(|share| share.map_or(f64::NAN, |share| (100.0 * value(share)).round() / 100.0 + 0.0))
                    .collect(),
            )
        };
        let values = match kind {
            0 => cents(|share| 40.0 * share - 9.0),
            1 => cents(|share| (6.0 * share).exp()),
            2 => cents(|share| (50.0 * share - 30.0).max(0.0)),
            3 => Values::Integers(each(5.0).map(|count| count.map(|count| count * count)).collect()),
            4 => Values::Booleans(each(2.0).map(|bit| bit.map(|bit| bit == 1)).collect()),
            5 => Values::Texts(
                each(8.0).map(|word| word.map(|word| WORDS[word as usize].to_owned())).collect(),
            ),
            6 => Values::Texts(each(40.0).map(|town| town.map(|town| format!("town {town}"))).collect()),
            _ => Values::Times {
                ticks: each(20_000.0).map(|step| step.map(|step| 1_700_000_000_001 + 250 * step)).collect(),
                per_second: 1000,
                is_utc: false,
            },
        };
        all.push((format!("c{}", 9 - place), values));
    }
    all
}

fn tables() -> impl Strategy<Value = Table> {
    let parts = (prop::collection::vec(0..8u8, 1..7), 120..200usize, any::<u64>());
    // A category keeps the table from being plain measurements, whose channels stay in the columns' order.
    parts.prop_map(|(kinds, rows, seed)| {
        Table::new(columns(&[&[5], &kinds[..]].concat(), rows, seed)).unwrap()
    })
}

fn from_memory(table: &Table) -> Dataset {
    Dataset::from_source(DataSource::table(table.clone())).unwrap()
}

fn without_key(table: &Table) -> Table {
    Table::of(table.columns[1..].to_vec())
}

/// The same records, with the columns and the rows in the opposite order.
fn reversed(table: &Table) -> Table {
    let mut reversed = table.select(&(0..table.rows()).rev().collect::<Vec<_>>());
    reversed.columns.reverse();
    reversed
}

/// Saves the table as the engine saves its own, with each column in the type of its field.
fn saved(table: &Table, folder: &Path, name: &str) -> PathBuf {
    let data = from_memory(table);
    let rows = data.rows().unwrap();
    let mut table = table.clone();
    table
        .columns
        .iter_mut()
        .zip(&rows.codec.schema.fields)
        .for_each(|(column, field)| column.field = Some(field.clone()));
    DrawnRows { schema: rows.codec.schema.clone(), records: rows.records.clone(), table }
        .save(&folder.join(name))
        .unwrap();
    folder.join(name)
}

/// Numbers are compared as numbers, however many zeros end them.
fn cells(table: &Table) -> Vec<String> {
    let plain = |cell: &str| cell.parse::<f64>().map_or(cell.to_owned(), |number| number.to_string());
    lines_of(table).iter().map(|line| line.split('|').map(plain).collect::<Vec<_>>().join("|")).collect()
}

fn fields(data: &Dataset) -> Vec<Field> {
    data.rows().unwrap().codec.schema.fields.clone()
}

proptest! {
    #![proptest_config(Cases { cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Cases::default() })]

    #[test]
    fn what_was_encoded_comes_back(table in tables(), seed in any::<u64>()) {
        let data = from_memory(&table);
        prop_assert_eq!(cells(&written(&data)), cells(&without_key(&table)));

        // The spreading of discrete values in training changes none of them.
        let rows = data.rows().unwrap();
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        let mut uniform = || 0.01 + 0.98 * f64::from(random.next_u32()) / 2f64.powi(32);
        let mut channels = Vec::new();
        for row in 0..data.len() {
            rows.codec.encode(|field| rows.cell(row, field), Some(&mut uniform), &mut channels);
        }
        let mut records = Records::empty(&rows.codec.schema);
        rows.codec.decode(&channels, false, &mut records);
        prop_assert_eq!(cells(&render(&rows.codec.schema, &records)), cells(&without_key(&table)));
    }

    #[test]
    fn what_the_engine_writes_it_reads(table in tables(), phase in 0f32..6.0) {
        let model = trained_on(&from_memory(&table));
        let [_, _, channels] = model.example_size();
        let noise = (0..40 * channels).map(|index| 0.5 + (phase + index as f32 * 1.7).sin()).collect();
        let drawn = Images::new([40, 1, 1, channels], noise).unwrap();
        let folder = tempfile::tempdir().unwrap();
        let first = folder.path().join("first.csv");
        drawn.save_as(&first, &model).unwrap();
        let text = std::fs::read_to_string(&first).unwrap();
        prop_assert!(!text.contains("\n=") && !text.contains(",=") && !text.contains("\n-v"), "{text}");
        for name in ["drawn.csv", "drawn.parquet"] {
            drawn.save_as(folder.path().join(name), &model).unwrap();
            let again = Dataset::to_fill(folder.path().join(name), &model).unwrap();
            let rows = again.rows().unwrap();
            DrawnRows::new(rows.codec.schema.clone(), rows.records.clone()).save(&first).unwrap();
            prop_assert_eq!(&std::fs::read_to_string(&first).unwrap(), &text);
        }
    }

    #[test]
    fn the_order_of_columns_and_of_keyed_rows_changes_nothing(table in tables()) {
        let in_training = |data: &Dataset| data.read(&data.in_key_order(0..data.len())).unwrap();
        let data = from_memory(&table);
        prop_assert_eq!(in_training(&from_memory(&reversed(&table))), in_training(&data));

        let paired = |condition: Table| read_all(data.conditioned_on(DataSource::table(condition)).unwrap().condition().unwrap());
        prop_assert_eq!(paired(reversed(&table)), paired(table.clone()));

        let marks = |place: usize| Values::Booleans((0..table.rows()).map(|row| Some((row + place).is_multiple_of(3))).collect());
        let mut mask = Table::new(table.names().enumerate().map(|(place, name)| (name.to_owned(), marks(place)))).unwrap();
        mask.columns[0] = table.columns[0].clone();
        let read = |mask: Table| data.read_masks(DataSource::table(mask)).unwrap();
        prop_assert_eq!(read(reversed(&mask)), read(mask));
    }

    #[test]
    fn every_format_gives_the_same_schema_and_tensors(table in tables()) {
        let folder = tempfile::tempdir().unwrap();
        let data = from_memory(&table);
        for name in ["table.csv", "table.parquet"] {
            let from_file = open(saved(&table, folder.path(), name));
            prop_assert_eq!(fields(&from_file), fields(&data));
            prop_assert_eq!(from_file.fingerprint(), data.fingerprint());
        }
    }

    #[test]
    fn a_change_of_units_changes_results_by_the_same(kind in 0..3u8, seed in any::<u64>(), has_category in any::<bool>()) {
        let own = columns(&[kind, 5][..1 + usize::from(has_category)], 150, seed);
        let Values::Reals(metres) = &own[1].1 else { unreachable!() };
        let mut other = own.clone();
        other[1].1 = Values::Reals(metres.iter().map(|value| (1000.0 * value).round() + 273.0).collect());
        let [ours, theirs] = [own, other].map(|columns| from_memory(&Table::new(columns).unwrap()));
        for (ours, theirs) in read_all(&ours).values.into_iter().zip(read_all(&theirs).values) {
            prop_assert!((ours - theirs).abs() < 1e-6);
        }
        let noise: Vec<f32> = (0..50 * ours.shape().c).map(|index| 0.5 + (index as f32).sin()).collect();
        let [ours, theirs] = [ours, theirs].map(|data| {
            let codec = &data.rows().unwrap().codec;
            let mut records = Records::empty(&codec.schema);
            codec.decode(&noise, false, &mut records);
            records.fields[1].to_vec()
        });
        prop_assert_eq!(ours.iter().map(|value| (1000.0 * value).round() + 273.0).collect::<Vec<_>>(), theirs);
    }

    #[test]
    fn a_wanted_cell_tells_nothing_but_that_it_is_there(table in tables()) {
        let data = from_memory(&table);
        let rows = data.rows().unwrap();
        for (hidden, span) in rows.codec.spans() {
            let mut channels = Vec::new();
            rows.codec.encode(|field| if field == hidden { Cell::Wanted } else { rows.cell(0, field) }, None, &mut channels);
            let unknown = channels.iter().enumerate().filter(|(_, value)| value.is_nan()).map(|(channel, _)| channel);
            prop_assert!(unknown.eq(span.start..span.end - usize::from(rows.codec.has_gaps(hidden))));
        }
    }

    #[test]
    fn each_column_is_used_or_named(mut table in tables()) {
        let notes = Values::Texts((0..table.rows()).map(|row| Some(format!("note number {row}"))).collect());
        let more = Table::new([("remark".into(), notes), ("void".into(), Values::Reals(vec![f64::NAN; table.rows()]))]);
        table.columns.extend(more.unwrap().columns);
        let data = from_memory(&table);
        let drawn = written(&data);
        for name in table.names() {
            prop_assert_ne!(drawn.names().any(|own| own == name), said(&data).contains(&format!("passing over the column `{name}`")));
        }
    }
}
