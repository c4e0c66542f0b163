//! What each fuzz target does with its input. Any error is fine; a panic, a hang or a huge allocation is not.
//!
//! The parsers are private to the engine, so their sources are included. That also spares building wgpu.
#![allow(dead_code, unused_imports, unexpected_cfgs, reason = "the engine uses more of these modules than the targets do")]

#[path = "../../src/advice.rs"]
mod advice;
#[path = "../../src/choice.rs"]
mod choice;
#[path = "../../src/config/mod.rs"]
mod config;
#[path = "../../src/io/mod.rs"]
mod io;
#[path = "../../src/report.rs"]
mod report;
#[path = "../../src/runtime/mod.rs"]
mod runtime;
#[path = "../../src/schema/mod.rs"]
mod schema;

use std::io::Write;

use anyhow::Result;
use io::checkpoint::{Checkpoint, Group};
use io::data::{Dataset, Fit};
use io::torch::pickle::Pickle;
use io::torch::{StateDict, Value};
use tempfile::NamedTempFile;

struct Silent;

impl report::Reporter for Silent {
    fn warn(&self, _: &str) {}
}

fn file_of(bytes: &[u8]) -> NamedTempFile {
    report::set_reporter(Silent);
    let mut file = NamedTempFile::new().expect("a temporary file");
    file.write_all(bytes).expect("room for the input");
    file
}

fn read_some(settings: &config::Data) -> Result<()> {
    let data = Dataset::open(settings, Fit::OPEN)?;
    // Signals and tables keep their size.
    let data = data.fitted(Fit { size: Some([4, 6]), ..Fit::OPEN }).unwrap_or(data);
    let images = data.read(&[0, data.len() - 1])?;
    let is_valid = |value: &f32| data.value_range().map_or(value.is_finite(), |_| (0.0..=1.0).contains(value));
    assert!(images.values().iter().all(is_valid));
    if let Some(labels) = data.labels() {
        assert!(labels.len() == data.len() && labels.iter().all(|&label| (label as usize) < data.classes()));
    }
    data.describe();
    Ok(())
}

/// Whatever `--data` takes. The seeds decide which format a run explores.
pub fn data(bytes: &[u8]) -> Result<()> {
    let file = file_of(bytes);
    read_some(&config::Data { path: file.path().display().to_string(), ..Default::default() })
}

pub fn labels(bytes: &[u8]) -> Result<()> {
    let file = file_of(bytes);
    let path = concat!(env!("CARGO_MANIFEST_DIR"), "/seeds/zip/pictures.zip").into();
    read_some(&config::Data { path, labels: file.path().display().to_string(), ..Default::default() })
}

pub fn pickle(bytes: &[u8]) -> Result<()> {
    fn visit(value: Value, depth: usize) {
        let _ = (value.int(), value.text(), value.array());
        let entries = value.entries().into_iter().flatten().map(|(_, value)| value);
        let children = value.items().into_iter().flatten().chain(entries);
        children.take(if depth < 4 { 8 } else { 0 }).for_each(|child| visit(child, depth + 1));
    }
    visit(Pickle::parse(bytes)?.root(), 0);
    Ok(())
}

/// PyTorch's two containers, and other programs' safetensors.
pub fn weights(bytes: &[u8]) -> Result<()> {
    let file = file_of(bytes);
    StateDict::open(file.path())?.0.values().try_for_each(|tensor| tensor.read().map(drop))
}

pub fn checkpoint(bytes: &[u8]) -> Result<()> {
    let file = file_of(bytes);
    let checkpoint = Checkpoint::open(file.path())?;
    for group in Group::ALL {
        drop(checkpoint.read(group, "w", [1, 1, 1, 2]));
    }
    checkpoint.header.config.to_toml().map(drop)
}

pub fn config(bytes: &[u8]) -> Result<()> {
    let mut settings = config::Settings::preset("quick")?;
    settings.read_file(file_of(bytes).path())?;
    settings.finish()?.to_toml().map(drop)
}
