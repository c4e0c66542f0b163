"""Writes assets/fashion: the first images of each class of Fashion-MNIST, in their original order.

Usage: python tools/fashion_subset.py FOLDER_WITH_THE_FULL_SET
"""

import gzip
import struct
import sys
from collections import Counter
from pathlib import Path

SIDE = 28
PER_CLASS = {"train": 500, "t10k": 50}


def main() -> None:
    full, assets = Path(sys.argv[1]), Path(__file__).parent.parent / "assets" / "fashion"
    for split, per_class in PER_CLASS.items():
        images_name, labels_name = f"{split}-images-idx3-ubyte.gz", f"{split}-labels-idx1-ubyte.gz"
        pixels = gzip.decompress((full / images_name).read_bytes())[16:]
        labels = gzip.decompress((full / labels_name).read_bytes())[8:]
        seen: Counter[int] = Counter()
        kept = []
        for index, label in enumerate(labels):
            seen[label] += 1
            if seen[label] <= per_class:
                kept.append(index)
        images = b"".join(pixels[index * SIDE**2 : (index + 1) * SIDE**2] for index in kept)
        for name, contents in [
            (images_name, struct.pack(">4I", 0x803, len(kept), SIDE, SIDE) + images),
            (labels_name, struct.pack(">2I", 0x801, len(kept)) + bytes(labels[index] for index in kept)),
        ]:
            (assets / name).write_bytes(gzip.compress(contents, mtime=0))


if __name__ == "__main__":
    main()
