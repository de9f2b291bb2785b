"""The Laplace posterior of the weights."""

import numpy as np

from fastgp._core._blas import gram, matmul
from fastgp._core._triangular import Triangular
from fastgp._gp.jitter import factorize_definite
from fastgp._util.typing import Array
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.gauss_newton import Quadratic
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.shooting import Run
from fastgp.dynamics._train.stability import poles
from fastgp.dynamics._train.tangent import Loss, Tangent
from fastgp.dynamics._train.transition import Transition

_ROWS_AT_A_TIME = 4096
_DRAWS = 5
_STABLE = 3.0  # standard deviations from a pole to the unit circle


def precision(loss: Loss, run: Run, rng: np.random.Generator) -> Triangular:
    """The factor of the Gauss-Newton curvature in the weights of f.

    Many functions give the same outputs: hidden states can be transformed, and spare lags can
    cancel. They lie on a curved ridge, along whose tangent a plain Laplace approximation would
    draw models that fit nothing. So f counts as also measured along the run, as an anchor: as
    roughly as still lets its draws fit the record.
    """
    curvature = Quadratic(loss, run).curvature
    size, anchor = run.transition.size, _anchor(loss, run, rng)
    if size < len(curvature):  # The feedthrough is integrated out.
        mixed = factorize_definite(curvature[size:, size:]).solve(curvature[:size, size:])
        curvature = curvature[:size, :size] - matmul(mixed, mixed.T)
    for strength in TUNED.anchor * 30.0 ** np.arange(4):
        factor = keeping_stable(curvature + strength * anchor, run.transition, run.segments.problem)
        if _draws_fit(factor, run, rng):
            break
    return factor


def _anchor(loss: Loss, run: Run, rng: np.random.Generator) -> Array:
    """The curvature if f were measured with the error that would cause the outputs'."""
    transition, gains = run.transition, Tangent(run, loss).gains(rng)
    points = run.points[run.segments.used[..., 0] > 0]
    anchor = np.zeros((transition.size, transition.size))
    for part, block, gain in zip(transition.features, transition.blocks, gains, strict=True):
        for first in range(0, len(points), _ROWS_AT_A_TIME):
            anchor[block, block] += gain * gram(part(points[first : first + _ROWS_AT_A_TIME]))
    return anchor


def keeping_stable(curvature: Array, transition: Transition, problem: Problem) -> Triangular:
    """The factor, given that the poles far from the data stay within the problem's limit."""
    factor = factorize_definite(curvature)
    if problem.limit == np.inf:
        return factor
    for size, gradient in poles(transition, problem.n):
        gradient = gradient[: len(curvature)]
        most = (1 - size + 1 / len(problem.records.y)) / _STABLE
        variance = np.square(factor.solve(gradient)).sum()
        if most**2 < variance < 1e100:
            curvature = curvature + np.outer(gradient, gradient) * (1 / most**2 - 1 / variance)
    return factorize_definite(curvature)


def _draws_fit(factor: Triangular, run: Run, rng: np.random.Generator) -> bool:
    """Whether most draws depart from the run by less than it does from the record."""
    transition, departures = run.transition, []
    for change in factor.solve(rng.standard_normal((_DRAWS, factor.n)), transposed=True):
        weights = transition.weights + np.pad(change, (0, len(transition.weights) - factor.n))
        drawn = run.segments.run(transition.with_weights(weights), run.initial)
        departures.append(np.square((drawn.errors - run.errors) / run.rms).sum())
    return bool(np.median(departures) < run.segments.counted.sum())
