"""The keywords of a model's methods, which follow the commands' flags, and the settings that they stand for."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np

from ._request import Array, Data, Drawing, Path, Source, Steering, assignments_of, column_kinds_of, positive


class PointOptions(TypedDict, total=False):
    """The keywords of every method that evaluates the network."""

    class_: int | str | Sequence[int | str] | Array | None
    condition: Data | None
    guidance: float | None
    guidance_interval: tuple[float, float] | None
    classifier: Path | None
    batch: int | None
    quiet: bool


class DrawOptions(PointOptions, total=False):
    """The keywords of the methods that run a sampler. `set` takes any other key of the `sampling` section."""

    seed: int | None
    sampler: str | None
    steps: int | None
    spacing: str | None
    eta: float | None
    clip: bool | None
    no_clip: bool
    predictor: str | None
    corrector: str | None
    corrector_steps: int | None
    snr: float | None
    per_image_norms: bool | None
    churn: float | None
    tweedie: bool | None
    no_denoise: bool
    posterior: str | None
    rtol: float | None
    atol: float | None
    max_evaluations: int | None
    set: Mapping[str, object] | None
    float: bool
    frame: bool | None
    out: Path | None
    draws: int | None
    mean: Path | None
    spread: Path | None


class DataOptions(DrawOptions, total=False):
    """The keywords of the methods that also read examples."""

    count: int | None
    layout: str | None
    range: tuple[float, float] | None
    labels: Path | None
    label_column: str | None
    column: Mapping[str, str] | None
    split: str | None


SAME_NAMES = """
    steps spacing eta predictor corrector snr per_image_norms churn tweedie posterior rtol atol max_evaluations
"""
SAMPLING_KEYS = {
    "seed": "seed",
    "sampler": "sampling.method",
    "corrector_steps": "sampling.n_steps_each",
    **{name: f"sampling.{name}" for name in SAME_NAMES.split()},
}
DATA_KEYS = {
    "layout": "data.layout",
    "range": "data.value_range",
    "labels": "data.labels",
    "label_column": "data.label_column",
    "split": "data.split",
}


def check_keywords(options: Mapping[str, Any], allowed: Any) -> None:
    for name in options.keys() - allowed.__optional_keys__:
        nearest = difflib.get_close_matches(name, allowed.__optional_keys__, n=1)
        raise TypeError(f"there is no keyword `{name}` here" + "".join(f"; did you mean `{near}`?" for near in nearest))


def settings_of(options: Mapping[str, Any]) -> dict[str, object]:
    settings = dict(options.get("set") or {})
    settings |= {key: options[name] for name, key in SAMPLING_KEYS.items() if options.get(name) is not None}
    if options.get("no_clip") or options.get("clip") is False:
        settings |= dict.fromkeys(["sampling.clip", "sampling.clip_sample", "sampling.thresholding"], False)
    elif options.get("clip"):
        settings["sampling.clip"] = True
    if options.get("no_denoise"):
        settings["sampling.noise_removal"] = False
    # With a classifier, `guidance` is that one's strength.
    if options.get("guidance") is not None and options.get("classifier") is None:
        settings["sampling.guidance"] = options["guidance"]
    if options.get("guidance_interval") is not None:
        low, high = options["guidance_interval"]
        if not 0 <= low < high:
            raise ValueError("guidance_interval must be two noise levels, the lower first")
        settings["sampling.guidance_min"] = low
        settings["sampling.guidance_max"] = high if np.isfinite(high) else 0
    return settings


def steering_of(options: Mapping[str, Any]) -> Steering:
    classes = options.get("class_")
    condition = options.get("condition")
    return Steering(
        assignments=assignments_of(settings_of(options)),
        classes=None if classes is None else [str(name) for name in np.ravel(classes)],
        condition=None if condition is None else Source.of(condition),
        classifier=options.get("classifier"),
        classifier_guidance=options.get("guidance"),
        batch=positive("batch", options.get("batch")),
    )


def drawing_of(
    options: Mapping[str, Any], size: tuple[int, int] | None = None, where: Mapping[str, object] | None = None
) -> Drawing:
    return Drawing(
        steering=steering_of(options),
        count=positive("count", options.get("count")),
        size=size,
        floats=bool(options.get("float")),
        frame=options.get("frame"),
        fixed=[(str(name), "" if value is None else str(value)) for name, value in (where or {}).items()],
        draws=positive("draws", options.get("draws")),
        out=options.get("out"),
        mean=options.get("mean"),
        spread=options.get("spread"),
    )


def source_of(data: Data, options: Mapping[str, Any]) -> Source:
    settings = {key: options.get(name) for name, key in DATA_KEYS.items()}
    return Source.of(data, {**settings, "data.column_kinds": column_kinds_of(options.get("column"))})
