//! A Parquet file as a table, with each column in the type that the file gives it.

use anyhow::{Result, ensure};
use half::f16;
use parquet::basic::{ConvertedType, LogicalType, TimeUnit, Type};
use parquet::schema::types::ColumnDescriptor;

use super::file::{Cell, DAMAGED, File};
use crate::io::data::reading::Reading;
use crate::io::limits::check_expansion;
use crate::schema::{Cells, Column, Table, TextsBuilder, Values};

/// What the stored values of a column stand for.
#[derive(Clone, Copy)]
enum Meaning {
    Real,
    Single,
    Half,
    Decimal { scale: i32 },
    Integer,
    Boolean,
    Time { per_second: i64, is_utc: bool },
    Day,
    TimeOfDay { per_second: i64 },
    Text,
}

impl Meaning {
    fn of(column: &ColumnDescriptor) -> Self {
        let ticks = |unit: &TimeUnit| match unit {
            TimeUnit::MILLIS => 1_000,
            TimeUnit::MICROS => 1_000_000,
            TimeUnit::NANOS => 1_000_000_000,
        };
        match (column.logical_type_ref(), column.converted_type(), column.physical_type()) {
            (Some(LogicalType::Float16), ..) => Self::Half,
            (Some(LogicalType::Timestamp(time)), ..) => {
                Self::Time { per_second: ticks(&time.unit), is_utc: time.is_adjusted_to_u_t_c }
            }
            (Some(LogicalType::Time(time)), ..) => Self::TimeOfDay { per_second: ticks(&time.unit) },
            (_, ConvertedType::TIMESTAMP_MILLIS, _) => Self::Time { per_second: 1_000, is_utc: true },
            (_, ConvertedType::TIMESTAMP_MICROS, _) => Self::Time { per_second: 1_000_000, is_utc: true },
            (_, ConvertedType::DATE, _) => Self::Day,
            (_, ConvertedType::DECIMAL, _) => Self::Decimal { scale: column.type_scale() },
            (.., Type::INT96) => Self::Time { per_second: 1_000_000, is_utc: false },
            (.., Type::BOOLEAN) => Self::Boolean,
            (.., Type::INT32 | Type::INT64) => Self::Integer,
            (.., Type::FLOAT) => Self::Single,
            (.., Type::DOUBLE) => Self::Real,
            (.., Type::BYTE_ARRAY | Type::FIXED_LEN_BYTE_ARRAY) => Self::Text,
        }
    }
}

/// The columns of `file` that have one value for each row. `path` is the file's from the data's root, in which a
/// folder such as `year=2020` is one more column.
pub fn table(file: &File, path: &str, reading: &Reading) -> Result<Table> {
    let mut columns = Vec::new();
    let mut expanded = 0;
    for (column, name) in file.headings.iter().enumerate() {
        if !file.is_flat(column) {
            reading.pass_over_column(&format!("`{name}`"), "it holds lists");
            continue;
        }
        let meaning = match Meaning::of(file.about(column)) {
            Meaning::Time { .. } | Meaning::Day | Meaning::TimeOfDay { .. }
                if reading.takes_as_number(name) =>
            {
                Meaning::Integer
            }
            meaning => meaning,
        };
        columns.push(Column::new(name.trim(), cells(file, column, meaning, &mut expanded)?));
    }
    let rows = columns.first().map_or(0, Column::rows);
    ensure!(columns.iter().all(|column| column.rows() == rows), DAMAGED);
    for (name, value) in partitions(path).filter(|(name, _)| !file.headings.iter().any(|own| own == name)) {
        let value = if value == "__HIVE_DEFAULT_PARTITION__" { String::new() } else { unescaped(value) };
        columns.push(Column::new(name, Cells::Texts(std::iter::repeat_n(value, rows).collect())));
    }
    Ok(Table::of(columns))
}

/// The name and the value of each folder of `path` that is named as `year=2020` is.
fn partitions(path: &str) -> impl Iterator<Item = (&str, &str)> {
    path.rsplit_once('/')
        .into_iter()
        .flat_map(|(folders, _)| folders.split('/'))
        .filter_map(|folder| folder.split_once('='))
}

/// Undoes the escapes such as `%20` in a folder's name.
fn unescaped(text: &str) -> String {
    let mut parts = text.split('%');
    let mut bytes = parts.next().unwrap_or_default().as_bytes().to_vec();
    for part in parts {
        match part.get(..2).and_then(|digits| u8::from_str_radix(digits, 16).ok()) {
            Some(byte) => bytes.extend([&[byte], &part.as_bytes()[2..]].concat()),
            None => bytes.extend(format!("%{part}").bytes()),
        }
    }
    String::from_utf8_lossy(&bytes).into_owned()
}

/// `expanded` counts the bytes that all columns have taken so far.
fn cells(file: &File, column: usize, meaning: Meaning, expanded: &mut u64) -> Result<Cells> {
    let mut reals = Vec::new();
    let mut wholes = Vec::new();
    let mut texts = TextsBuilder::default();
    let mut take = |cell: Cell| {
        *expanded += 8;
        check_expansion(file.bytes, *expanded)?;
        let whole = match cell {
            Cell::Whole(whole) => Some(whole),
            _ => None,
        };
        match (meaning, cell) {
            (Meaning::Real | Meaning::Single, Cell::Number(number)) => reals.push(number),
            (Meaning::Half, Cell::Bytes(&[low, high])) => reals.push(f16::from_le_bytes([low, high]).into()),
            (Meaning::Decimal { scale }, Cell::Whole(digits)) => reals.push(decimal(digits, scale)),
            (Meaning::Decimal { scale }, Cell::Bytes(bytes)) => reals.push(decimal(signed(bytes)?, scale)),
            (Meaning::Real | Meaning::Single | Meaning::Half | Meaning::Decimal { .. }, _) => {
                reals.push(f64::NAN)
            }
            (Meaning::Text, Cell::Bytes(bytes)) => match std::str::from_utf8(bytes) {
                Ok(text) => texts.push(text),
                Err(_) => texts.push(&bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>()),
            },
            (Meaning::TimeOfDay { per_second }, Cell::Whole(ticks)) => {
                texts.push(&time_of_day(ticks, per_second))
            }
            (Meaning::Text | Meaning::TimeOfDay { .. }, _) => texts.push(""),
            _ => wholes.push(whole),
        }
        Ok(())
    };
    (0..file.row_groups()).try_for_each(|group| file.read_group(group, column, &mut take))?;
    let times = |factor: i64| {
        wholes.iter().map(move |whole| whole.map(|whole| (whole as i64).saturating_mul(factor)))
    };
    let is_huge = |whole: &i128| i64::try_from(*whole).is_err();
    match meaning {
        Meaning::Text | Meaning::TimeOfDay { .. } => return Ok(Cells::Texts(texts.finish())),
        Meaning::Real | Meaning::Decimal { .. } => Values::Reals(reals),
        Meaning::Single | Meaning::Half => {
            Values::Singles(reals.into_iter().map(|real| real as f32).collect())
        }
        Meaning::Integer if wholes.iter().flatten().any(is_huge) => {
            Values::Texts(wholes.iter().map(|whole| whole.map(|whole| whole.to_string())).collect())
        }
        Meaning::Integer => Values::Integers(times(1).collect()),
        Meaning::Boolean => Values::Booleans(times(1).map(|bit| bit.map(|bit| bit != 0)).collect()),
        Meaning::Time { per_second, is_utc } => {
            Values::Times { ticks: times(1).collect(), per_second, is_utc }
        }
        Meaning::Day => Values::Times { ticks: times(86_400).collect(), per_second: 1, is_utc: false },
    }
    .into_cells()
}

/// Going through text rounds once, so the number is the one that a CSV of it gives.
fn decimal(digits: i128, scale: i32) -> f64 {
    format!("{digits}e{}", -i64::from(scale)).parse().unwrap_or(f64::NAN)
}

/// A big-endian number in two's complement.
fn signed(bytes: &[u8]) -> Result<i128> {
    let sign = if bytes.first().is_some_and(|&first| first >= 128) { -1 } else { 0 };
    let push = |number: i128, &byte: &u8| number.checked_mul(256)?.checked_add(byte.into());
    bytes
        .iter()
        .try_fold(sign, push)
        .ok_or_else(|| anyhow::anyhow!("it holds decimals of more than 38 digits"))
}

fn time_of_day(ticks: i128, per_second: i64) -> String {
    let seconds = ticks / i128::from(per_second);
    let clock = format!("{:02}:{:02}:{:02}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    match ticks % i128::from(per_second) {
        0 => clock,
        fraction => format!("{clock}.{fraction:00$}", per_second.ilog10() as usize),
    }
}
