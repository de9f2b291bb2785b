"""Signs that an odd sample is real: it has a cause, an effect, or a precedent."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
import scipy

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records._spoiled.arx import LONGEST_DELAY, filled
from fastgp.dynamics._records.gaps import Mask

# Chances below which a coincidence is none: of one event at a short lag, and of many at any lag.
_LONE_CHANCE, _JOINT_CHANCE = 0.05, 1e-5
_MOST_COMPARED = 40


def coincide(
    events: Indices, sizes: Iterable[Array], direction: int, heights: Array | float = 0.0
) -> Mask:
    """Which events meet unusually large `sizes` (T,), at one lag after (1) or before (-1) them.

    `heights` say how many times larger than usual the events are. A huge one needs a large match.
    """
    met, lags = np.zeros(len(events), bool), np.arange(LONGEST_DELAY)[:, None]
    for size in sizes if len(events) else ():
        rows = events + direction * lags
        found = np.where((rows >= 0) & (rows < len(size)), size[rows % len(size)], -np.inf)
        ordered = np.sort(size)
        shares = 1 - np.searchsorted(ordered, found * (1 - 1e-9)) / len(size)
        met |= _jointly_rare(shares)
        # One event alone needs a size that stands out from nearly all others.
        rivals = len(size) - np.searchsorted(ordered, 0.7 * found)
        chance = rivals * np.maximum(lags, 1) / len(size)
        least = np.maximum(3, np.sqrt(heights)) * np.quantile(size, 0.97)
        rare = (chance < _LONE_CHANCE) | ((chance < 3 * _LONE_CHANCE) & (found > 4 * least))
        met |= (rare & (found > least)).any(axis=0)
    return met


def _jointly_rare(shares: Array) -> Mask:
    """The events that meet rare sizes at one lag, given how rare each is, (lags, events)."""
    met = np.zeros(shares.shape[1], bool)
    while len(rest := np.flatnonzero(~met)):
        ranked = np.sort(shares[:, rest], axis=1)
        # The chance that k events or more meet sizes as rare as the k-th rarest.
        chances = scipy.special.bdtrc(np.arange(len(rest)), len(rest), ranked)
        chances[ranked > 0.3] = 1
        lag, k = np.unravel_index(np.argmin(chances), chances.shape)
        if chances[lag, k] >= _JOINT_CHANCE:
            break
        met |= shares[lag] <= ranked[lag, k]
        shares = shares[lag, None]  # The other events may meet lesser sizes at the same lag.
    return met


def caused(events: Indices, u: Array, heights: Array | float = 0.0) -> Mask:
    """Which events follow an unusual value or an unusual step of an input."""
    u = filled(u)
    levels, steps = abs(u - np.median(u, axis=0)), abs(np.diff(u, axis=0, prepend=u[:1]))
    return coincide(events, [*levels.T, *steps.T], -1, heights)


def recur(events: Indices, misses: Array, y: Array, u: Array) -> bool:
    """Whether the events are the plant's habit: from the most alike past, y did much the same.

    y has no gaps, and `misses` are how far it is off at the events.
    """
    chosen = np.flatnonzero(events >= 2)
    chosen = chosen[:: len(chosen) // _MOST_COMPARED + 1]
    if len(chosen) < 3:
        return False
    u, best = filled(u), 0
    for past in y[1:-1, None], np.column_stack([y[1:-1], y[:-2], u[1:-1], u[2:]]):
        foreseen = 0
        for row, miss in zip(events[chosen], misses[chosen], strict=True):
            distances = np.sum((past - past[row - 2]) ** 2, axis=1)
            distances[max(0, row - 5) : row + 2] = np.inf
            foreseen += abs(y[2 + np.argmin(distances)] - y[row]) < abs(miss) / 2
        best = max(best, foreseen)
    return best >= max(3, 0.6 * len(chosen))
