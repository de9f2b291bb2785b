"""Tunes an exact GP, and conditions it on data."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastgp._core._triangular import Triangular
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
from fastgp.regression._likelihood import Likelihood
from fastgp.regression._method import Found
from fastgp.regression._outliers import stands_out
from fastgp.regression._problem import Sample
from fastgp.regression._state import Data, Fit, Observed

Factors = dict[object, tuple[Triangular, float]]  # with the share of jitter, by kernel and rows


@dataclass(frozen=True, eq=False)
class ExactFit(Fit):
    """The centres of an expansion are the rows that count for its outputs."""

    @cached_property
    def likelihoods(self) -> list[Likelihood]:
        return [Likelihood(self, expansion) for expansion in self.posterior.expansions]


@dataclass(frozen=True)
class ExactMethod:
    """The steps of an exact fit; see `Method`."""

    optimize: str | None
    folds: list[Indices] | None
    restarts: int
    rng: np.random.Generator
    executor: Executor | None
    advance: Callable[[], None]
    # The factor of a robust fit's last verdict, which the fit itself can often use.
    _last: Factors = field(default_factory=dict)
    # The rows and the leave-one-out variances of the first verdict since a search.
    _first: list[tuple[Indices, Array]] = field(default_factory=list)

    def search(self, kernel: Kernel, sample: Sample) -> Found:
        self._last.clear()
        self._first.clear()
        if self.optimize is None:
            return self.start(kernel, sample)
        space, folds = _space(kernel, sample), folds_among(self.folds, sample.rows)
        objective = ExactObjective(self.optimize, space.program, sample.X, sample.residual, folds)
        return Found(tune(objective, space, self.restarts, self.rng, self.executor, self.advance))

    def start(self, kernel: Kernel, sample: Sample) -> Found:
        given = _as_given(kernel, sample)
        return Found(given or Tuned(*_space(kernel, sample).kernel_at(None), None, []))

    def leave_one_out(self, found: Found, seen: Observed) -> tuple[Expansion, Array, Array]:
        expansion, _ = _expansion(found.tuned.kernel, [seen], [0], self._last)
        variance = self._held_out_variance(expansion.factor, seen)
        return expansion, expansion.weights[0] * variance, variance

    def _held_out_variance(self, factor: Triangular, seen: Observed) -> Array:
        """It costs as much as the factor, so an untuned fit keeps that of its first verdict.

        Fewer rows could only raise it, so the errors then err to the small side.
        """
        rows = np.arange(len(seen.X)) if isinstance(seen.rows, slice) else seen.rows
        if self.optimize is None and self._first:
            known, variance = self._first[0]
            if np.count_nonzero(stays := np.isin(known, rows)) == len(rows):
                return variance[stays]
        self._first[:] = [(rows, variance := 1 / factor.inverse_diagonal())]
        return variance

    def condition(
        self, found: Sequence[Found], data: Data
    ) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
        return condition([each.tuned.kernel for each in found], data, self._last)

    def suspect_errors(
        self, fit: Fit, output: int, seen: Observed
    ) -> tuple[Array, Array | float] | None:
        alpha, variance = fit.posterior.weights_of(output), seen.variance
        if not stands_out(alpha * variance**0.5, seen.residual):
            return None
        if self.optimize is None:
            return alpha * variance, variance
        # Tuning may have bent the function through the outliers. Beside it, this costs little.
        variance = 1 / fit.posterior.expansion_of(output).factor.inverse_diagonal()
        return alpha * variance, variance


def condition(
    kernels: Sequence[Kernel], data: Data, last: Factors | None = None
) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
    """The expansions, and each output's jitter. Outputs that are alike share one factor."""
    observed = [data.observed(output) for output in range(len(kernels))]
    groups: dict[object, list[int]] = {}
    for output, (kernel, seen) in enumerate(zip(kernels, observed, strict=True)):
        groups.setdefault((kernel, seen.key), []).append(output)
    expansions, jitter = [], np.zeros(len(kernels))
    for outputs in groups.values():
        alike = [observed[output] for output in outputs]
        expansion, jitter[outputs] = _expansion(kernels[outputs[0]], alike, outputs, last or {})
        expansions.append(expansion)
    return tuple(expansions), tuple(jitter.tolist())


def _expansion(
    kernel: Kernel, alike: Sequence[Observed], outputs: Sequence[int], last: Factors
) -> tuple[Expansion, float]:
    X = alike[0].X
    basis, key = bind(kernel, X), (kernel, alike[0].key)
    if key not in last:
        last.clear()
        last[key] = factorize_gram(basis, alike[0].variance)
    factor, share = last[key]
    weights = factor.solve_product(np.array([seen.residual for seen in alike]))
    jitter = share and share * mean_variance(basis, X)
    return Expansion(kernel, X, weights, tuple(outputs), factor), jitter


def _space(kernel: Kernel, sample: Sample) -> Space:
    return Space(kernel, sample.X, sample.residual, sample.noise, sample.level, sample.weights)


def _as_given(kernel: Kernel, sample: Sample) -> Tuned | None:
    """The hyperparameters, unless a `Space` must fill some in or judge extreme data."""
    (program, values), leaves = flatten(kernel, sample.X.shape[1]), kernel._leaves()
    given = [(getattr(leaves[slot.leaf], slot.name), slot.per_column) for slot in program.slots]
    if sample.noise is None or any(value is None for value, _ in given):
        return None
    if not (abs(sample.X).max() < 1e100 and 1e-100 < abs(sample.residual).max() < 1e100):
        return None
    if any(per_column and isinstance(value, float) for value, per_column in given):
        kernel = with_values(kernel, program, values)
    return Tuned(kernel, sample.noise, None, [])


def check_memory(n: int, n_matrices: float) -> None:
    """Refuse a fit whose n x n matrices cannot be held. A factor counts as a half."""
    resources.check_memory(
        8 * n_matrices * n**2,
        f"An exact GP on {n} points",
        "Use fastgp.SparseGPRegressor, which takes any number.",
    )
