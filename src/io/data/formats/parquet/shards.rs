//! Joining the Parquet files of each split.

use std::collections::BTreeSet;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::file::File;
use super::numbers::add_rows;
use super::pictures::{Pictures, picture_column};
use crate::io::data::formats::member::{Member, split};
use crate::io::data::formats::table::Table;
use crate::io::data::reading::Reading;
use crate::io::data::source::{Catalog, Loaded, Loader};
use crate::io::data::words::beyond_split;
use crate::io::panics::guarded;
use crate::io::tally::listed;

pub fn catalog(members: Vec<Member>, key: Option<&str>, reading: &Reading) -> Result<Catalog> {
    let [train, test] = split(members, reading);
    // Each configuration of a data set has a folder of its own.
    let configuration =
        |member: &Member| beyond_split(member.name.rsplit_once('/').map_or("", |(folder, _)| folder));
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
    let mut table = Table::default();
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
                    None => add_rows(&file, &mut table, reading)?,
                };
                class_names = label.map(|column| file.class_names(column)).unwrap_or_default();
                Ok(())
            })
        })?;
    }
    if has_pictures == Some(true) {
        pictures.load(class_names, reading)
    } else {
        table.load(class_names, reading)
    }
}
