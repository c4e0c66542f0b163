use std::fs;
use std::io::Write;
use std::path::Path;

use super::*;
use crate::config::{self, ArrayLayout, Config};
use crate::io::data::{Dataset, Fit};
use crate::io::{Images, npy};
use crate::runtime::philox::Key;
use crate::train::dequantize;

fn images(first: usize, count: usize, channels: usize) -> Images {
    let values =
        (first * 30 * channels..(first + count) * 30 * channels).map(|i| f32::from((i * 7) as u8) / 255.0);
    Images::new([count, 5, 6, channels], values.collect()).unwrap()
}

fn read_back(path: &Path) -> Images {
    let settings = config::Data { path: path.to_str().unwrap().into(), ..Default::default() };
    let data = Dataset::open(&settings, Fit::OPEN).unwrap();
    data.read(&(0..data.len()).collect::<Vec<_>>()).unwrap()
}

fn names(folder: &Path) -> Vec<String> {
    let mut names: Vec<_> =
        fs::read_dir(folder).unwrap().map(|file| file.unwrap().file_name().display().to_string()).collect();
    names.sort();
    names
}

#[test]
fn every_form_reads_back_and_leaves_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    for (name, channels) in [("a.npy", 2), ("b.NPZ", 3), ("c", 3), ("d", 1)] {
        let path = folder.path().join("new").join(name);
        let mut output = Output::create(&path, 3, &Encoding::PLAIN).unwrap();
        output.push(&images(0, 2, channels)).unwrap();
        output.push(&images(2, 1, channels)).unwrap();
        output.finish().unwrap();
        assert_eq!(read_back(&path), images(0, 3, channels), "{name}");
    }
    assert_eq!(names(&folder.path().join("new")), ["a.npy", "b.NPZ", "c", "d"]);
    assert_eq!(names(&folder.path().join("new/c")), ["00000.png", "00001.png", "00002.png"]);
}

#[test]
fn floats_are_written_in_the_given_range_and_bytes_are_clipped() {
    let folder = tempfile::tempdir().unwrap();
    let images = Images::new([1, 1, 3, 1], vec![-0.5, 0.125, 1.5]).unwrap();
    let path = folder.path().join("s.npz");
    let data = config::Data { value_range: vec![-4.0, 4.0], ..Default::default() };
    for (floats, expected) in [(true, [-8.0, -3.0, 8.0]), (false, [0.0, 32.0, 255.0])] {
        let mut output = Output::create(&path, 1, &Encoding::of(&data, floats)).unwrap();
        output.push(&images).unwrap();
        output.finish().unwrap();
        assert_eq!(npy::read_npz(&path, "samples").unwrap().values, expected);
    }
}

#[test]
fn what_training_dequantised_is_written_as_the_levels_that_it_came_from() {
    let levels: Vec<u8> = (0..=255).flat_map(|level| [level; 16]).collect();
    let values = levels.iter().map(|&level| f32::from(level) / 255.0).collect();
    let exact = Images::new([1, 64, 64, 1], values).unwrap();
    let mut spread = exact.clone();
    dequantize(&mut spread, Key { seed: 1, step: 0, first_image: 0 });
    let config = Config::preset("quick").unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s.npy");
    // An inpainting's known pixels are the exact ones.
    for images in [spread, exact] {
        images.save_as(&path, &config).unwrap();
        assert!(fs::read(&path).unwrap().ends_with(&levels));
        assert!(images.to_npy(&config, false).unwrap().ends_with(&levels));
    }
}

#[test]
fn a_grid_has_each_image_in_its_place() {
    let grid = |images: &Images| image::load_from_memory(&grid_png(images).unwrap()).unwrap();
    let three = images(0, 3, 3);
    let picture = grid(&images(0, 3, 3));
    assert_eq!((picture.width(), picture.height()), (14, 12));
    for (expected, (x, y)) in Quantizer::Nearest.to_bytes(&three).chunks(90).zip([(0, 0), (8, 0), (0, 7)]) {
        assert_eq!(picture.crop_imm(x, y, 6, 5).as_bytes(), expected);
    }
    let second_channel: Vec<u8> =
        Quantizer::Nearest.to_bytes(&images(0, 1, 2)).into_iter().skip(1).step_by(2).collect();
    assert_eq!(grid(&images(0, 1, 2)).crop_imm(6, 0, 6, 5).as_bytes(), second_channel);
}

#[test]
fn an_interrupted_output_resumes_only_under_the_same_stamp() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s.npy");
    for stamp in ["old", "new"] {
        let (mut output, done) = Output::resume(&path, 3, &Encoding::PLAIN, stamp).unwrap();
        assert_eq!(done, 0);
        output.push(&images(0, 2, 1)).unwrap();
        assert!(
            format!("{:#}", Output::resume(&path, 3, &Encoding::PLAIN, stamp).err().unwrap())
                .contains("another run")
        );
    }
    // A kill in the middle of a push leaves bytes that the count does not cover.
    let journal = fs::File::options().append(true).open(folder.path().join(".s.npy.unfinished"));
    journal.unwrap().write_all(&[1; 40]).unwrap();
    let (mut output, done) = Output::resume(&path, 3, &Encoding::PLAIN, "new").unwrap();
    assert!(done == 2 && !path.exists());
    output.push(&images(2, 1, 1)).unwrap();
    output.finish().unwrap();
    assert_eq!((read_back(&path), names(folder.path())), (images(0, 3, 1), vec!["s.npy".to_owned()]));
}

#[test]
fn a_failed_output_leaves_the_old_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("s.png");
    fs::write(&path, "old").unwrap();
    assert!(Output::create(path.join("below.png"), 1, &Encoding::PLAIN).is_err());
    let mut output = Output::create(&path, 2, &Encoding::PLAIN).unwrap();
    let error = output.push(&Images::new([1, 1, 1, 1], vec![f32::NAN]).unwrap()).unwrap_err();
    assert!(format!("{error:#}").contains("image 0 is not finite"));
    output.push(&images(0, 1, 1)).unwrap();
    assert!(output.finish().is_err());
    assert_eq!((fs::read(&path).unwrap(), names(folder.path()).len()), (b"old".to_vec(), 1));
}

#[test]
fn signals_and_tables_return_to_their_layout_and_units() {
    let folder = tempfile::tempdir().unwrap();
    let save = |layout, shape, name: &str| {
        let data = config::Data {
            layout,
            channel_mean: vec![0.0, 1000.0],
            channel_std: vec![0.5, 100.0],
            columns: vec!["wind, m/s".into(), "pressure".into()],
            ..Default::default()
        };
        let images = Images::new(shape, vec![0.5, 0.75, 1.5, 0.25]).unwrap();
        let mut output =
            Output::create(folder.path().join(name), images.shape.n, &Encoding::of(&data, false))?;
        output.push(&images)?;
        output.finish().map(|()| fs::read(folder.path().join(name)).unwrap())
    };
    let table = save(ArrayLayout::Nd, [2, 1, 1, 2], "t.csv").unwrap();
    assert_eq!(table, b"\"wind, m/s\",pressure\n0,1100\n2,900\n");
    let signal = save(ArrayLayout::Ncl, [1, 1, 2, 2], "s.csv").unwrap();
    assert_eq!(signal, b"x0_0,x0_1,x1_0,x1_1\n0,2,1100,900\n");
    save(ArrayLayout::Ncl, [1, 1, 2, 2], "s.npz").unwrap();
    let array = npy::read_npz(&folder.path().join("s.npz"), "samples").unwrap();
    assert_eq!(array.shape, [1, 2, 2]);
    assert_eq!(array.values, [0.0, 2.0, 1100.0, 900.0]);
    for (layout, shape) in [(ArrayLayout::Nd, [2, 1, 1, 2]), (ArrayLayout::Ncl, [1, 1, 2, 2])] {
        let plot = image::load_from_memory(&save(layout, shape, "plot.png").unwrap()).unwrap().into_rgb8();
        assert!(plot.pixels().filter(|pixel| pixel.0[2] > pixel.0[0].saturating_add(100)).count() >= 2);
        assert!(format!("{:#}", save(layout, shape, "folder").unwrap_err()).contains(".csv"));
    }
    assert!(save(ArrayLayout::Nhwc, [1, 2, 1, 2], "images.csv").is_err());
}
