"""Greedy choice of points by largest remaining variance: a pivoted Cholesky factorisation."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np
import scipy

from fastgp._core._triangular import from_dense
from fastgp._util.typing import Array, Indices
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind

_POOL = 8  # candidates that are held at once, for each point that is asked for
_LEAST_POOL = 2048
_TIE = 1e-9  # Of variances this close the first is taken, so that rounding does not choose.


def pivots(
    kernel: Kernel, X: Array, count: int, noise: float = 0.0
) -> Iterator[tuple[int, float, Array]]:
    """Up to `count` times: a row, its variance given the earlier ones, and the factor's column.

    Each row is taken as measured with `noise`. With noise a row can come again; without, the
    choice ends where the variance that is left is rounding. Memory is ``count * len(X)``.
    """
    basis = bind(kernel, X)
    variance = basis.diagonal(X)
    rounding = 0 if noise else 8 * math.sqrt(count) * np.finfo(float).eps * variance
    columns = np.empty((count, len(X)))
    for step in range(count):
        variance[variance <= rounding] = 0
        row = int(np.argmax(variance >= (1 - _TIE) * variance.max()))
        left = float(variance[row])
        if not left > 0:
            return
        column = basis.cross(X[row : row + 1])[0]
        if step:
            column -= scipy.linalg.blas.dgemv(1.0, columns[:step].T, columns[:step, row])
        column[row] = left
        columns[step] = column / math.sqrt(left + noise)
        variance -= columns[step] ** 2
        yield row, left, columns[step]


def pivoted_factor(kernel: Kernel, X: Array, count: int) -> tuple[Indices, Array]:
    """The rows of `pivots`, and the Cholesky factor of their Gram matrix in a lower triangle."""
    steps = list(pivots(kernel, X, min(count, len(X))))
    rows = np.array([row for row, _, _ in steps], dtype=np.intp)
    return rows, np.reshape([column[rows] for _, _, column in steps], (len(rows), len(rows))).T


def greedy_rows(kernel: Kernel, X: Array, count: int, rng: np.random.Generator) -> Indices:
    """At most `count` rows of X that stand for all of it, in O(count^2) memory.

    If X is long, a first choice is made in a random pool. The rows that it explains worst, among
    all of X, then compete with it in a second one; so no isolated row is overlooked.
    """
    size = max(_POOL * count, _LEAST_POOL)
    if len(X) <= size:
        return pivoted_factor(kernel, X, count)[0]
    pool = np.sort(rng.choice(len(X), size, replace=False))
    rows, lower = pivoted_factor(kernel, X[pool], count)
    basis, factor = bind(kernel, X[pool[rows]]), from_dense(lower)
    left = basis.diagonal(X)
    for start in range(0, len(X), size):
        whitened = factor.whiten(basis, X[start : start + size])
        left[start : start + size] -= np.einsum("ij,ij->i", whitened, whitened)
    pool = np.union1d(pool, np.argpartition(left, -count)[-count:])
    return pool[pivoted_factor(kernel, X[pool], count)[0]]
