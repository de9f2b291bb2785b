"""First guesses, by least squares: linear dynamics, and the hidden states."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastgp._core._blas import matmul
from fastgp._core._shooting import gram
from fastgp._gp.mean import average, spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import Span, lagged, rows_of

_MOST_ROWS = 20_000


def ridge(X: Array, Y: Array, share: float = 1e-10) -> Array:
    """B with Y near X B, for centred columns of about unit size."""
    from scipy.linalg import solve

    normal = gram(np.ascontiguousarray(X)) + share * len(X) * np.eye(X.shape[1])
    return np.asarray(solve(normal, matmul(X.T, Y), assume_a="pos"))


def standardized(columns: Array) -> Array:
    return (columns - average(columns)) / spread_of(columns)


def correlation_time(signals: Array, most_lags: int) -> Array:
    """The steps that are worth one independent one (Bartlett), for signals (S, L, columns)."""
    count, length, _ = signals.shape
    power = (abs(np.fft.rfft(signals, 2 * length, axis=1)) ** 2).sum(axis=0)
    covariance = np.fft.irfft(power, axis=0)[: max(1, min(most_lags, count * length // 10))]
    return 1 + 2 * np.square(covariance[1:] / np.maximum(covariance[0], 1e-300)).sum(axis=0)


def subspace_states(u: Array, seen: Array, spans: Sequence[Span], count: int, window: int) -> Array:
    """`count` more states for every row, beside the `seen` ones: white, and uncorrelated with them.

    They are the combinations of the last `window` rows that best predict the next `window` values
    of the seen states, beyond what the present ones and the coming inputs tell (a subspace method
    in the manner of Larimore 1990). `spans` are whole records, or their beginnings.
    """
    u, seen = standardized(u), standardized(seen)
    inner = [Span(start + window, steps + 1 - 2 * window) for start, steps in spans]
    rows = rows_of([span for span in inner if span.steps > 0])
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    signals = np.hstack([seen, u])

    past = lagged(signals, rows - 1, window)
    known = np.hstack([seen[rows], lagged(u, rows + window - 1, window), np.ones((len(rows), 1))])
    fitted = ridge(np.hstack([past, known]), lagged(seen, rows + window, window), 1e-8)
    fitted = fitted[: past.shape[1]]
    present = np.hstack([seen[rows], np.ones((len(rows), 1))])
    news = matmul(past - matmul(present, ridge(present, past)), fitted)
    directions = matmul(fitted, np.linalg.svd(news, full_matrices=False)[2][:count].T)

    # Before a record's first row, its signals are taken to have stood still.
    states = np.zeros((len(seen), count))
    firsts = np.array(sorted(span.start for span in spans))
    everywhere = np.arange(len(seen))
    first = firsts[np.maximum(np.searchsorted(firsts, everywhere, side="right") - 1, 0)]
    for age, part in enumerate(np.split(directions, window)[::-1], start=1):
        states[:, : part.shape[1]] += matmul(signals[np.maximum(everywhere - age, first)], part)
    present = np.hstack([seen, np.ones((len(seen), 1))])
    states -= matmul(present, ridge(present[rows], states[rows]))
    root = np.linalg.cholesky(gram(states[rows]) / len(rows) + 1e-14 * np.eye(count))
    return matmul(states, np.linalg.inv(root).T)
