"""A few centres whose weighted sum stands in for a kernel expansion: chosen, then moved."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from fastgp._core._basis import Basis
from fastgp._core._blas import gram, matmul
from fastgp._core._sparse import point_gradient
from fastgp._gp.jitter import factorize_definite
from fastgp._gp.posterior import Expansion
from fastgp._util.typing import Array, Indices
from fastgp.kernels import Kernel
from fastgp.kernels._program import Program, flatten

# Each kernel value counts as uncertain by this share, a little more than float32 rounds it. That
# is a ridge, and keeps the weights from cancelling.
_ROUNDING = 2e-7

# The loss grows by this share if the sum has the original's norm in the kernel's Hilbert space.
# The norm bounds what the sum can do away from the points, where nothing else holds it.
_NORM_PRICE = 0.02

_SHRINK = (0.7, 0.87)  # of the count in one round of moving; the second after the first has failed
_MOST_MOVES, _FEWEST_MOVES = 60, 8  # in a round


class Sum(NamedTuple):
    """``weights @ k(centers, z)``, and how well it fits a `Target`."""

    centers: Array  # (m, d)
    weights: Array  # (outputs, m)
    loss: float


@dataclass(frozen=True, eq=False)
class Target:
    """A function's values at some points, to be fitted in weighted least squares."""

    kernel: Kernel
    curved_only: bool  # whether the kernel's affine terms are left out of the values and the fit
    points: Array  # (N, d)
    values: Array  # (outputs, N)
    scales: Array  # (N,) what counts as an error of 1
    squared_norm: float  # of the function

    @cached_property
    def program(self) -> Program:
        program = flatten(self.kernel, self.points.shape[1])[0]
        terms = program.terms[: program.n_curved] if self.curved_only else program.terms
        return dataclasses.replace(program, terms=terms)

    @cached_property
    def basis(self) -> Basis:
        return self.bind(self.points)

    @cached_property
    def scaled(self) -> Array:
        return self.values / self.scales

    @cached_property
    def reach(self) -> Array:
        """For each column, the distance over which the kernel or the points vary."""
        values, reach = flatten(self.kernel, self.points.shape[1])[1], np.ptp(self.points, axis=0)
        for factor in (factor for term in self.program.terms for factor in term.factors):
            if factor.profile != "dot":
                dims, length = list(factor.dims), values[list(factor.scale_at)]
                length = length * (values[list(factor.period_at)] / 6 if factor.period_at else 1)
                reach[dims] = np.minimum(reach[dims], length)
        return reach

    def bind(self, centers: Array) -> Basis:
        return Basis(self.program, flatten(self.kernel, centers.shape[1])[1], centers)

    def features(self, centers: Array) -> Array:
        """(m, N), in units of the scales."""
        features = self.basis.cross(centers)
        features /= self.scales
        return features

    def nothing(self) -> Sum:
        """The sum without centres."""
        weights = np.empty((len(self.values), 0))
        return Sum(self.points[:0], weights, float(np.square(self.scaled).sum()))

    def fit(self, centers: Array) -> Sum:
        """The best weights for the centres."""
        if not len(centers):
            return self.nothing()
        features = self.features(centers)
        normal = _normal_matrix(features)
        price = self.price(self._solve(centers, features, normal, 0)[0])
        return self._solve(centers, features, normal, price)[0]

    def fit_exactly(self, expansion: Expansion) -> Sum:
        """The same for all of an expansion's centres, with weights that may need float64."""
        whitened = expansion.factor.solve(self.features(expansion.centers).T)
        normal = factorize_definite(_normal_matrix(whitened.T))
        solution, errors = np.zeros(expansion.weights.shape), self.scaled
        for _ in range(2):  # The second pass wins back what the normal equations lose.
            solution += normal.solve_product(matmul(errors, whitened))
            errors = self.scaled - matmul(solution, whitened.T)
        weights = expansion.factor.solve(solution, transposed=True)
        return Sum(expansion.centers, weights, float(np.square(errors).sum()))

    def price(self, fitted: Sum) -> float:
        """Of a unit of squared norm."""
        return _NORM_PRICE * fitted.loss / self.squared_norm if self.squared_norm > 0 else 0.0

    def loss_and_gradient(self, centers: Array, price: float) -> tuple[float, Array]:
        """The penalised loss at the best weights, whose own change does not count there."""
        features = self.features(centers)
        fitted, errors, penalty = self._solve(centers, features, _normal_matrix(features), price)
        pulls = matmul(fitted.weights.T, 2 * errors / self.scales)
        products = gram(fitted.weights) * (2 * price)
        gradient = point_gradient(self.basis, centers, pulls)
        gradient += point_gradient(self.bind(centers), centers, products)
        return fitted.loss + penalty, gradient

    def _solve(
        self, centers: Array, features: Array, normal: Array, price: float
    ) -> tuple[Sum, Array, float]:
        """The sum, its scaled errors (outputs, N), and the price of its norm."""
        cost = price * self.bind(centers).gram()
        weights = factorize_definite(normal + cost).solve_product(matmul(self.scaled, features.T))
        errors = matmul(weights, features) - self.scaled
        loss = np.square(errors).sum() + _ROUNDING**2 * (weights**2 * normal.diagonal()).sum()
        return (
            Sum(centers, weights, float(loss)),
            errors,
            float((matmul(weights, cost) * weights).sum()),
        )


def choose(target: Target, pool: Array, most: int) -> Indices:
    """Up to `most` rows of the pool, each the one that lowers the loss most, given those before."""
    features = target.features(pool)
    normal, pulls = _normal_matrix(features), matmul(target.scaled, features.T)
    left = normal.diagonal().copy()
    least = 4 * _ROUNDING**2 * left
    columns, order = np.empty((min(most, len(pool)), len(pool))), []
    for step in range(len(columns)):
        gains = np.square(pulls).sum(axis=0) / np.where(left > least, left, np.inf)
        row = int(np.argmax(gains))
        if not gains[row] > 0:
            break
        column = normal[row] - (
            scipy.linalg.blas.dgemv(1.0, columns[:step].T, columns[:step, row]) if step else 0
        )
        columns[step] = column / np.sqrt(left[row])
        pulls -= np.outer(pulls[:, row] / np.sqrt(left[row]), columns[step])
        left -= columns[step] ** 2
        left[row] = 0
        order.append(row)
    return np.array(order, dtype=np.intp)


def drop_columns(target: Target, fitted: Sum, holds: Callable[[Sum], bool]) -> Sum:
    """Give all centres one coordinate in the columns that do not matter.

    The loops then skip those columns. The kernel still reads them, so that it fades along them too.
    """
    some = target.points[:: 1 + len(target.points) // 256].copy()
    pulls = np.tile(np.abs(fitted.weights).max(axis=0), (len(some), 1)) * np.sign(fitted.weights[0])
    effects = point_gradient(target.bind(fitted.centers), some, pulls).std(axis=0) * some.std(
        axis=0
    )
    middle = np.median(target.points, axis=0)
    for column in np.argsort(effects)[:-1]:
        centers = fitted.centers.copy()
        centers[:, column] = middle[column]
        if not holds(trial := target.fit(centers)):
            break
        fitted = trial
    return fitted


def shrink(target: Target, fitted: Sum, holds: Callable[[Sum], bool], seconds: float) -> Sum:
    """Take centres out and move the others, for as long as the sum holds.

    `seconds` is spent by a fixed estimate of each move's cost, so the result depends on no clock.
    """
    for share in _SHRINK:
        while (count := min(int(share * len(fitted.centers)), len(fitted.centers) - 1)) > 0:
            cost = 3e-4 + len(target.points) * count * (1e-8 + 4e-11 * count)
            moves = min(_MOST_MOVES, int(seconds / cost / 2))
            if moves < _FEWEST_MOVES:
                break
            seconds -= moves * cost
            kept = target.fit(fitted.centers[choose(target, fitted.centers, count)])
            if not len(kept.centers) or not holds(trial := _move(target, kept, moves)):
                break
            fitted = trial
    return fitted


def _move(target: Target, start: Sum, moves: int) -> Sum:
    """Descend in the centres. A column in which they all agree stays as it is."""
    price, units = target.price(start), target.reach
    if len(start.centers) > 1:
        units = units * (np.ptp(start.centers, axis=0) > 0)

    def place(steps: Array) -> Array:
        return start.centers + steps.reshape(start.centers.shape) * units

    def objective(steps: Array) -> tuple[float, Array]:
        loss, gradient = target.loss_and_gradient(place(steps), price)
        return float(np.log(loss)), (gradient * units).ravel() / loss

    if not start.loss > 0:
        return start
    options = {"maxfun": moves, "maxiter": moves, "maxls": 8}
    found = scipy.optimize.minimize(
        objective, np.zeros(start.centers.size), jac=True, method="L-BFGS-B", options=options
    )
    return target.fit(place(found.x))


def _normal_matrix(features: Array) -> Array:
    normal = gram(features.T)
    normal[np.diag_indices(len(normal))] *= 1 + _ROUNDING**2
    normal[np.diag_indices(len(normal))] += np.finfo(float).tiny
    return normal
