//! Tables in text, CSV and its like: telling one, and joining the files of each split.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::member::{Member, split};
use super::text_table;
use crate::io::data::reading::Reading;
use crate::io::data::source::{Catalog, Loader};
use crate::io::data::sources::rows;
use crate::io::data::words::is_shard;
use crate::io::sheet::{Sheet, number};
use crate::io::tally::listed;
use crate::schema::Table;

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

/// A table that a program gives from memory.
pub fn in_memory(table: Arc<Table>) -> Catalog {
    let loader: Loader = Arc::new(move |reading| rows::load_table((*table).clone(), Vec::new(), reading));
    Catalog { format: "memory", train: Some(loader), test: None }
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
            let read = |member: &Member| {
                member.read(|blob, _| text_table::read(Sheet::read(&blob, Path::new(&member.name))?, reading))
            };
            let parts = members.iter().map(read).collect::<Result<_>>()?;
            rows::load_table(Table::joined(parts)?, Vec::new(), reading)
        }))
    });
    Ok(Catalog { format: "csv", train, test })
}
