"""DataFrames, which cross to the native half column by column. Pandas is only imported for one that is asked for."""

from dataclasses import dataclass
from typing import Any

import numpy as np

TICKS_IN_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


@dataclass
class Column:
    """`cells` are the bytes of floats for "reals" and "singles", and otherwise a list with None for a gap."""

    name: str
    kind: str
    cells: Any
    per_second: int = 1
    is_utc: bool = False


def is_frame(data: object) -> bool:
    return hasattr(data, "columns") and hasattr(data, "iloc")


def is_table(data: Any) -> bool:
    """Whether it has more than an array has. A DataFrame that was made of one has only numbers, headed 0, 1, 2."""
    if not is_frame(data):
        return False
    is_numbered = list(data.columns) == list(range(data.shape[1]))
    are_plain = [isinstance(dtype, np.dtype) and dtype.kind in "biufc" for dtype in data.dtypes]
    is_complex = any(dtype.kind == "c" for dtype in data.dtypes)
    return not (all(are_plain) and (is_numbered or is_complex))


def columns_of(frame: Any) -> list[Column]:
    return [column_of(str(name), frame.iloc[:, place]) for place, name in enumerate(frame.columns)]


def column_of(name: str, series: Any) -> Column:
    if hasattr(series, "cat"):
        series = series.astype(object).infer_objects()
    elif series.dtype == object:
        series = series.infer_objects()
    gaps = series.isna().to_numpy()

    def with_gaps(cells: Any) -> list[Any]:
        return [None if is_gap else cell for cell, is_gap in zip(cells, gaps, strict=True)]

    kind = series.dtype.kind
    if kind == "f" and series.dtype.itemsize <= 4:
        return Column(name, "singles", series.to_numpy(np.float32, na_value=np.nan).tobytes())
    if kind == "f" or kind in "iu" and not (series.astype(np.float64).abs() >= 2**53).any():
        return Column(name, "reals", series.to_numpy(np.float64, na_value=np.nan).tobytes())
    if kind == "M":
        is_utc = series.dt.tz is not None
        times = np.asarray(series.dt.tz_convert(None) if is_utc else series)
        unit, _ = np.datetime_data(times.dtype)
        return Column(name, "times", with_gaps(times.view(np.int64).tolist()), TICKS_IN_A_SECOND[unit], is_utc)
    if kind == "m":
        return Column(name, "reals", series.dt.total_seconds().to_numpy(np.float64).tobytes())
    return Column(name, "texts", with_gaps(map(str, series.tolist())))


def frame_of(columns: list[tuple[str, str, Any, int, bool]]) -> Any:
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("rows that are not all numbers come as a DataFrame: install pandas, or give `out`") from error

    def series_of(column: Column) -> Any:
        cells = column.cells
        if column.kind in ("reals", "singles"):
            return pd.Series(np.frombuffer(cells, np.float64 if column.kind == "reals" else np.float32).copy())
        has_gaps = None in cells
        if column.kind == "integers":
            return pd.Series(cells, dtype="Int64" if has_gaps else np.int64)
        if column.kind == "booleans":
            return pd.Series(cells, dtype="boolean" if has_gaps else bool)
        if column.kind == "times":
            unit = next(unit for unit, ticks in TICKS_IN_A_SECOND.items() if ticks == column.per_second)
            times = pd.Series(np.array(["NaT" if cell is None else cell for cell in cells], f"datetime64[{unit}]"))
            return times.dt.tz_localize("UTC") if column.is_utc else times
        return pd.Series(cells)

    return pd.DataFrame({fields[0]: series_of(Column(*fields)) for fields in columns})
