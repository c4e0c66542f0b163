//! Training on one's own data.

use crate::support::{TINY, Workplace, fixture};

/// Pictures of several sizes and formats in two classes, with clutter and one corrupt file.
fn with_photographs() -> Workplace {
    let place = Workplace::new();
    for (name, source) in [
        ("été/1.JPG", "pictures/turned-6.jpg"),
        ("été/2.png", "pictures/cmyk.jpg"),
        ("été/deeper/3.webp", "pictures/rgba.webp"),
        ("冬/4.png", "noise.png"),
        ("冬/5.tif", "pictures/palette.tif"),
    ] {
        place.write(&format!("photos/{name}"), fixture(&format!("data/{source}")));
    }
    place.write("photos/冬/broken.png", &fixture("data/noise.png")[..100]);
    place.write("photos/notes.txt", "holiday");
    place
}

fn tiny_at_any_size() -> String {
    TINY.replace("--size 8", "")
}

#[test]
fn mixed_photographs_train_without_being_told_a_size() {
    let place = with_photographs();
    let about = place.run("info photos");
    for (key, value) in
        [("count", 5), ("height", 32), ("width", 32), ("channels", 3), ("classes", 2), ("corrupt", 1)]
    {
        assert_eq!(about[key], value, "{key}");
    }
    let output = place.output(&format!("train --data photos --out run --steps 2 {}", tiny_at_any_size()));
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success() && said.contains("broken.png") && said.contains("--size"), "{said}");
    place.run("sample run --out drawn --count 3 --steps 2");
    assert_eq!(place.run("info drawn")["stored_size"], "32x32");
}

#[test]
fn a_run_resumes_exactly_on_moved_pictures_and_refuses_changed_ones() {
    let place = with_photographs();
    place.run(&format!("train --data photos --out whole --steps 6 {TINY}"));
    place.run(&format!("train --data photos --out parts --steps 3 {TINY}"));
    std::fs::rename(place.path("photos"), place.path("moved")).unwrap();
    place.run("train --data moved --out parts --steps 6 --resume --threads 2");
    assert_eq!(place.tensors("parts/latest.safetensors", ""), place.tensors("whole/latest.safetensors", ""));
    place.write("moved/冬/4.png", fixture("data/pictures/rgb.png"));
    place.fails("train --out parts --steps 7 --resume", 1, "the data are not those");
}

#[test]
fn oblong_float_arrays_train_and_are_sampled_in_their_own_range() {
    let place = Workplace::new();
    let tiny = tiny_at_any_size();
    let values: Vec<f32> = (0..4 * 2 * 6 * 10).map(|index| 1500.0 + 400.0 * (index as f32).sin()).collect();
    place.write_array("scans.npy", "<f4", "(4, 2, 6, 10)", &values);
    place.run(&format!("train --data scans.npy --out run --range 1000,2000 --steps 2 {tiny}"));
    place.run("sample run --out floats.npy --count 2 --steps 4 --float");
    place.run("sample run --out bytes.npy --count 2 --steps 4");
    let (floats, header) = place.array::<f32>("floats.npy");
    let (bytes, _) = place.array::<u8>("bytes.npy");
    assert!(header.contains("'<f4'") && header.contains("(2,6,10,2)"), "{header}");
    assert!(bytes.iter().any(|byte| (1..255).contains(byte)));
    for (float, byte) in floats.into_iter().zip(bytes) {
        assert!((((float - 1000.0) * 0.255).clamp(0.0, 255.0) - f32::from(byte)).abs() < 0.501);
    }
}

#[test]
fn flags_choose_the_split_the_layout_and_the_labels() {
    let place = Workplace::new();
    place.write("both.npz", fixture("data/arrays/keras.npz"));
    assert_eq!(place.run("info both.npz")["count"], 3);
    assert_eq!(place.run("info both.npz --split test")["count"], 2);
    place.write_array("cubes.npy", "|u1", "(2, 6, 8, 12)", &[7u8; 1152]);
    place.write("labels.txt", "0\n4\n");
    place.fails("info cubes.npy", 1, "--layout");
    let about = place.run("info cubes.npy --layout nchw --labels labels.txt");
    assert_eq!((&about["channels"], &about["classes"]), (&6.into(), &5.into()));
}

#[test]
fn a_run_and_its_samples_inside_the_data_do_not_become_data() {
    let place = with_photographs();
    let before = place.run("info photos");
    let output = place.output(&format!(
        "train --data photos --out photos/run --steps 2 {TINY} --set data.random_flip=true"
    ));
    let said = String::from_utf8_lossy(&output.stderr);
    assert!(said.contains("passing over .txt files: 1 (notes.txt)") && said.contains("mirrors"), "{said}");
    place.run("sample photos/run --out photos/drawn --count 3 --steps 2");
    place.run("sample photos/run --out photos/drawn.npy --count 9 --steps 2");
    let after = place.run("info photos");
    assert_eq!(
        (&after["fingerprint"], &after["passed_over"]["outputs of the engine"]),
        (&before["fingerprint"], &4.into())
    );
    place.run("train --out photos/run --steps 3 --resume");
}

#[test]
fn info_tells_pytorch_data_from_weights() {
    let place = Workplace::new();
    place.write("data.pt", fixture("formats/tensors/tuple.pt"));
    place.write("model.pt", fixture("formats/refused/weights.pt"));
    assert_eq!(place.run("info data.pt")["classes"], 3);
    place.fails("info model.pt", 1, "engine import");
}
