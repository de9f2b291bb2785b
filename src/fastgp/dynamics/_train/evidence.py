"""Chooses hyperparameters and centres by the evidence of the linearised errors.

Along a run the outputs are, to first order, a linear operator G applied to f's values. That makes
f a GP regression with indirect measurements, whose variational bound (Titsias 2009) has a closed
form. Its trace term takes what the centres miss as independent from step to step.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from fastgp._core._basis import Basis
from fastgp._core._blas import gram, matmul
from fastgp._core._triangular import Triangular
from fastgp._gp.centers import pivoted_factor
from fastgp._gp.jitter import factorize_definite, factorize_gram
from fastgp._gp.mean import Mean
from fastgp._util.typing import Array
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.iterate import Prior
from fastgp.dynamics._train.shooting import Run
from fastgp.dynamics._train.stability import stabilized
from fastgp.dynamics._train.tangent import Loss, Tangent
from fastgp.dynamics._train.transition import Features, Transition
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind

_POOL = 12  # random points, from which each centre is chosen


class Evidence:
    """The regression problem for ``f - mean`` along a run."""

    def __init__(self, run: Run, loss: Loss, mean: Mean, rng: np.random.Generator) -> None:
        self._mean, self._run, transition = mean, run, run.transition
        self._tangent = tangent = Tangent(run, loss)
        self._used = tangent.used.reshape(-1, 1)
        self.points = run.points.reshape(-1, run.points.shape[2])
        self._excess = (run.values.reshape(len(self.points), -1) - mean(self.points)) * self._used
        response, _ = tangent.forward(list(self._excess.T[..., None]))
        q = len(transition.features)
        self._present = response[:, :q].sum(axis=1, keepdims=True)
        direct = response[:, q:] @ transition.weights[transition.size :, None]
        self._targets = self._present + direct + tangent.errors(run)[0]
        self.gains = tangent.gains(rng)

    def _features(
        self, bases: Sequence[Basis]
    ) -> tuple[list[tuple[Triangular, float]], list[Array], Array]:
        factors = [factorize_gram(basis) for basis in bases]
        features = [
            factor.whiten(basis, self.points)
            for basis, (factor, _) in zip(bases, factors, strict=True)
        ]
        if not self._used.all():
            features = [part * self._used for part in features]
        return factors, features, self._tangent.forward(features)[0]

    def __call__(self, bases: Sequence[Basis]) -> tuple[float, list[Array]]:
        """The negative bound, and its gradient in the logarithms of each basis's values."""
        factors, features, response = self._features(bases)
        outputs, inputs = self._run.transition.direct_scale.shape
        widths = [part.shape[1] for part in features] + [inputs] * outputs
        precision = factorize_definite(gram(response) + np.eye(sum(widths)))
        weights = precision.solve_product(matmul(self._targets.T, response))
        misfit = self._targets - matmul(response, weights.T)
        value = np.square(misfit).sum() + np.square(weights).sum() + precision.log_determinant()

        by_response = precision.solve(precision.solve(response, overwrite=True), True, True)
        by_response -= misfit * weights
        by_features = self._tangent.backward(by_response, widths)
        gradients, first, used = [], 0, self._used[:, 0].copy()
        for basis, (factor, jitter), part, gain in zip(
            bases, factors, features, self.gains, strict=True
        ):
            value += gain * (
                np.sum(basis.diagonal(self.points) * used) - np.einsum("ij,ij", part, part)
            )
            pull = by_features[:, first : first + part.shape[1]] - gain * part
            first += part.shape[1]
            by_gram = factor.solve(factor.solve(matmul(part.T, pull), True).T, True) / -2
            by_gram[np.diag_indices_from(by_gram)] += jitter * by_gram.diagonal().mean()
            gradients.append(
                basis.cross_gradient(self.points, factor.solve(pull, True, True))
                + basis.cross_gradient(basis.centers, by_gram)
                + basis.diagonal_gradient(self.points, gain / 2 * used)
            )
        return float(value) / 2, gradients

    def transfer(self, features: tuple[Features, ...]) -> Transition | None:
        """The function of the run, written in other features; None if that is not stable."""
        fresh, problem = (
            self._run.transition.reset(self._mean, features),
            self._run.segments.problem,
        )
        _, parts, response = self._features([part.basis for part in features])
        response[:, fresh.size :] = 0  # The feedthrough stays.
        normal, right = gram(response), matmul(self._present.T, response)[0]
        for part, block, gain, excess in zip(
            parts, fresh.blocks, self.gains, self._excess.T, strict=True
        ):
            normal[block, block] += gain * gram(part)
            right[block] += gain * matmul(excess[None], part)[0]
        factor = factorize_definite(normal + np.eye(len(normal)) / TUNED.transfer_weight)
        moved = fresh.with_weights(fresh.weights + factor.solve_product(right))
        return stabilized(moved, problem.n, problem.limit, factor)


def tune(
    evidence: Evidence,
    prior: Prior,
    centers: Sequence[Array],
    evaluations: int,
    advance: Callable[[], None],
) -> Prior:
    """Better hyperparameters, within a few factors of the present ones.

    A wide log-normal prior about their typical values holds those that the data leave open.
    """
    spaces = prior.spaces
    typical = np.concatenate([space.start for space in spaces])
    if len(typical) == 0:
        return prior
    start = typical if prior.points is None else np.concatenate(prior.points)
    edges = np.cumsum([len(space.start) for space in spaces])[:-1]
    bases = [bind(kernel, points) for kernel, points in zip(prior.kernels, centers, strict=True)]
    best, least, unit, calls = start, math.inf, 1.0, 0

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal best, least, unit, calls
        if (calls := calls + 1) > evaluations:
            raise _Spent
        advance()
        for basis, space, part in zip(bases, spaces, np.split(x, edges), strict=True):
            basis.rebind(space.unpack(part)[0])
        value, gradients = evidence(bases)
        value += np.square((x - typical) / TUNED.hyperprior).sum() / 2
        gradient = np.concatenate(
            [g[space.free] for g, space in zip(gradients, spaces, strict=True)]
        )
        gradient += (x - typical) / TUNED.hyperprior**2
        if not np.isfinite([value, *gradient]).all():
            raise _Spent
        if value < least:
            best, least = x.copy(), value
        if calls == 1:  # L-BFGS-B's first step is the whole gradient, so make that a short one.
            unit = max(1.0, float(np.linalg.norm(gradient)))
        return value / unit, gradient / unit

    lows, highs = np.concatenate([space.bounds for space in spaces]).T
    box = np.column_stack(
        [np.maximum(lows, start - TUNED.hyperprior), np.minimum(highs, start + TUNED.hyperprior)]
    )
    options = {"ftol": 1e-5, "gtol": 0}
    with contextlib.suppress(_Spent, np.linalg.LinAlgError):
        scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=box, options=options
        )
    return Prior(spaces, np.split(best, edges))


class _Spent(Exception):
    """Ends a search at once; SciPy would first finish its line search."""


def choose_centers(kernel: Kernel, points: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to `count` points, each the least certain given those before it."""
    extremes = np.concatenate([points.argmin(axis=0), points.argmax(axis=0)])
    pool = points[np.concatenate([rng.permutation(len(points))[: _POOL * count], extremes])]
    rows = pivoted_factor(kernel, pool, count)[0]
    return pool[rows if len(rows) else [0]]
