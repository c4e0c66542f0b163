//! Bringing a table under a codec: a new one that is fitted to it, or that of a trained model.

use std::sync::Arc;

use anyhow::{Result, bail, ensure};

use crate::config::TableEncoding;
use crate::io::data::reading::{Reading, Subject};
use crate::io::limits::{MAX_CHANNELS, MAX_CODEC_BYTES};
use crate::io::sheet::{is_file_name, number};
use crate::io::tally::shown;
use crate::schema::words::is_key_heading;
use crate::schema::{
    Codec, Field, FieldKind, Hints, Inferred, Label, Records, Style, Table, align, asked_label, infer,
};

/// Data that lie this many deviations from a model's own are probably in other units.
const FAR: f64 = 30.0;

/// A table's records under a codec.
pub struct Coded {
    pub codec: Arc<Codec>,
    pub records: Records,
    pub places: Vec<Option<usize>>,
    pub label: Option<usize>,
    pub keys: Vec<usize>,
}

/// A new schema and codec for `table`.
pub fn fitted(table: &Table, hints: Hints, reading: &Reading) -> Result<Coded> {
    let Inferred { schema, records, doubts } = infer(table, hints)?;
    doubts.into_iter().for_each(|doubt| reading.warn(doubt));
    for field in schema.fields.iter().filter(|field| !field.is_drawn()) {
        let name = if field.name.is_empty() {
            "with no heading".into()
        } else {
            format!("`{}`", shown(&field.name))
        };
        match field.label {
            Label::No => reading.pass_over_column(&name, &field.reason),
            _ => reading.note(format!("taking the column {name} as the labels")),
        }
    }
    ensure!(
        schema.drawn().next().is_some(),
        "it has no column to learn, only keys, labels or free text{}",
        reading.ways(&["take one as categories with <data.column_kinds=NAME=category>"])
    );
    let keys =
        (0..schema.fields.len()).filter(|&field| schema.fields[field].kind == FieldKind::Key).collect();
    let style = match reading.settings.encoding {
        TableEncoding::Linear => Style::Linear,
        TableEncoding::Quantile => Style::Quantiles,
        // Programs put their own linear operators on an array's columns, which a curved map would not allow.
        TableEncoding::Auto if hints.is_array && reading.subject == Subject::Data => Style::Linear,
        TableEncoding::Auto => Style::Fitting,
    };
    let label = schema.label();
    let codec = Codec::fit(schema, &records, style)?;
    ensure!(
        codec.channels() <= MAX_CHANNELS,
        "its columns, their categories and their gaps take {} channels, over the limit of {MAX_CHANNELS}{}",
        codec.channels(),
        reading.ways(&["pass over some with <data.column_kinds=NAME=ignore>"])
    );
    ensure!(
        serde_json::to_vec(&codec)?.len() <= MAX_CODEC_BYTES,
        "the categories and quantiles of its columns are too many for a checkpoint{}",
        reading.ways(&["use <data.encoding=linear>", "pass over some with <data.column_kinds=NAME=ignore>"])
    );
    let places = (0..table.columns.len()).map(Some).collect();
    Ok(Coded { codec: Arc::new(codec), records, places, label, keys })
}

/// `table` as a model with `codec` takes it.
pub fn aligned(table: &Table, codec: &Arc<Codec>, hints: Hints, reading: &Reading) -> Result<Coded> {
    let schema = &codec.schema;
    let asked = asked_label(table, hints)?;
    let (places, keys) = places_and_keys(table, codec, asked)?;
    align::check_whole(table, schema, &places)?;
    let records = align::records(table, schema, &places)?;
    // A model of format 2 knows nothing of the column of its classes.
    let unused = |column: &usize| !places.contains(&Some(*column));
    let by_heading = || asked_label(table, Hints { wants_labels: true, ..hints }).ok()?.filter(unused);
    let own = schema.label().and_then(|field| places[field]).filter(|_| hints.may_have_labels);
    let is_text = |column: &usize| number(&table.columns[*column].text(0)).is_none();
    let label = asked
        .filter(|_| hints.label_column.is_some())
        .or(own)
        .or_else(|| by_heading().filter(|column| hints.wants_labels || is_text(column)));

    let is_read = |column: usize| schema.drawn().any(|(field, _)| places[field] == Some(column));
    for column in (0..table.columns.len()).filter(|&column| !is_read(column) && Some(column) != label) {
        if reading.subject != Subject::ToFill {
            reading.pass_over_column(
                &format!("`{}`", shown(&table.columns[column].name)),
                "the model does not take it",
            );
        }
    }
    for (field, column) in schema.drawn().filter_map(|(field, _)| Some((field, places[field]?))) {
        let gap = records.fields[field].iter().position(|value| value.is_nan());
        if let Some(row) = gap.filter(|_| !codec.has_gaps(field) && reading.subject != Subject::ToFill) {
            let ways = reading.ways(&["fill it in with <inpaint()>", "leave the row out"]);
            bail!(
                "{}: the cell is empty, and the model was trained with no gaps there{ways}",
                table.place(row, column)
            );
        }
    }
    if !reading.refits {
        warn_of_other_units(codec, &records, reading);
        return Ok(Coded { codec: codec.clone(), records, places, label, keys });
    }
    let own = infer(table, hints).map(|inferred| inferred.schema.fields).unwrap_or_default();
    let theirs: Vec<Option<&Field>> = places.iter().map(|place| own.get((*place)?)).collect();
    Ok(Coded { codec: Arc::new(codec.refitted(&records, &theirs)), records, places, label, keys })
}

/// The column of each field of `codec`, and the columns that name the rows.
pub fn places_and_keys(
    table: &Table,
    codec: &Codec,
    label: Option<usize>,
) -> Result<(Vec<Option<usize>>, Vec<usize>)> {
    let fields = &codec.schema.fields;
    let is_key = |&column: &usize| {
        let own = &table.columns[column];
        match fields.iter().find(|field| table.has_headings && field.name == own.name) {
            Some(field) => field.kind == FieldKind::Key,
            None => table.has_headings && is_key_heading(&own.name) || is_file_name(&own.text(0)),
        }
    };
    let keys: Vec<usize> = (0..table.columns.len()).filter(is_key).collect();
    let spare: Vec<usize> = keys.iter().copied().chain(label).collect();
    Ok((align::columns(table, &codec.schema, &spare)?, keys))
}

fn warn_of_other_units(codec: &Codec, records: &Records, reading: &Reading) {
    let (means, deviations) = codec.moments();
    for ((field, about), (mean, std)) in codec.schema.in_arrays().zip(means.into_iter().zip(deviations)) {
        let known = || records.fields[field].iter().filter(|value| !value.is_nan());
        let distance =
            (known().map(|value| (value - mean).powi(2)).sum::<f64>() / known().count() as f64).sqrt();
        let is_within_bounds = |value: &f64| about.numeral.most.is_some_and(|most| value.abs() <= most.abs());
        if about.is_number() && std > 0.0 && distance > FAR * std && !known().all(is_within_bounds) {
            reading.warn(format!(
                "the column `{}` lies {:.0} deviations from the model's; are the units the same?",
                shown(&about.name),
                distance / std
            ));
        }
    }
}
