"""Writes tests/fixtures/formats: small files from tifffile, libtiff, PyArrow, PyTorch and Python's own archivers.

What each picture should give is worked out here from the values that went into it, and kept in expected.npz.

Usage: python tools/format_fixtures.py
Needs tifffile with imagecodecs, pyarrow and torch.
"""

import importlib
import io
import json
import shutil
import struct
import tarfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np
from data_fixtures import EXIF_ORIENTATION, pattern, smooth
from numpy.typing import NDArray
from PIL import Image, PngImagePlugin

# These ship no types, or are not needed by any other tool.
tifffile: Any = importlib.import_module("tifffile")
torch: Any = importlib.import_module("torch")
pyarrow: Any = importlib.import_module("pyarrow")
parquet: Any = importlib.import_module("pyarrow.parquet")

ROOT = Path(__file__).parent.parent / "tests" / "fixtures" / "formats"
PICTURES = ROOT / "pictures"
HEIGHT = 18
WIDTH = 21
FILL_ORDER = 266
Values = NDArray[Any]
# Each is [pages, height, width, channels], from 0 to 1.
expected: dict[str, Values] = {}


def levels(channels: int, bits: int) -> Values:
    """Levels that reach both black and white, and differ along every axis."""
    y, x, c = np.indices((HEIGHT, WIDTH, channels))
    white = (1 << bits) - 1
    values = (y * 5003 + x * 1237 + c * 7919) % (white + 1)
    values[0, 0] = 0
    values[-1, -1] = white
    return np.asarray(values, dtype=np.uint8 if bits <= 8 else np.uint16)


def expect(name: str, shares: Values) -> Path:
    expected[name] = np.asarray(shares if shares.ndim == 4 else shares[None], dtype=np.float32)
    return PICTURES / name


def tiff(name: str, stored: Values, shares: Values, **options: Any) -> None:
    options.setdefault("photometric", "minisblack")
    if stored.shape[-1] == 1:
        stored = stored[..., 0]
    elif options.setdefault("planarconfig", "contig") == "separate":
        stored = stored.transpose(2, 0, 1)
    tifffile.imwrite(expect(f"{name}.tif", shares), stored, metadata=None, **options)


def write_layouts() -> None:
    color = levels(3, 8)
    deep = levels(3, 16)
    layouts: dict[str, dict[str, Any]] = {
        "big": {"bigtiff": True},
        "tiled-planar": {"tile": (16, 16), "planarconfig": "separate", "compression": "zlib"},
        "strips-planar": {"rowsperstrip": 5, "planarconfig": "separate", "compression": "packbits"},
        "zstd": {"compression": "zstd", "predictor": True},
    }
    for name, options in layouts.items():
        tiff(name, color, color / 255, photometric="rgb", **options)
    options = {"byteorder": ">", "tile": (16, 16), "compression": "lzw", "predictor": True, "bigtiff": True}
    tiff("big-endian-tiled-lzw", deep, deep / 65535, photometric="rgb", **options)
    pages = np.stack([np.roll(levels(1, 8), shift, axis=1) for shift in range(5)])
    with tifffile.TiffWriter(expect("stack.tif", pages / 255)) as writer:
        for page in pages:
            writer.write(page[..., 0], metadata=None)
            writer.write(page[::2, ::2, 0], subfiletype=1, metadata=None)


def write_depths() -> None:
    for bits in (2, 4, 10, 12, 14):
        grey = levels(1, bits)
        tiff(f"{bits}-bit", grey, grey / ((1 << bits) - 1), bitspersample=bits)
    color = levels(3, 12)
    tiff("12-bit-rgb", color, color / 4095, bitspersample=12, photometric="rgb")
    shares = levels(3, 10) / 1023
    halves = shares.astype(np.float16)
    tiff("half", halves, halves, photometric="rgb")
    for kind in ("f2", "f4", "f8"):
        stored = shares.astype(kind)
        tiff(f"predicted-{kind}", stored, stored, photometric="rgb", compression="zlib", predictor=True)
    grey = levels(1, 8)
    tiff("int32", grey.astype(np.int32), grey / 255)


def write_meanings() -> None:
    grey = levels(1, 8)
    tiff("white-is-zero", grey, 1 - grey / 255, photometric="miniswhite")
    five = levels(5, 16)
    tiff("five-bands", five, five / 65535)
    tiff("five-bands-planar", five, five / 65535, planarconfig="separate")
    two = levels(2, 8)
    tiff("second-band", two, two / 255, extrasamples=["unspecified"])
    four = levels(4, 16)
    tiff("rgb-and-band", four, four / 65535, photometric="rgb", extrasamples=["unspecified"])
    color = four[..., :3] / 65535
    opacity = four[..., 3:] / 65535
    on_white = color * opacity + 1 - opacity
    tiff("straight-alpha", four, on_white, photometric="rgb", extrasamples=["unassalpha"])
    multiplied = np.concatenate([np.round(color * opacity * 65535).astype(np.uint16), four[..., 3:]], axis=-1)
    tiff("associated-alpha", multiplied, on_white, photometric="rgb", extrasamples=["assocalpha"])
    palette = pattern(1, 3, 16, 1)[0, :, :, 0].astype(np.uint16)
    colormap = np.zeros((3, 256), np.uint16)
    colormap[:, :16] = palette * 257
    indices = levels(1, 8) % 16
    shown = palette.T[indices[..., 0]] / 255
    tiff("palette-big", indices, shown, photometric="palette", colormap=colormap, bigtiff=True)


def write_with_libtiff() -> None:
    bits = levels(1, 8) > 100
    faxes: dict[str, dict[str, Any]] = {
        "group3": {"compression": "group3"},
        "group4": {"compression": "group4"},
        "reversed-bits": {"compression": "group4", "tiffinfo": {FILL_ORDER: 2}},
    }
    for name, options in faxes.items():
        Image.fromarray(bits[..., 0]).save(expect(f"{name}.tif", bits), None, **options)


def write_netpbm() -> None:
    grey = levels(1, 8)
    color = levels(3, 8)
    deep = levels(1, 16)
    Image.fromarray(grey[..., 0]).save(expect("grey.pgm", grey / 255))
    Image.fromarray(color).save(expect("color.ppm", color / 255))
    Image.fromarray(deep[..., 0]).save(expect("deep.pgm", deep / 65535))
    Image.fromarray(grey[..., 0] > 100).save(expect("bits.pbm", grey > 100))
    few = levels(1, 4)
    numbers = "\n".join(" ".join(map(str, row)) for row in few[..., 0])
    expect("text.pgm", few / 15).write_text(f"P2\n# A comment\n{WIDTH} {HEIGHT}\n15\n{numbers}\n")


def write_orientations() -> None:
    color = levels(3, 8)
    picture = Image.fromarray(color)
    upright = np.rot90(color, -1) / 255
    exif = Image.Exif()
    exif[EXIF_ORIENTATION] = 6
    prefixed = exif.tobytes()

    def encoded(kind: str, **options: Any) -> bytes:
        file = io.BytesIO()
        picture.save(file, kind, **options)
        return file.getvalue()

    webp = encoded("WEBP", lossless=True, exif=exif)
    body = webp[8 : webp.index(b"EXIF")] + b"EXIF" + struct.pack("<I", len(prefixed)) + prefixed
    expect("prefixed-exif.webp", upright).write_bytes(b"RIFF" + struct.pack("<I", len(body)) + body)
    png = encoded("PNG")
    chunk = b"eXIf" + prefixed[6:]
    chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
    expect("late-exif.png", upright).write_bytes(png[:-12] + chunk + png[-12:])
    profile = PngImagePlugin.PngInfo()
    profile.add_text("Raw profile type exif", f"\nexif\n{len(prefixed):8}\n{prefixed.hex()}\n", zip=True)
    expect("text-exif.png", upright).write_bytes(encoded("PNG", pnginfo=profile))
    xmp = '<rdf:Description tiff:Orientation="6"/>'
    note = PngImagePlugin.PngInfo()
    note.add_itxt("XML:com.adobe.xmp", xmp)
    expect("xmp.png", upright).write_bytes(encoded("PNG", pnginfo=note))
    expect("xmp.webp", upright).write_bytes(encoded("WEBP", lossless=True, xmp=xmp.encode()))
    for turn, turned in {2: color[:, ::-1], 4: color[::-1], 7: np.rot90(color[:, ::-1], -1)}.items():
        tiff(f"turned-{turn}", color, turned / 255, photometric="rgb", extratags=[(EXIF_ORIENTATION, 3, 1, turn)])


def write_refused() -> None:
    """Each file is named after the word that its refusal must have."""
    folder = ROOT / "refused"
    folder.mkdir()
    floats = np.ones((8, 8), np.float32)
    tifffile.imwrite(folder / "SampleFormat.tif", floats.astype(np.complex64))
    tifffile.imwrite(folder / "Compression.tif", floats, compression="lzma")
    tifffile.imwrite(folder / "ImageDepth.tif", np.ones((5, 8, 8), np.uint8), volumetric=True)
    smooth(8, 8).convert("LAB").save(folder / "PhotometricInterpretation.tif")
    floats[3, 3] = -9999
    tifffile.imwrite(folder / "GDAL_NODATA.tif", floats, extratags=[(42113, "s", 0, "-9999")])
    floats[3, 3] = np.nan
    tifffile.imwrite(folder / "NaN.tif", floats)


def png_of(image: Values) -> bytes:
    file = io.BytesIO()
    Image.fromarray(image).save(file, "PNG")
    return file.getvalue()


def write_parquet() -> None:
    """The pictures are pattern(3, 5, 6, 3) with the labels 2, 0 and 1, and their inverses are a second column."""
    images = pattern(3, 5, 6, 3)
    features = {"label": {"names": ["zebra", "ant", "mole", "unused"], "_type": "ClassLabel"}}
    metadata = {"huggingface": json.dumps({"info": {"features": features}})}
    folder = ROOT / "parquet" / "data"
    folder.mkdir(parents=True)
    for name, rows, labels, codec in [
        ("train-00000-of-00002", [0, 1], [2, 0], "snappy"),
        ("train-00001-of-00002", [2], [1], "zstd"),
        ("validation-00000-of-00001", [1], [0], "gzip"),
    ]:
        columns = {
            "image": [{"bytes": png_of(images[row]), "path": f"{row}.png"} for row in rows],
            "inverse": [{"bytes": png_of(255 - images[row]), "path": f"other-{2 - row}.png"} for row in rows],
            "label": labels,
        }
        table = pyarrow.table(columns, metadata=metadata)
        parquet.write_table(table, folder / f"{name}.parquet", compression=codec, row_group_size=1)
    numbers = {
        "mass": np.array([1.5, 2.5, 6.5], np.float32),
        "count": np.array([1, 4_000_000_000, 7], np.uint32),
        "class": list("bab"),
    }
    parquet.write_table(pyarrow.table(numbers), ROOT / "numbers.parquet", row_group_size=2)
    parquet.write_table(pyarrow.table(numbers), ROOT / "refused" / "Brotli.parquet", compression="brotli")


def write_tensors() -> None:
    """Each file holds pattern(3, 5, 6, 3), and all but the first two have the labels 2, 0 and 1."""
    folder = ROOT / "tensors"
    folder.mkdir()
    planes = torch.from_numpy(pattern(3, 5, 6, 3)).permute(0, 3, 1, 2)
    labels = torch.tensor([2, 0, 1])
    torch.save(planes / 255, folder / "alone.pt")
    torch.save([image.clone() for image in planes], folder / "list.pt")
    torch.save((planes.contiguous(), labels), folder / "tuple.pt", _use_new_zipfile_serialization=False)
    torch.save({"images": planes.bfloat16(), "labels": [2, 0, 1], "about": "text"}, folder / "dictionary.pt")
    torch.save(torch.nn.Conv2d(3, 3, 5).state_dict(prefix="conv."), ROOT / "refused" / "weights.pt")


def write_links() -> None:
    """The four pictures in the folders a to d are all the first of pattern(3, 5, 6, 3)."""
    picture = png_of(pattern(1, 5, 6, 3)[0])
    with tarfile.open(ROOT / "links.tar.gz", "w:gz") as archive:
        info = tarfile.TarInfo("all/a/0.png")
        info.size = len(picture)
        archive.addfile(info, io.BytesIO(picture))
        for name, kind, target in [
            ("all/b/1.png", tarfile.LNKTYPE, "all/a/0.png"),
            ("all/c/2.png", tarfile.SYMTYPE, "../b/1.png"),
            ("all/d", tarfile.SYMTYPE, "a"),
            ("all/c/outside.png", tarfile.SYMTYPE, "/pictures/9.png"),
        ]:
            info = tarfile.TarInfo(name)
            info.type = kind
            info.linkname = target
            archive.addfile(info)


def main() -> None:
    shutil.rmtree(ROOT, ignore_errors=True)
    PICTURES.mkdir(parents=True)
    torch.manual_seed(0)
    write_layouts()
    write_depths()
    write_meanings()
    write_with_libtiff()
    write_netpbm()
    write_orientations()
    np.savez_compressed(ROOT / "expected.npz", allow_pickle=False, **expected)
    write_refused()
    write_parquet()
    write_tensors()
    write_links()


if __name__ == "__main__":
    main()
