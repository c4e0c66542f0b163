"""Measures the CPU time and peak memory of `engine info` as data sets grow, and on files past the limits.

Usage: python tools/data_growth.py ENGINE
Needs GNU time, pyarrow, and about 2 GB in the temporary folder.
"""

import gzip
import importlib
import io
import json
import struct
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

COUNTS = [20_000, 200_000]
SIDE = 28
Images = NDArray[np.uint8]


def encoded(image: Images, kind: str) -> bytes:
    file = io.BytesIO()
    Image.fromarray(image).save(file, kind)
    return file.getvalue()


def pictures(images: Images) -> Iterator[tuple[str, bytes]]:
    """A thousand different PNGs, over and over, in ten classes."""
    files = [encoded(image, "PNG") for image in images[:1000]]
    return ((f"{index % 10}/{index:06}.png", files[index % 1000]) for index in range(len(images)))


def write_folder(path: Path, images: Images) -> None:
    for label in range(10):
        (path / str(label)).mkdir(parents=True)
    for name, contents in pictures(images):
        (path / name).write_bytes(contents)


def write_zip(path: Path, images: Images) -> None:
    with zipfile.ZipFile(path, "w") as archive:
        for name, contents in pictures(images):
            archive.writestr(name, contents)


def write_idx(path: Path, images: Images) -> None:
    path.write_bytes(gzip.compress(struct.pack(">4I", 0x803, *images.shape) + images.tobytes(), 1))


def write_labelled_zip(path: Path, images: Images) -> None:
    """A zip whose labels are in a table, by paths with another prefix."""
    write_zip(path, images)
    rows = "".join(f"old/{name},{name[0]}\n" for name, _ in pictures(images))
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("metadata.csv", f"file_name,label\n{rows}")


def write_parquet(path: Path, images: Images) -> None:
    pyarrow: Any = importlib.import_module("pyarrow")
    table = pyarrow.table({"image": [{"bytes": contents, "path": name} for name, contents in pictures(images)]})
    importlib.import_module("pyarrow.parquet").write_table(table, path, row_group_size=100)


def write_csv(path: Path, images: Images) -> None:
    """A table with one row of each image."""
    lines = [",".join(f"{level / 7:.4f}" for level in row) + "\n" for row in images[:1000, 0]]
    path.write_text("".join(lines[index % 1000] for index in range(len(images))))


WRITERS: dict[str, Callable[[Path, Images], None]] = {
    "uint8.npy": np.save,
    "float32.npy": lambda path, images: np.save(path, images / np.float32(256)),
    "fortran.npy": lambda path, images: np.save(path, np.asfortranarray(images)),
    "idx.gz": write_idx,
    "folder": write_folder,
    "pictures.zip": write_zip,
    "labelled.zip": write_labelled_zip,
    "pictures.parquet": write_parquet,
    "table.csv": write_csv,
}


def oversized() -> dict[str, bytes]:
    bitmap = bytearray(encoded(np.zeros((4, 4), np.uint8), "BMP"))
    bitmap[18:26] = struct.pack("<2I", 20_000, 20_000)
    archive = io.BytesIO()
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED) as writer:
        writer.writestr("x.npy", bytes(256 << 20))
    return {
        "pixels": bytes(bitmap),
        "gzip expansion": gzip.compress(bytes(16 << 20)) * 640,
        "zip expansion": archive.getvalue(),
        "header size": b"\x93NUMPY\x02\x00\xff\xff\xff\x7f",
        "pickle depth": b"\x80\x02" + b"(" * 1_000_000,
    }


def measure(engine: str, path: Path) -> tuple[subprocess.CompletedProcess[str], str]:
    # A child of this process would inherit its peak memory, so a small program starts the engine.
    command = ["/usr/bin/time", "-f", "%U %S %M", engine, "info", str(path), "--json"]
    result = subprocess.run(command, capture_output=True, text=True, check=False)
    user, system, kilobytes = map(float, result.stderr.splitlines()[-1].split())
    return result, f"{user + system:.2f} s, {kilobytes * 1024 / 1e6:.0f} MB"


def main() -> None:
    engine = sys.argv[1]
    images = np.random.default_rng(0).integers(0, 256, (max(COUNTS), SIDE, SIDE), dtype=np.uint8)
    for name, write in WRITERS.items():
        cells = []
        for count in COUNTS:
            with tempfile.TemporaryDirectory() as folder:
                write(Path(folder) / name, images[:count])
                result, cost = measure(engine, Path(folder) / name)
            assert result.returncode == 0 and json.loads(result.stdout)["count"] == count, result.stderr
            cells.append(cost)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)
    for name, contents in oversized().items():
        with tempfile.TemporaryDirectory() as folder:
            (Path(folder) / "input").write_bytes(contents)
            result, cost = measure(engine, Path(folder) / "input")
        assert result.returncode == 1 and "limit" in result.stderr, result.stderr
        print(f"| {name} | refused | {cost} |", flush=True)


if __name__ == "__main__":
    main()
