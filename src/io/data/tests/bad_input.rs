use super::support::*;

fn assert_refused(cases: Vec<(Vec<u8>, &str)>) {
    for (bytes, cause) in cases {
        let (_folder, settings) = file_of(bytes);
        let message = refusal(&settings);
        assert!(message.contains(&settings.path) && message.contains(cause), "{cause}: {message}");
    }
}

fn cut(bytes: Vec<u8>) -> Vec<u8> {
    bytes[..bytes.len() * 3 / 4].to_vec()
}

#[test]
fn damaged_files_are_refused_with_their_name_and_the_cause() {
    let idx = idx_of(&[3, 5, 6], &pattern([3, 5, 6, 1]));
    let mut flipped = fixture_bytes("arrays/unnamed.npz");
    flipped[300] ^= 1;
    assert_refused(vec![
        (Vec::new(), "it is empty"),
        (b"<html>404</html>".to_vec(), "none of: PNG"),
        (b"7z\xBC\xAF\x27\x1C".to_vec(), "7-Zip; unpack it"),
        (cut(idx.clone()), "truncated: it has 79 bytes and needs 106"),
        ([&idx[..], &[0]].concat(), "1 bytes more"),
        (cut(gzip_of(&idx)), "gzip stream is truncated"),
        (idx_of(&[3], &[0, 1, 2]), "data.labels"),
        (cut(fixture_bytes("arrays/uint8.npy")), "truncated"),
        (cut(fixture_bytes("arrays/keras.npz")), "truncated or damaged zip"),
        (flipped, "checksum"),
        (cut(fixture_bytes("cifar-python.tar.gz")), "truncated"),
        (cut(fixture_bytes("noise.png")), "end of file"),
        (b"\x80\x02cbuiltins\nprint\n)R.".to_vec(), "not allowed"),
        (b"\x80\x02}.".to_vec(), "not a CIFAR batch"),
        (zip_of(&[]), "no files"),
        (zip_of(&[("a.txt", vec![65])]), "only files such as a.txt"),
        (zip_of(&[("a.png", vec![65])]), "a.png: it is not PNG"),
        (zip_of(&[("data_batch_1.bin", cut(cifar_of(&[&[1]])))]), "data_batch_1.bin: it is truncated"),
        (zip_of(&[("x-images", idx.clone()), ("x-labels", idx_of(&[1], &[0]))]), "1 label for 3 images"),
        (npy_of("|u1", &[0, 8, 8], &[]), "empty"),
        (npy_of("|O", &[2, 8], &[]), "Python objects"),
        (npy_of("<c32", &[2, 8], &[]), "`<c32` is not"),
        (npy_of("|u1", &[2, 784], &[9; 1568]), "flattened"),
        (npy_of("|u1", &[1; 5], &[9]), "2, 3 or 4 axes"),
        (floats_of(&[2, 1, 2], &[0.0, 1.0, 0.5, f32::NAN]), "image 1 holds NaN"),
    ]);
    assert!(refusal(&settings("no/such/path")).contains("no/such/path"));
}

#[test]
fn files_past_the_limits_are_refused() {
    let mut huge_bitmap = fixture_bytes("pictures/rgb.bmp");
    huge_bitmap[18..26].copy_from_slice([20_000u32.to_le_bytes(); 2].as_flattened());
    let nested =
        [gzip_of(&npy::unmarked_header("|u1", &[100, 1024, 1024])), gzip_of(&vec![0; 1 << 20]).repeat(100)]
            .concat();
    let mut zip_bomb = zip_of(&[("a.npy", vec![0; 100])]);
    let directory = zip_bomb.windows(4).position(|bytes| bytes == b"PK\x01\x02").unwrap();
    zip_bomb[directory + 24..][..4].copy_from_slice(&(1u32 << 30).to_le_bytes());
    assert_refused(vec![
        (huge_bitmap, "20000x20000, over the limit"),
        (zip_bomb, "expands past the limit"),
        (gzip_of(&vec![0; 1 << 20]).repeat(1000), "expands past the limit"),
        (zip_of(&["1.npy.gz", "2.npy.gz"].map(|name| (name, nested.clone()))), "2.npy.gz: it expands past"),
        (b"\x93NUMPY\x02\x00\xFF\xFF\xFF\x7F".to_vec(), "limit of 64 KiB"),
        (npy_of("<f8", &[1 << 31; 4], &[]), "larger than any file"),
        (idx_of(&[u32::MAX, 28, 28], &[]), "truncated"),
    ]);
}
