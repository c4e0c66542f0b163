//! What a job knows of the rows that it draws, and the table that they become.

use std::ops::Range;

use anyhow::{Context, Result, bail, ensure};

use crate::advice::{self, wrong_call};
use crate::config::Config;
use crate::io::Images;
use crate::io::data::{Dataset, Rows};
use crate::io::output::DrawnRows;
use crate::report::{self, printable};
use crate::runtime::Shape;
use crate::schema::align::{Reader, find_column, find_name};
use crate::schema::{Cell, Codec, Field, FieldKind, Label, Marks, Records, Schema, Summary, completed};

/// The cells that are not drawn.
#[derive(Clone, Default)]
pub(super) enum Known {
    #[default]
    Nothing,
    /// Every row has these values of these fields.
    Fixed(Vec<(usize, f64)>),
    /// Each row is one of `data`, but for its gaps and where its mask is white.
    Rows { data: Dataset, masks: Option<Images> },
}

/// What a call asks of the fields of its rows.
pub(super) struct Asked {
    pub known: Known,
    /// The class, if the model is told it and the call has named it as a field.
    pub class: Option<usize>,
}

/// The heading under which rows say their class, if their table had no column for it.
const CLASS_HEADING: &str = "label";

/// Reads pairs of a field's name and a value, as a cell would have it.
pub(super) fn fixed(codec: &Codec, config: &Config, pairs: &[(String, String)]) -> Result<Asked> {
    let schema = with_class_field(&codec.schema, config);
    let takes_class = config.model.takes_class();
    let mut values = Vec::new();
    let mut class = None;
    let mut named = Vec::new();
    for (name, text) in pairs {
        let names = schema.fields.iter().map(|field| field.name.as_str());
        let field = find_column(names, name.trim()).context("the model's table")?;
        let about = &schema.fields[field];
        let name = printable(&about.name);
        ensure!(!named.contains(&field), "`{name}` is given twice, and a row has one value of it");
        named.push(field);
        let value = Reader::new(about, Marks::DecimalPoint)
            .value(text.trim())
            .with_context(|| format!("for `{name}`"));
        if about.label == Label::Apart && takes_class {
            let value = value.ok().filter(|value| !value.is_nan());
            class = Some(config.class_index(
                &value.map_or_else(|| text.clone(), |class| class_name(config, class as usize)),
            )?);
            continue;
        }
        ensure!(about.is_drawn(), "the model does not draw `{name}`: {}", about.reason);
        let value = value?;
        ensure!(
            !value.is_nan() || codec.has_gaps(field),
            "`{name}` has no gaps in the data, so give it a value"
        );
        ensure!(
            about.kind != FieldKind::Integer || value.is_nan() || value.fract() == 0.0,
            "`{name}` holds whole numbers, and {value} is none"
        );
        if let Some((least, most)) =
            about.numeral.least.zip(about.numeral.most).filter(|&(least, most)| value < least || value > most)
        {
            report::warn(format!(
                "`{name}` runs from {} to {} in the data, so the model can only guess at rows with {}",
                about.write(least),
                about.write(most),
                printable(text)
            ));
        }
        values.push((field, value));
    }
    Ok(Asked { known: if values.is_empty() { Known::Nothing } else { Known::Fixed(values) }, class })
}

fn class_name(config: &Config, class: usize) -> String {
    config.data.class_names.get(class).cloned().unwrap_or_else(|| class.to_string())
}

/// `schema` with a field whose categories are the classes of a model that is told one.
fn with_class_field(schema: &Schema, config: &Config) -> Schema {
    let mut schema = schema.clone();
    if !config.model.takes_class() {
        return schema;
    }
    let place = schema.label_apart().unwrap_or_else(|| {
        let is_free =
            |name: &String| find_name(schema.fields.iter().map(|field| field.name.as_str()), name).is_none();
        let mut names = (0..).map(|marks| format!("{CLASS_HEADING}{}", "_".repeat(marks)));
        let field =
            Field::new(names.find(is_free).unwrap_or_default(), FieldKind::Category, "it holds the labels");
        schema.fields.push(Field { label: Label::Apart, ..field });
        schema.fields.len() - 1
    });
    let field = &mut schema.fields[place];
    // The labels -1 and 1 are the classes 0 and 1.
    if field.categories != ["-1", "1"] {
        field.categories = (0..config.model.condition_size).map(|class| class_name(config, class)).collect();
    }
    schema
}

/// Whether the cell of `field` in `row` is to be filled in.
fn is_hole(
    rows: &Rows,
    masks: Option<&Images>,
    first_channels: &[Option<usize>],
    row: usize,
    field: usize,
) -> bool {
    let is_masked = |(masks, channel): (&Images, usize)| {
        masks.values[row % masks.shape.n * masks.shape.c + channel] >= 0.5
    };
    let channel = first_channels.get(field).copied().flatten();
    channel.is_some() && rows.records.value(row, field).is_nan() || masks.zip(channel).is_some_and(is_masked)
}

/// The rows of one job.
pub(super) struct RowJob {
    pub codec: std::sync::Arc<Codec>,
    pub known: Known,
    /// How many draws there are for each input.
    pub draws: usize,
    /// The first channel of each field that is drawn.
    first_channels: Vec<Option<usize>>,
}

impl RowJob {
    pub fn new(codec: std::sync::Arc<Codec>, known: Known, draws: usize) -> Self {
        let mut first_channels = vec![None; codec.schema.fields.len()];
        codec.spans().for_each(|(field, span)| first_channels[field] = Some(span.start));
        Self { codec, known, draws, first_channels }
    }

    /// What is known of `field` in the input `row`.
    fn cell(&self, row: usize, field: usize) -> Cell {
        match &self.known {
            Known::Nothing => Cell::Free,
            Known::Fixed(values) => values
                .iter()
                .find(|(fixed, _)| *fixed == field)
                .map_or(Cell::Free, |&(_, value)| Cell::Known(value)),
            Known::Rows { data, masks } => match data.rows() {
                Some(rows) if !is_hole(rows, masks.as_ref(), &self.first_channels, row, field) => {
                    rows.cell(row, field)
                }
                _ => Cell::Wanted,
            },
        }
    }

    /// The channels of the draws with these indices, with NaN where they are to be drawn.
    pub fn known_channels(&self, indices: Range<usize>) -> Images {
        let shape = Shape::rows(indices.len(), self.codec.channels());
        let mut values = Vec::with_capacity(shape.elements());
        for index in indices {
            self.codec.encode(|field| self.cell(index / self.draws, field), None, &mut values);
        }
        Images { shape, values }
    }

    /// The decoded `records` as a table. Known cells get their own values, which `f32` channels have only nearly.
    /// `classes` has the class of each, if the model was told one.
    pub fn drawn(&self, mut records: Records, config: &Config, classes: Option<Vec<usize>>) -> DrawnRows {
        for row in (0..records.count).filter(|_| !matches!(self.known, Known::Nothing)) {
            self.codec.restore(&mut records, row, |field| self.cell(row / self.draws, field));
        }
        let schema = with_class_field(&self.codec.schema, config);
        records.fields.resize_with(schema.fields.len(), Default::default);
        if let Some((field, classes)) = schema.label_apart().zip(classes) {
            *records.values_mut(field) = classes.into_iter().map(|class| class as f64).collect();
        }
        self.framed(schema, records, self.draws, true)
    }

    /// The mean of each input's draws.
    pub fn mean(&self, drawn: &DrawnRows) -> DrawnRows {
        let Summary { schema, records } = Summary::mean(&drawn.schema, &drawn.records, self.draws);
        self.framed(schema, records, 1, true)
    }

    pub fn spread(&self, drawn: &DrawnRows) -> DrawnRows {
        let Summary { schema, records } = Summary::spread(&drawn.schema, &drawn.records, self.draws);
        self.framed(schema, records, 1, false)
    }

    /// Puts `records`, of which there are `each` for an input, among the other columns of their source.
    fn framed(&self, schema: Schema, records: Records, each: usize, keeps_known: bool) -> DrawnRows {
        let rows = if let Known::Rows { data, .. } = &self.known { data.rows() } else { None };
        let Some((rows, source)) = rows.and_then(|rows| Some((rows, rows.table.as_ref()?))) else {
            return DrawnRows::new(schema, records);
        };
        let inputs: Vec<usize> = (0..records.count).map(|index| index / each).collect();
        let mut places = rows.places.clone();
        let added = schema.fields[places.len()..].iter();
        places.extend(
            added
                .map(|field| find_name(source.columns.iter().map(|column| column.name.as_str()), &field.name))
                .collect::<Vec<_>>(),
        );
        let is_drawn =
            |row: usize, field: usize| !keeps_known || self.cell(row / each, field) == Cell::Wanted;
        let table = completed(source.select(&inputs), &places, &schema, &records, is_drawn);
        DrawnRows { schema, records, table }
    }
}

/// The error of a call that fixes fields of a model that has none.
pub(super) fn no_fields<T>() -> Result<T> {
    bail!(wrong_call(advice::word(
        "<fixed> names a column, and the model does not draw a table of real numbers or fields"
    )))
}
