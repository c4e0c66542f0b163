"""The package has what the commands have."""

import inspect
import pickle
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import score_engine as se
from numpy.testing import assert_array_equal
from score_engine import _options

# Each command's function. Those that are left out measure a device, or print for a person.
FUNCTIONS = {
    **{name: getattr(se.Model, name) for name in ["sample", "inpaint", "colorize", "restore", "encode", "decode"]},
    **{name: getattr(se.Model, name) for name in ["interpolate", "likelihood", "score", "eval"]},
    "train": se.train,
    "train-classifier": se.train,
    "classify": se.classify,
    "export": se.export,
    "import": se.import_,
}
FOR_PEOPLE = {"bench", "check", "completions", "devices", "help", "info", "presets", "tune"}
# These flags are arguments or results under another name, or are given to `load`.
ELSEWHERE = {
    "*": "help json quiet seed device precision threads memory raw-weights config set preset",
    "sample": "from strength",
    "decode": "latents",
    "score": "input out",
    "likelihood": "csv",
    "classify": "csv batch column",
    "eval": "samples data-count save-stats work",
}


def help_of(*words):
    command = [sys.executable, "-m", "score_engine", *words, "--help"]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def keywords_of(function):
    parameters = inspect.signature(function).parameters
    options = str(parameters["options"].annotation) if "options" in parameters else ""
    kinds = [getattr(_options, name) for name in re.findall(r"\w+Options", options)]
    return {name.rstrip("_") for name in [*parameters, *(key for kind in kinds for key in kind.__optional_keys__)]}


def test_every_command_and_flag_has_its_function_and_keyword():
    commands = set(re.findall(r"^  ([a-z][a-z-]+) ", help_of().split("Commands:")[1].split("\n\n")[0], re.MULTILINE))
    assert commands - FOR_PEOPLE == set(FUNCTIONS)
    lacking = {}
    for command, function in FUNCTIONS.items():
        flags = set(re.findall(r"^ +(?:-\w, )?--([a-z-]+)", help_of(command), re.MULTILINE))
        flags -= {*ELSEWHERE["*"].split(), *ELSEWHERE.get(command, "").split()}
        lacking[command] = {flag.replace("-", "_") for flag in flags} - keywords_of(function)
    assert {command: flags for command, flags in lacking.items() if flags} == {}


def test_the_remaining_commands_give_the_same(model, engine, pictures):
    theirs = engine("interpolate --data x.npy --frames 3 --rtol 0.1 --atol 0.1 --out out.npy", x=pictures)
    assert_array_equal(model.interpolate(pictures, 3, rtol=0.1, atol=0.1), theirs)
    assert model.eval(pictures)["loss"] == engine("eval --data x.npy")["loss"]
    theirs = engine(
        "restore --data x.npy --operator blur:1,mask:m.npy --steps 2 --out out.npy", m=np.eye(28, dtype=bool)
    )
    assert_array_equal(model.restore(pictures, "blur:1,mask:m.npy", steps=2), theirs)
    assert model.sample(3, steps=2, batch=2, out="ours.npy") is None
    assert_array_equal(np.load("ours.npy"), engine("sample --count 3 --steps 2 --batch 2 --out out.npy"))
    with pytest.raises(se.EngineError, match="is being read"):
        model.vary("x.npy", out="x.npy")


def test_a_classifier_and_a_class_steer_alike(engine, tiny):
    pictures = np.random.default_rng(0).integers(0, 256, (8, 8, 8, 1), np.uint8)
    labels = ["b", "a"] * 4
    model = se.train(pictures, "run", labels=labels, condition="labels", steps=3, **tiny)
    guide = se.train(pictures, "guide", labels=labels, classifier=True, steps=3, batch=4, device="cpu")
    theirs = engine("sample run --classifier guide --class b --guidance 3 --count 2 --steps 2 --out out.npy")
    assert_array_equal(model.sample(2, classifier=guide, class_="b", guidance=3, steps=2), theirs)
    theirs = engine("classify guide --data x.npy", x=pictures)
    assert se.classify(guide, pictures, device="cpu").classes.tolist() == theirs["classes"]
    se.export("run", "half.safetensors", dtype="f16")
    assert se.load("half.safetensors", device="cpu").shape == model.shape


def test_one_condition_serves_all_inputs_alike(engine, tiny):
    random = np.random.default_rng(0)
    rows = random.normal(size=(30, 2))
    model = se.train(rows, "run", condition=random.normal(size=(30, 3)), steps=3, **tiny)
    theirs = engine("sample run --from x.npy --condition c.npy --steps 3 --out out.npy", x=rows, c=np.ones(3))
    assert_array_equal(model.vary(rows, condition=np.ones(3), steps=3), theirs)


def test_a_pickle_outlives_the_run(engine, tiny, model):
    trained = se.train(np.random.default_rng(0).integers(0, 5, (40, 2)), "run", steps=3, **tiny)
    pickles = [pickle.dumps(each) for each in (trained, model)]
    shutil.rmtree("run")
    for each, data in zip((trained, model), pickles, strict=True):
        assert_array_equal(pickle.loads(data).sample(2, steps=2), each.sample(2, steps=2))


def test_the_loss_follows_the_functions_that_are_given(engine, tiny):
    rows = np.random.default_rng(0).normal(size=(40, 2))

    def first_loss(run, **functions):
        records = []
        se.train(rows, run, steps=1, callback=records.append, **functions, **tiny)
        return records[0]["loss"]

    plain = first_loss("a", weighting=lambda sigma: 1, noise_levels=lambda share: 0.5)
    assert first_loss("b", weighting=lambda sigma: 8 * sigma**2, noise_levels=lambda share: 0.5) == pytest.approx(
        2 * plain, 1e-4
    )
    assert first_loss("c", weighting=lambda sigma: 1, noise_levels=lambda share: 0.005) < 0.01 * plain
    with pytest.raises(ValueError, match="noise_levels"):
        first_loss("d", noise_levels=lambda share: -1)
