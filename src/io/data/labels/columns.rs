//! Which columns of a table name the files and the classes. In doubt, none is taken by its position.

use std::collections::{HashMap, HashSet};

use anyhow::Result;

use super::classes::hot;
use crate::io::data::reading::Reading;
use crate::io::data::words::words;
use crate::io::sheet::{Row, Sheet, is_file_name, number, usual_width};
use crate::io::tally::{listed, shown};
use crate::schema::align::find_column;
use crate::schema::words::is_label_heading;

/// The words that head a column of names, the clearest first.
const KEY_WORDS: [&str; 12] = [
    "file", "filename", "fname", "filepath", "path", "image", "imageid", "img", "name", "id", "key", "index",
];
/// A title may stand above the headings, which are among this many rows.
const HEADING_ROWS: usize = 5;

/// The column that the user named.
pub fn find_heading(headings: &[String], wanted: &str) -> Result<usize> {
    find_column(headings.iter().map(String::as_str), wanted)
}

pub enum Classes {
    Column(usize),
    OneHot(Vec<usize>),
}

/// How a table is laid out.
pub struct Columns {
    /// The rows above the first label.
    pub skipped_rows: usize,
    /// Without headings of its own, a table's columns are `1`, `2` and so on.
    pub headings: Vec<String>,
    pub has_headings: bool,
    /// The column that names each example.
    pub key: Option<usize>,
    sample: Vec<Row>,
}

impl Columns {
    /// `count` is how many examples there are, which tells whether a list's first line can be a heading.
    pub fn of(sheet: &Sheet, count: usize, reading: &Reading) -> Result<Self> {
        let mut sample = sheet.sample()?;
        let width = usual_width(&sample[usize::from(sample.len() > 1)..]);
        let heading_row = heading_row(sheet, &sample, width, count, reading);
        let mut headings: Vec<String> = match heading_row {
            Some(row) => sample[row].cells().map(str::to_owned).collect(),
            None => (1..=width).map(|column| column.to_string()).collect(),
        };
        let skipped_rows = heading_row.map_or(0, |row| row + 1);
        sample.drain(..skipped_rows);
        // CelebA and R give the column of names no heading.
        if headings.len() + 1 == width && are_distinct(&sample, 0) {
            headings.insert(0, String::new());
        }
        let mut columns =
            Self { skipped_rows, headings, has_headings: heading_row.is_some(), key: None, sample };
        columns.key = columns.find_key(reading);
        Ok(columns)
    }

    fn find_key(&self, reading: &Reading) -> Option<usize> {
        let is_label = |column: usize| match reading.label_column() {
            Some(wanted) => self.headings[column].eq_ignore_ascii_case(wanted),
            None => is_label_heading(&self.headings[column]),
        };
        let others: Vec<usize> = (0..self.headings.len()).filter(|&column| !is_label(column)).collect();
        let holds_files = |&column: &usize| {
            2 * self.sample.iter().filter(|row| is_file_name(row.cell(column))).count() > self.sample.len()
        };
        let clearest = |&column: &usize| {
            let rank = key_rank(&self.headings[column])
                .filter(|_| !self.holds_bits(column) || self.sample.len() <= 2);
            (!holds_files(&column), rank.unwrap_or(KEY_WORDS.len()))
        };
        let best = others.iter().copied().min_by_key(clearest).filter(|_| self.headings.len() > 1)?;
        if clearest(&best) != (true, KEY_WORDS.len()) {
            return Some(best);
        }
        // Names come first by custom, unless that column is one of the classes.
        let all: Vec<usize> = (0..self.headings.len()).collect();
        (best == 0 && are_distinct(&self.sample, 0) && !self.are_one_hot(&all)).then_some(0)
    }

    fn holds_bits(&self, column: usize) -> bool {
        self.sample.iter().all(|row| matches!(number(row.cell(column)), Some(-1.0 | 0.0 | 1.0)))
    }

    /// A few bad rows do not hide the form, so that they can be named later.
    fn are_one_hot(&self, columns: &[usize]) -> bool {
        let hot_rows = self.sample.iter().filter(|row| hot_column(row, columns).is_some()).count();
        columns.len() > 1 && 4 * hot_rows >= 3 * self.sample.len()
    }

    /// The columns that hold the classes, if a heading or the user says which.
    pub fn headed_classes(&self, sheet: &Sheet, reading: &Reading) -> Result<Option<Classes>> {
        if let Some(wanted) = reading.label_column() {
            return find_heading(&self.headings, wanted).map(|column| Some(Classes::Column(column)));
        }
        let headed: Vec<usize> =
            self.others().filter(|&column| is_label_heading(&self.headings[column])).collect();
        let Some((&first, rest)) = headed.split_first() else { return Ok(None) };
        for &other in rest {
            if !self.agree(sheet, first, other)? {
                return Err(self.doubt(&headed, reading));
            }
        }
        Ok(Some(Classes::Column(first)))
    }

    /// As [`Self::headed_classes`], or else the only columns that can hold them.
    pub fn classes(&self, sheet: &Sheet, reading: &Reading) -> Result<Classes> {
        let others: Vec<usize> = self.others().collect();
        // In one-hot rows, `y` or `target` is just another class's name.
        if reading.label_column().is_none() && self.are_one_hot(&others) && others.len() > 2 {
            return Ok(Classes::OneHot(others));
        }
        match (self.headed_classes(sheet, reading)?, &others[..]) {
            (Some(classes), _) => Ok(classes),
            (None, &[only]) => {
                if self.has_headings {
                    reading
                        .note(format!("taking the column `{}` as the labels", shown(&self.headings[only])));
                }
                Ok(Classes::Column(only))
            }
            (None, _) if self.are_one_hot(&others) => Ok(Classes::OneHot(others)),
            (None, _) => Err(self.doubt(&others, reading)),
        }
    }

    /// Every column but the key and an unnamed index.
    pub fn others(&self) -> impl Iterator<Item = usize> {
        (0..self.headings.len())
            .filter(|&column| Some(column) != self.key && !self.headings[column].is_empty())
    }

    fn doubt(&self, candidates: &[usize], reading: &Reading) -> anyhow::Error {
        let names = listed(candidates.iter().map(|&column| &self.headings[column]));
        let way = if self.has_headings { "<data.label_column=NAME>" } else { "<data.label_column=NUMBER>" };
        let ways = reading.ways(&[&format!("choose one with {way}"), "give only one the heading `label`"]);
        anyhow::anyhow!("it has several columns that could hold the labels ({names}){ways}")
    }

    /// Whether two columns give the same classes under other names.
    fn agree(&self, sheet: &Sheet, first: usize, second: usize) -> Result<bool> {
        let mut partners: [HashMap<String, String>; 2] = Default::default();
        for row in sheet.rows().skip(self.skipped_rows) {
            let row = row?;
            for (partner, [own, other]) in partners.iter_mut().zip([[first, second], [second, first]]) {
                if partner.entry(row.cell(own).into()).or_insert_with(|| row.cell(other).into())
                    != row.cell(other)
                {
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }
}

/// Which of `columns` is the hot one in `row`.
pub fn hot_column(row: &Row, columns: &[usize]) -> Option<usize> {
    let value = |cell: &str| match cell.to_lowercase().as_str() {
        "true" => 1.0,
        "false" => 0.0,
        cell => number(cell).unwrap_or(f64::NAN),
    };
    hot(columns.iter().map(|&column| value(row.cell(column))))
}

fn key_rank(heading: &str) -> Option<usize> {
    let words = words(heading);
    KEY_WORDS.iter().position(|key| words.iter().any(|word| word == key))
}

fn are_distinct(rows: &[Row], column: usize) -> bool {
    rows.iter().map(|row| row.cell(column)).collect::<HashSet<_>>().len() == rows.len()
}

/// The index of the row of headings, if there is one.
fn heading_row(
    sheet: &Sheet,
    sample: &[Row],
    width: usize,
    count: usize,
    reading: &Reading,
) -> Option<usize> {
    if sheet.starts_with_headings() {
        return Some(0);
    }
    // In a list, a line can only be a heading if there are more lines than examples.
    let spare_rows = if width > 1 { HEADING_ROWS } else { sheet.rows().count().saturating_sub(count) };
    let candidates = (0..spare_rows.min(HEADING_ROWS).min(sample.len().saturating_sub(1)))
        .take_while(|&row| sample[row].width() == 1 || !sample[row].cells().any(is_file_name))
        .filter(|&row| {
            sample[row].width() + 1 >= width && !sample[row].cells().all(|cell| number(cell).is_some())
        });
    let is_known = |cell: &str| {
        is_label_heading(cell)
            || reading
                .label_column()
                .is_some_and(|wanted| cell.eq_ignore_ascii_case(wanted) && number(cell).is_none())
            || (width > 1 && key_rank(cell).is_some() && !cell.contains(char::is_numeric))
    };
    // Headings are text above numbers, or text above the names of files.
    let stands_out = |&row: &usize| {
        let below = &sample[row + 1..];
        let shift = width.saturating_sub(sample[row].width());
        sample[row].cells().enumerate().any(|(column, cell)| {
            let all_below =
                |test: &dyn Fn(&str) -> bool| below.iter().all(|row| test(row.cell(column + shift)));
            !cell.is_empty()
                && number(cell).is_none()
                && (all_below(&|cell| cell.is_empty() || number(cell).is_some()) || all_below(&is_file_name))
        })
    };
    // A title has only one cell, and may well hold a word that headings have.
    let is_no_title = |&row: &usize| width == 1 || sample[row].width() > 1;
    let mut full_rows = candidates.clone().filter(is_no_title);
    let known = full_rows.clone().find(|&row| sample[row].cells().any(is_known));
    known.or_else(|| full_rows.find(stands_out)).or_else(|| candidates.clone().find(stands_out))
}
