//! The rows of a table, with the schema that says what they mean and the codec that makes them tensors.

use std::path::Path;
use std::sync::{Arc, OnceLock};

use anyhow::{Result, bail, ensure};

use super::row_codecs::{Coded, aligned, fitted};
use super::{grid, row_masks};
use crate::config::{ArrayLayout, TableEncoding};
use crate::io::data::labels::{self, Examples, Labels};
use crate::io::data::reading::{Reading, Rules, Subject};
use crate::io::data::scale::Scale;
use crate::io::data::source::{Loaded, Source, Traits, checksum, spread};
use crate::io::sheet::is_file_name;
use crate::io::tally::shown;
use crate::runtime::Shape;
use crate::schema::align::Keys;
use crate::schema::{Cell, Cells, Codec, Column, FieldKind, Hints, Records, Table};

pub struct Rows {
    pub codec: Arc<Codec>,
    pub records: Records,
    /// The table as it was read, if its gaps are to be filled in.
    pub table: Option<Table>,
    /// The table's column for each field.
    pub places: Vec<Option<usize>>,
    file_names: Option<Vec<String>>,
    order: OnceLock<Option<Vec<usize>>>,
    traits: Traits,
}

/// Where a table comes from.
pub enum Origin<'a> {
    /// A file or a program's table, with the names of its classes 0, 1 and so on if it has any.
    Columns { class_names: Vec<String> },
    /// An array of this type, with what gives the labels that came with it.
    Array { stored_type: String, names: Option<Vec<String>>, labels: Box<FoundLabels<'a>> },
}

pub type FoundLabels<'a> = dyn FnOnce(&Examples) -> Result<Option<Labels>> + 'a;

/// Whether data in `layout` go through a table's codec. Otherwise they are an array, on one scale for each channel.
pub fn takes(layout: ArrayLayout, reading: &Reading) -> bool {
    let settings = &reading.settings;
    let has_codec = match reading.trained_form() {
        Some(form) => form.table.is_some(),
        None if settings.codecs.data.is_some() => true,
        // Moments with no encoding are those of a run of format 2, or a person's own.
        None => {
            reading.rules == Rules::Current
                && (settings.channel_mean.is_empty() || settings.encoding != TableEncoding::Auto)
        }
    };
    has_codec && layout == ArrayLayout::Nd && settings.value_range.is_empty()
}

/// The examples that a file's or a program's `table` holds.
pub fn load_table(table: Table, class_names: Vec<String>, reading: &Reading) -> Result<Loaded> {
    let table = only_records(table, reading);
    ensure!(table.rows() > 0, "it has no rows");
    let trained = reading.trained_form().map(|form| form.layout);
    let layout = [Some(reading.settings.layout), trained]
        .into_iter()
        .flatten()
        .find(|&layout| layout != ArrayLayout::Auto);
    let layout = layout.unwrap_or(ArrayLayout::Nd);
    match takes(layout, reading) {
        true => load(table, Origin::Columns { class_names }, reading),
        false => grid::load(&table, layout, class_names, reading),
    }
}

/// Spreadsheets leave rows of empty cells or dashes, which are records only where gaps are to be filled in. They may
/// also end in a row of sums.
fn only_records(table: Table, reading: &Reading) -> Table {
    let keeps_blanks = matches!(reading.subject, Subject::ToFill | Subject::Mask);
    let is_blank = |row: usize| {
        let is_dash = |column: &Column| matches!(column.cells, Cells::Texts(_)) && column.text(row) == "-";
        match &table.columns[..] {
            [only] => only.is_empty_at(row),
            columns => columns.iter().all(|column| column.is_gap_at(row) || is_dash(column)),
        }
    };
    let names_sums = |row: usize| {
        let word = table.columns[0].text(row).trim_end_matches(':').to_lowercase();
        ["total", "totals", "grand total", "sum"].contains(&word.as_str())
    };
    let is_sums = |row: usize| {
        row + 1 == table.rows()
            && reading.rules == Rules::Current
            && names_sums(row)
            && !(0..row).any(names_sums)
    };
    let mut records = Vec::with_capacity(table.rows());
    for row in 0..table.rows() {
        match (is_blank(row) && !keeps_blanks, is_sums(row)) {
            (true, _) => reading.pass_over("rows with nothing in them", table.row_name(row)),
            (_, true) => reading.pass_over("rows of sums", table.row_name(row)),
            _ => records.push(row),
        }
    }
    if records.len() == table.rows() { table } else { table.select(&records) }
}

pub fn hints<'a>(kinds: &'a [(String, FieldKind)], reading: &'a Reading) -> Hints<'a> {
    let settings = &reading.settings;
    let is_of_examples = !matches!(reading.subject, Subject::Condition { .. } | Subject::Mask);
    Hints {
        kinds,
        label_column: reading.label_column(),
        wants_labels: settings.condition == crate::config::Data::LABELS,
        may_have_labels: settings.labels.is_empty() && is_of_examples,
        is_array: false,
        is_file_name,
    }
}

pub fn load(table: Table, origin: Origin, reading: &Reading) -> Result<Loaded> {
    let kinds = reading.settings.asked_kinds()?;
    let mut hints = hints(&kinds, reading);
    hints.is_array = matches!(origin, Origin::Array { .. });
    let known = reading.trained_form().map_or(&reading.settings.codecs.data, |form| &form.table);
    let Coded { codec, records, places, label, keys } = match known {
        Some(codec) if reading.subject == Subject::Mask => return row_masks::load(&table, codec, reading),
        Some(codec) => aligned(&table, codec, hints, reading)?,
        None => fitted(&table, hints, reading)?,
    };

    let (stored_type, file_names, found): (_, _, Box<FoundLabels>) = match origin {
        Origin::Array { stored_type, names, labels } if label.is_none() => (stored_type, names, labels),
        origin => {
            let class_names =
                if let Origin::Columns { class_names } = origin { class_names } else { Vec::new() };
            // A class that is to be filled in is no label yet.
            let is_whole = |&column: &usize| {
                reading.subject != Subject::ToFill
                    || !(0..table.rows()).any(|row| table.columns[column].is_empty_at(row))
            };
            let labels = label.filter(is_whole).map(|column| labels_in(&table, column, class_names, reading));
            // A column that is drawn need not make classes too.
            let is_drawn = codec.schema.label().is_some() && codec.schema.label_apart().is_none();
            let labels = labels.filter(|labels| labels.is_ok() || !is_drawn);
            ("float64".into(), file_names_in(&table, &keys), Box::new(|_: &Examples| labels.transpose()))
        }
    };
    let keys = keys_in(&table, &keys);
    let root = Path::new(&reading.settings.path);
    let examples = Examples { count: records.count, names: file_names.as_deref(), root, keys: &keys };
    let labels = match labels::named_by_user(&examples, reading)? {
        None => found(&examples)?,
        named => named,
    };

    let (mean, std) = codec.moments();
    let headings = codec.schema.in_arrays().filter(|_| codec.schema.has_headings);
    let traits = Traits {
        count: records.count,
        size: Some([1, 1]),
        center_crop: 0,
        channels: codec.channels(),
        is_grey_or_color: false,
        layout: ArrayLayout::Nd,
        is_complex: false,
        columns: headings.map(|(_, field)| field.name.clone()).collect(),
        scale: Scale::Normalized { mean, std },
        table: Some(codec.clone()),
        levels: Vec::new(),
        keys: Arc::new(keys),
        is_quantized: false,
        is_pictures: false,
        has_file_names: file_names.is_some(),
        stored_type,
        corrupt: Vec::new(),
        gaps: Vec::new(),
    };
    let table = (reading.subject == Subject::ToFill).then_some(table);
    let rows = Rows { codec, records, table, places, file_names, order: OnceLock::new(), traits };
    Ok(Loaded { source: Arc::new(rows), labels })
}

pub fn keys_in(table: &Table, keys: &[usize]) -> Keys {
    Keys(keys.iter().filter(|_| table.has_headings).map(|&column| table.columns[column].clone()).collect())
}

/// The file that each row speaks of, if one of the columns `keys` names files.
pub fn file_names_in(table: &Table, keys: &[usize]) -> Option<Vec<String>> {
    let column =
        keys.iter().map(|&column| &table.columns[column]).find(|column| is_file_name(&column.text(0)))?;
    Some((0..table.rows()).map(|row| column.text(row).into_owned()).collect())
}

pub fn labels_in(
    table: &Table,
    column: usize,
    class_names: Vec<String>,
    reading: &Reading,
) -> Result<Labels> {
    let own = &table.columns[column];
    if let Some(row) = (0..table.rows()).find(|&row| own.is_empty_at(row)) {
        bail!("{}: the label is missing", table.place(row, column));
    }
    let texts: Vec<_> = (0..table.rows()).map(|row| own.text(row)).collect();
    let labels = Labels::from_texts(&texts, reading)?;
    if class_names.is_empty() { Ok(labels) } else { labels.with_names(class_names) }
}

impl Rows {
    /// All that a row holds.
    pub fn cell(&self, row: usize, field: usize) -> Cell {
        Cell::Known(self.records.value(row, field))
    }

    /// The row that training takes for `index`. Rows with a key go by it, so that their order in the file is nothing.
    pub fn in_key_order(&self, index: usize) -> usize {
        self.order.get_or_init(|| self.traits.keys.order()).as_ref().map_or(index, |order| order[index])
    }

    /// The drawn field for which the table has no column, which can only be its class.
    pub fn absent_field(&self) -> Option<usize> {
        self.codec.schema.drawn().map(|(field, _)| field).find(|&field| !self.records.has(field))
    }
}

impl Source for Rows {
    fn traits(&self) -> &Traits {
        &self.traits
    }

    fn read(&self, index: usize, _: Shape) -> Result<Vec<f32>> {
        if let Some(field) = self.absent_field().filter(|_| self.table.is_none()) {
            bail!(
                "it has no column `{}`, which the model draws with the others",
                shown(&self.codec.schema.fields[field].name)
            );
        }
        let mut channels = Vec::with_capacity(self.traits.channels);
        self.codec.encode(|field| self.cell(index, field), None, &mut channels);
        Ok(channels)
    }

    fn rows(&self) -> Option<&Rows> {
        Some(self)
    }

    fn stored_size(&self, _: usize) -> Result<[usize; 2]> {
        Ok([1, 1])
    }

    fn name(&self, index: usize) -> String {
        self.file_names.as_ref().map_or_else(|| index.to_string(), |names| names[index].clone())
    }

    /// It covers every value, and some of the tensors, which tell one codec from another.
    fn checksum(&self) -> u32 {
        const ENCODED_ROWS: usize = 64;
        let mut channels = Vec::new();
        for row in spread(self.records.count, ENCODED_ROWS) {
            self.codec.encode(|field| self.cell(row, field), None, &mut channels);
        }
        // NaN has many patterns of bits, and the last bits of a logarithm differ between systems.
        let bits = |value: f64| if value.is_nan() { u64::MAX } else { value.to_bits() }.to_le_bytes();
        let coarse: Vec<u8> = channels.iter().map(|value| (value * 61.0) as u8).collect();
        let values = self
            .codec
            .spans()
            .map(|(field, _)| self.records.fields[field].iter().flat_map(|&value| bits(value)).collect());
        checksum(values.chain([coarse]))
    }
}
