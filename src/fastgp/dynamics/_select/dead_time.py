"""Each input's dead time, by the evidence of linear models that read it from that lag on."""

from __future__ import annotations

import numpy as np

from fastgp._core._blas import gram, matmul
from fastgp._gp.jitter import factorize_definite
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, regressors
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.least_squares import standardized
from fastgp.dynamics._train.problem import Problem

_RATIOS = 10.0 ** np.arange(-3, 10, 2)  # prior variances of a coefficient, over the noise's
_COLUMNS = 1200  # the most lags of all inputs together


def dead_times(records: Records) -> tuple[int, ...]:
    """1 where the record does not clearly say otherwise, and 0 for an input that acts at once."""
    n_inputs, n_outputs = records.u.shape[1], records.y.shape[1]
    rows = int(np.median(records.lengths))
    width = int(np.clip(rows // (8 * (n_inputs + n_outputs)), 2, TUNED.window))
    reach = min(rows // 6, TUNED.longest_delay, _COLUMNS // max(n_inputs, 1))
    if not n_inputs or reach < 2 or min(records.lengths) <= 2:
        return (1,) * n_inputs
    reach = min(reach, min(records.lengths) - width - 1)
    if reach < 2:
        return (1,) * n_inputs
    lags = Lags(width, reach + width, (0,) * n_inputs)
    at = Problem.measured(records, lags).regression_rows
    at = at[:: 1 + len(at) // TUNED.most_rows]
    y = records.filled
    if angles := list(records.angles):
        y = y.copy()
        y[1:, angles] = np.diff(y[:, angles], axis=0)
    sums = gram(standardized(np.c_[regressors(y, records.u, at, lags), y[at + 1]]))

    past, targets = np.arange(width * n_outputs), np.arange(len(sums) - n_outputs, len(sums))
    by_age = len(past) + np.arange(lags.n_in * n_inputs).reshape(-1, n_inputs)[::-1].T
    delays = [1] * n_inputs
    for j in [*range(n_inputs)] * min(n_inputs, 2):
        others = [by_age[i, max(d - 1, 0) :][:width] for i, d in enumerate(delays) if i != j]
        left = _given(sums, np.concatenate([past, *others]), np.r_[by_age[j], targets])
        delays[j] = _onset(left, n_outputs, width, len(at) - len(past) - width * len(others))
    return tuple(delays)


def _given(sums: Array, known: np.ndarray, wanted: np.ndarray) -> Array:
    """The products of the `wanted` columns, less what the `known` ones explain."""
    normal = sums[np.ix_(known, known)]
    factor = factorize_definite(normal + 1e-11 * normal.max(initial=1.0) * np.eye(len(known)))
    half = factor.solve(np.ascontiguousarray(sums[np.ix_(wanted, known)]))
    return np.asarray(sums[np.ix_(wanted, wanted)] - matmul(half, half.T))


def _onset(sums: Array, n_outputs: int, width: int, count: int) -> int:
    """The first lag that matters, from the products of one input's lags and then the outputs.

    A window of lags slides to where it explains most. Then its end stays, and its start is chosen.
    """
    ages, powers = len(sums) - n_outputs, np.maximum(sums.diagonal()[-n_outputs:], 1e-12 * count)

    def evidence(first: int, stop: int) -> float:
        sizes, axes = np.linalg.eigh(sums[first:stop, first:stop])
        spreads = 1 + _RATIOS[:, None] * np.maximum(sizes, 0)
        explained = (_RATIOS[:, None] / spreads) @ (axes.T @ sums[first:stop, ages:]) ** 2
        gains = -count * np.log(np.maximum(1 - explained / powers, 1e-12))
        return float((gains - np.log(spreads).sum(axis=1)[:, None]).max(axis=0).clip(0).sum() / 2)

    windows = [evidence(first, first + width) for first in range(ages - width + 1)]
    peak = int(np.argmax(windows))
    if windows[peak] < windows[1] + TUNED.decisive + np.log(len(windows)):
        peak = 1
    firsts = np.arange(max(0, peak - 2 * width), peak + width - 1)
    found = np.array([evidence(first, peak + width) for first in firsts.tolist()])
    found += TUNED.decisive * (firsts == 1)
    return int(firsts[np.argmax(found > found.max() - 1)])  # Too early costs less than too late.
