"""A trained model."""

from __future__ import annotations

import copy
import io
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _native
from ._frame import frame_of, is_frame
from ._operator import Operator
from ._options import DataOptions, DrawOptions, PointOptions, check_keywords, drawing_of, source_of, steering_of
from ._report import quietly
from ._request import Data, Machine, Path, Recipe, Source, assignments_of, numbers_of, positive, sides_of

if TYPE_CHECKING:
    from typing_extensions import Unpack

Points = NDArray[np.float32]
# An array, a DataFrame, or None where the results went to `out`.
Examples = Any


@dataclass(frozen=True)
class Likelihoods:
    """A value for each example. `log_p` is in nats, and in the data's own units."""

    bits_per_dim: NDArray[np.float64]
    log_p: NDArray[np.float64]


def load(
    path: Path | None = None,
    *,
    device: str = "auto",
    precision: str | None = None,
    threads: int | None = None,
    memory: int | str | None = None,
    raw_weights: bool = False,
    preset: str | None = None,
    config: Path | None = None,
    set: Mapping[str, object] | None = None,
    quiet: bool = False,
) -> Model:
    """Opens a checkpoint, a run folder, or any file that `engine import` takes.

    With no path it is the bundled Fashion-MNIST model. `preset`, `config` and `set` say what a foreign file does not
    reveal. `memory` is in bytes, or text such as "4GiB".
    """
    recipe = Recipe(preset=preset, config=config, assignments=assignments_of(set or {}))
    with quietly(quiet):
        return Model(path, recipe, Machine.of(device, precision, threads, memory), raw_weights)


class Model:
    """A trained model on a device, as `load` and `train` return it. Any thread may use it.

    Keywords follow the flags of the command of the same name, with `class_` for `--class`. A class or a `condition`
    is one for all inputs, or one for each. Wherever examples are taken, a path will do for an array.

    Rows of a table that are not all numbers come as a DataFrame, and `frame` asks for one or for an array. With `out`,
    results go to that file as the command writes them, and None is returned. A pickle holds the weights.

    Attributes:
        shape: The channels, height and width of one point.
        config: The settings, as a dict of sections. Changing it has no effect.
        device: The device's `id`, `name` and `precision`, among others.
    """

    def __init__(self, path: Path | None, recipe: Recipe, machine: Machine, raw_weights: bool) -> None:
        self._is_default = path is None
        self._opening = (copy.deepcopy(recipe), machine, raw_weights)
        self._adopt(_native.Model(path, recipe, machine, raw_weights, with_classes=False))

    def __getstate__(self) -> dict[str, Any]:
        """The file that it came from may have changed or gone, so the weights themselves are kept."""
        return {"opening": self._opening, "checkpoint": None if self._is_default else self._native.to_bytes()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._opening = state["opening"]
        recipe, machine, raw_weights = self._opening
        self._is_default = state["checkpoint"] is None
        if self._is_default:
            self._adopt(_native.Model(None, recipe, machine, raw_weights, with_classes=False))
        else:
            self._adopt(_native.Model.from_bytes(state["checkpoint"], machine))

    def _adopt(self, native: _native.Model) -> None:
        self._native = native
        self._with_classes: _native.Model | None = None
        description = json.loads(self._native.describe())
        height, width, channels = description["size"]
        self.shape: tuple[int, int, int] = (channels, height, width)
        self.config: dict[str, Any] = description["config"]
        self.device: dict[str, Any] = description["device"]
        self._is_of_signals = self.config["model"]["dims"] == 1 or self.config["data"]["layout"] in ("nl", "ncl", "nlc")

    def __repr__(self) -> str:
        return f"<score_engine.Model of points {self.shape}, on {self.device['id']}>"

    def sample(
        self,
        count: int | None = None,
        *,
        size: int | Sequence[int] | None = None,
        where: Mapping[str, object] | None = None,
        **options: Unpack[DrawOptions],
    ) -> Examples:
        """New examples: 64, or one for each class or condition that is listed.

        Pictures are uint8 NHWC, or with `float=True` unclamped float32. Other data are in their own layout and units.
        `size` is another height and width than the model's, or another length for signals. `where` fixes
        columns of a table, as in {"day": "Sun"}.
        """
        native = self._native_for(options, DrawOptions)
        if count is None and np.isscalar(options.get("class_")):
            count = 64
        with quietly(options.get("quiet", False)):
            return read(native.sample(drawing_of({**options, "count": count}, self._sides(size), where)))

    def vary(self, data: Data, strength: float = 0.3, **options: Unpack[DataOptions]) -> Examples:
        """Noises each example a part of the way and draws from there, as `engine sample --from` does."""
        native = self._native_for(options, DataOptions)
        with quietly(options.get("quiet", False)):
            return read(native.vary(source_of(data, options), strength, drawing_of(options)))

    def inpaint(self, data: Data, mask: Data | None = None, **options: Unpack[DataOptions]) -> Examples:
        """Fills in what is missing, and where `mask` is true or white. There is one mask for all, or one for each.

        A DataFrame that comes back has the index of one that was given.
        """
        native = self._native_for(options, DataOptions)
        with quietly(options.get("quiet", False)):
            masks = None if mask is None else Source.of(mask)
            filled = read(native.inpaint(source_of(with_nan(data), options), masks, drawing_of(options)))
        if is_frame(data) and is_frame(filled):
            filled.index = cast(Any, data).index.repeat(options.get("draws") or 1)[: len(filled)]
        return filled

    def colorize(self, data: Data, **options: Unpack[DataOptions]) -> Examples:
        """Gives each picture new colours. Only the mean of its channels is read."""
        native = self._native_for(options, DataOptions)
        with quietly(options.get("quiet", False)):
            return read(native.colorize(source_of(data, options), drawing_of(options)))

    def restore(
        self,
        data: Data,
        operator: Any = None,
        *,
        mask: Data | None = None,
        measured: bool | None = None,
        noise: float | None = None,
        **options: Unpack[DataOptions],
    ) -> Examples:
        """Draws an example that explains each measurement `y = A x + noise`.

        `operator` may be text such as "downsample:4" or "blur:2,noise:0.02", with or without a `mask`. As in the
        command, `data` are then clean and are degraded first, unless `measured=True`.

        It may also be your own `A`: a matrix, SciPy's LinearOperator, a pair of functions `(apply, adjoint)`, or an
        object with those methods. It takes one example as `sample(float=True)` gives it. `data` are then a batch of
        its measurements, which may be complex, and `noise` is the deviation of each real number in them.
        """
        native = self._native_for(options, DataOptions)
        drawing = drawing_of(options)
        with quietly(options.get("quiet", False)):
            if operator is None or isinstance(operator, str):
                if operator is None and mask is None:
                    raise ValueError("restore needs an operator or a mask")
                if noise:
                    operator = ",".join(filter(None, [operator, f"noise:{noise}"]))
                masks = None if mask is None else Source.of(mask)
                return read(native.restore(source_of(data, options), operator, masks, bool(measured), drawing))
            if mask is not None or measured is False:
                raise ValueError("your own operator takes its measurements, and no mask; apply both yourself")
            example = self.denormalize(np.zeros((1, *self.shape)), float=True)[0]
            own = Operator(operator, example, noise or 0.0)
            return read(native.restore_with(own.rows(data), own, drawing))

    def encode(self, data: Data, **options: Unpack[DataOptions]) -> Points:
        """The latent of each example, as a point."""
        native = self._native_for(options, DataOptions)
        with quietly(options.get("quiet", False)):
            return self._points(native.encode(source_of(data, options), drawing_of(options)))

    def decode(self, latents: ArrayLike, *, temperature: float = 1.0, **options: Unpack[DrawOptions]) -> Examples:
        """The example of each latent. `temperature` multiplies the latents."""
        native = self._native_for(options, DrawOptions)
        with quietly(options.get("quiet", False)):
            return read(native.decode(self._bytes(latents), temperature, drawing_of(options)))

    def interpolate(self, data: Data, frames: int = 8, **options: Unpack[DataOptions]) -> Examples:
        """Goes from each example to the next, along the great circle between their latents. `frames` counts both."""
        native = self._native_for(options, DataOptions)
        positive("frames", frames)
        with quietly(options.get("quiet", False)):
            return read(native.interpolate(source_of(data, options), frames, drawing_of(options)))

    def eval(self, data: Data, *, features: Path | None = None, **options: Unpack[DataOptions]) -> dict[str, Any]:
        """The `loss` on `data`, or on their test split, and with `features` also `fid`, `is` and `kid`."""
        native = self._native_for(options, DataOptions)
        with quietly(options.get("quiet", False)):
            return dict(json.loads(native.evaluate_on(source_of(data, options), features, drawing_of(options))))

    def likelihood(
        self,
        data: Data,
        *,
        probes: int | None = None,
        dequantizations: int | None = None,
        **options: Unpack[DataOptions],
    ) -> Likelihoods:
        """The likelihood of each example, through the probability-flow ODE. 8-bit data are dequantised."""
        native = self._native_for(options, DataOptions)
        counts = positive("probes", probes), positive("dequantizations", dequantizations)
        with quietly(options.get("quiet", False)):
            bits, log_p = native.likelihood(source_of(data, options), *counts, drawing_of(options))
        return Likelihoods(np.array(bits), np.array(log_p))

    def score(
        self,
        x: ArrayLike,
        t: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        **options: Unpack[PointOptions],
    ) -> Points:
        """The score at each point, at the time `t` in (0, 1], or where noise over signal is `sigma`.

        Either is one number for all points, or one for each.
        """
        native = self._native_for(options, PointOptions)
        points = self._bytes(x)
        times = self._times(x, t, sigma)
        with quietly(options.get("quiet", False)):
            if sigma is None:
                return self._points(native.score(points, times, steering_of(options)))
            return self._points(native.score_at_sigma(points, levels_of(sigma, x), steering_of(options)))

    def denoise(
        self,
        x: ArrayLike,
        t: ArrayLike | None = None,
        *,
        sigma: ArrayLike | None = None,
        **options: Unpack[PointOptions],
    ) -> Points:
        """Tweedie's estimate of the clean point that each came from. Nothing is clipped.

        `x` is `mean * clean + std * noise`, with those of `marginal(t)`. Plans are kept, so a loop over this is cheap.
        `t` or `sigma` is one number for all points, or one for each.
        """
        native = self._native_for(options, PointOptions)
        with quietly(options.get("quiet", False)):
            return self._points(native.denoise(self._bytes(x), self._times(x, t, sigma), steering_of(options)))

    def vjp(self, x: ArrayLike, t: float, v: ArrayLike, **options: Unpack[PointOptions]) -> Points:
        """The score's vector-Jacobian product: the gradient of `sum(v * score(x, t))` with respect to `x`."""
        native = self._native_for(options, PointOptions)
        if np.shape(v) != np.shape(x):
            raise ValueError(f"v is {np.shape(v)}, and x is {np.shape(x)}")
        with quietly(options.get("quiet", False)):
            return self._points(native.vjp(self._bytes(x), t, self._bytes(v), steering_of(options)))

    def marginal(self, t: float) -> tuple[float, float]:
        """The `mean` and `std` with which a point at the time `t` is `mean * clean + std * noise`."""
        if not 0 <= t <= 1:
            raise ValueError(f"the time is {t}, and must be from 0 to 1")
        return self._native.marginal(t)

    def time_of(self, sigma: float) -> float:
        """The time at which noise over signal is `sigma`, or the nearer end of the SDE if there is none."""
        if not sigma >= 0:
            raise ValueError(f"sigma is {sigma}, and must be 0 or more")
        return self._native.time_of(sigma)

    def normalize(self, data: Data, *, layout: str | None = None, range: tuple[float, float] | None = None) -> Points:
        """Examples as points."""
        return self._points(self._native.normalize(source_of(data, {"layout": layout, "range": range})))

    def denormalize(self, x: ArrayLike, *, float: bool = False) -> Examples:
        """Points as examples, in the form that `sample` gives."""
        return read(self._native.denormalize(self._bytes(x), float))

    def _native_for(self, options: Mapping[str, Any], allowed: type) -> _native.Model:
        """As in the commands, a class asks for the bundled model that has classes, where no model was named."""
        check_keywords(options, allowed)
        if not self._is_default or options.get("class_") is None or options.get("classifier") is not None:
            return self._native
        if self._with_classes is None:
            self._with_classes = _native.Model(None, *self._opening, with_classes=True)
        return self._with_classes

    def _times(self, x: ArrayLike, t: ArrayLike | None, sigma: ArrayLike | None) -> list[float]:
        if sigma is None and t is not None:
            return levels_of(t, x)
        if sigma is None or t is not None:
            raise TypeError("give either t or sigma")
        return [self._time_within_range(level) for level in levels_of(sigma, x)]

    def _time_within_range(self, sigma: float) -> float:
        time = self.time_of(sigma)
        mean, std = self.marginal(time)
        if not np.isclose(std / mean, sigma, rtol=1e-3, atol=0):
            raise ValueError(f"sigma is {sigma}, and the nearest that the model has is {std / mean:.6g}")
        return time

    def _sides(self, size: int | Sequence[int] | None) -> tuple[int, int] | None:
        if size is None:
            return None
        height, width = sides_of(size)
        return (1, width) if self._is_of_signals and height == width else (height, width)

    def _bytes(self, x: ArrayLike) -> bytes:
        array = numbers_of(x)
        if array.shape[1:] != self.shape or len(array) == 0 or np.iscomplexobj(array):
            wanted = ", ".join(map(str, self.shape))
            raise ValueError(
                f"points are a real array of the shape (N, {wanted}), and this is {array.dtype} of {array.shape}; "
                "`normalize` makes points of examples"
            )
        return array.astype(np.float32, copy=False).transpose(0, 2, 3, 1).tobytes()

    def _points(self, values: bytes) -> Points:
        channels, height, width = self.shape
        return np.frombuffer(values, np.float32).reshape(-1, height, width, channels).transpose(0, 3, 1, 2).copy()


def levels_of(levels: ArrayLike, x: ArrayLike) -> list[float]:
    """Times or noise levels, of which there is one for all of the points `x` or one for each."""
    array = np.asarray(levels)
    if array.dtype.kind not in "fiu":
        raise TypeError(f"a time or a noise level is a real number, and this is {levels!r}")
    count = np.shape(x)[0]
    # A shape such as (N, 1, 1, 1) is how the levels were broadcast to make the points.
    if array.size != 1 and (array.size != count or array.shape[0] != count):
        raise ValueError(f"the noise levels are {array.shape} for {count} points; give one for all, or one for each")
    return [float(level) for level in array.ravel()]


def read(result: _native.Drawn) -> Examples:
    if isinstance(result, bytes):
        return np.asarray(np.load(io.BytesIO(result)))
    return None if result is None else frame_of(result)


def with_nan(data: Data) -> Data:
    """A masked array with NaN under its mask."""
    return np.ma.filled(np.ma.asarray(data).astype(np.float64), np.nan) if np.ma.is_masked(data) else data
