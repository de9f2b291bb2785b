"""A rough linear model of one output, against which samples are checked.

Its innovation is e[t] = sum_k a[k] y[t - k] - sum_jk b[j, k] u[t - k, j] - offset, with a[0] = 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import scipy

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.gaps import Mask, interpolated

LONGEST_DELAY = 40  # rows
FEWEST_SAMPLES = 24
_ORDER = 8
_ROWS_A_WEIGHT = 8
_MOST_ROWS = 6000
_RIDGE = 1e-9


def scale_of(errors: Array) -> float:
    """The deviation of Gaussian errors, from a quantile high enough to feel heavy tails."""
    return float(np.quantile(abs(errors), 0.9) / 1.645) if len(errors) else 0.0


def filtered(signal: Array, taps: Array) -> Array:
    """sum_k taps[k] signal[t - k], where the signal rested before it began."""
    return np.convolve(np.concatenate([np.full(len(taps) - 1, signal[0]), signal]), taps, "valid")


def matched(errors: Array, taps: Array) -> Array:
    """For each row, the size of the pulse whose passage through `taps` best explains `errors`."""
    return np.correlate(np.append(errors, np.zeros(len(taps) - 1)), taps) / (taps @ taps)


def widened(mask: Mask, before: int, after: int) -> Mask:
    """True also so many rows before and after each True."""
    counts = np.convolve(mask, np.ones(before + after + 1))
    return counts[before : before + len(mask)] > 0


class Arx(NamedTuple):
    a: Array
    b: Array  # (inputs, taps)
    offset: float
    evidence: Array  # for each input, the chi-square of its taps

    def innovations(self, y: Array, u: Array) -> Array:
        """Of signals without gaps. Those of the first rows, which have no past, are 0."""
        errors = filtered(y, self.a) - self.offset - sum(map(filtered, u.T, self.b))
        errors[: len(self.a) - 1] = 0
        return np.asarray(errors)

    def restored(self, y: Array, u: Array) -> tuple[Array, Array]:
        """y with the values in its gaps that make the innovations smallest, and their weights.

        A value's weight is what it adds to the sum of squares if it moves by 1, and no other does.
        """
        rows, order, guess = np.flatnonzero(np.isnan(y)), len(self.a) - 1, interpolated(y)
        if not len(rows):
            return guess, np.zeros(len(y))
        # Row r enters the innovations r + k that exist, with the factor a[k].
        reached = rows[:, None] + np.arange(order + 1)
        factors = self.a * ((reached >= order) & (reached < len(y)))
        taps, bands = np.append(self.a, np.zeros(order + 1)), np.zeros((order + 1, len(rows)))
        for band in range(min(order + 1, len(rows))):
            apart = np.minimum(rows[band:] - rows[: len(rows) - band], order + 1)
            earlier = taps[apart[:, None] + np.arange(order + 1)]
            bands[band, : len(apart)] = np.sum(factors[band:] * earlier, axis=1)
        weights = np.zeros(len(y))
        weights[rows] = bands[0]
        bands[0] += 1e-6 * (self.a @ self.a)  # Long gaps stay near the straight line.
        slopes = (self.a @ self.a) * matched(self.innovations(guess, u), self.a)[rows]
        guess[rows] -= scipy.linalg.solveh_banded(
            bands[: len(rows)], slopes, lower=True, check_finite=False
        )
        return guess, weights


def fit_arx(y: Array, u: Array) -> Arx:
    """Trimmed least squares on the rows that y (T,) and u (T, inputs) have. NaN are gaps."""
    known = ~np.isnan(y)
    weights = np.count_nonzero(known) // _ROWS_A_WEIGHT
    order = int(np.clip(weights // (1 + u.shape[1]), 2, _ORDER))
    y_full, u_full = interpolated(y), filled(u)
    news = _whitened(y_full, order) * known
    lags = [_lags_of(_whitened(column, order), news, order) for column in u_full.T]

    clear = ~widened(~known | np.isnan(u.sum(axis=1)), 0, order)
    enough = np.count_nonzero(clear) > min(4 * (order + sum(map(len, lags))), known.sum() / 2)
    rows = np.flatnonzero(clear if enough else known)
    rows = rows[rows >= order]
    rows = rows[:: len(rows) // _MOST_ROWS + 1]
    blocks = [_past(y_full, rows, np.arange(1, order + 1))]
    blocks += [_past(column, rows, own) for column, own in zip(u_full.T, lags, strict=True)]
    design, target = np.column_stack([*blocks, np.ones(len(rows))]), y_full[rows]
    errors = target - design @ _solve(design, target)
    kept = abs(errors) <= 4 * scale_of(errors)
    design, target = design[kept], target[kept]
    theta = _solve(design, target)

    variance = np.mean((target - design @ theta) ** 2) + 1e-12
    covariance = variance * np.linalg.inv(_gram(design))
    b = np.zeros((u.shape[1], max([own[-1] for own in lags], default=0) + 1))
    evidence, first = np.zeros(u.shape[1]), order
    for column, own in enumerate(lags):
        block = slice(first, first := first + len(own))
        b[column, own] = theta[block]
        evidence[column] = theta[block] @ np.linalg.solve(covariance[block, block], theta[block])
    return Arx(np.append(1, -theta[:order]), b, float(theta[-1]), evidence)


def filled(u: Array) -> Array:
    """u (T, inputs) with straight lines across its gaps, and 0 in a column that has no value."""
    return np.nan_to_num(np.reshape([interpolated(column) for column in u.T], u.T.shape).T)


def _past(signal: Array, rows: Indices, lags: Indices) -> Array:
    return signal[np.maximum(rows[:, None] - lags, 0)]


def _gram(design: Array) -> Array:
    gram = design.T @ design
    return np.asarray(gram + _RIDGE * np.diag(np.diag(gram) + len(design) * 1e-3))


def _solve(design: Array, target: Array) -> Array:
    return np.asarray(np.linalg.solve(_gram(design), design.T @ target), np.float64)


def _whitened(signal: Array, order: int) -> Array:
    """What a signal's own past does not foretell, with its outliers clipped."""
    rows, centred = (
        np.arange(order, len(signal), len(signal) // _MOST_ROWS + 1),
        signal - signal.mean(),
    )
    theta = _solve(_past(centred, rows, np.arange(1, order + 1)), centred[rows])
    news = filtered(centred, np.append(1, -theta))
    return np.asarray(np.clip(news, -4 * news.std(), 4 * news.std()))


def _lags_of(cause: Array, effect: Array, order: int) -> Indices:
    """The first lags, and those around the one at which the input's news shows most in y's."""
    delays = range(min(LONGEST_DELAY, len(cause) // 4))
    peak = int(np.argmax([abs(cause[: len(cause) - delay] @ effect[delay:]) for delay in delays]))
    around = np.arange(order + 1) + max(0, peak - order // 3)
    return np.union1d(np.arange(order // 2 + 1), around)
