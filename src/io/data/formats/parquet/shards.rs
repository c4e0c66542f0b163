//! Joining the Parquet files of each split.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::columns;
use super::file::File;
use super::pictures::{Pictures, picture_column};
use crate::io::data::formats::member::{Member, split};
use crate::io::data::reading::Reading;
use crate::io::data::source::{Catalog, Loaded, Loader};
use crate::io::data::sources::rows;
use crate::io::data::words::beyond_split;
use crate::io::panics::guarded;
use crate::io::tally::listed;
use crate::schema::Table;
use crate::schema::align::find_name;
use crate::schema::words::label_rank;

pub fn catalog(members: Vec<Member>, key: Option<&str>, reading: &Reading) -> Result<Catalog> {
    let [train, test] = split(members, reading);
    // Each configuration of a data set has a folder of its own.
    let configuration = |member: &Member| {
        let folders = member.name.rsplit_once('/').map_or("", |(folders, _)| folders).split('/');
        beyond_split(&folders.filter(|folder| !folder.contains('=')).collect::<Vec<_>>().join("/"))
    };
    let configurations: BTreeSet<String> = train.iter().map(configuration).collect();
    ensure!(
        configurations.len() <= 1,
        "it holds several data sets ({}); name the folder of one",
        listed(&configurations)
    );
    let [train, test] = [train, test].map(|members| -> Option<Loader> {
        members.first()?;
        let key = key.map(str::to_owned);
        Some(Arc::new(move |reading| load(&members, key.as_deref(), reading)))
    });
    Ok(Catalog { format: "parquet", train, test })
}

fn load(members: &[Member], key: Option<&str>, reading: &Reading) -> Result<Loaded> {
    let mut pictures = Pictures::default();
    let mut tables = Vec::new();
    let mut class_names = Vec::new();
    let mut has_pictures = None;
    for member in members {
        member.read(|blob, name| {
            guarded(|| {
                let file = File::open(blob)?;
                let column = picture_column(&file, key, reading)?;
                ensure!(
                    *has_pictures.get_or_insert(column.is_some()) == column.is_some(),
                    "its columns differ from the other files'"
                );
                let label = match column {
                    Some(column) => pictures.add(&file, column, &name, reading)?,
                    None => {
                        tables.push(columns::table(&file, &member.name, reading)?);
                        named_classes(&file, reading)
                    }
                };
                class_names = label.map(|column| file.class_names(column)).unwrap_or_default();
                Ok(())
            })
        })?;
    }
    if has_pictures == Some(true) {
        pictures.load(class_names, reading)
    } else {
        rows::load_table(Table::joined(tables)?, class_names, reading)
    }
}

/// The column of a table whose classes' names would be those of its labels.
fn named_classes(file: &File, reading: &Reading) -> Option<usize> {
    let headings = file.headings.iter().map(String::as_str);
    match reading.settings.label_column.trim() {
        "" => headings
            .enumerate()
            .filter_map(|(column, name)| Some((label_rank(name)?, column)))
            .min()
            .map(|(_, column)| column),
        wanted => find_name(headings, wanted),
    }
}
