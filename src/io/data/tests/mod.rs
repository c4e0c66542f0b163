//! The fixtures come from tools/data_fixtures.py.

mod arrays;
mod bad_input;
mod mutations;
mod pictures;

use std::io::Write;
use std::path::{Path, PathBuf};

use tempfile::TempDir;

use super::*;
use crate::io::npy;

const AS_STORED: Fit = Fit { size: None, channels: None, stride: 4 };

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures/data").join(name)
}

fn fixture_bytes(name: &str) -> Vec<u8> {
    std::fs::read(fixture(name)).unwrap()
}

fn settings(path: impl AsRef<Path>) -> config::Data {
    config::Data { path: path.as_ref().to_str().unwrap().into(), ..Default::default() }
}

fn open(path: impl AsRef<Path>) -> Dataset {
    Dataset::open(&settings(path), AS_STORED).unwrap()
}

fn refusal(settings: &config::Data) -> String {
    format!("{:#}", Dataset::open(settings, AS_STORED).err().expect("it should be refused"))
}

fn read_all(data: &Dataset) -> Images {
    data.read(&(0..data.len()).collect::<Vec<_>>()).unwrap()
}

/// NHWC bytes that differ along every axis.
fn pattern([n, h, w, c]: [usize; 4]) -> Vec<u8> {
    let value = |i: usize| i / (h * w * c) * 37 + i / (w * c) % h * 19 + i / c % w * 7 + i % c * 83;
    (0..n * h * w * c).map(|index| value(index) as u8).collect()
}

fn pattern_images(shape: [usize; 4]) -> Images {
    Images::new(shape, pattern(shape).into_iter().map(|level| f32::from(level) / 255.0).collect()).unwrap()
}

fn folder_of(files: &[(&str, Vec<u8>)]) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    for (name, bytes) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, bytes).unwrap();
    }
    folder
}

/// The settings for one file, which lasts as long as the folder.
fn file_of(bytes: Vec<u8>) -> (TempDir, config::Data) {
    let folder = folder_of(&[("input", bytes)]);
    let settings = settings(folder.path().join("input"));
    (folder, settings)
}

fn npy_of(descr: &str, shape: &[usize], data: &[u8]) -> Vec<u8> {
    [&npy::header(descr, shape), data].concat()
}

fn floats_of(shape: &[usize], values: &[f32]) -> Vec<u8> {
    npy_of("<f4", shape, bytemuck::cast_slice(values))
}

fn idx_of(shape: &[u32], data: &[u8]) -> Vec<u8> {
    let sides = shape.iter().flat_map(|side| side.to_be_bytes());
    [0, 0, 8, shape.len() as u8].into_iter().chain(sides).chain(data.iter().copied()).collect()
}

fn cifar_of(labels: &[&[u8]]) -> Vec<u8> {
    let planes = crate::io::array::transpose(&pattern([labels.len(), 32, 32, 3]), 1024, 3);
    labels.iter().zip(planes.chunks(3072)).flat_map(|(label, image)| [label, image].concat()).collect()
}

fn gzip_of(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn zip_of(files: &[(&str, Vec<u8>)]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, bytes) in files {
        zip.start_file(name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(bytes).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

fn plain_png(level: u8, [height, width]: [usize; 2]) -> Vec<u8> {
    let image = Images::new([1, height, width, 1], vec![f32::from(level) / 255.0; height * width]);
    crate::io::output::grid_png(&image.unwrap()).unwrap()
}

/// The first level of each image.
fn first_levels(images: &Images) -> Vec<u8> {
    images
        .values
        .iter()
        .step_by(images.shape.per_image())
        .map(|value| (value * 255.0).round() as u8)
        .collect()
}

#[test]
fn the_embedded_images_are_balanced_and_have_a_test_split() {
    let data = open("");
    assert_eq!((data.len(), data.shape(), data.classes()), (5000, Shape::new(1, 28, 28, 1), 10));
    for class in 0..10 {
        assert_eq!(data.labels().unwrap().iter().filter(|&&label| label == class).count(), 500);
    }
    // The full set starts with an ankle boot whose levels sum to 76,247.
    assert_eq!(data.labels().unwrap()[0], 9);
    assert_eq!(
        data.read(&[0]).unwrap().values.iter().map(|value| (value * 255.0).round()).sum::<f32>(),
        76247.0
    );
    assert_eq!(data.describe()["held_out"], 500);
    assert!(data.read(&[5000]).is_err());
}

#[test]
fn the_largest_distance_is_between_the_two_most_different_images() {
    let levels = [[100; 35], [0; 35], [255; 35], [30; 35]];
    let (_folder, settings) = file_of(npy_of("|u1", &[4, 5, 7], levels.as_flattened()));
    assert_eq!(open(settings.path).largest_distance().unwrap(), 35f64.sqrt());
}

#[test]
fn the_fingerprint_follows_content_and_not_paths() {
    let of_array = |last: u8| {
        let (_folder, settings) = file_of(npy_of("|u1", &[3, 5, 6], &[&[9; 89][..], &[last]].concat()));
        open(settings.path).fingerprint()
    };
    let of_pictures = |name, level| open(folder_of(&[(name, plain_png(level, [4, 4]))]).path()).fingerprint();
    assert_eq!(of_array(1), of_array(1));
    assert_ne!(of_array(1), of_array(2));
    assert_eq!(of_pictures("a.png", 1), of_pictures("b.png", 1));
    assert_ne!(of_pictures("a.png", 1), of_pictures("a.png", 2));
}

#[test]
fn masks_read_the_same_however_they_are_saved() {
    let bits: Vec<u8> = (0..30).map(|index| u8::from(index % 6 < 2)).collect();
    let times = |white: u8| bits.iter().map(|bit| bit * white).collect::<Vec<_>>();
    let floats: Vec<f32> = bits.iter().copied().map(f32::from).collect();
    let png = |white: f32| {
        let values = floats.iter().map(|bit| bit * white).collect();
        crate::io::output::grid_png(&Images::new([1, 5, 6, 1], values).unwrap()).unwrap()
    };
    let expected: Vec<f32> = floats.iter().flat_map(|&bit| [bit; 3]).collect();
    for (count, bytes) in [
        (1, npy_of("|b1", &[5, 6], &bits)),
        (1, npy_of("|u1", &[1, 5, 6, 1], &bits)),
        (2, npy_of("|u1", &[2, 5, 6], &times(255).repeat(2))),
        (1, floats_of(&[1, 1, 5, 6], &floats)),
        (1, png(1.0)),
        (1, png(1.0 / 255.0)),
    ] {
        let (_folder, settings) = file_of(bytes);
        let masks = read_mask(&settings.path, Shape::new(1, 5, 6, 3)).unwrap();
        assert_eq!(masks, Images::new([count, 5, 6, 3], expected.repeat(count)).unwrap());
    }
    let folder = folder_of(&[("0.png", png(1.0)), ("1.png", Vec::new())]);
    assert!(read_mask(folder.path(), Shape::new(1, 5, 6, 3)).unwrap_err().to_string().contains("corrupt"));
}
