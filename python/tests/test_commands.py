"""Each method gives what the command of its name writes."""

from pathlib import Path

import numpy as np
import pytest
import score_engine as se
from numpy.testing import assert_array_equal

ROOT = Path(__file__).parents[2]


def assert_same(ours, theirs):
    assert_array_equal(ours, theirs, strict=True)


@pytest.mark.parametrize(
    ("keywords", "flags"),
    [
        ({}, ""),
        ({"sampler": "ddim", "eta": 0.5, "clip": True, "float": True}, "--sampler ddim --eta 0.5 --clip --float"),
        ({"corrector": "langevin", "snr": 0.1, "batch": 2}, "--corrector langevin --snr 0.1 --batch 2"),
        ({"size": (20, 36)}, "--size 20x36"),
        (
            {"class_": "sneaker", "guidance": 2, "guidance_interval": (0.3, 5)},
            "--class sneaker --guidance 2 --guidance-interval 0.3,5",
        ),
    ],
)
def test_sample(model, engine, keywords, flags):
    theirs = engine(f"sample --count 3 --seed 3 --steps 4 {flags} --out out.npy")
    assert_same(model.sample(3, seed=3, steps=4, **keywords), theirs)


def test_score(model, engine, points):
    assert_same(model.score(points, 0.4), engine("score --input x.npy --t 0.4 --out out.npy", x=points))
    assert_same(model.score(points, sigma=2), engine("score --input x.npy --sigma 2 --out out.npy"))
    assert_same(model.score(points, 0.4, class_=3), engine("score --input x.npy --t 0.4 --class 3 --out out.npy"))


def test_latents(model, engine, pictures):
    latents = model.encode(pictures, sampler="ddim", steps=5)
    assert_same(latents, engine("encode --data x.npy --sampler ddim --steps 5 --out out.npy", x=pictures))
    theirs = engine("decode --latents z.npy --steps 5 --temperature 0.9 --out out.npy", z=latents)
    assert_same(model.decode(latents, steps=5, temperature=0.9), theirs)


def test_likelihood(model, engine, pictures):
    ours = model.likelihood(pictures, count=2, rtol=0.01, atol=0.01)
    theirs = engine("likelihood --data x.npy --count 2 --rtol 0.01 --atol 0.01", x=pictures)
    assert ours.bits_per_dim.tolist() == theirs["per_image"]
    assert ours.log_p.tolist() == theirs["log_p_per_image"]


def test_inverse_problems(model, engine, pictures):
    mask = np.zeros((28, 28), bool)
    mask[14:] = True
    theirs = engine("inpaint --data x.npy --mask mask.npy --steps 3 --out out.npy", x=pictures, mask=mask)
    assert_same(model.inpaint(pictures, mask, steps=3), theirs)
    assert_same(model.inpaint("x.npy", Path("mask.npy"), steps=3), theirs)
    theirs = engine("restore --data x.npy --operator blur:2,noise:0.1 --mask mask.npy --steps 3 --out out.npy")
    assert_same(model.restore(pictures, "blur:2", noise=0.1, mask=mask, steps=3), theirs)
    small = pictures[:, ::4, ::4]
    theirs = engine("restore --data y.npy --measured --operator downsample:4 --steps 3 --out out.npy", y=small)
    assert_same(model.restore(small, "downsample:4", measured=True, steps=3), theirs)
    assert_same(model.vary(pictures, 0.5), engine("sample --from x.npy --strength 0.5 --out out.npy"))


def test_a_foreign_file_opens_without_an_import(engine):
    path = ROOT / "tests/oracle/families/edm_ddpmpp_class.pkl"
    theirs = engine(f"sample {path} --count 2 --steps 2 --class 1 --out out.npy")
    assert_same(se.load(path, device="cpu").sample(2, steps=2, class_=1), theirs)


def test_the_fastest_precision_says_what_it_became(model, engine, points):
    fast = se.load(device="cpu", precision="fast")
    assert fast.device["precision"] == engine("sample --precision fast --count 1 --steps 1 --out x.png")["precision"]
    exact = model.score(points, 0.4)
    assert np.linalg.norm(fast.score(points, 0.4) - exact) < 1e-2 * np.linalg.norm(exact)


@pytest.mark.parametrize(
    ("shape", "dtype", "layout"),
    [((12, 3, 8, 8), np.uint8, None), ((40, 3), np.float64, None), ((12, 2, 21), np.complex64, "ncl")],
)
def test_training_on_an_array_equals_training_on_its_file(engine, tiny, shape, dtype, layout):
    random = np.random.default_rng(0)
    data = (random.uniform(0, 255, shape) + (1j * random.random(shape) if dtype == np.complex64 else 0)).astype(dtype)
    vectors = random.standard_normal((len(data), 2))
    flags = " ".join(f"--set {key}={value}" for key, value in tiny["set"].items()) + f" --layout {layout or 'auto'}"
    engine(f"train --data x.npy --condition c.npy --steps 3 --batch 4 {flags} --out theirs", x=data, c=vectors)
    ours = se.train(np.asfortranarray(data), "ours", steps=3, layout=layout, condition=vectors, **tiny)
    theirs = engine("sample theirs --condition c.npy --steps 3 --out out.npy")
    assert_same(ours.sample(condition=vectors, steps=3), theirs)
