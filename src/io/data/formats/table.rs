//! Tables of numbers in text: CSV and its like, with or without headings.

use std::collections::HashSet;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};

use super::member::{Member, split};
use crate::config::ArrayLayout;
use crate::io::array::{Element, StoredArray};
use crate::io::blob::{Blob, Spool};
use crate::io::data::labels::{Labels, find_heading, is_label_heading};
use crate::io::data::layout;
use crate::io::data::reading::Reading;
use crate::io::data::source::{Catalog, Loaded, Loader};
use crate::io::data::sources::Part;
use crate::io::data::sources::arrays::{self, Headings};
use crate::io::data::words::is_shard;
use crate::io::sheet::{Row, Sheet, is_file_name, number, usual_width};
use crate::io::tally::{listed, shown};

/// Headings of a column that only counts or names the rows.
const INDEX_HEADINGS: [&str; 5] = ["", "id", "index", "unnamed: 0", "__index_level_0__"];

/// Whether a file's name, in lower case, promises a table.
pub fn has_suffix(name: &str) -> bool {
    [".csv", ".tsv"].iter().any(|suffix| name.trim_end_matches(".gz").ends_with(suffix))
}

/// Whether `head` starts text whose lines mostly hold numbers.
pub fn resembles_one(head: &[u8]) -> bool {
    // Without its zero bytes, UTF-16 reads well enough for this.
    let text: String = head.iter().filter(|&&byte| byte != 0).map(|&byte| char::from(byte)).collect();
    let is_text = !text.contains(|letter: char| letter.is_ascii_control() && !letter.is_whitespace());
    let holds_number =
        |line: &&str| line.split([',', ';', '|', '\t', ' ', '"']).any(|cell| number(cell).is_some());
    let lines: Vec<&str> = text.split(['\n', '\r']).filter(|line| !line.trim().is_empty()).collect();
    is_text && lines.len() > 1 && 2 * lines.iter().copied().filter(holds_number).count() >= lines.len()
}

/// What a column of a table holds.
#[derive(Clone, Copy, PartialEq)]
pub enum Holds {
    Numbers,
    FileNames,
    Text,
}

/// Which columns of a table are used for what.
pub struct Selection {
    pub numbers: Vec<usize>,
    pub label: Option<usize>,
    pub file_name: Option<usize>,
}

impl Selection {
    /// `headings` is empty for a table without any.
    pub fn of(headings: &[String], holds: &[Holds], reading: &Reading) -> Result<Self> {
        let columns = 0..holds.len();
        let label = match reading.label_column().filter(|_| reading.settings.labels.is_empty()) {
            Some(wanted) if headings.is_empty() => {
                let column = wanted.parse().ok().filter(|column| (1..=holds.len()).contains(column));
                Some(
                    column.with_context(|| {
                        format!("it has no headings, so name a column from 1 to {}", holds.len())
                    })? - 1,
                )
            }
            Some(wanted) => Some(find_heading(headings, wanted)?),
            // A column of numbers is data like any other, unless labels are asked for.
            None => (0..headings.len()).find(|&column| {
                is_label_heading(&headings[column])
                    && (holds[column] == Holds::Text || reading.needs_labels())
            }),
        };
        let file_name = columns.clone().find(|&column| holds[column] == Holds::FileNames);
        let trained = reading.trained_form().map(|form| &form.columns).filter(|trained| !trained.is_empty());
        let is_index = |column: usize| {
            column == 0
                && holds.len() > 1
                && headings
                    .first()
                    .is_some_and(|heading| INDEX_HEADINGS.contains(&heading.to_lowercase().as_str()))
        };
        // A model's columns are found by their headings, in whatever order they stand.
        let numbers: Vec<usize> = match trained.filter(|_| !headings.is_empty()) {
            Some(trained) => {
                trained.iter().map(|wanted| find_heading(headings, wanted)).collect::<Result<_>>()?
            }
            None => columns
                .clone()
                .filter(|&column| ![label, file_name].contains(&Some(column)) && !is_index(column))
                .collect(),
        };
        let name_of = |column: usize| {
            headings.get(column).map_or_else(|| (column + 1).to_string(), |heading| format!("`{heading}`"))
        };
        let texts: Vec<String> = numbers
            .iter()
            .filter(|&&column| holds[column] != Holds::Numbers)
            .map(|&column| name_of(column))
            .collect();
        ensure!(
            texts.is_empty(),
            "there are no numbers under {}{}",
            listed(texts),
            reading.ways(&[
                "take one as the classes with <data.label_column=NAME>",
                "save the table without them"
            ])
        );
        ensure!(!numbers.is_empty(), "it has no column of numbers");
        let mut seen = HashSet::new();
        if let Some(twice) =
            numbers.iter().filter_map(|&column| headings.get(column)).find(|heading| !seen.insert(*heading))
        {
            bail!("two of its columns have the heading `{}`; give each its own", shown(twice));
        }
        let mut is_used = vec![false; holds.len()];
        numbers.iter().chain(&label).chain(&file_name).for_each(|&column| is_used[column] = true);
        for column in columns.filter(|&column| !is_used[column]) {
            reading.pass_over("columns that are not data", name_of(column));
        }
        if let Some(column) = label {
            reading.note(format!("taking the column {} as the labels", shown(name_of(column))));
        }
        Ok(Self { numbers, label, file_name })
    }
}

/// The rows of one or several files, as they are read.
#[derive(Default)]
pub struct Table {
    columns: Option<Vec<String>>,
    width: usize,
    values: Spool,
    pub labels: Vec<String>,
    pub file_names: Vec<String>,
}

impl Table {
    /// Begins a file, which must have the same columns as those before it.
    pub fn begin(&mut self, headings: &[String], selection: &Selection) -> Result<()> {
        let own: Vec<String> =
            selection.numbers.iter().filter_map(|&column| headings.get(column).cloned()).collect();
        let first = self.columns.get_or_insert_with(|| own.clone());
        ensure!(
            *first == own && [0, selection.numbers.len()].contains(&self.width),
            "its columns differ from those of the files before it ({}); name one file",
            listed(first.iter())
        );
        self.width = selection.numbers.len();
        Ok(())
    }

    pub fn push(&mut self, value: f64) -> Result<()> {
        self.values.push(&value.to_le_bytes())
    }

    /// `class_names` are those of the labels 0, 1 and so on, if the file has any.
    pub fn load(self, class_names: Vec<String>, reading: &Reading) -> Result<Loaded> {
        let count = self.values.len() as usize / Element::F64.bytes() / self.width.max(1);
        ensure!(count > 0, "it has no rows of numbers");
        let array =
            StoredArray::new(&self.values.finish()?, 0, Element::F64, false, vec![count, self.width])?;
        let layout = match reading.settings.layout {
            ArrayLayout::Auto => {
                reading.trained_form().map(|form| form.layout).filter(|&layout| layout != ArrayLayout::Auto)
            }
            given => Some(given),
        };
        let axes = layout::given(&array, layout.unwrap_or(ArrayLayout::Nd), reading)?;
        let has_rows = axes.shape.n == count;
        let headings = Headings {
            columns: self.columns.filter(|_| axes.layout == ArrayLayout::Nd).unwrap_or_default(),
            row_names: Some(self.file_names).filter(|names| has_rows && names.len() == count),
        };
        arrays::load(vec![Part::new(String::new(), array, axes)], headings, reading, |examples| {
            if self.labels.is_empty() {
                return Ok(None);
            }
            let labels = Labels::from_texts(&self.labels, reading)?.counted(examples.count)?;
            if class_names.is_empty() { Ok(labels) } else { labels.with_names(class_names) }.map(Some)
        })
    }
}

pub fn catalog(mut members: Vec<Member>, reading: &Reading) -> Result<Catalog> {
    // A CSV file has no room for the mark of the engine's outputs, so only their usual name tells them.
    let is_output = |member: &Member| member.file_name().starts_with("samples");
    if !reading.settings.include_outputs && !members.iter().all(is_output) {
        for output in members.extract_if(.., |member| is_output(member)) {
            reading.pass_over("outputs of the engine", &output.name);
        }
    }
    let splits = split(members, reading);
    for members in splits.iter().filter(|members| members.len() > 1) {
        ensure!(
            members.iter().all(|member| is_shard(member.file_name())),
            "it holds several tables ({}), and only numbered ones are joined; name one file",
            listed(members.iter().map(|member| &member.name))
        );
    }
    let [train, test] = splits.map(|members| -> Option<Loader> {
        members.first()?;
        Some(Arc::new(move |reading| {
            let mut table = Table::default();
            for member in &members {
                member.read(|blob, _| read(&blob, &member.name, &mut table, reading))?;
            }
            table.load(Vec::new(), reading)
        }))
    });
    Ok(Catalog { format: "csv", train, test })
}

fn read(blob: &Blob, name: &str, table: &mut Table, reading: &Reading) -> Result<()> {
    let sheet = Sheet::read(blob, Path::new(name))?;
    let sample = sheet.sample()?;
    let (headings, skipped_rows) = headings(&sheet, &sample, reading)?;
    let body = &sample[skipped_rows..];
    let width = if headings.is_empty() { usual_width(body) } else { headings.len() };
    let holds: Vec<Holds> = (0..width).map(|column| holds(body, column)).collect();
    let selection = Selection::of(&headings, &holds, reading)?;
    table.begin(&headings, &selection)?;

    let mut marks = DecimalMarks::default();
    for row in sheet.rows().skip(skipped_rows) {
        let row = row?;
        let place = |column: usize| match headings.get(column) {
            Some(heading) => format!("line {}, column `{}`", row.line, shown(heading)),
            None => format!("line {}, column {}", row.line, column + 1),
        };
        ensure!(
            row.width() <= width,
            "line {} has {} cells, and the others have {width}",
            row.line,
            row.width()
        );
        for &column in &selection.numbers {
            table.push(marks.value(row.cell(column), &sheet).with_context(|| place(column))?)?;
        }
        if let Some(column) = selection.label {
            ensure!(!row.cell(column).is_empty(), "{}: the label is missing", place(column));
            table.labels.push(row.cell(column).to_owned());
        }
        table.file_names.extend(selection.file_name.map(|column| row.cell(column).to_owned()));
    }
    if let (Some(example), false) = (&marks.comma, marks.is_comma_certain) {
        reading.warn(format!(
            "taking the comma in numbers such as {example} as a decimal mark, and not for thousands"
        ));
    }
    Ok(())
}

fn holds(rows: &[Row], column: usize) -> Holds {
    let cells = || rows.iter().map(|row| row.cell(column)).filter(|cell| !cell.is_empty());
    // One bad cell does not make a column text, so that it is named with its line.
    let mostly =
        |test: &dyn Fn(&str) -> bool| 2 * cells().filter(|cell| test(cell)).count() >= cells().count();
    if mostly(&|cell| {
        number(cell).is_some()
            || cell.starts_with(|letter: char| letter.is_ascii_digit()) && !is_file_name(cell)
    }) {
        Holds::Numbers
    } else if mostly(&is_file_name) {
        Holds::FileNames
    } else {
        Holds::Text
    }
}

/// The headings, which are empty if there are none, and the number of rows above the first of numbers.
fn headings(sheet: &Sheet, sample: &[Row], reading: &Reading) -> Result<(Vec<String>, usize)> {
    let width = usual_width(sample);
    let texts = |row: &Row| row.cells().map(str::to_owned).collect::<Vec<_>>();
    let is_title =
        |row: &&Row| row.width() < width && row.width() <= 1 && number(row.cell(0)).is_none() && width > 2;
    let is_title_above =
        |pair: &&[Row]| pair[0].width() == 1 && pair[1].cells().all(|cell| number(cell).is_none());
    let titles =
        sample.iter().take_while(is_title).count().max(sample.windows(2).take_while(is_title_above).count());
    let Some((first, body)) = sample[titles..].split_first() else { bail!("it has no rows of numbers") };
    let is_text_above_numbers = |column: usize| {
        !first.cell(column).is_empty()
            && number(first.cell(column)).is_none()
            && holds(body, column) == Holds::Numbers
    };
    // Pandas heads its columns 0, 1, 2 and so on by default, after an empty cell for its index.
    let offset = usize::from(first.cell(0).is_empty());
    let counts_columns = first.cells().skip(offset).zip(0..).all(|(cell, column)| cell == column.to_string())
        && (offset == 1 || body.iter().flat_map(Row::cells).any(|cell| cell.contains('.')))
        && first.width() > offset;
    if sheet.starts_with_headings() || (0..first.width()).any(is_text_above_numbers) || counts_columns {
        if counts_columns {
            reading.note(format!("taking line {}, which counts the columns, as the headings", first.line));
        }
        let mut headings = texts(first);
        // R gives the column that counts the rows no heading.
        if headings.len() + 1 == width
            && body.iter().zip(1..).all(|(row, count)| row.cell(0) == count.to_string())
        {
            headings.insert(0, String::new());
        }
        return Ok((headings, titles + 1));
    }
    let commented = sheet.commented_headings().filter(|row| row.width() == width && width > 1);
    Ok((commented.as_ref().map(texts).unwrap_or_default(), titles))
}

/// How a file's numbers have marked their decimals so far. `1,234` and `1.234` in one file cannot both be read.
#[derive(Default)]
struct DecimalMarks {
    comma: Option<String>,
    point: Option<String>,
    /// Some comma was not followed by exactly three digits.
    is_comma_certain: bool,
}

impl DecimalMarks {
    fn value(&mut self, cell: &str, sheet: &Sheet) -> Result<f64> {
        ensure!(!cell.is_empty(), "the cell is empty; fill it in, or leave the row out");
        let value = number(cell).with_context(|| {
            format!("`{}` is not a plain number; mend it, or leave its column out", shown(cell))
        })?;
        ensure!(value.is_finite(), "it holds {value}; replace values that are not finite");
        if let Some((whole, decimals)) = cell.split_once(',') {
            let may_be_thousands = decimals.len() == 3 && whole.trim_start_matches('-') != "0";
            ensure!(
                sheet.allows_decimal_comma() || !may_be_thousands,
                "the comma in `{cell}` could mark decimals or thousands; save the numbers without it"
            );
            self.is_comma_certain |= !may_be_thousands;
            self.comma.get_or_insert_with(|| cell.to_owned());
        } else if self.point.is_none() && cell.contains('.') {
            self.point = Some(cell.to_owned());
        }
        if let (Some(comma), Some(point)) = (&self.comma, &self.point) {
            bail!(
                "the file has both `{comma}` and `{point}`; save its numbers with a point and no thousands marks"
            );
        }
        Ok(value)
    }
}
