"""Networks that are written with `score_engine.nn`."""

import json
import math
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import score_engine as se
from score_engine import nn

RANDOM = np.random.default_rng(0)
IMAGES = RANDOM.integers(0, 256, (12, 4, 6, 3), np.uint8)


class Function(nn.Module):
    """A network whose `forward` is `function(self, x, noise)`, with `parts` as its attributes."""

    def __init__(self, function, **parts):
        self.function = function
        vars(self).update(parts)

    def forward(self, x, noise):
        return self.function(self, x, noise)


class Conditional(nn.Module):
    def __init__(self, width=8):
        self.time = nn.TimeEmbedding(width)
        self.stem = nn.Conv2d(3, width, 3, padding="same")
        self.blocks = nn.ModuleList([nn.ResidualBlock(width, width, dropout=0.1), nn.ResidualBlock(None, width)])
        self.down, self.up = nn.Downsample(), nn.Upsample()
        self.head = nn.Sequential(nn.GroupNorm(2), nn.SiLU(), nn.Conv2d(2 * width, 3, 3, padding=1, init_scale=0))

    def forward(self, x, noise, condition):
        time = self.time(noise, condition)
        fine = self.blocks[0](self.stem(x), time)
        return self.head(nn.cat([fine, self.up(self.blocks[1](self.down(fine), time))]))


def tensors_of(path):
    """The header of a safetensors file, and the bytes that follow it."""
    raw = Path(path).read_bytes()
    length = int.from_bytes(raw[:8], "little")
    return json.loads(raw[8 : 8 + length]), raw[8 + length :]


def weights_of(run):
    header, data = tensors_of(run / "latest.safetensors")
    averaged = {name.removeprefix("ema."): entry for name, entry in header.items() if name.startswith("ema.")}
    return {
        name: np.frombuffer(data[slice(*entry["data_offsets"])], np.float32).reshape(entry["shape"])
        for name, entry in averaged.items()
    }


def run_once(network, folder, tiny, data=IMAGES):
    """Returns an NHWC input, the untrained network's output for it, and the weights."""
    # Under these settings the network reads `x` as it is, and its output is the score.
    settings = {"model.prediction": "published", "model.scale_by_sigma": False, "data.centered": True}
    keywords = {**tiny, "set": {**tiny["set"], **settings}}
    model = se.train(data, folder, network=network, steps=0, sde="ve", **keywords)
    x = np.random.default_rng(1).standard_normal((3, *model.shape)).astype(np.float32)
    return x.transpose(0, 2, 3, 1), model.score(x, 0.5).transpose(0, 2, 3, 1), weights_of(folder)


def moves(x, lib):
    """The same on tensors and on arrays, but for what `lib` gives."""
    permute, cat = lib
    h = permute(x.reshape(-1, 2, 2, 3, 2, 3), (0, 3, 1, 5, 2, 4))
    h = (h - h.mean((2, 3))[:, :, None, None] / 2).reshape(-1, 6, 4, 3)
    h = cat([h[:, 4:], 1 - h[:, :1], h[:, 1:4] * h[:, -1, None, :, 1:2]], 1)
    h = permute(h, (0, 2, 1, 3)) + 3 * x.mean((1, 3))[:, None, :, None]
    return cat([-h[..., 2:], h[..., :2] * x.mean((1, 2))[:, None, None, :2]], -1)


@pytest.mark.filterwarnings("ignore:without model.scale_by_sigma")
def test_tensors_move_as_numpys_arrays_do(tmp_path, tiny):
    def forward(self, x, noise):
        y = moves(x, (nn.Tensor.permute, nn.cat)) * self.gain
        nn.relu(y)
        return y

    x, y, _ = run_once(Function(forward, gain=nn.Parameter(3, value=2)), tmp_path, tiny)
    np.testing.assert_allclose(y, 2 * moves(x, (np.transpose, np.concatenate)), atol=1e-5)


@pytest.mark.filterwarnings("ignore:without model.scale_by_sigma")
def test_layers_compute_what_their_names_say(tmp_path, tiny):
    def forward(self, x, noise):
        h = self.embed(x) + self.position
        context = nn.cat([self.token, self.conv(x).flatten(1, 2)], 1)
        h = h + self.attention(self.norm(h), context)
        value, gate = nn.gelu(h).chunk(2)
        return (nn.tanh(value) * nn.sigmoid(gate))[..., :3]

    network = Function(
        forward,
        embed=nn.Linear(3, 8),
        position=nn.Parameter(4, 6, 8, std=1),
        token=nn.Parameter(1, 5, std=1),
        conv=nn.Conv2d(3, 5, 3, bias=False),
        norm=nn.LayerNorm(8),
        attention=nn.MultiheadAttention(8, 2),
    )
    x, y, weights = run_once(network, tmp_path, tiny)

    def project(name, x):
        return x @ weights[f"{name}.weight"][0, 0]

    h = project("embed", x) + weights["position"].reshape(4, 6, 8)
    windows = np.lib.stride_tricks.sliding_window_view(x, (3, 3), (1, 2))
    maps = np.einsum("nhwcij,ijco->nhwo", windows, weights["conv.weight"])
    context = np.concatenate([weights["token"][0].repeat(3, 0), maps.reshape(3, 8, 5)], 1)
    normed = (h - h.mean(-1, keepdims=True)) / np.sqrt(h.var(-1, keepdims=True) + 1e-5)
    q = project("attention.query", normed).reshape(3, 24, 2, 4)
    k, v = (project(f"attention.{name}", context).reshape(3, 9, 2, 4) for name in ["key", "value"])
    p = np.exp(np.einsum("nqhd,nkhd->nhqk", q, k) / 2)
    mixed = np.einsum("nhqk,nkhd->nqhd", p / p.sum(-1, keepdims=True), v)
    h = h + project("attention.output", mixed.reshape(h.shape))
    h = h * (1 + np.vectorize(math.erf)(h / np.sqrt(2))) / 2
    np.testing.assert_allclose(y, np.tanh(h[..., :3]) / (1 + np.exp(-h[..., 4:7])), atol=1e-5)


def test_the_command_resumes_and_samples_it_with_no_python(engine, tiny):
    keywords = {"labels": np.arange(12) % 3, "condition": "labels", "preset": "quick", **tiny}
    np.save("x.npy", IMAGES)
    np.save("labels.npy", keywords.pop("labels"))
    keywords["labels"] = "labels.npy"
    whole = se.train("x.npy", "whole", network=Conditional(), steps=6, **keywords)
    se.train("x.npy", "parts", network=Conditional(), steps=2, **keywords)
    se.train("x.npy", "parts", network=Conditional(), steps=4, resume=True, **keywords)
    with pytest.raises(ValueError, match="is not the run's.*time_embedding"):
        se.train("x.npy", "parts", network=Conditional(12), steps=6, resume=True, **keywords)
    engine("train --resume --out parts --steps 6")
    ours = whole.sample(2, class_=1, steps=3, float=True)
    assert np.array_equal(ours, engine("sample parts --count 2 --class 1 --steps 3 --float --out out.npy"))
    assert not np.array_equal(ours, whole.sample(2, class_=2, steps=3, float=True))
    assert whole.sample(1, class_=1, steps=2, size=(8, 4)).shape == (1, 8, 4, 3)
    with pytest.raises(se.EngineError, match="cannot run"):
        whole.sample(1, class_=1, steps=2, size=5)

    engine("train --config whole/config.toml --out again")
    assert np.array_equal(ours, se.load("again", device="cpu").sample(2, class_=1, steps=3, float=True))


def test_a_damaged_description_is_an_error(tmp_path, tiny):
    network = Function(lambda self, x, noise: self.linear(x), linear=nn.Linear(3, 3))
    se.train(IMAGES, tmp_path, network=network, steps=0, **tiny)
    header, data = tensors_of(tmp_path / "latest.safetensors")
    text, count = re.subn(r'(outputs\\*":)3', r"\g<1>4000000000000", json.dumps(header))
    assert count == 1
    (tmp_path / "bad.safetensors").write_bytes(len(text).to_bytes(8, "little") + text.encode() + data)
    with pytest.raises(se.EngineError, match="line 2 of model.layers"):
        se.load(tmp_path / "bad.safetensors", device="cpu")


def test_it_learns_a_table(tmp_path, tiny):
    def forward(self, x, noise):
        return self.mlp(nn.cat([x, self.time(noise)]))

    mlp = nn.Sequential(nn.Linear(None, 64), nn.LayerNorm(), nn.GELU(), nn.Linear(64, 64), nn.GELU(), nn.Linear(64, 2))
    first = RANDOM.standard_normal(2000)
    table = np.stack([first, 0.1 * RANDOM.standard_normal(2000) - first], 1)
    network = Function(forward, time=nn.TimeEmbedding(16), mlp=mlp)
    rows = se.train(table, tmp_path, network=network, steps=600, **{**tiny, "batch": 128}).sample(500)
    assert np.corrcoef(rows.T)[0, 1] < -0.95


def test_signals_have_three_axes(tmp_path, tiny):
    def forward(self, x, noise):
        assert x.shape == (-1, 10, 2)
        return self.last(self.up(self.block(self.first(x), noise)))

    parts = {"first": nn.Conv1d(2, 8, 3, 2, 1), "block": nn.ResidualBlock(8, 4), "last": nn.Conv1d(4, 2, 1)}
    network = Function(forward, up=nn.Upsample(), **parts)
    model = se.train(RANDOM.standard_normal((8, 2, 10)), tmp_path, network=network, steps=2, layout="ncl", **tiny)
    assert model.sample(3, steps=2).shape == (3, 2, 10)


@pytest.mark.parametrize(
    ("forward", "said"),
    [
        (lambda self, x, noise: self.body(x), r"`body\.1` \(Conv2d\).*\(batch, 4, 6, 8\).*takes 5 channels"),
        (lambda self, x, noise: self.body(noise), r"`body\.0` \(Conv2d\): it takes images or signals"),
        (lambda self, x, noise: self.norm(x), r"`norm` \(LayerNorm\).*multiple of 4"),
        (lambda self, x, noise: self.any(self.any(x)), r"`any` \(Linear\).*first call"),
        (lambda self, x, noise: self.inner(x, noise), r"`inner` \(Function\).*cannot be broadcast"),
        (lambda self, x, noise: self.any(x), "gives 4x6 pixels of 7 channels, and must give 4x6 of 3"),
        (lambda self, x, noise: x.reshape(-1, 3), "cannot be reshaped"),
        (lambda self, x, noise: x.permute(1, 0, 2, 3), "cannot be permuted"),
        (lambda self, x, noise: x[0], "the batch's axis"),
        (lambda self, x, noise: x * float("nan"), "scale of"),
        (lambda self, x, noise: nn.Linear(3, 3)(x), "not part of the network"),
        (lambda self, x, noise: None, "must return a tensor"),
    ],
)
def test_a_mistake_is_a_value_error_that_names_the_layer(tmp_path, tiny, forward, said):
    network = Function(
        forward,
        body=nn.Sequential(nn.Conv2d(3, 8, 1), nn.Conv2d(5, 3, 1)),
        norm=nn.LayerNorm(),
        any=nn.Linear(None, 7),
        inner=Function(lambda self, x, noise: x + noise),
    )
    with pytest.raises(ValueError, match=said):
        se.train(IMAGES, tmp_path / "run", network=network, steps=1, **tiny)
    assert not (tmp_path / "run").exists()


def test_a_condition_cannot_be_left_unread(tmp_path, tiny):
    class Deaf(Conditional):
        def forward(self, x, noise, condition):
            return super().forward(x, noise, None)

    keywords = {"labels": np.arange(12) % 3, "condition": "labels", "steps": 1, **tiny}
    with pytest.raises(ValueError, match="does not depend on the condition"):
        se.train(IMAGES, tmp_path, network=Deaf(), **keywords)
    with pytest.raises(ValueError, match=r"must take \(x, noise, condition\)"):
        se.train(IMAGES, tmp_path, network=Function(None), **keywords)


def test_the_example_runs_and_is_short(tmp_path):
    script = Path(__file__).parents[1] / "examples/own_network.py"
    assert len(script.read_text("utf-8").splitlines()) < 40
    done = subprocess.run([sys.executable, script, tmp_path / "run", "2"], stdout=subprocess.PIPE, check=True)
    assert done.stdout.startswith(b"(16, 28, 28, 1)")
