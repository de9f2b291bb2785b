"""Tunes an exact GP, and conditions it on data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fastgp._gp.jitter import factorize_gram, mean_variance
from fastgp._gp.posterior import Expansion
from fastgp._tuning.objectives import ExactObjective
from fastgp._tuning.search import Tuned, tune
from fastgp._tuning.space import Space
from fastgp._util import resources
from fastgp._util.typing import Array, Indices
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind, flatten, with_values
from fastgp.regression._arguments import folds_among
from fastgp.regression._fitting import Found
from fastgp.regression._outliers import stands_out
from fastgp.regression._problem import Sample
from fastgp.regression._state import Data, Fit, Observed


@dataclass(frozen=True, eq=False)
class ExactFit(Fit):
    """The centres of an expansion are the rows that count for its outputs."""


@dataclass(frozen=True)
class ExactMethod:
    """The steps of an exact fit; see `Method`."""

    optimize: str | None
    folds: list[Indices] | None
    restarts: int
    rng: np.random.Generator
    executor: Executor | None
    advance: Callable[[], None]

    def search(self, kernel: Kernel, sample: Sample) -> Found:
        if self.optimize is None and (given := _as_given(kernel, sample)):
            return Found(given)
        X, residual, objective = sample.X, sample.residual, None
        space = Space(kernel, X, residual, sample.noise, sample.level, sample.weights)
        if self.optimize is not None:
            folds = folds_among(self.folds, sample.rows)
            objective = ExactObjective(self.optimize, space.program, X, residual, folds)
        return Found(tune(objective, space, self.restarts, self.rng, self.executor, self.advance))

    def leave_one_out(self, found: Found, seen: Observed) -> tuple[Expansion, Array, Array]:
        expansion, _ = _expansion(found.tuned.kernel, [seen], [0])
        variance = 1 / expansion.factor.inverse_diagonal()
        return expansion, expansion.weights[0] * variance, variance

    def condition(
        self, found: Sequence[Found], data: Data
    ) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
        return condition([each.tuned.kernel for each in found], data)

    def suspect_errors(
        self, fit: Fit, output: int, seen: Observed
    ) -> tuple[Array, Array | float] | None:
        alpha, variance = fit.posterior.weights_of(output), seen.variance
        if not stands_out(alpha * variance**0.5):
            return None
        if self.optimize is None:
            return alpha * variance, variance
        # Tuning may have bent the function through the outliers. Beside it, this costs little.
        variance = 1 / fit.posterior.expansion_of(output).factor.inverse_diagonal()
        return alpha * variance, variance


def condition(
    kernels: Sequence[Kernel], data: Data
) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
    """The expansions, and each output's jitter. Outputs that are alike share one factor."""
    observed = [data.observed(output) for output in range(len(kernels))]
    groups: dict[object, list[int]] = {}
    for output, (kernel, seen) in enumerate(zip(kernels, observed, strict=True)):
        groups.setdefault((kernel, seen.key), []).append(output)
    expansions, jitter = [], np.zeros(len(kernels))
    for outputs in groups.values():
        alike = [observed[output] for output in outputs]
        expansion, jitter[outputs] = _expansion(kernels[outputs[0]], alike, outputs)
        expansions.append(expansion)
    return tuple(expansions), tuple(jitter.tolist())


def _expansion(
    kernel: Kernel, alike: Sequence[Observed], outputs: Sequence[int]
) -> tuple[Expansion, float]:
    X = alike[0].X
    basis = bind(kernel, X)
    factor, share = factorize_gram(basis, alike[0].variance)
    weights = factor.solve_product(np.array([seen.residual for seen in alike]))
    jitter = share and share * mean_variance(basis, X)
    return Expansion(kernel, X, weights, tuple(outputs), factor), jitter


def _as_given(kernel: Kernel, sample: Sample) -> Tuned | None:
    """The hyperparameters, unless a `Space` must fill some in or judge extreme data."""
    (program, values), leaves = flatten(kernel, sample.X.shape[1]), kernel._leaves()
    if sample.noise is None or any(getattr(leaves[s.leaf], s.name) is None for s in program.slots):
        return None
    if not (abs(sample.X).max() < 1e100 and 1e-100 < abs(sample.residual).max() < 1e100):
        return None
    return Tuned(with_values(kernel, program, values), sample.noise, None, [])


def check_memory(n: int, n_matrices: float) -> None:
    """Refuse a fit whose n x n matrices cannot be held. A factor counts as a half."""
    resources.check_memory(
        8 * n_matrices * n**2,
        f"An exact GP on {n} points",
        "Use fastgp.SparseGPRegressor, which takes any number.",
    )
