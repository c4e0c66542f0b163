//! A column in the type that a program or a typed file has for it.

use anyhow::{Context, Result};

use super::clock::{self, Clock};
use super::field::FieldKind;
use super::numeral::is_gap_word;
use super::table::{Cells, Column, Numbers};

/// Whole numbers up to this size are exact as `f64`.
pub const EXACT_INTEGERS: i64 = 1 << 53;

/// The cells of one column of a [`Table`](crate::Table). A gap is NaN or `None`.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Values {
    /// Numbers in double precision.
    Reals(Vec<f64>),
    /// Numbers in single precision.
    Singles(Vec<f32>),
    /// Whole numbers.
    Integers(Vec<Option<i64>>),
    /// Truth values.
    Booleans(Vec<Option<bool>>),
    /// Text, such as the names of categories.
    Texts(Vec<Option<String>>),
    /// Dates or times.
    Times {
        /// The ticks since 1970 began.
        ticks: Vec<Option<i64>>,
        /// The ticks in a second: 1, 1000, a million or a billion.
        per_second: i64,
        /// Whether they are instants in UTC, and not what a local clock showed.
        is_utc: bool,
    },
}

impl Values {
    /// The cells that a CSV file of the same column would give, so that every format means the same.
    pub(crate) fn into_cells(self) -> Result<Cells> {
        fn texts<T>(cells: Vec<Option<T>>, write: impl Fn(T) -> String) -> Cells {
            Cells::Texts(cells.into_iter().map(|cell| cell.map(&write).unwrap_or_default()).collect())
        }
        Ok(match self {
            Self::Reals(values) => Cells::Numbers(Numbers::of(values)),
            Self::Singles(values) => Cells::Numbers(Numbers {
                is_single: true,
                ..Numbers::of(values.into_iter().map(f64::from).collect())
            }),
            Self::Integers(cells)
                if cells.iter().flatten().all(|cell| cell.unsigned_abs() <= EXACT_INTEGERS as u64) =>
            {
                let values = cells.into_iter().map(|cell| cell.map_or(f64::NAN, |whole| whole as f64));
                Cells::Numbers(Numbers::of(values.collect()))
            }
            Self::Integers(cells) => texts(cells, |whole| whole.to_string()),
            Self::Booleans(cells) => texts(cells, |is_true| if is_true { "True" } else { "False" }.into()),
            Self::Texts(cells) => texts(cells, |text| text),
            Self::Times { ticks, per_second, is_utc } => {
                let tick = clock::SECOND.checked_div(per_second.into()).filter(|&tick| tick > 0);
                let tick = tick.context("a second must have from 1 to a billion ticks")?;
                let instants: Vec<Option<i128>> =
                    ticks.into_iter().map(|ticks| ticks.map(|ticks| i128::from(ticks) * tick)).collect();
                let clock = Clock::iso(instants.iter().flatten().copied(), is_utc);
                texts(instants, |instant| clock.write_instant(instant))
            }
        })
    }

    pub(super) fn of(column: &Column) -> Self {
        let kind = column.field.as_ref().map(|field| field.kind);
        let typed = match (&column.cells, &column.field) {
            (Cells::Numbers(numbers), _) => Some(Self::of_numbers(&numbers.values, numbers.is_single, kind)),
            (_, Some(field)) if field.kind == FieldKind::Date => {
                field.clock.as_ref().and_then(|clock| Self::of_times(column, clock))
            }
            (_, Some(field)) if field.kind == FieldKind::Boolean => Self::of_booleans(column),
            (_, Some(field)) if field.is_number() => {
                let read = |row| field.numeral.read(&column.text(row)).unwrap_or(f64::NAN);
                Some(Self::of_numbers(&(0..column.rows()).map(read).collect::<Vec<_>>(), false, kind))
            }
            _ => Self::of_whole_numbers(column),
        };
        let text = |row| Some(column.text(row).into_owned()).filter(|text| !text.is_empty());
        typed.unwrap_or_else(|| Self::Texts((0..column.rows()).map(text).collect()))
    }

    fn of_numbers(values: &[f64], is_single: bool, kind: Option<FieldKind>) -> Self {
        let is_whole = |value: &f64| value.is_nan() || value.fract() == 0.0 && value.abs() < i64::MAX as f64;
        if kind.is_some_and(|kind| kind != FieldKind::Real) && values.iter().all(is_whole) {
            Self::Integers(values.iter().map(|value| (!value.is_nan()).then_some(*value as i64)).collect())
        } else if is_single {
            Self::Singles(values.iter().map(|&value| value as f32).collect())
        } else {
            Self::Reals(values.to_vec())
        }
    }

    /// Keys and classes that are numbered stay numbers. `007` is a code, and stays text.
    fn of_whole_numbers(column: &Column) -> Option<Self> {
        let whole = |text: &str| text.parse::<i64>().ok().filter(|whole| whole.to_string() == text);
        Self::each(column, whole).map(Self::Integers)
    }

    /// Only `true` and `false` are truth values in a file. `yes` and `no` stay as they are written.
    fn of_booleans(column: &Column) -> Option<Self> {
        Self::each(column, |text| text.to_lowercase().parse().ok()).map(Self::Booleans)
    }

    fn of_times(column: &Column, clock: &Clock) -> Option<Self> {
        let instants = Self::each(column, |text| clock.read_instant(text)).filter(|_| clock.has_date())?;
        let tick = if instants.iter().flatten().all(|instant| instant % 1000 == 0) { 1000 } else { 1 };
        let ticks = |instant: Option<i128>| instant.map(|instant| i64::try_from(instant / tick)).transpose();
        Some(Self::Times {
            ticks: instants.into_iter().map(ticks).collect::<Result<_, _>>().ok()?,
            per_second: (clock::SECOND / tick) as i64,
            is_utc: clock.has_zone(),
        })
    }

    /// What `read` makes of each cell that is no gap, or `None` if it fails on one.
    fn each<T: Copy>(column: &Column, read: impl Fn(&str) -> Option<T>) -> Option<Vec<Option<T>>> {
        let texts = column.texts();
        let word = |word: &String| if is_gap_word(word) { Some(None) } else { read(word).map(Some) };
        let words: Vec<Option<T>> = texts.words.iter().map(word).collect::<Option<_>>()?;
        words
            .iter()
            .any(Option::is_some)
            .then(|| texts.codes.iter().map(|&code| words[code as usize]).collect())
    }
}
