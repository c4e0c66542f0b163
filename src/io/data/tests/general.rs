use super::support::*;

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
        let masks = color_images().read_masks(&settings.path).unwrap();
        assert_eq!(masks, Images::new([count, 5, 6, 3], expected.repeat(count)).unwrap());
    }
    let folder = folder_of(&[("0.png", png(1.0)), ("1.png", Vec::new())]);
    assert!(color_images().read_masks(folder.path()).unwrap_err().to_string().contains("corrupt"));
}

fn color_images() -> Dataset {
    Dataset::from_images(pattern_images([1, 5, 6, 3])).unwrap()
}

#[test]
fn a_hole_that_fitting_removes_is_an_error() {
    let with_hole = |columns: std::ops::Range<usize>, [height, width]: [usize; 2]| {
        let level = |pixel: usize| if columns.contains(&(pixel % width)) { 255 } else { 0 };
        let (_folder, mask) = file_of(grey_png(&(0..height * width).map(level).collect::<Vec<_>>(), width));
        color_images().read_masks(mask.path).map_err(|error| error.to_string())
    };
    assert_says(&with_hole(0..6, [5, 18]).unwrap_err(), &["outside the middle 5x6 of 5x18"]);
    assert_says(&with_hole(30..31, [50, 60]).unwrap_err(), &["vanishes"]);
    assert_eq!(with_hole(0..7, [5, 18]).unwrap().values[..6], [1.0, 1.0, 1.0, 0.0, 0.0, 0.0]);
    assert!(with_hole(0..0, [5, 18]).is_ok());
}

#[test]
fn what_is_done_to_the_data_is_said() {
    let (_folder, settings) = file_of(npy_of("|u1", &[2, 6, 12, 3], &pattern([2, 6, 12, 3])));
    let data = Dataset::open(&settings, Fit::exactly(Shape::new(1, 4, 4, 1))).unwrap();
    assert_says(&said(&data), &["cropping them to their middle 6x6", "to 4x4", "colour is dropped"]);
    assert_eq!(said(&open_with(&settings)), "");
}

#[test]
fn a_size_that_cannot_fit_is_refused_and_a_large_one_is_measured_in_bounded_memory() {
    let (_folder, settings) = file_of(npy_of("|u1", &[2, 6, 6, 1], &[[0; 36], [255; 36]].concat()));
    let at = |side: usize| Dataset::open(&settings, Fit::exactly(Shape::new(1, side, side, 1)));
    assert_says(&format!("{:#}", at(16_384).unwrap_err()), &["16384x16384x1 cannot fit"]);
    assert!((at(2050).unwrap().largest_distance().unwrap() - 2050.0).abs() < 1e-6);
    assert_says(
        &at(8192).unwrap().read(&vec![0; 1 << 22]).unwrap_err().to_string(),
        &["do not fit in memory"],
    );
}

#[test]
fn celeba_gets_its_published_crop_unless_its_run_began_without() {
    let is_inside = |pixel: usize| (39..179).contains(&(pixel / 178)) && (19..159).contains(&(pixel % 178));
    let face: Vec<u8> = (0..218 * 178).map(|pixel| if is_inside(pixel) { 200 } else { 0 }).collect();
    let (_folder, plain) = file_of(grey_png(&face, 178));
    let celeba = config::Data { dataset: "CELEBA".into(), ..plain.clone() };
    let fit = Fit::exactly(Shape::new(1, 4, 4, 1));
    let cropped = Dataset::open(&celeba, fit).unwrap();
    assert_eq!(read_all(&cropped).values, [200.0 / 255.0; 16]);
    assert_eq!(
        read_all(&Dataset::for_model(&plain.path, &trained_on(&cropped)).unwrap()),
        read_all(&cropped)
    );

    let whole = Dataset::open(&plain, fit).unwrap();
    assert_ne!(read_all(&whole), read_all(&cropped));
    assert_eq!(read_all(&Dataset::reopen(&celeba, fit, &whole.fingerprint()).unwrap()), read_all(&whole));
}
