"""Trains `quick` with some settings changed, and measures 2,000 samples as docs/results.md does.

python tools/quick_recipe.py NAME [FLAG...]    # the flags go to `engine train`
"""

import argparse
import json
import subprocess
from pathlib import Path
from typing import Any

import numpy as np
from findings import ROOT, Distance, patches, read_images, thumbnails

COUNT = 2000


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("name", help="the run's folder; one that is finished is only measured")
    parser.add_argument("--engine", type=Path, default=ROOT / "target/release/engine")
    parser.add_argument("--fashion", type=Path, default=Path("/usr/share/datasets/fashion-mnist"))
    parser.add_argument("--work", type=Path, default=ROOT / "runs/quick-recipes")
    parser.add_argument("--threads", default="2")
    args, flags = parser.parse_known_args()
    run = args.work / args.name

    def engine(*words: object) -> Any:
        command = [str(word) for word in (args.engine, *words, "--json", "--quiet", "--threads", args.threads)]
        return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)

    outcome = engine("train", "--out", run, "--resume", "--set", "training.max_minutes=0", *flags)
    engine("sample", run, "--count", COUNT, "--out", run / "drawn.npy")
    test = read_images(args.fashion / "t10k-images-idx3-ubyte.gz")
    real = read_images(args.fashion / "train-images-idx3-ubyte.gz")[-COUNT:]
    drawn = np.load(run / "drawn.npy")
    print(f"{args.name}: {outcome['step']} steps, {outcome['seconds']:.0f} s", end="")
    for title, distance in [("texture", Distance(patches, test[:1000])), ("shapes", Distance(thumbnails, test))]:
        print(f"; {title} {distance(drawn):.2f}, and of real images {distance(real):.2f}", end="")
    print()


if __name__ == "__main__":
    main()
