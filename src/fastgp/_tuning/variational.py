"""The variational lower bound on ln p(y | X) for m inducing points (Titsias 2009), in tiles.

With L L' the Gram matrix of the points, row i has the features ``a_i = L^-1 k(points, x_i)`` and
the noise s_i. The whitened weights have the precision ``B = I + sum a_i a_i' / s_i`` and the mean
``w = B^-1 sum a_i r_i / s_i``. With the errors ``e_i = r_i - a_i' w``, the bound is

    -(sum ln(2 pi s_i) + ln det B + |w|^2 + sum e_i^2 / s_i + sum (k_ii - |a_i|^2) / s_i) / 2.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._blas import add_gram, matmul
from fastgp._core._cholesky import cholesky
from fastgp._core._sparse import point_gradient
from fastgp._core._triangular import Triangular
from fastgp._gp.jitter import LEAST_JITTER, mean_variance
from fastgp._tuning.objectives import LOG_2PI
from fastgp._tuning.space import Noise
from fastgp._util.typing import Array
from fastgp.kernels._program import Program

_TILE = 96  # Tiles have a multiple of this many rows: whole strips and blocks of the C loops.
_TILE_ENTRIES = 2**19

# This share of the kernel's variance is added to its values. It is far below rounding, but keeps
# the products of distant pairs from being subnormal, which takes CPUs many times longer.
_FLOOR = 1e-50


class Slopes(NamedTuple):
    """The bound's derivatives."""

    values: Array  # in the logarithms of the kernel's values
    points: Array  # (m, d); zero unless asked for
    noise: float  # in the logarithm of a factor on the noise
    jitter: float  # in a variance that is added to the diagonal of the points' Gram matrix


class Bound:
    """The bound and the best weights, from one pass over the rows.

    `basis` is bound to the points, `factor` is L and `noise` has an entry for each row.
    Raises `LinAlgError` if the noise is too small for B to be factorised.
    """

    def __init__(
        self, basis: Basis, factor: Triangular, X: Array, residual: Array, noise: Array
    ) -> None:
        self._basis, self._factor = basis, factor
        self._X, self._residual, self._noise = X, residual, noise
        self._products, pull = np.zeros((factor.n, factor.n)), np.zeros(factor.n)
        self._unexplained = basis.diagonal(X)  # k_ii - |a_i|^2
        self._floor = _FLOOR * float(self._unexplained.min())
        for rows, features in self._tiles():
            self._unexplained[rows] -= np.einsum("ij,ij->i", features, features)
            pull += np.einsum("ij,i->j", features, residual[rows] / noise[rows])
            features /= np.sqrt(noise[rows, None])
            add_gram(self._products, features)
        correction = cholesky(self._products, shift=1.0)
        if correction is None:
            raise np.linalg.LinAlgError("The precision of the weights is singular.")
        self.correction = correction
        self._whitened = correction.solve_product(pull)
        self.weights = factor.solve(self._whitened, transposed=True)
        self.gap = float(np.sum(self._unexplained / noise)) / 2
        self._error: Array | None = None

    @property
    def error(self) -> Array:
        """The errors e. They take a pass of their own, unless `slopes` has found them."""
        if self._error is None:
            crosses = (self._basis.cross(self._X[rows]) for rows in self._slices())
            fitted = [np.einsum("ij,j->i", cross, self.weights) for cross in crosses]
            self._error = self._residual - np.concatenate(fitted)
        return self._error

    @property
    def value(self) -> float:
        # The shorter sum r^2 / s - w' B w would cancel where the noise is small.
        fit = np.sum(self.error**2 / self._noise) + np.sum(self._whitened**2)
        volume = np.log(self._noise).sum() + self.correction.log_determinant()
        return -float(fit + volume + len(self._X) * LOG_2PI) / 2 - self.gap

    def _slices(self) -> Iterator[slice]:
        size = _TILE * max(_TILE_ENTRIES // (_TILE * max(self._factor.n, 32)), 4)
        return (slice(start, start + size) for start in range(0, len(self._X), size))

    def _tiles(self) -> Iterator[tuple[slice, Array]]:
        """Some rows at a time, and their features."""
        for rows in self._slices():
            yield rows, self._factor.whiten(self._basis, self._X[rows], self._floor)

    def held_out(self) -> tuple[Array, Array]:
        """Each target's error and variance when its own row is left out of B."""
        leverage = np.empty(len(self._X))
        for rows, features in self._tiles():
            spread = self.correction.solve(features, overwrite=True)
            leverage[rows] = np.einsum("ij,ij->i", spread, spread) / self._noise[rows]
        kept = np.maximum(1 - leverage, np.finfo(float).eps)
        return self.error / kept, self._noise / kept + np.maximum(self._unexplained, 0)

    def slopes(self, program: Program, values: Array, by_points: bool = False) -> Slopes:
        """The derivatives, from a second pass. The basis holds `program` and `values`."""
        basis, factor, noise = self._basis, self._factor, self._noise
        points, m = basis.centers, factor.n

        # In k(points, x_i) the slope is (L^-T (I - B^-1) a_i + weights e_i) / s_i.
        learned = np.eye(m) - self.correction.inverse_product()
        gain = factor.solve(learned, transposed=True).T
        by_value = basis.diagonal_gradient(self._X, -0.5 / noise)
        by_point, error = np.zeros(points.shape), self._residual.copy()
        for rows, features in self._tiles():
            error[rows] -= np.einsum("ij,j->i", features, self._whitened)
            slope = matmul(gain, features.T)
            slope += self.weights[:, None] * error[rows]
            slope /= noise[rows]
            tile = Basis(program, values, self._X[rows])
            by_value += tile.cross_gradient(points, slope)
            if by_points:
                by_point += point_gradient(tile, points, slope)
        self._error = error

        # In the points' Gram matrix it is -L^-T (B - 2 I + B^-1 + w w') L^-1 / 2.
        inner = self._products + np.tril(self._products, -1).T - learned
        inner += np.outer(self._whitened, self._whitened)
        slope = factor.solve(factor.solve(inner, transposed=True).T, transposed=True) / -2
        by_value += basis.cross_gradient(points, slope)
        if by_points:
            by_point += point_gradient(basis, points, slope + slope.T)
        by_noise = self.gap + (np.sum(error**2 / noise) + learned.trace() - len(noise)) / 2
        return Slopes(by_value, by_point, float(by_noise), float(slope.trace()))


class SparseObjective:
    """The bound as an objective of the search, for some `points`; see `ExactObjective`.

    The least jitter is always added to the points' Gram matrix and to the noise. With any jitter
    the value is a lower bound.
    """

    name = "likelihood"

    def __init__(self, program: Program, points: Array, X: Array, residual: Array) -> None:
        self._program, self._points, self._X, self._residual = program, points, X, residual

    def __call__(
        self, values: Array, noise: Noise, with_gradient: bool
    ) -> tuple[float, Array | None] | None:
        if with_gradient:
            found = self.with_slopes(values, noise, self._points, by_points=False)
            return None if found is None else found[:2]
        bound = self.bound(values, noise, self._points)
        return None if bound is None else (bound.value, None)

    def bound(self, values: Array, noise: Noise, points: Array) -> Bound | None:
        """The bound at any points, or None where it cannot be computed."""
        basis = Basis(self._program, values, points)
        jitter = self._jitter(basis)
        gram = basis.cross(points) + _FLOOR / LEAST_JITTER * jitter
        factor = cholesky(gram, shift=jitter)
        if factor is None:
            return None
        try:
            noises = np.full(len(self._X), jitter) + noise
            return Bound(basis, factor, self._X, self._residual, noises)
        except np.linalg.LinAlgError:
            return None

    def with_slopes(
        self, values: Array, noise: Noise, points: Array, by_points: bool
    ) -> tuple[float, Array, Array] | None:
        """The value, its gradient in the logarithms of values and noise, and that in the points."""
        if (bound := self.bound(values, noise, points)) is None:
            return None
        slopes, n = bound.slopes(self._program, values, by_points), len(self._X)
        basis = Basis(self._program, values, points[:0])
        level = np.mean(noise)
        by_level = slopes.noise / (level + self._jitter(basis))
        by_diagonal = np.full(n, LEAST_JITTER * (slopes.jitter + by_level) / n)
        gradient = slopes.values + basis.diagonal_gradient(self._X, by_diagonal)
        return bound.value, np.append(gradient, by_level * level), slopes.points

    def _jitter(self, basis: Basis) -> float:
        return LEAST_JITTER * mean_variance(basis, self._X)
