"""Small tools of linear statistics."""

from __future__ import annotations

import numpy as np

from fastgp._core._blas import gram, matmul
from fastgp._gp.jitter import factorize_definite
from fastgp._gp.mean import average, spread_of
from fastgp._util.typing import Array


def ridge(X: Array, Y: Array, share: float = 1e-10) -> Array:
    """B with Y near X B, for centred columns of about unit size."""
    if X.shape[1] == 0:
        return np.zeros((0, Y.shape[1]))
    normal = gram(np.ascontiguousarray(X)) + share * len(X) * np.eye(X.shape[1])
    return factorize_definite(normal).solve_product(matmul(Y.T, X)).T


def standardized(columns: Array) -> Array:
    return (columns - average(columns)) / spread_of(columns)


def correlation_time(signals: Array, most_lags: int) -> Array:
    """The steps that are worth one independent one (Bartlett), for signals (S, L, columns)."""
    count, length, _ = signals.shape
    power = (abs(np.fft.rfft(signals, 2 * length, axis=1)) ** 2).sum(axis=0)
    covariance = np.fft.irfft(power, axis=0)[: max(1, min(most_lags, count * length // 10))]
    return 1 + 2 * np.square(covariance[1:] / np.maximum(covariance[0], 1e-300)).sum(axis=0)
