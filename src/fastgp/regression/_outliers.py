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
_LOG_RANGE = 5.0  # Outliers span about two decades.

# A plain fit warns of errors that are this many robust deviations and this share of y's deviation,
_GROSS, _GROSS_SHARE = 7.0, 0.25
# if they make up this share of all squared errors, or if one reaches this many deviations.
_DOMINANT, _GLARING = 1 / 3, 25.0
_FAR = 10.0  # times the width of the middle 60% of y
_LEAST_ROWS_TO_WARN = 15
_NEIGHBOURS, _MOST_COMPARED, _MOSTLY = 6, 20, 0.6


class Verdict(NamedTuple):
    """Each row's error and variance given the others, its size, and whether it is an outlier."""

    error: Array
    variance: Array
    sizes: Array  # in deviations
    outliers: Mask

    def is_harmed_by(self, rows: Mask) -> bool:
        """Whether they would add a tenth to the noise variance, or bend the function."""
        sizes = np.minimum(self.sizes[rows], 1e100)
        return bool(np.sum(sizes**2) > len(rows) / 10 or sizes.max(initial=0) > 2 * CUT)

    def upsets(self, assumed: Mask) -> bool:
        """Whether a fit without the rows `assumed` is too far from one without the outliers."""
        cleared = np.count_nonzero(assumed & ~self.outliers)
        return self.is_harmed_by(self.outliers & ~assumed) or bool(cleared > len(assumed) / 20)

    def confirms(self, assumed: Mask) -> bool:
        """Whether it adds only rows to them that Gaussian noise could well have given."""
        added = self.sizes[self.outliers & ~assumed]
        is_chance = len(added) <= 2 + len(assumed) / 1000 and added.max(initial=0) < CUT + 1
        return bool(is_chance and self.outliers[assumed].all())


def log_probability(error: Array, variance: Array, outliers: Mask) -> float:
    """Of Gaussian errors, and of outliers whose size is uniform in its logarithm."""
    n, k, tiny = len(error), np.count_nonzero(outliers), np.finfo(float).tiny
    variance = np.maximum(variance[~outliers], tiny)
    with np.errstate(over="ignore"):
        value = -np.sum(error[~outliers] ** 2 / variance + np.log(2 * np.pi * variance)) / 2
    sizes = np.maximum(abs(error[outliers]), tiny)
    value += np.log(k / n / (2 * _LOG_RANGE) / sizes).sum()
    return float(value + (n - k) * np.log1p(-k / n))


def verdict(target: Array, error: Array, variance: Array, learned_noise: bool) -> Verdict:
    """From each row's error and variance given the others that count.

    Outliers that still count shift all errors and inflate a learned noise, behind which they
    would hide. So the errors are measured from their median, and against their median size.
    """
    if len(target) < _LEAST_ROWS:
        return Verdict(error, variance, np.zeros(len(target)), np.zeros(len(target), dtype=bool))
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
    return Verdict(error, variance, sizes, (sizes > CUT) & resolved)


def stands_out(scaled_errors: Array, target: Array) -> bool:
    """Whether any could be gross. It is quick, and spares most fits a closer look."""
    sizes, middle = abs(scaled_errors), len(scaled_errors) // 2
    sizes.partition(middle)
    is_large = len(sizes) >= _LEAST_ROWS_TO_WARN and sizes.max() > _GROSS * sizes[middle]
    return is_large or len(_far_rows(target)) > 0


def _far_rows(target: Array) -> Indices:
    """The rows, farthest first, that lie far outside the bulk of y, as filler values do."""
    n = len(target)
    if n < _LEAST_ROWS_TO_WARN:
        return np.empty(0, dtype=np.intp)
    ends = n // 5, n - 1 - n // 5
    low, high = np.partition(target, ends).take(ends)
    beyond = np.maximum(target - high, low - target)
    rows = np.flatnonzero(beyond > (_FAR * (high - low) or np.inf))
    return rows[np.argsort(-beyond[rows])]


def obvious_rows(X: Array, target: Array) -> Indices:
    """The far rows that need no model to be suspected: filler values, or lonely ones."""
    far, offsets = _far_rows(target), target - np.median(target)
    if _lonely_share(X, target, offsets, far, far) > _MOSTLY:
        return far
    return _filler_rows(target, offsets, far)


def gross_rows(X: Array, target: Array, error: Array, variance: Array | float) -> Indices:
    """The rows, if any, whose errors are so large and so lonely that they spoil a plain fit."""
    error = error - np.median(error)
    # A fit may pass through values that are far out, and then errs at all their neighbours.
    far, offsets = _far_rows(target), target - np.median(target)
    missed = far[abs(error[far]) > abs(offsets[far]) / 2]
    if _lonely_share(X, target, offsets, missed, far) > _MOSTLY:
        return np.sort(far)
    if len(fillers := _filler_rows(target, offsets, far)):
        return fillers
    sizes = abs(error) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    sizes /= sizes.max() or 1.0
    scale = np.median(sizes) / _MEDIAN_SIZE
    is_gross = sizes > _GROSS * scale
    is_gross &= abs(error) > max(_GROSS_SHARE * target[~is_gross].std(), 1e-12 * abs(target).max())
    rows, squares = np.flatnonzero(is_gross), sizes**2
    spoil = squares[rows].sum() > _DOMINANT * squares.sum() or sizes.max() > _GLARING * scale
    if spoil and _lonely_share(X, target, error, rows[np.argsort(-sizes[rows])], rows) > _MOSTLY:
        return rows
    return rows[:0]


def _filler_rows(target: Array, offsets: Array, far: Indices) -> Indices:
    """The rows of a far value that repeats exactly and has no other near it, while y varies."""
    if len(far) > 1 and len(np.unique(target)) > len(target) / 2:
        is_equal = target == target[far[0]]
        clearance = abs(target[~is_equal] - target[far[0]]).min()
        if np.count_nonzero(is_equal) > 1 and clearance > abs(offsets[far[0]]) / 2:
            return np.flatnonzero(is_equal)
    return far[:0]


def _lonely_share(X: Array, target: Array, error: Array, rows: Indices, suspects: Indices) -> float:
    """The share of the first `rows` that at most one neighbour bears out.

    At a real step several neighbours have a like target, and at a real peak several are suspects
    that err to the same side.
    """
    if len(rows) == 0:
        return 0.0
    points, side, is_lonely = X / spread_of(X), np.zeros(len(X)), []
    side[suspects] = np.sign(error[suspects])
    for row in rows[:_MOST_COMPARED]:
        distances = np.square(points - points[row]).sum(axis=1)
        distances[row] = np.inf
        nearest = np.argpartition(distances, _NEIGHBOURS)[:_NEIGHBOURS]
        is_alike = abs(target[nearest] - target[row]) < abs(error[row]) / 3
        is_lonely.append(np.count_nonzero(is_alike | (side[nearest] == side[row])) <= 1)
    return float(np.mean(is_lonely))
