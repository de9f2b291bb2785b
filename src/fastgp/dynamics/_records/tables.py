"""Reads one array, series or frame: its values with their gaps, its names and its time stamps."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, tzinfo
from typing import Any, NamedTuple

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import Names, as_floats, check_names
from fastgp.dynamics._records.clock import Clock, read_clock


class Table(NamedTuple):
    """What a user passed as u or y, with the rows and axes that it had."""

    values: Array  # NaN where missing
    names: Names = None
    index: Any = None  # pandas' index, or the time column; for results and plots
    clock: Clock | None = None


def read_table(value: Any, name: str, fitted: Names = None) -> Table:
    """Read an array, or a series or frame of pandas or Polars, whose columns must be `fitted`.

    The time is a frame's one column of dates or durations, or else its index if that holds such.
    """
    if type(value) is np.ndarray or not hasattr(value, "to_numpy"):
        return Table(as_signal(value, name))
    index = getattr(value, "index", None)
    if hasattr(value, "columns"):
        value, index = _without_time_column(value, name, index)
        labels = tuple(value.columns)
    else:
        labels = (getattr(value, "name", None) or None,)
    check_names(value, name, fitted)
    names = labels if labels and all(isinstance(label, str) for label in labels) else None
    stamps = stamps_of(index)
    clock = None if stamps is None else read_clock(stamps, name)
    return Table(as_signal(value, name), names, index, clock)


def as_signal(value: Any, name: str) -> Array:
    """As `as_floats`, but NaN, None, ``pd.NA`` and masked values become NaN."""
    if value is None or hasattr(value, "toarray"):
        return as_floats(value, name)
    try:
        array = np.asarray(value)
    except ValueError:
        return as_floats(value, name)  # which names the fault
    if array.dtype.kind == "O":
        missing = np.array([_is_missing(item) for item in array.flat], bool).reshape(array.shape)
    else:
        missing = np.isnan(array) if array.dtype.kind == "f" else np.zeros(array.shape, bool)
    if isinstance(value, np.ma.MaskedArray):
        missing = missing | np.ma.getmaskarray(value)
    elif isinstance(value, list | tuple) and array.ndim > 1:
        for row, item in enumerate(value):
            if isinstance(item, np.ma.MaskedArray):
                missing[row] |= np.ma.getmaskarray(item)
    if not missing.any() or array.dtype.kind not in "biufO":
        return as_floats(array, name)
    return np.where(missing, np.nan, as_floats(np.where(missing, 0, array), name))


def _is_missing(item: Any) -> bool:
    if isinstance(item, float | np.floating):
        return bool(item != item)
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _without_time_column(frame: Any, name: str, index: Any) -> tuple[Any, Any]:
    labels = list(frame.columns)
    times = [label for label, kind in zip(labels, frame.dtypes, strict=True) if _is_time(kind)]
    if len(times) > 1:
        raise ValueError(f"{name} has the time columns {times}. Keep one, and drop the others.")
    if not times:
        return frame, index
    rest = frame.drop(times) if index is None else frame.drop(columns=times)
    return rest, frame[times[0]]


def _is_time(dtype: Any) -> bool:
    return str(dtype).lower().startswith(("date", "timedelta", "duration", "timestamp", "period"))


def stamps_of(index: Any) -> np.ndarray | None:
    """As datetime64 or timedelta64. Those of a time zone are in UTC, which no summer shifts."""
    if not _is_time(getattr(index, "dtype", None)):
        return _parsed_stamps(index)
    if isinstance(index, np.ndarray):
        return index
    if str(index.dtype).startswith("period"):
        index = index.array.to_timestamp()
    if getattr(index.dtype, "tz", None) is not None:
        return np.asarray(index.to_numpy(dtype=f"datetime64[{index.dtype.unit}]"))
    stamps = np.asarray(index.to_numpy())
    if stamps.dtype.kind == "O":  # Arrow's dates and zoned stamps
        stamps = np.array([getattr(stamp, "asm8", stamp) for stamp in stamps], "datetime64[ns]")
    return stamps


def zone_of(index: Any) -> tzinfo | str | None:
    """The time zone of stamps, or the first one's offset from UTC, if they have any."""
    if _is_time(kind := getattr(index, "dtype", None)):
        return getattr(kind, "tz", None) or getattr(kind, "time_zone", None)
    return _as_datetime(next(iter(index))).tzinfo


def _parsed_stamps(index: Any) -> np.ndarray | None:
    """Of dates as objects or as ISO text, which is how pandas leaves those whose offset changes."""
    if not np.iterable(index):
        return None
    try:
        stamps = [_as_datetime(item) for item in index]
    except ValueError:
        return None
    naive = [at.astimezone(UTC).replace(tzinfo=None) if at.tzinfo else at for at in stamps]
    return np.array(naive, "datetime64[us]") if naive else None


def _as_datetime(item: Any) -> datetime:
    text = item.isoformat() if isinstance(item, date) else item
    if not isinstance(text, str) or not re.match(r"\d{4}-\d\d-\d\d", text):
        raise ValueError(f"{item!r} is no date.")
    return datetime.fromisoformat(text)
