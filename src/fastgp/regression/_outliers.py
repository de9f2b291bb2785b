"""Finds the rows that the others contradict: to set them aside, or to warn of them."""

from __future__ import annotations

import functools
from typing import NamedTuple

import numpy as np
import scipy

from fastgp._gp.mean import spread_of
from fastgp._util.typing import Array, Indices
from fastgp.regression._state import Mask

CUT = 3.5  # deviations; Gaussian noise passes it in one row of 2,000
_MEDIAN_SIZE, _THIRD_SIZE = 0.6745, 0.4307  # quantiles of a standard normal number's size
_SURROUNDING = 16  # rows that tell the local size of errors,
_CHANCE_SCALE = 1.3  # and what chance makes of it. From twice this on it counts in full.
_MOST_SET_ASIDE = 1 / 3
_INFLATED = 0.6  # A learned noise is taken as it is, unless most errors are this much smaller.
_RESOLUTION = 1e-4  # of the targets' spread: no smaller error is an outlier
_LEAST_ROWS = 8
_LOG_RANGE = 5.0  # Outliers span about two decades.

# A plain fit warns of errors that are this many robust deviations and this share of y's deviation,
_GROSS, _GROSS_SHARE = 7.0, 0.25
# if they make up this share of all squared errors, or if one reaches this many deviations.
_DOMINANT, _GLARING = 1 / 3, 25.0
_REMOTE = 1.5  # times the usual variance of a held-out row
_FAR = 10.0  # times the width of the middle 60% of y; squared, if the rows are few
_LEAP = 4.0  # Obvious outliers lie this many times as far from the median as the next target.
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
        changed = self.outliers != assumed
        cleared = np.count_nonzero(changed & assumed)
        return self.is_harmed_by(changed & (self.sizes > CUT)) or bool(cleared > len(assumed) / 20)

    def confirms(self, assumed: Mask) -> bool:
        """Whether it adds only rows to them that Gaussian noise could well have given."""
        added = self.sizes[self.outliers & ~assumed]
        is_chance = len(added) <= 2 + len(assumed) / 1000 and added.max(initial=0) < CUT + 1
        return bool(is_chance and self.outliers[assumed].all())


class Neighbours:
    """Finds the rows near a row, with each column in units of its spread."""

    def __init__(self, X: Array) -> None:
        self._X = X

    @functools.cached_property
    def _tree(self) -> scipy.spatial.KDTree:
        return scipy.spatial.KDTree(self._X / spread_of(self._X), balanced_tree=False)

    def of(self, rows: Indices, count: int) -> Indices:
        """`count` others for each. In many columns the very nearest would take a full scan."""
        slack = max(1, self._X.shape[1] / 4)
        found = self._tree.query(self._tree.data[rows], count + 1, eps=slack)[1]
        own_last = np.argsort(found == rows[:, None], kind="stable")
        return np.take_along_axis(found, own_last[:, :count], axis=1)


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


def locally(places: Neighbours, target: Array, judged: Verdict) -> Verdict:
    """The verdict, less the rows that lie where all errors are large.

    It needs a model that has not seen the outliers, or they would excuse one another.
    """
    rows, outliers = np.flatnonzero(judged.outliers), judged.outliers.copy()
    scale = _local_scale(places, target - judged.error, judged.sizes, rows)
    outliers[rows] = judged.sizes[rows] > CUT * scale
    return judged._replace(outliers=outliers)


def _local_scale(places: Neighbours, predicted: Array, sizes: Array, rows: Indices) -> Array:
    """How many times larger than elsewhere the errors are around these rows; at least 1.

    The noise may grow with an input or with the level, and a function may be hard in one part. So
    a row is held against those near it, and those of a like prediction. A low quantile stands for
    them, which a burst of outliers does not reach.
    """
    n, count = len(sizes), min(_SURROUNDING, len(sizes) - 1)
    if len(rows) == 0:
        return np.ones(0)
    order = np.argsort(predicted)
    firsts = (np.argsort(order)[rows] - count // 2).clip(0, n - count)
    groups = places.of(rows, count), order[firsts[:, None] + np.arange(count)]
    scale = np.max([np.sort(sizes[group])[:, count // 3] for group in groups], axis=0) / _THIRD_SIZE
    return np.maximum(1, scale * (scale / _CHANCE_SCALE - 1).clip(0, 1))


def stands_out(scaled_errors: Array, target: Array) -> bool:
    """Whether any could be gross. It is quick, and spares most fits a closer look."""
    sizes, middle = abs(scaled_errors), len(scaled_errors) // 2
    sizes.partition(middle)
    is_large = len(sizes) >= _LEAST_ROWS_TO_WARN and sizes.max() > _GROSS * sizes[middle]
    return is_large or len(_far_rows(target)) > 0


def _far_rows(target: Array) -> Indices:
    """The rows, farthest first, that lie far outside the bulk of y, as filler values do."""
    n = len(target)
    if n < _LEAST_ROWS:
        return np.empty(0, dtype=np.intp)
    ends = n // 5, n - 1 - n // 5
    low, high = np.partition(target, ends).take(ends)
    beyond = np.maximum(target - high, low - target)
    widths = _FAR if n >= _LEAST_ROWS_TO_WARN else _FAR**2
    rows = np.flatnonzero(beyond > (widths * (high - low) or np.inf))
    return rows[np.argsort(-beyond[rows])]


def obvious_rows(places: Neighbours, target: Array) -> Indices:
    """The far rows that need no model to be suspected: filler values, or lonely ones."""
    far, offsets = _far_rows(target), target - np.median(target)
    if len(far) == 0:
        return far
    # A steep or skewed function has far rows too, but no empty space between them and the rest.
    sizes = np.append(abs(offsets[far]), np.delete(abs(offsets), far).max())
    leaps = np.flatnonzero(sizes[:-1] > _LEAP * sizes[1:])
    apart = far[: leaps[-1] + 1 if len(leaps) else 0]
    if _are_lonely(places, target, offsets, apart, apart):
        return np.sort(apart)
    is_continuous = len(np.unique(target)) > len(target) / 2
    values, counts = np.unique(target[apart], return_counts=True)
    return np.flatnonzero(np.isin(target, values[counts > 1]) & is_continuous)


def gross_rows(X: Array, target: Array, error: Array, variance: Array | float) -> Indices:
    """The rows, if any, whose errors are so large and so lonely that they spoil a plain fit."""
    # A fit may pass through values that are far out, and then errs at all their neighbours.
    if len(rows := obvious_rows(places := Neighbours(X), target)):
        return rows
    if len(target) < _LEAST_ROWS_TO_WARN or len(np.unique(target)) <= 2:  # such as labels
        return rows
    predicted, error = target - error, error - np.median(error)
    sizes = abs(error) / np.sqrt(np.maximum(variance, np.finfo(float).tiny))
    sizes /= max(np.median(sizes) / _MEDIAN_SIZE, 1e-100 * sizes.max()) or 1.0
    # A row that the others say little about may well lie at the edge of a steep function.
    is_remote = variance > _REMOTE * np.median(variance)
    rows = np.flatnonzero(sizes > np.where(is_remote, _GLARING, _GROSS))
    least = max(_GROSS_SHARE * np.delete(target, rows).std(), 1e-12 * abs(target).max())
    rows = rows[abs(error[rows]) > least]
    local = sizes[rows] / _local_scale(places, predicted, sizes, rows)
    rows, suspects = rows[local > _GROSS], rows
    spoil = np.sum(sizes[rows] ** 2) > _DOMINANT * np.sum(sizes**2) or (local > _GLARING).any()
    if spoil and _are_lonely(places, target, error, rows[np.argsort(-sizes[rows])], suspects):
        return rows
    return rows[:0]


def _are_lonely(
    places: Neighbours, target: Array, error: Array, rows: Indices, suspects: Indices
) -> bool:
    """Whether most of the first `rows` have at most one neighbour that bears them out.

    At a real step several neighbours have a like target, and at a real peak several are suspects
    that err to the same side.
    """
    if len(rows := rows[:_MOST_COMPARED]) == 0:
        return False
    nearest, side = places.of(rows, _NEIGHBOURS), np.zeros(len(target))
    side[suspects] = np.sign(error[suspects])
    is_alike = abs(target[nearest] - target[rows, None]) < abs(error[rows, None]) / 3
    support = np.count_nonzero(is_alike | (side[nearest] == side[rows, None]), axis=1)
    return bool(np.mean(support <= 1) > _MOSTLY)
