"""Bridges the short gaps of inputs, and finds those that are too long for it."""

from __future__ import annotations

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.tables import Table

Mask: TypeAlias = NDArray[np.bool_]

LONGEST_BRIDGE = 200  # rows
_SHORT = 4  # Up to so many rows, a guess costs less than the fresh start after a split.
_BRIDGE_ERROR = 0.1  # of the input's deviation: what a longer bridge may be expected to miss
_BEATS = 12  # So many steps on one beat are no coincidence.


def runs_of(mask: Mask) -> tuple[Indices, Indices]:
    """The first row of each run of True, and the row after its last."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return edges[::2], edges[1::2]


def mask_of(starts: Indices, stops: Indices, length: int) -> Mask:
    """True from each start up to its stop."""
    edges = np.bincount(starts, minlength=length + 1) - np.bincount(stops, minlength=length + 1)
    return np.cumsum(edges)[:length] > 0


def interpolated(column: Array) -> Array:
    """A copy with straight lines across its gaps, and level ones at its ends."""
    known = np.flatnonzero(~np.isnan(column))
    if len(known) in (0, len(column)):
        return column.copy()
    return np.interp(np.arange(len(column)), known, column[known])


def on_grid(values: Array, rows: Indices) -> Array:
    """`values` at their `rows`, and NaN between."""
    grid = np.full((rows[-1] + 1, *values.shape[1:]), np.nan)
    grid[rows] = values
    return grid


def shortened(rows: Indices) -> Indices:
    """Rows of a grid on which no pause is longer than it takes to split a record."""
    return np.cumsum(np.minimum(np.diff(rows, prepend=0), LONGEST_BRIDGE + 2))


def bridge(u: Array) -> Array:
    """A copy of u (T, inputs) with its short gaps filled. The long ones stay NaN."""
    bridged = u.copy()
    for column in bridged.T:
        missing = np.isnan(column)
        if missing.any() and not missing.all():
            starts, stops = runs_of(missing)
            long = stops - starts > _reach(column, stops - starts)
            column[:] = interpolated(_held_on_the_beat(column))
            column[mask_of(starts[long], stops[long], len(column))] = np.nan
    return bridged


def _reach(column: Array, gaps: Indices) -> int:
    """The longest gap across which a straight line will do, judged by the rest of the column."""
    reach = _SHORT
    if len(gaps) >= _BEATS and gaps.sum() > len(column) / 2:  # It is sampled at a lower rate.
        reach = max(reach, 2 * int(np.median(gaps)) + 1)
    allowed = _BRIDGE_ERROR**2 * np.nanvar(column)
    while reach < min(gaps.max(), LONGEST_BRIDGE):
        half = reach * 3 // 4 + 1
        misses = (column[2 * half :] + column[: -2 * half]) / 2 - column[half:-half]
        misses = misses[~np.isnan(misses)]
        if len(misses) < 2 * half or np.mean(misses**2) > allowed:
            break
        reach = 2 * half - 1
    return min(reach, LONGEST_BRIDGE)


def _held_on_the_beat(column: Array) -> Array:
    """If an input steps only at every n-th row, one sample gives the value of all n."""
    steps = np.flatnonzero(abs(np.diff(column)) > 0) + 1
    beat = int(np.gcd.reduce(np.diff(steps))) if len(steps) >= _BEATS else 1
    if beat == 1:
        return column
    beats = (np.arange(len(column)) + beat - steps[0] % beat) // beat
    known, levels = ~np.isnan(column), np.full(beats[-1] + 1, np.nan)
    levels[beats[known]] = column[known]
    return levels[beats] if np.array_equal(levels[beats[known]], column[known]) else column


def unbroken_inputs(table: Table, name: str) -> Array:
    """The inputs (T,) or (T, inputs) of one run on their regular grid, with all gaps bridged."""
    rows = np.arange(len(table.values)) if table.clock is None else shortened(table.clock.rows)
    if not len(rows) or (rows[-1] < len(rows) and not np.isnan(table.values).any()):
        return table.values
    grid = on_grid(table.values, rows)
    bridged = bridge(grid.reshape(len(grid), -1))
    starts, stops = runs_of(np.isnan(bridged.sum(axis=1)))
    if len(starts):
        raise ValueError(
            f"{name} has a gap of {stops[0] - starts[0]} or more rows at row "
            f"{np.searchsorted(rows, starts[0])}, which is too long to bridge. Fill in its NaN or "
            "lost rows, or take the stretches before and after it one at a time."
        )
    return bridged.reshape(grid.shape)
