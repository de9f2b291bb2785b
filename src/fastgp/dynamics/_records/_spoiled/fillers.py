"""Values that a logger writes when it has no reading."""

from __future__ import annotations

import numpy as np

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records._spoiled.arx import FEWEST_SAMPLES
from fastgp.dynamics._records._spoiled.causes import caused, recur
from fastgp.dynamics._records._spoiled.levels import far_out, levels_of, quantum_of, surprises
from fastgp.dynamics._records.gaps import Mask, interpolated, mask_of, runs_of

_NINES = [10.0**digits - rest for digits in range(3, 10) for rest in (1, 0.1, 0.01)]
_CODES = np.array([*_NINES, 2**15 - 1, 2**15, 2**16 - 1, 2**31 - 1, 2**32 - 1, 3276.7, 3276.8])
_HUGE = 1e30
_LONGEST_GLITCH = 10  # rows
_VOID = 0.1  # of the range. Other values come nearer than this to a limit.


def find_codes(x: Array) -> Mask:
    """The customary codes, such as -999 and 65535, where they lie far from the other values."""
    coded = abs(x) >= _HUGE
    large = np.flatnonzero(~coded & (abs(x) > 998))
    for code in _CODES:
        coded[large[abs(abs(x[large]) - code) < 1e-7 * code]] = True
    rest = x[~coded]
    if not coded.any() or not len(rest) or np.ptp(rest) == 0:
        return np.zeros(len(x), bool)
    # Beside a few levels, as of a stepped input, a code may be just one more level.
    is_stepped = len(np.unique(rest)) < FEWEST_SAMPLES
    margin = np.ptp(rest) * (10 if is_stepped else 0.5)
    low, high = np.quantile(rest, [0.02, 0.98])
    far = abs(x / 2 - np.median(rest) / 2) > 10 * (high - low) if high > low else False
    if not is_stepped:  # Within its range, a signal that passes a code does not leap to it.
        steps, line = abs(np.diff(rest)), interpolated(np.where(coded, np.nan, x))
        far |= abs(x / 2 - line / 2) > 2 * np.quantile(steps[steps > 0], 0.9)
    return np.asarray(coded & (far | (x < rest.min() - margin) | (x > rest.max() + margin)))


def find_wild(y: Array, u: Array) -> Mask:
    """Values far from all others, which are brief or never vary, and which no input caused."""
    wild = np.zeros(len(y), bool)
    while True:
        rows = np.flatnonzero(~wild)
        far = np.zeros(len(y), bool)
        far[rows[far_out(y[rows])]] = True
        starts, stops = runs_of(far)
        odd = [
            b - a <= _LONGEST_GLITCH or np.ptp(y[a:b]) == 0
            for a, b in zip(starts, stops, strict=True)
        ]
        odd = np.array(odd, bool) & ~caused(starts, u, _heights(y, far, starts))
        found = mask_of(starts[odd], stops[odd], len(y))
        if np.count_nonzero(far & ~found) > np.count_nonzero(found):  # The plant often goes there.
            real = y[~wild & ~found]
            found &= (y < real.min()) | (y > real.max())
        if not found.any():
            return wild
        wild |= found


def _heights(y: Array, far: Mask, starts: Indices) -> Array:
    """Of the runs of `far` values, in ranges of the others."""
    rest = y[~far]
    return np.asarray(abs(y[starts] - np.median(rest)) / np.ptp(rest))


def find_dropouts(y: Array, u: Array) -> Mask:
    """One value, such as 0, to which a signal jumps again and again, and from which it jumps back.

    A limit or a dead zone is one value too, but the signal runs into it and out of it.
    """
    starts, stops = levels_of(y)
    values, counts = np.unique(y[starts], return_counts=True)
    dropped = np.zeros(len(y), bool)
    if len(values) < FEWEST_SAMPLES:
        return dropped
    into, out_of = surprises(y), surprises(y[::-1])[::-1]
    for value in values[np.argsort(counts)[-2:]]:
        own = (y[starts] == value) & (starts > 0) & (stops < len(y))
        others = np.convolve(y == value, np.ones(3))[: len(y)] == 0
        if own.sum() < max(4, 4 * np.median(counts)) or not others.any():
            continue
        approached = np.sort(abs(values - value))[3] < _VOID * np.ptp(values)
        if value in values[[0, -1]] and approached and np.mean((stops - starts)[own]) > 2:
            continue
        usual = max(2 * np.quantile(into[others], 0.9), 3 * quantum_of(y))
        jumps = np.minimum(into[starts[own]], out_of[stops[own] - 1])
        if np.median(jumps) > usual and caused(starts[own], u).mean() < 0.5:
            dropped |= (y == value) & (not recur(starts[own], jumps, y, u))
    return dropped
