"""Brief errors of an output's sensor.

A spike leaves no trace: put the right value in its place, and the rows around it are as ordinary
as any. A real transient goes on in the next rows, or has a cause in u, or happens whenever the
plant is in that state.
"""

from __future__ import annotations

import numpy as np
import scipy

from fastgp._util.typing import Array
from fastgp.dynamics._records._spoiled.arx import (
    FEWEST_SAMPLES,
    Arx,
    filled,
    filtered,
    fit_arx,
    matched,
    scale_of,
)
from fastgp.dynamics._records._spoiled.causes import caused, recur
from fastgp.dynamics._records._spoiled.levels import bumps, credible, far_out, quantum_of
from fastgp.dynamics._records.gaps import Mask, interpolated, mask_of, runs_of

_SIGMAS = 7  # of the model's error: the least that a spike must be off
_SMALLEST = 1.0  # of the signal's deviation. Below this, it is noise and does a fit little harm.
_AT_START = 2.7  # the same in the first rows, where the plant may be far from rest
_TRACE = 0.15  # of a spike: the most that the innovations around it may be, unless ordinary
_EDGE = 0.25  # of a burst: the least of its first and last sample, and the most of the next
_VOID = 3  # times the 99th percentile of the other errors
_STEEPER = 12  # how much more than in proportion a plant may answer an extreme input
_LONGEST = 10  # rows
_HABIT = 3  # So many glaring spikes make the lesser ones credible.
_ROUNDS = 4


def find_spikes(y: Array, u: Array, largest_spread: float = np.inf) -> Mask:
    """The spikes of y (T,) under u (T, inputs). Both have NaN in their gaps."""
    known = ~np.isnan(y)
    suspects = np.zeros(len(y), bool)
    suspects[known] = _stand_out(y[known])
    if np.count_nonzero(known & ~suspects) < FEWEST_SAMPLES:
        return np.zeros(len(y), bool)
    spread = min(y[known & ~suspects].std(), largest_spread)
    least, tame = max(_SMALLEST * spread, 2.5 * quantum_of(y[known])), _tamed(u)
    for remaining in reversed(range(_ROUNDS)):
        check = _Check(fit_arx(np.where(suspects, np.nan, y), tame), y, tame, suspects)
        revised = check.confirmed(least) | (check.overlooked(least) & (remaining > 0))
        if np.array_equal(revised, suspects) or np.sum(known & ~revised) < FEWEST_SAMPLES:
            break
        suspects = revised
    if not suspects.any():
        return suspects
    check = _Check(check.model, y, tame, suspects)
    spikes = check.traceless(check.confirmed(least) & check.clear_of_the_rest())
    starts = runs_of(spikes)[0]
    if recur(starts, check.misses[starts], interpolated(y), u):
        return np.zeros(len(y), bool)
    spikes &= ~check.overdriven()
    starts, stops = runs_of(spikes)
    real = caused(starts, u)
    spikes &= ~mask_of(starts[real], stops[real], len(y))
    # What proved real belongs to the spread.
    least = _SMALLEST * min(y[known & ~spikes].std(), largest_spread)
    spikes &= abs(check.misses) > least
    first = slice(check.order)
    spikes[first] &= (
        np.minimum(abs(check.misses), abs(y - np.nanmedian(y[:_LONGEST])))[first]
        > _AT_START * least
    )
    spikes[known] = credible(spikes[known], check.misses[known], y[known], _HABIT, largest_spread)
    return spikes


def _stand_out(y: Array) -> Mask:
    """First suspects, which the model must not learn from."""
    heights, distances = bumps(y), y - np.median(y)
    spread = scale_of(distances)
    odd = abs(heights) > max(5 * scale_of(heights), _SMALLEST * spread)
    for start, stop in zip(*runs_of(abs(distances) > 4 * spread), strict=True):
        odd[start:stop] |= stop - start <= _LONGEST
    return np.asarray(odd)


def _tamed(u: Array) -> Array:
    """u without its far values, which may be faults and would take over a fit."""
    tame = u.copy()
    for column in tame.T:
        if len(rows := np.flatnonzero(~np.isnan(column))):
            column[rows[far_out(column[rows])]] = np.nan
    return tame


class _Check:
    """The record as a model sees it without the suspects."""

    def __init__(self, model: Arx, y: Array, u: Array, suspects: Mask) -> None:
        self.model, self.suspects, self.order = model, suspects, len(model.a) - 1
        without, full = np.where(suspects, np.nan, y), filled(u)
        self.y, self.u = y, full
        restored, self.weights = model.restored(without, full)
        self.trusted, self.misses = ~np.isnan(without), np.nan_to_num(y - restored)
        self.errors = model.innovations(restored, full)
        # A guess across a gap of an input adds its own error to the innovations.
        variance = np.full(len(y), scale_of(self.errors[self.trusted]) ** 2)
        for column, gaps, taps in zip(full.T, np.isnan(u.T), model.b, strict=True):
            variance += np.var(np.diff(column)) * filtered(1.0 * gaps, taps**2)
        self.noise = np.sqrt(np.maximum(variance, 0))

    def confirmed(self, least: float) -> Mask:
        """The suspects that are far from their restored values."""
        sizes = abs(self.misses)
        # The first rows have little weight, as few innovations read them.
        weights = np.maximum(self.weights, 0.25)
        return self.suspects & (sizes > least) & (sizes * np.sqrt(weights) > _SIGMAS * self.noise)

    def overlooked(self, least: float) -> Mask:
        """New suspects: the samples whose change would explain most of the errors around them."""
        a = self.model.a
        sizes = abs(matched(self.errors, a)) * self.trusted
        large = (sizes > least) & (sizes * np.sqrt(a @ a) > _SIGMAS * self.noise)
        return np.asarray(
            large & (sizes == scipy.ndimage.maximum_filter1d(sizes, 2 * self.order + 1))
        )

    def clear_of_the_rest(self) -> Mask:
        """The suspects that are more than the tail of the model's own errors."""
        sizes = abs(matched(self.errors, self.model.a))[self.trusted]
        return np.asarray(abs(self.misses) > _VOID * np.quantile(sizes, 0.99))

    def overdriven(self) -> Mask:
        """The suspects that an extreme input pushes their way, where the plant may be steeper."""
        pushed = np.zeros(len(self.y), bool)
        for column, taps in zip(self.u.T, self.model.b, strict=True):
            push = filtered(column - np.median(column), taps)
            excess = abs(push) / (np.quantile(abs(push), 0.97) + 1e-12)
            within = abs(self.misses) < _STEEPER * abs(push) * (excess - 1)
            pushed |= (excess > 1) & (push * self.misses > 0) & within
        return pushed

    def traceless(self, spikes: Mask) -> Mask:
        """Those bursts that begin and end abruptly, amid ordinary rows."""
        (starts, stops), spikes, near = runs_of(spikes), spikes.copy(), self.order // 2 + 1
        errors = np.where(abs(self.errors) > 5 * self.noise, abs(self.errors), 0)
        # The tail of a transient shows if the rows after it are restored too.
        after = mask_of(stops, np.minimum(stops + 2, len(spikes)), len(spikes)) & ~spikes
        restored, _ = self.model.restored(np.where(self.suspects | after, np.nan, self.y), self.u)
        tails = np.append(np.nan_to_num(self.y - restored), 0)
        # In a long stretch the model may stray, so the raw signal must show the tail as well.
        level = interpolated(self.y)
        steps = abs(np.diff(level, prepend=np.inf, append=np.inf))
        steps[np.isnan(np.diff(self.y, prepend=0, append=0))] = np.inf
        usual_tail = 2 * np.median(self.noise)
        for start, stop in zip(starts, stops, strict=True):
            sizes, sign = abs(self.misses[start:stop]), np.sign(self.misses[stop - 1])
            rise = level[min(stop, len(level) - 1)] - level[max(start - 1, 0)]
            tail = min(sign * tails[stop], 2 * sign * rise)
            edge, trace = min(sizes[0], sizes[-1]), errors[max(0, start - 1) : stop + near].max()
            abrupt = edge > _EDGE * sizes.max() and tail < _EDGE * sizes[-1] + usual_tail
            abrupt &= min(steps[start], steps[stop]) > _EDGE * edge
            spikes[start:stop] = abrupt and trace < _TRACE * edge and stop - start <= _LONGEST
        return spikes
