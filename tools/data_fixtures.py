"""Writes tests/fixtures/data: small files as Pillow, NumPy and Python save them, and what Pillow reads back.

Usage: python tools/data_fixtures.py
"""

import io
import pickle
import shutil
import struct
import tarfile
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image, ImageOps

ROOT = Path(__file__).parent.parent / "tests" / "fixtures" / "data"
EXIF_ORIENTATION = 274
OPTIONS: dict[str, dict[str, Any]] = {"jpg": {"quality": 95, "subsampling": 0}, "webp": {"lossless": True}}


def pattern(count: int, height: int, width: int, channels: int) -> NDArray[np.uint8]:
    """The same formula as `pattern` in src/io/data/tests."""
    n, y, x, c = np.indices((count, height, width, channels))
    return np.asarray((n * 37 + y * 19 + x * 7 + c * 83) % 256, dtype=np.uint8)


def smooth(height: int, width: int) -> Image.Image:
    y, x = np.indices((height, width))
    planes = [40 + 170 * x / width, 220 - 180 * y / height, 128 + 60 * np.sin(x / 5 + y / 7)]
    return Image.fromarray(np.stack(planes, axis=-1).astype(np.uint8))


def upright_on_white(path: Path) -> NDArray[np.uint8]:
    picture = ImageOps.exif_transpose(Image.open(io.BytesIO(path.read_bytes()))).convert("RGBA")
    return np.asarray(Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture).convert("RGB"))


def write_pictures() -> dict[str, NDArray[Any]]:
    folder, color = ROOT / "pictures", smooth(12, 18)
    folder.mkdir(parents=True)
    grey, clear = color.convert("L"), color.convert("RGBA")
    clear.putalpha(Image.fromarray(pattern(1, 12, 18, 1)[0, :, :, 0]))
    modes = {
        "rgb": color,
        "grey": grey,
        "palette": color.quantize(16),
        "rgba": clear,
        "grey-alpha": clear.convert("LA"),
        "cmyk": color.convert("CMYK"),
        "bilevel": grey.convert("1"),
    }
    for suffix, names in {
        "png": "rgb grey palette rgba grey-alpha bilevel",
        "jpg": "rgb grey cmyk",
        "webp": "rgb rgba",
        "bmp": "rgb grey palette bilevel",
        "tif": "rgb grey palette rgba grey-alpha cmyk bilevel",
        "gif": "grey palette",
    }.items():
        for name in names.split():
            modes[name].save(folder / f"{name}.{suffix}", None, **OPTIONS.get(suffix, {}))
    color.save(folder / "progressive.jpg", progressive=True, subsampling=0)
    color.save(folder / "lzw.tif", compression="tiff_lzw")
    color.convert("YCbCr").save(folder / "ycbcr-jpeg.tif", compression="jpeg")
    modes["palette"].save(folder / "transparent.png", transparency=3)
    modes["palette"].save(folder / "transparent.gif", transparency=3)
    modes["palette"].save(folder / "animated.gif", save_all=True, append_images=[grey])
    for suffix, turn in [("jpg", 6), ("jpg", 3), ("jpg", 5), ("png", 8), ("webp", 6), ("tif", 6)]:
        exif = Image.Exif()
        exif[EXIF_ORIENTATION] = turn
        color.save(folder / f"turned-{turn}.{suffix}", exif=exif, lossless=True, subsampling=0)
    expected = {path.name: upright_on_white(path) for path in sorted(folder.iterdir())}

    # Pillow clips these when it converts them, so the 8-bit picture is what is expected.
    levels = np.asarray(grey)
    deep: dict[str, NDArray[Any]] = {
        "16-bit.png": levels.astype(np.uint16) * 257,
        "16-bit.tif": levels.astype(np.uint16) * 257,
        "float.tif": levels.astype(np.float32) / 255,
    }
    for name, values in deep.items():
        Image.fromarray(values).save(folder / name)
        expected[name] = np.asarray(grey.convert("RGB"))
    return expected


def write_resized() -> dict[str, NDArray[Any]]:
    source = Image.fromarray(np.random.default_rng(0).integers(64, 192, (30, 50, 3), dtype=np.uint8))
    source.save(ROOT / "noise.png")
    square = source.crop((10, 0, 40, 30))
    return {
        "8x8": np.asarray(square.resize((8, 8), Image.Resampling.BICUBIC)),
        "36x36": np.asarray(square.resize((36, 36), Image.Resampling.BICUBIC)),
        "8x20": np.asarray(source.crop((0, 5, 50, 25)).resize((20, 8), Image.Resampling.BICUBIC)),
        "grey": np.asarray(source.convert("L")),
    }


def write_arrays() -> None:
    """Each file holds pattern(3, 5, 6, 3)."""
    folder, images = ROOT / "arrays", pattern(3, 5, 6, 3)
    folder.mkdir()
    planes = images.transpose(0, 3, 1, 2)
    arrays: dict[str, NDArray[Any]] = {
        "uint8": images,
        "nchw": np.ascontiguousarray(planes),
        "fortran": np.asfortranarray(images),
        "fortran-nchw-float64": np.asfortranarray(planes / 255),
        "int64": images.astype(np.int64),
        "big-endian-int16": images.astype(">i2"),
        "uint16": images.astype(np.uint16) * 257,
        "centred-float32": (images / 127.5 - 1).astype(np.float32),
        "float16-levels": images.astype(np.float16),
    }
    for name, array in arrays.items():
        np.save(folder / f"{name}.npy", array)
    with (folder / "version-2.npy").open("wb") as file:
        np.lib.format.write_array(file, images, version=(2, 0))
    labels = np.array([2, 0, 1])
    np.savez(folder / "unnamed.npz", images, labels)
    np.savez(folder / "with-extras.npz", images=images, labels=np.eye(3)[labels], mean=images[0], about="text")
    np.savez_compressed(
        folder / "keras.npz", x_train=images, y_train=labels[:, None], x_test=images[:2], y_test=labels[:2]
    )


def python2_batch(rows: NDArray[np.uint8], labels: list[int]) -> bytes:
    """The opcodes of the published batches, which Python 3 no longer writes: strings are raw bytes."""
    return b"".join(
        [
            b"\x80\x02}q\x01(U\x04datacnumpy.core.multiarray\n_reconstruct\ncnumpy\nndarray\nK\x00\x85U\x01b\x87R",
            b"(K\x01"
            + struct.pack("<cHcH", b"M", len(rows), b"M", 3072)
            + b"\x86cnumpy\ndtype\nU\x02u1K\x00K\x01\x87R",
            b"(K\x03U\x01|NNNJ\xff\xff\xff\xffJ\xff\xff\xff\xffK\x00tb\x89T" + struct.pack("<I", rows.size),
            rows.tobytes() + b"tbU\x06labels](" + b"".join(b"K" + bytes([label]) for label in labels) + b"eu.",
        ]
    )


def write_cifar() -> None:
    """The training batches hold pattern(4, 32, 32, 3), and the test batch its first image."""
    rows = pattern(4, 32, 32, 3).transpose(0, 3, 1, 2).reshape(4, 3072)
    first = python2_batch(rows[:2], [6, 9])
    assert (pickle.loads(first, encoding="bytes")[b"data"] == rows[:2]).all()
    members = {
        "data_batch_2": pickle.dumps({"data": rows[2:3], "labels": [4]}, protocol=2),
        "data_batch_1": first,
        "data_batch_3": pickle.dumps({b"data": rows[3:], b"labels": np.array([1])}, protocol=5),
        "test_batch": pickle.dumps({b"data": rows[:1], b"fine_labels": [77], b"coarse_labels": [3]}, protocol=4),
        "batches.meta": pickle.dumps({"label_names": ["airplane"]}, protocol=2),
    }
    with tarfile.open(ROOT / "cifar-python.tar.gz", "w:gz") as archive:
        for name, contents in members.items():
            info = tarfile.TarInfo(f"{'long-name-' * 11}/{name}")
            info.size = len(contents)
            archive.addfile(info, io.BytesIO(contents))


def main() -> None:
    shutil.rmtree(ROOT, ignore_errors=True)
    np.savez_compressed(ROOT / "pillow.npz", allow_pickle=False, **write_pictures(), **write_resized())
    write_arrays()
    write_cifar()


if __name__ == "__main__":
    main()
