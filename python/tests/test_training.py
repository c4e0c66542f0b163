"""Callbacks, resuming, Ctrl-C and the interpreter's lock."""

import json
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import score_engine as se
from numpy.testing import assert_array_equal

DATA = np.random.default_rng(0).integers(0, 256, (12, 8, 8), np.uint8)


def saved_step(folder):
    with open(folder / "latest.safetensors", "rb") as file:
        header = json.loads(file.read(int.from_bytes(file.read(8), "little")))
    return json.loads(header["__metadata__"]["progress"])["step"]


def stop_by_raising(record):
    if record["step"] == 4:
        raise StopIteration


@pytest.mark.parametrize("callback", [lambda record: np.int64(record["step"]) < 4, stop_by_raising])
def test_a_stopped_run_resumes_to_where_an_unbroken_one_ends(tmp_path, tiny, callback):
    records = []
    whole = se.train(DATA, tmp_path / "whole", steps=8, callback=records.append, **tiny)
    lines = (tmp_path / "whole/metrics.jsonl").read_text().splitlines()
    assert [(record["step"], record["loss"]) for record in records] == [
        (line["step"], line["loss"]) for line in map(json.loads, lines)
    ]
    se.train(DATA, tmp_path / "parts", steps=8, callback=callback, **tiny)
    assert saved_step(tmp_path / "parts") == 4
    resumed = se.train(DATA, tmp_path / "parts", resume=True, device="cpu")
    assert_array_equal(resumed.sample(2, steps=3, float=True), whole.sample(2, steps=3, float=True))


def test_a_run_on_an_array_does_not_resume_on_other_data(tmp_path, tiny):
    se.train(DATA, tmp_path, steps=2, **tiny)
    for other in (None, DATA[::-1]):
        with pytest.raises(se.EngineError, match="not those that the run"):
            se.train(other, tmp_path, steps=4, resume=True, device="cpu")


def test_labels_may_be_names(tmp_path, tiny):
    model = se.train(DATA, tmp_path, steps=2, labels=["dog", "cat"] * 6, condition="labels", **tiny)
    assert model.config["data"]["class_names"] == ["cat", "dog"]
    assert_array_equal(model.sample(2, class_="dog", steps=2), model.sample(2, class_=1, steps=2))
    se.train(DATA, tmp_path, steps=3, labels=["dog", "cat"] * 6, resume=True, device="cpu")
    assert saved_step(tmp_path) == 3


def test_a_callbacks_exception_comes_after_saving(tmp_path, tiny):
    with pytest.raises(KeyError, match="accuracy"):
        se.train(DATA, tmp_path, steps=100, callback=lambda record: record["accuracy"], **tiny)
    assert saved_step(tmp_path) == 2


def interrupt_once(condition):
    # A shell makes its background jobs ignore the signal, and Python then leaves it so.
    signal.signal(signal.SIGINT, signal.default_int_handler)

    def wait():
        while not condition():
            time.sleep(0.01)
        signal.raise_signal(signal.SIGINT)

    threading.Thread(target=wait, daemon=True).start()


def test_ctrl_c_comes_after_saving(tmp_path, tiny):
    """The thread that interrupts could not run if training held the interpreter's lock."""
    metrics = tmp_path / "metrics.jsonl"
    interrupt_once(lambda: metrics.exists() and metrics.stat().st_size > 0)
    with pytest.raises(KeyboardInterrupt):
        se.train(DATA, tmp_path, steps=10**8, **tiny)
    assert saved_step(tmp_path) == json.loads(metrics.read_text().splitlines()[-1])["step"]


def test_ctrl_c_stops_sampling_and_leaves_the_model_usable(model):
    started = time.monotonic()
    interrupt_once(lambda: time.monotonic() > started + 0.3)
    with pytest.raises(KeyboardInterrupt):
        model.sample(10**5, steps=1000)
    assert model.sample(1, steps=2).shape == (1, 28, 28, 1)


def test_a_notebook_shows_progress_unless_quiet(model, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "ipykernel", sys)
    monkeypatch.setattr("score_engine._report.SECONDS_BEFORE_PROGRESS", 0)
    for quiet in (False, True):
        model.restore(np.zeros((1, 28, 28)), (lambda x: time.sleep(0.01) or x, lambda y: y), steps=4, quiet=quiet)
        assert ("\rdraw " in capsys.readouterr().err) != quiet


@pytest.mark.parametrize(("name", "picture"), [("density", "score.png"), ("inverse_problem", "restored.png")])
def test_the_examples_run(tmp_path, name, picture):
    script = Path(__file__).parents[1] / f"examples/{name}.py"
    subprocess.run([sys.executable, script, tmp_path, "20"], check=True)
    assert (tmp_path / picture).stat().st_size > 1000


def test_the_manuals_code_runs(tmp_path):
    page = (Path(__file__).parents[2] / "docs/python.md").read_text("utf-8")
    code = "\n".join(block.split("```")[0] for block in page.split("```python\n")[1:])
    assert code.count("\n") > 20
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
