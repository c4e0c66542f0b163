//! Layouts, scales, and the way back to the data's own units.

use super::support::*;

/// Values of about unit size that no two axes repeat.
fn wave(count: usize) -> Vec<f32> {
    (0..count).map(|index| (index as f32 * 0.7).sin() + 0.3 * (index as f32 * 0.013).cos()).collect()
}

fn moments(images: &Images, channel: usize) -> [f32; 2] {
    let values = || images.values[channel..].iter().step_by(images.shape.c);
    let count = values().count() as f32;
    let mean = values().sum::<f32>() / count;
    [mean, (values().map(|value| (value - mean).powi(2)).sum::<f32>() / count).sqrt()]
}

#[test]
fn channels_of_other_scales_are_each_normalised_and_return_in_their_units() {
    for scales in [
        [(5.0, 0.0), (8.0, 288.0), (600.0, 101_325.0)],
        [(1e-4, 3e-4); 3],
        [(1e-8, 0.0); 3],
        [(0.3, 0.5), (1e-4, 0.5), (0.3, 0.5)],
    ] {
        let stretch = |(value, (std, mean)): (f32, &(f32, f32))| mean + std * value;
        let stored: Vec<f32> =
            wave(4 * 6 * 6 * 3).into_iter().zip(scales.iter().cycle()).map(stretch).collect();
        let (_folder, settings) = file_of(floats_of(&[4, 6, 6, 3], &stored));
        let data = open_with(&settings);
        let images = read_all(&data);
        for channel in 0..3 {
            assert_close(&moments(&images, channel), &[0.5, 0.25], 1e-5);
        }
        let model = trained_on(&data);
        let form = Form::of(&model.data);
        assert!(form.has_own_units() && !data.is_quantized());
        for (index, (found, expected)) in form.stored_values(&images).into_iter().zip(&stored).enumerate() {
            assert!((found - expected).abs() <= 1e-5 * scales[index % 3].0 + 2e-7 * expected.abs());
        }
        assert_eq!(Dataset::reopen(&model.data, AS_STORED, "").unwrap().fingerprint(), data.fingerprint());
        // Other data for the same model take its scale, and not their own.
        let (_folder, one) = file_of(floats_of(&[1, 6, 6, 3], &stored[..108]));
        assert_eq!(read_all(&Dataset::for_model(one.path, &model).unwrap()), data.read(&[0]).unwrap());
    }
}

#[test]
fn a_filled_range_a_given_range_and_an_8_bit_model_keep_their_meaning() {
    let with = |scale: f32, offset: f32| {
        file_of(floats_of(&[2, 6, 6, 1], &wave(72).iter().map(|x| offset + scale * x).collect::<Vec<_>>()))
    };
    assert_eq!(open_with(&with(0.38, 0.5).1).value_range(), Some([0.0, 1.0]));
    assert_eq!(open_with(&with(0.75, 0.0).1).value_range(), Some([-1.0, 1.0]));
    let (_folder, dark) = with(0.01, 0.02);
    assert_eq!(open_with(&dark).value_range(), None);
    assert_eq!(Dataset::for_model(&dark.path, &Config::default()).unwrap().value_range(), Some([0.0, 1.0]));
    let given = open_with(&config::Data { value_range: vec![0.0, 10.0], ..dark });
    assert_eq!(given.value_range(), Some([0.0, 10.0]));
    assert_says(&said(&given), &["channel 0 spans under 1%"]);
}

#[test]
fn a_range_applies_to_8_bit_pictures() {
    let (_folder, plain) = file_of(grey_png(&[0, 21, 63, 63], 2));
    let data = open_with(&config::Data { value_range: vec![0.0, 63.0], ..plain.clone() });
    assert_eq!((read_all(&data).values, data.is_quantized()), (vec![0.0, 1.0 / 3.0, 1.0, 1.0], false));
    let model = trained_on(&data);
    assert_eq!(read_all(&Dataset::for_model(&plain.path, &model).unwrap()), read_all(&data));
    let (_folder, full) = file_of(grey_png(&[0, 51, 255, 255], 2));
    assert_eq!(read_all(&Dataset::for_model(&full.path, &model).unwrap()).values, [0.0, 0.2, 1.0, 1.0]);
}

#[test]
fn signals_tables_and_complex_arrays_return_in_their_own_layout() {
    use ArrayLayout::{Auto, Ncl, Nd, Nlc};
    for (descr, sides, layout, held_as, second_value) in [
        ("<f4", &[40, 3][..], Auto, [1, 1, 3], 1),
        ("<f4", &[5, 17], Nd, [1, 1, 17], 1),
        ("<f4", &[5, 17], Ncl, [1, 17, 1], 1),
        ("<f4", &[5, 2, 17], Auto, [1, 17, 2], 17),
        ("<f4", &[5, 6, 17], Ncl, [1, 17, 6], 17),
        ("<f4", &[5, 17, 3], Auto, [1, 17, 3], 1),
        ("<f4", &[5, 17, 2], Nlc, [1, 17, 2], 1),
        ("<f4", &[30, 24, 6], Auto, [1, 24, 6], 1),
        ("<c8", &[40, 3], Auto, [1, 1, 6], 1),
        ("<c8", &[5, 2, 17], Auto, [1, 17, 4], 1),
        ("<c8", &[5, 6, 7], Auto, [6, 7, 2], 1),
        ("<c8", &[5, 2, 6, 6], Auto, [6, 6, 4], 1),
    ] {
        let count = sides.iter().product::<usize>() * if descr == "<c8" { 2 } else { 1 };
        let stored: Vec<f32> = wave(count).into_iter().map(|value| 100.0 + 10.0 * value).collect();
        let (_folder, settings) = file_of(npy_of(descr, sides, bytemuck::cast_slice(&stored)));
        let data = open_with(&config::Data { layout, ..settings });
        let images = read_all(&data);
        let form = Form::of(&trained_on(&data).data);
        assert_eq!(images.shape()[1..], held_as, "{sides:?}");
        assert_eq!((form.descr(), &form.array_shape(images.shape)[..]), (descr, sides));
        assert_close(&form.stored_values(&images), &stored, 1e-6);
        // A round trip would hide a layout that is wrong both ways.
        let [low, high] = form.bounds(1).map(|bound| bound as f32);
        assert_close(&[low + images.values[1] * (high - low)], &[stored[second_value]], 1e-6);
    }
}

#[test]
fn a_constant_column_comes_back_and_densities_follow_the_units() {
    let data = Dataset::from_array(&[2, 3], vec![-2.0, 0.1, -10.0, 2.0, 0.1, 10.0], ArrayLayout::Nd).unwrap();
    let form = Form::of(&trained_on(&data).data);
    assert_eq!(form.stored_values(&Images::new([1, 1, 1, 3], vec![1.5, 0.9, 0.5]).unwrap()), [8.0, 0.1, 0.0]);
    assert!((form.log_jacobian(data.shape()) + (8.0f64 * 40.0).ln()).abs() < 1e-12);
}

#[test]
fn signals_are_never_cropped_or_mirrored_and_a_test_split_shares_the_scale() {
    let signals = |offset: f32| {
        Dataset::from_array(&[4, 1, 20], wave(80).iter().map(|x| x + offset).collect(), ArrayLayout::Auto)
            .unwrap()
    };
    let error = signals(0.0).fitted(Fit::exactly(Shape::new(1, 4, 20, 1))).unwrap_err();
    assert_says(&format!("{error:#}"), &["signals of length 20", "never cropped"]);
    assert!(Config::default().data.random_flip && !trained_on(&signals(0.0)).data.random_flip);
    let data = signals(0.0).with_held_out(signals(2.0)).unwrap();
    let form = Form::of(&trained_on(&data).data);
    let shifted: Vec<f32> = wave(80).iter().map(|x| x + 2.0).collect();
    assert_close(&form.stored_values(&read_all(&data.held_out().unwrap())), &shifted, 1e-5);
}
