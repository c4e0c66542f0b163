//! Deciding what one column holds. Each guess keeps its reason, and can be overruled.

use std::collections::HashSet;

use anyhow::{Context, Result, bail, ensure};
use unicode_normalization::UnicodeNormalization;

use super::align::{self, as_decimals};
use super::clock::Clock;
use super::field::{Field, FieldKind, Label};
use super::infer::Hints;
use super::numeral::{Marks, Numeral, is_gap_sign, is_gap_word};
use super::table::{Cells, Table, Texts};
use super::words::{is_axis_heading, is_index_heading, is_key_heading};
use crate::advice;
use crate::report::{counted, printable};

/// The most categories of one field.
pub const MAX_CATEGORIES: usize = 1024;
/// So few distinct words are categories even if some are numbers, or if few of them repeat.
const FEW_WORDS: usize = 20;
/// Fewer rows than this may count up, or all differ, by chance.
const TELLING_ROWS: usize = 10;
const TRUTHS: [[&str; 2]; 4] = [["false", "true"], ["no", "yes"], ["f", "t"], ["n", "y"]];

/// Whether a word is true or false.
pub(super) fn truth_of(text: &str) -> Option<bool> {
    TRUTHS
        .iter()
        .find_map(|pair| pair.iter().position(|word| word.eq_ignore_ascii_case(text)))
        .map(|place| place == 1)
}

/// The work on one column.
pub struct Guess<'a> {
    pub table: &'a Table,
    pub column: usize,
    pub marks: Marks,
    pub hints: Hints<'a>,
    pub doubt: Option<String>,
}

/// The distinct words of a column that are no gaps.
struct Words<'a> {
    words: Vec<&'a str>,
    /// Each one's place in the column's [`Texts`].
    places: Vec<usize>,
    /// The rows that have any of them.
    rows: usize,
    /// The rows that have each.
    counts: Vec<usize>,
}

impl<'a> Words<'a> {
    fn of(texts: &'a Texts, is_gap: impl Fn(&str) -> bool) -> Self {
        let all_counts = texts.counts();
        let places: Vec<usize> =
            (0..texts.words.len()).filter(|&place| !is_gap(&texts.words[place])).collect();
        let counts: Vec<usize> = places.iter().map(|&place| all_counts[place]).collect();
        let words = places.iter().map(|&place| texts.words[place].as_str()).collect();
        Self { words, places, rows: counts.iter().sum(), counts }
    }

    /// The words of text. Among codes of two capitals, `NA` is Namibia or North America, and no gap.
    fn of_text(texts: &'a Texts) -> Self {
        let words = Self::of(texts, is_gap_word);
        let is_code = |word: &&str| word.len() == 2 && word.bytes().all(|byte| byte.is_ascii_uppercase());
        let has_other_gaps = texts.words.iter().any(String::is_empty);
        let are_places = ["EU", "US", "ZA"].iter().any(|place| words.words.contains(place));
        let are_codes = words.words.iter().all(is_code) && (has_other_gaps || are_places);
        if are_codes { Self::of(texts, |word| word != "NA" && is_gap_word(word)) } else { words }
    }

    /// The first of the few words that are not what most of the rows hold.
    fn stray(&self, is_usual: impl Fn(usize) -> bool) -> Option<usize> {
        let strays: Vec<usize> = (0..self.words.len()).filter(|&word| !is_usual(word)).collect();
        let stray_rows: usize = strays.iter().map(|&word| self.counts[word]).sum();
        let are_few = 2 * stray_rows < self.rows && strays.len() <= (self.rows / 20).max(3);
        let are_categories = self.words.len() <= FEW_WORDS && self.rows >= 3 * self.words.len();
        let is_error =
            |word: &usize| self.words[*word].starts_with('#') && self.words[*word].ends_with(['!', '?']);
        strays
            .iter()
            .copied()
            .find(is_error)
            .or(strays.first().copied().filter(|_| are_few && !are_categories))
    }
}

impl Guess<'_> {
    fn name(&self) -> &str {
        &self.table.columns[self.column].name
    }

    fn cells(&self) -> &Cells {
        &self.table.columns[self.column].cells
    }

    /// The end of a message that offers each of `kinds`.
    fn ways(&self, kinds: &[(&str, FieldKind)]) -> String {
        let name = printable(self.name());
        let way = |(what, kind): &(&str, FieldKind)| format!("{what} with <data.column_kinds={name}={kind}>");
        let ways: Vec<String> = kinds.iter().map(way).collect();
        advice::ways(&ways.iter().map(String::as_str).collect::<Vec<_>>())
    }

    pub fn field(&mut self) -> Result<Field> {
        let is_first = self.column == 0 && self.table.has_headings && self.table.columns.len() > 1;
        if is_first && is_index_heading(self.name()) || self.name() == "__index_level_0__" {
            return Ok(Field::new(self.name(), FieldKind::Key, "it is the table's index"));
        }
        let field = match self.cells() {
            Cells::Numbers(_) => self.numbers()?,
            Cells::Texts(_) => self.of_texts()?,
        };
        let has_no_values = field.is_number() && field.numeral.least.is_none() && !self.hints.is_array;
        Ok(match self.why_key(&field) {
            _ if has_no_values => Field::new(self.name(), FieldKind::Ignore, "it has only gaps"),
            _ if self.name().is_empty() => Field::new("", FieldKind::Ignore, "it has no heading"),
            Some(reason) => Field::new(self.name(), FieldKind::Key, reason),
            None => field,
        })
    }

    pub fn as_asked(&mut self, kind: FieldKind) -> Result<Field> {
        let texts = || self.table.columns[self.column].texts();
        let field = match kind {
            FieldKind::Real => {
                let field = self.numbers()?;
                let numeral = match field.numeral.decimals {
                    Some(0) => Numeral { decimals: None, step: 0.0, ..field.numeral },
                    _ => field.numeral,
                };
                Field { numeral, ..field }
            }
            FieldKind::Integer => {
                let field = self.numbers()?;
                let values = align::values(self.table, self.column, &field, self.marks)?;
                if let Some(row) = values.iter().position(|value| value.fract().abs() > 0.0) {
                    bail!("{}: {} is not a whole number", self.table.place(row, self.column), values[row]);
                }
                field
            }
            FieldKind::Category => self.categories(&Words::of_text(&texts()))?,
            FieldKind::Boolean => {
                let texts = texts();
                let words = Words::of(&texts, is_gap_word);
                let two = || self.categories(&words).ok().filter(|field| field.categories.len() <= 2);
                self.booleans(&words).or_else(two).with_context(|| {
                    let ways = self.ways(&[("take them as categories", FieldKind::Category)]);
                    format!(
                        "the column `{}` has {} values, and not two{ways}",
                        printable(self.name()),
                        words.words.len()
                    )
                })?
            }
            FieldKind::Date => {
                let texts = texts();
                self.dates(&texts, true)?.with_context(|| {
                    let cell = printable(&self.table.columns[self.column].text(0));
                    let place = self.table.place(0, self.column);
                    format!("{place}: `{cell}` is in no known format of dates; write it as 2024-12-31 or 2024-12-31 23:59:59")
                })?
            }
            _ => Field::new(self.name(), kind, ""),
        };
        Ok(Field { kind, reason: "it was asked for".into(), ..field })
    }

    pub fn classes(&self) -> Result<Field> {
        let texts = self.table.columns[self.column].texts();
        let categories = sorted(&Words::of(&texts, str::is_empty).words);
        let field = Field::new(self.name(), FieldKind::Category, "it holds the labels");
        Ok(Field { label: Label::Apart, categories, ..field })
    }

    fn numbers(&self) -> Result<Field> {
        let mut field = Field::new(self.name(), FieldKind::Real, "");
        let is_single = matches!(self.cells(), Cells::Numbers(numbers) if numbers.is_single);
        field.numeral.is_single = is_single;
        let stored = align::values(self.table, self.column, &field, self.marks)?;
        let mut numeral = match self.cells() {
            Cells::Numbers(numbers) if is_single && self.table.has_headings => {
                Numeral::of_values(&as_decimals(numbers))
            }
            Cells::Numbers(_) => Numeral::of_values(&stored),
            Cells::Texts(texts) => {
                Numeral::of_values(&stored).written_as(Words::of(texts, is_gap_sign).words.iter().copied())
            }
        };
        let is_whole = numeral.decimals == Some(0);
        // The few whole numbers of a small array say nothing of the others that it could hold.
        if self.hints.is_array && !(is_whole && stored.len() >= 2 * TELLING_ROWS) {
            let least =
                numeral.least.filter(|&least| least >= 0.0 && stored.len() >= 2 * TELLING_ROWS).map(|_| 0.0);
            numeral = Numeral { least, is_single: true, ..Numeral::default() };
        }
        (field.kind, field.reason) = match numeral.decimals {
            Some(0) => (FieldKind::Integer, "all are whole numbers".into()),
            Some(digits) => {
                (FieldKind::Real, format!("all are numbers, with {}", counted(digits.into(), "decimals")))
            }
            None => (FieldKind::Real, "all are numbers".into()),
        };
        Ok(Field { numeral, ..field })
    }

    fn of_texts(&mut self) -> Result<Field> {
        let table = self.table;
        let texts = table.columns[self.column].texts();
        let words = Words::of(&texts, is_gap_sign);
        let numbers: Vec<bool> = words.words.iter().map(|word| self.marks.read(word).is_some()).collect();
        let units: HashSet<char> = words.words.iter().filter_map(|word| Numeral::unit_of(word)).collect();
        // A column of nothing but `None` or `-` holds that word.
        let has_values = !words.words.is_empty() || Words::of_text(&texts).words.is_empty();
        if numbers.iter().all(|&is_number| is_number) && has_values {
            ensure!(
                units.len() <= 1,
                "the column `{}` mixes units; give its numbers in one",
                printable(self.name())
            );
            return self.numbers();
        }
        if let Some(stray) = words.stray(|word| numbers[word]) {
            return Err(self.stray_error(&texts, &words, stray, "a number"));
        }
        if let Some(field) = self.dates(&texts, false)? {
            return Ok(field);
        }
        let words = Words::of_text(&texts);
        if let Some(field) = self.booleans(&words) {
            return Ok(field);
        }
        let distinct = words.words.len();
        let files = words.words.iter().filter(|word| (self.hints.is_file_name)(word)).count();
        let is_all_distinct = distinct == words.rows && distinct >= TELLING_ROWS;
        let is_one_word = |word: &&str| !word.contains(' ');
        Ok(if 2 * files > distinct {
            Field::new(self.name(), FieldKind::Key, "it names files")
        } else if is_all_distinct && words.rows == table.rows() && words.words.iter().all(is_one_word) {
            Field::new(self.name(), FieldKind::Key, "every row has a word of its own")
        } else if is_all_distinct || distinct > FEW_WORDS && 2 * distinct > words.rows {
            let kind = if is_key_heading(self.name()) { FieldKind::Key } else { FieldKind::Ignore };
            Field::new(
                self.name(),
                kind,
                format!("it is free text, with {distinct} values in {} rows", words.rows),
            )
        } else if distinct > MAX_CATEGORIES && is_key_heading(self.name()) {
            Field::new(
                self.name(),
                FieldKind::Key,
                format!("its heading says so, and it has {distinct} values"),
            )
        } else {
            self.categories(&words)?
        })
    }

    fn stray_error(&self, texts: &Texts, words: &Words, stray: usize, usual: &str) -> anyhow::Error {
        let place = self.table.place(texts.first_row_of(words.places[stray]), self.column);
        let ways = self.ways(&[
            ("or take the column as categories", FieldKind::Category),
            ("pass over it", FieldKind::Ignore),
        ]);
        let ways = ways.replacen(';', ",", 1);
        anyhow::anyhow!(
            "{place}: `{}` is not {usual}, as the others are; mend or empty the cell{ways}",
            printable(words.words[stray])
        )
    }

    fn dates(&mut self, texts: &Texts, is_asked: bool) -> Result<Option<Field>> {
        let words = Words::of(texts, is_gap_sign);
        let Some(reading) = Clock::of_words(&words.words) else { return Ok(None) };
        let is_date = |word: usize| reading.instants[word].is_some();
        if let Some(first) = (0..words.words.len()).find(|&word| !is_date(word)) {
            return match words.stray(is_date).or(is_asked.then_some(first)) {
                Some(stray) => Err(self.stray_error(texts, &words, stray, "a date")),
                None => Ok(None),
            };
        }
        let clock = reading.clock;
        let values: Vec<f64> =
            reading.instants.iter().flatten().map(|&instant| clock.value_of(instant)).collect();
        if reading.is_ambiguous {
            let iso = Clock::iso(reading.instants[0].into_iter(), false)
                .write_instant(reading.instants[0].unwrap_or(0));
            self.doubt = Some(format!(
                "in the column `{}`, days and months could be either way round; taking `{}` as {iso}",
                printable(self.name()),
                words.words[0]
            ));
        }
        let reason = format!("all are {}", if clock.has_date() { "dates" } else { "times of day" });
        let field = Field::new(self.name(), FieldKind::Date, reason);
        Ok(Some(Field { numeral: Numeral::of_values(&values), clock: Some(clock), ..field }))
    }

    fn booleans(&self, words: &Words) -> Option<Field> {
        let is_in =
            |pair: &[&str; 2], word: &str| pair.iter().position(|known| known.eq_ignore_ascii_case(word));
        let pair = TRUTHS.iter().find(|pair| words.words.iter().all(|word| is_in(pair, word).is_some()))?;
        let spelling =
            |truth: usize| words.words.iter().filter(|word| is_in(pair, word) == Some(truth)).min();
        // With one of the two alone, it is a category that never changes.
        let categories = vec![(*spelling(0)?).to_owned(), (*spelling(1)?).to_owned()];
        let reason = format!("all are {} or {}", categories[1], categories[0]);
        Some(Field { categories, ..Field::new(self.name(), FieldKind::Boolean, reason) })
    }

    fn categories(&self, words: &Words) -> Result<Field> {
        ensure!(!words.words.is_empty(), "the column `{}` has only gaps", printable(self.name()));
        if words.words.len() > MAX_CATEGORIES {
            let texts = self.table.columns[self.column].texts();
            bail!(
                "{}: `{}` is past the limit of {MAX_CATEGORIES} categories, and the column has {}; merge the rare ones{}",
                self.table.place(texts.first_row_of(words.places[MAX_CATEGORIES]), self.column),
                printable(words.words[MAX_CATEGORIES]),
                words.words.len(),
                self.ways(&[("or pass over it", FieldKind::Ignore)]).replacen(';', ",", 1)
            );
        }
        let categories = sorted(&words.words);
        let reason = format!("it has {} of text", counted(categories.len(), "values"));
        Ok(Field { categories, ..Field::new(self.name(), FieldKind::Category, reason) })
    }

    /// Why a column of whole numbers only names its rows, if it does.
    fn why_key(&self, field: &Field) -> Option<&'static str> {
        let rows = self.table.rows();
        if field.kind != FieldKind::Integer || !self.table.has_headings || self.table.columns.len() == 1 {
            return None;
        }
        let values = align::values(self.table, self.column, field, self.marks).ok()?;
        let counts =
            [0.0, 1.0].contains(&values[0]) && values.windows(2).all(|pair| pair[1] == pair[0] + 1.0);
        if counts && rows >= TELLING_ROWS && !is_axis_heading(self.name()) {
            return Some("it counts the rows");
        }
        let distinct = || values.iter().map(|value| value.to_bits()).collect::<HashSet<_>>().len();
        (is_key_heading(self.name()) && 2 * distinct() > rows)
            .then_some("its heading says so, and few of its values repeat")
    }
}

/// Distinct words in an order that does not depend on the rows': numbers by size, and then text.
fn sorted(words: &[&str]) -> Vec<String> {
    let mut words: Vec<String> = words.iter().map(|word| word.nfc().collect()).collect();
    let size = |word: &String| word.parse().unwrap_or(f64::INFINITY);
    words.sort_by(|a, b| size(a).total_cmp(&size(b)).then_with(|| a.cmp(b)));
    words.dedup();
    words
}
