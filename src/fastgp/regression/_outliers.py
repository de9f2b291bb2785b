"""Finds the rows that the others contradict: to set them aside, or to warn of them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastgp._gp.mean import spread_of
from fastgp._util.typing import Array, Indices
from fastgp.regression._state import Mask

CUT = 3.5  # deviations; Gaussian noise passes it in one row of 2,000
_MEDIAN_SIZE = 0.6745  # of a standard normal number
_MOST_SET_ASIDE = 1 / 3
_INFLATED = 0.6  # A learned noise is taken as it is, unless most errors are this much smaller.
_RESOLUTION = 1e-4  # of the targets' spread: no smaller error is an outlier
_LEAST_ROWS = 8

# A plain fit warns of errors that are this many robust deviations and this share of y's deviation,
_GROSS, _GROSS_SHARE = 7.0, 0.25
# if they make up this share of all squared errors, or if one reaches this many deviations.
_DOMINANT, _GLARING = 1 / 3, 25.0
_LEAST_ROWS_TO_WARN = 15
_NEIGHBOURS, _MOST_COMPARED = 6, 20


class Verdict(NamedTuple):
    """Each row's error in deviations, and whether that makes it an outlier."""

    sizes: Array
    outliers: Mask

    def upsets(self, assumed: Mask) -> bool:
        """Whether a fit without the rows `assumed` is too far from one without the outliers."""
        found, cleared = self.outliers & ~assumed, assumed & ~self.outliers
        # The first would add a tenth to the noise variance, or bend the function where they lie.
        harm = np.sum(np.minimum(self.sizes[found], 1e100) ** 2)
        is_harmed = harm > len(assumed) / 10 or self.sizes[found].max(initial=0) > 2 * CUT
        return bool(is_harmed or cleared.sum() > len(assumed) / 20)


def verdict(target: Array, error: Array, variance: Array, learned_noise: bool) -> Verdict:
    """From each row's error and variance given the others that count.

    Outliers that still count shift all errors and inflate a learned noise, behind which they
    would hide. So the errors are measured from their median, and against their median size.
    """
    if len(target) < _LEAST_ROWS:
        return Verdict(np.zeros(len(target)), np.zeros(len(target), dtype=bool))
    gaps = abs(error - np.median(error))
    sizes = gaps / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    middle, upper = np.quantile(sizes, [0.5, 1 - _MOST_SET_ASIDE])
    scale = middle / _MEDIAN_SIZE
    if scale < 1 and (scale > _INFLATED or not learned_noise):
        scale = 1.0
    with np.errstate(over="ignore"):
        sizes = sizes / max(scale, upper / CUT, 1e-150)
    low, high = np.quantile(target, [0.25, 0.75])
    resolved = gaps > max(_RESOLUTION * (high - low), 1e-12 * max(abs(low), abs(high)))
    return Verdict(sizes, (sizes > CUT) & resolved)


def stands_out(scaled_errors: Array) -> bool:
    """Whether any could be gross. It is quick, and spares most fits a closer look."""
    sizes, middle = abs(scaled_errors), len(scaled_errors) // 2
    sizes.partition(middle)
    return len(sizes) >= _LEAST_ROWS_TO_WARN and sizes.max() > _GROSS * sizes[middle]


def gross_rows(X: Array, target: Array, error: Array, variance: Array | float) -> Indices:
    """The rows, if any, whose errors are so large and so lonely that they spoil a plain fit."""
    gaps = abs(error - np.median(error))
    sizes = gaps / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    sizes /= sizes.max() or 1.0
    scale = np.median(sizes) / _MEDIAN_SIZE
    is_gross = sizes > _GROSS * scale
    is_gross &= gaps > max(_GROSS_SHARE * target[~is_gross].std(), 1e-12 * abs(target).max())
    rows = np.flatnonzero(is_gross)
    squares = sizes**2
    if len(rows) and (
        squares[rows].sum() > _DOMINANT * squares.sum() or sizes[rows].max() > _GLARING * scale
    ):
        worst = rows[np.argsort(-sizes[rows])[:_MOST_COMPARED]]
        points = X / spread_of(X)
        if np.mean([_is_lonely(points, target, row, gaps[row]) for row in worst]) > 0.75:
            return rows
    return rows[:0]


def _is_lonely(points: Array, target: Array, row: int, gap: float) -> bool:
    """Whether at most one neighbour bears the target out. At a real step or peak, more do."""
    distances = np.square(points - points[row]).sum(axis=1)
    distances[row] = np.inf
    nearest = np.argpartition(distances, _NEIGHBOURS)[:_NEIGHBOURS]
    return bool(np.count_nonzero(abs(target[nearest] - target[row]) < gap / 3) <= 1)
