//! Small data sets, made in memory or taken from the fixtures.

use std::io::Write;
pub use std::path::{Path, PathBuf};

pub use anyhow::Result;
pub use serde_json::json;
use tempfile::TempDir;

pub use crate::config::{self, ArrayLayout, Config, Split};
use crate::io::checkpoint::{Checkpoint, Header, Progress, Role};
pub use crate::io::data::{Dataset, Fit, Form, Kind};
pub use crate::io::{Images, npy};
pub use crate::runtime::Shape;
pub use crate::schema::{Records, Table, Values, render};

pub const AS_STORED: Fit = Fit::OPEN;

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data").join(name)
}

pub fn fixture_bytes(name: &str) -> Vec<u8> {
    std::fs::read(fixture(name)).unwrap()
}

pub fn settings(path: impl AsRef<Path>) -> config::Data {
    config::Data { path: path.as_ref().to_str().unwrap().into(), ..Default::default() }
}

pub fn open(path: impl AsRef<Path>) -> Dataset {
    Dataset::open(&settings(path), AS_STORED).unwrap()
}

pub fn refusal(settings: &config::Data) -> String {
    format!("{:#}", Dataset::open(settings, AS_STORED).expect_err("it should be refused"))
}

pub fn read_all(data: &Dataset) -> Images {
    data.read(&(0..data.len()).collect::<Vec<_>>()).unwrap()
}

/// NHWC bytes that differ along every axis.
pub fn pattern([n, h, w, c]: [usize; 4]) -> Vec<u8> {
    let value = |i: usize| i / (h * w * c) * 37 + i / (w * c) % h * 19 + i / c % w * 7 + i % c * 83;
    (0..n * h * w * c).map(|index| value(index) as u8).collect()
}

pub fn pattern_images(shape: [usize; 4]) -> Images {
    Images::new(shape, pattern(shape).into_iter().map(|level| f32::from(level) / 255.0).collect()).unwrap()
}

pub fn folder_of(files: &[(&str, Vec<u8>)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
    folder
}

/// The settings for one file, which lasts as long as the folder.
pub fn file_of(bytes: Vec<u8>) -> (TempDir, config::Data) {
    let folder = folder_of(&[("input", bytes)]);
    let settings = settings(folder.path().join("input"));
    (folder, settings)
}

pub fn npy_of(descr: &str, shape: &[usize], data: &[u8]) -> Vec<u8> {
    [&npy::unmarked_header(descr, shape), data].concat()
}

pub fn floats_of(shape: &[usize], values: &[f32]) -> Vec<u8> {
    npy_of("<f4", shape, bytemuck::cast_slice(values))
}

pub fn idx_of(shape: &[u32], data: &[u8]) -> Vec<u8> {
    let sides = shape.iter().flat_map(|side| side.to_be_bytes());
    [0, 0, 8, shape.len() as u8].into_iter().chain(sides).chain(data.iter().copied()).collect()
}

pub fn cifar_of(labels: &[&[u8]]) -> Vec<u8> {
    let planes = crate::io::array::transpose(&pattern([labels.len(), 32, 32, 3]), 1024, 3);
    labels.iter().zip(planes.chunks(3072)).flat_map(|(label, image)| [label, image].concat()).collect()
}

pub fn gzip_of(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

pub fn zip_of(files: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in files {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

pub fn plain_png(level: u8, [height, width]: [usize; 2]) -> Vec<u8> {
    grey_png(&vec![level; height * width], width)
}

pub fn grey_png(levels: &[u8], width: usize) -> Vec<u8> {
    let picture = image::GrayImage::from_raw(width as u32, (levels.len() / width) as u32, levels.to_vec());
    let mut png = std::io::Cursor::new(Vec::new());
    picture.unwrap().write_to(&mut png, image::ImageFormat::Png).unwrap();
    png.into_inner()
}

/// The first level of each image.
pub fn first_levels(images: &Images) -> Vec<u8> {
    images
        .values
        .iter()
        .step_by(images.shape.per_image())
        .map(|value| (value * 255.0).round() as u8)
        .collect()
}

/// A fixture of tools/format_fixtures.py.
pub fn format_fixture(name: &str) -> PathBuf {
    fixture("../formats").join(name)
}

pub fn tar_of(files: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut tar = tar::Builder::new(Vec::new());
    for (name, bytes) in files {
        let mut header = tar::Header::new_ustar();
        header.set_size(bytes.len() as u64);
        tar.append_data(&mut header, name, bytes.as_slice()).unwrap();
    }
    tar.into_inner().unwrap()
}

/// A small grey picture of one level.
pub fn png(level: u8) -> Vec<u8> {
    plain_png(level, [4, 4])
}

/// `count` grey images of one level, as NHWC bytes.
pub fn plain_npy(level: u8, count: usize) -> Vec<u8> {
    npy_of("|u1", &[count, 6, 6, 1], &vec![level; 36 * count])
}

pub fn text(text: &str) -> Vec<u8> {
    text.as_bytes().to_vec()
}

pub fn path_in(folder: &TempDir, name: &str) -> String {
    folder.path().join(name).to_str().unwrap().into()
}

pub fn open_with(settings: &config::Data) -> Dataset {
    Dataset::open(settings, AS_STORED).unwrap()
}

/// The first level of every example.
pub fn levels(data: &Dataset) -> Vec<u8> {
    first_levels(&read_all(data))
}

/// Each example's class, by its name if it has one.
pub fn classes(data: &Dataset) -> Vec<String> {
    let name = |&label: &u32| data.class_names().get(label as usize).cloned().unwrap_or(label.to_string());
    data.labels().unwrap_or_default().iter().map(name).collect()
}

/// Every note and warning that opening gave.
pub fn said(data: &Dataset) -> String {
    let remarks = &data.parts().remarks;
    [&remarks.notes[..], &remarks.warnings].concat().join("\n")
}

/// The configuration of a model that was trained on `data`, as its checkpoint gives it back.
pub fn trained_on(data: &Dataset) -> Config {
    let mut config = Config::default();
    data.record(&mut config.data).unwrap();
    let header = Header { role: Role::Score, config, progress: Progress::default() };
    Checkpoint::in_memory(Path::new("model"), &header, &[], |_| Ok(Vec::new())).unwrap().header.config
}

#[track_caller]
pub fn assert_says(message: &str, words: &[&str]) {
    assert!(words.iter().all(|word| message.contains(word)), "{words:?} are not all in: {message}");
}

#[track_caller]
pub fn assert_close(found: &[f32], expected: &[f32], tolerance: f32) {
    assert_eq!(found.len(), expected.len());
    for (index, (found, expected)) in found.iter().zip(expected).enumerate() {
        assert!(
            (found - expected).abs() <= tolerance * expected.abs().max(1e-30),
            "{index}: {found} for {expected}"
        );
    }
}

/// What a model of `data` would write of their own rows.
pub fn written(data: &Dataset) -> Table {
    let codec = Form::of(&trained_on(data).data).table.unwrap();
    let mut records = Records::empty(&codec.schema);
    codec.decode(&read_all(data).values, false, &mut records);
    render(&codec.schema, &records)
}

/// Each row of `table`, with a bar between its cells.
pub fn lines_of(table: &Table) -> Vec<String> {
    let line = |row| table.columns.iter().map(|column| column.text(row)).collect::<Vec<_>>().join("|");
    (0..table.rows()).map(line).collect()
}

/// Each field's name and kind.
pub fn kinds(data: &Dataset) -> String {
    let fields = &data.rows().unwrap().codec.schema.fields;
    fields.iter().map(|field| format!("{}:{}", field.name, field.kind)).collect::<Vec<_>>().join(" ")
}
