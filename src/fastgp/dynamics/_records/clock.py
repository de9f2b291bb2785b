"""Finds the sample time behind time stamps, and the rows that were lost."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastgp._util.typing import Array, Indices

# As shares of the sample time: how far off one interval may be, all of them in the root mean
# square, and the mean of `_STRETCH` in a row, which tells a change of rate from jitter.
_JITTER, _RMS_JITTER, _DRIFT = 0.4, 0.17, 0.06
_STRETCH = 25
_PAUSE = 10  # A logger that stops for more rows than this may resume off the beat.
_SAME_RATE = 0.01


class Clock(NamedTuple):
    """Time stamps as rows of a regular grid."""

    dt: float  # seconds
    rows: Indices  # on the grid, of each of the user's rows; they skip those that were lost
    stamps: np.ndarray
    slack: float  # how far jitter may have moved dt, in seconds


def read_clock(stamps: np.ndarray, name: str) -> Clock | None:
    """The clock behind datetime64 or timedelta64 stamps. One stamp does not make one."""
    if np.isnat(stamps).any():
        blank = np.argmax(np.isnat(stamps))
        raise ValueError(f"Row {blank} of {name} has no time stamp. Drop it, or give it one.")
    if len(stamps) < 2:
        return None
    ticks = np.diff(stamps).astype("timedelta64[ns]").astype(np.float64)
    _check_order(ticks, name)
    # Where many rows are lost, the median interval spans two. A low quantile still spans one.
    beat = np.quantile(ticks, 0.15, method="lower")
    beat = np.quantile(ticks[ticks < 1.8 * beat], 0.5, method="higher")
    for _ in range(2):
        steps = np.maximum(1, np.rint(ticks / beat))
        near = steps <= _PAUSE
        beat = ticks[near].sum() / steps[near].sum()
    errors = np.where(near, ticks / beat - steps, 0)
    if (row := _first_irregular(errors, ticks)) is not None:
        raise ValueError(
            f"The time stamps of {name} are irregular: row {row} comes {ticks[row - 1] / 1e9:.4g} "
            f"s after row {row - 1}, but the usual interval is {np.median(ticks) / 1e9:.4g} s. "
            f"Resample the log, as with frame.resample('{np.median(ticks) / 1e9:.3g}s').mean(); "
            "the NaN that this leaves are welcome."
        )
    rows = np.concatenate([[0], np.cumsum(steps)]).astype(np.intp)
    slack = 2 * beat * abs(errors).max() / np.sqrt(len(ticks))
    return Clock(float(beat / 1e9), rows, stamps, float(slack / 1e9))


def _check_order(ticks: Array, name: str) -> None:
    if ticks.min() > 0:
        return
    row = int(np.argmax(ticks <= 0)) + 1
    zones = "If the clocks were put back there, give the stamps their zone with tz_localize."
    if ticks[row - 1] == 0:
        raise ValueError(
            f"Row {row} of {name} repeats the time stamp of row {row - 1}. Drop repeated rows, "
            f"as with frame[~frame.index.duplicated()]. {zones}"
        )
    raise ValueError(
        f"The time stamps of {name} are not sorted: row {row} is earlier than row {row - 1}. "
        f"Sort the rows, as with frame.sort_index(). {zones}"
    )


def _first_irregular(errors: Array, ticks: Array) -> int | None:
    """The first row that comes off the beat, given the intervals' errors in sample times."""
    if abs(errors).max() > _JITTER:
        return int(np.argmax(abs(errors) > _JITTER)) + 1
    sums = np.concatenate([[0], np.cumsum(errors)])
    drift = abs(sums[_STRETCH:] - sums[:-_STRETCH]).max(initial=0) / _STRETCH
    if drift <= _DRIFT and np.mean(errors**2) <= _RMS_JITTER**2:
        return None
    ratios = ticks / np.median(ticks)
    off = np.where(ratios <= _PAUSE, abs(ratios - np.rint(ratios)), 0)
    return int(np.argmax(off >= off.max() / 2)) + 1


def check_dt(clock: Clock | None, dt: float | None, name: str, owner: str = "this model") -> None:
    """Refuse stamps of another sample time than `dt`, if both are known."""
    if clock is not None and dt is not None and abs(clock.dt - dt) > _SAME_RATE * dt + clock.slack:
        raise ValueError(
            f"{name} has a sample time of {clock.dt:.6g} s, but {owner} has one of {dt:.6g} s. "
            f"Resample it, as with frame.resample('{dt:.6g}s').mean()."
        )


def shared_clock(of_u: Clock | None, of_y: Clock | None, u_name: str, y_name: str) -> Clock | None:
    """The clock of a record whose u and y are equally long. Either may have none."""
    if of_u is None or of_y is None:
        return of_y or of_u
    apart = of_u.rows != of_y.rows
    if of_u.stamps.dtype.kind == of_y.stamps.dtype.kind:
        apart |= abs(of_u.stamps - of_y.stamps) / np.timedelta64(1, "s") > of_y.dt / 2
    if apart.any():
        raise ValueError(
            f"{u_name} and {y_name} have different time stamps at row {np.argmax(apart)}. Put "
            "them on the same rows, as with u.align(y, axis=0); or pass arrays, to pair the rows "
            "as they stand."
        )
    check_dt(of_u, of_y.dt, u_name, y_name)
    return of_y


def skips_of(index: Any) -> Indices:
    """The rows after which a rising index of plain numbers skips some of its usual steps."""
    is_plain = getattr(getattr(index, "dtype", None), "kind", "O") in "iuf" and len(index) > 2
    steps = np.diff(np.asarray(index, float)) if is_plain else np.zeros(1)
    if not np.all(steps > 0):
        return np.empty(0, np.intp)
    return np.flatnonzero(steps > 1.75 * np.quantile(steps, 0.5, method="lower"))
