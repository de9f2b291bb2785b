"""Tunes a GP with inducing points, and conditions it: from scratch, or on some more rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fastgp._core._blas import add_gram, gram
from fastgp._core._cholesky import cholesky
from fastgp._core._triangular import from_dense
from fastgp._gp.centers import pivoted_factor
from fastgp._gp.jitter import LEAST_JITTER, SHARES, climb, mean_variance
from fastgp._gp.posterior import Expansion
from fastgp._tuning.inducing import SparseSearch
from fastgp._tuning.variational import Bound
from fastgp._util.typing import Array
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind
from fastgp.regression._method import Found, alone
from fastgp.regression._online import changed_data, removed_among
from fastgp.regression._outliers import stands_out
from fastgp.regression._problem import Sample
from fastgp.regression._state import Data, Fit, Observed

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class SparseFit(Fit):
    """Each output has an expansion of its own. The jitter is added to the noise."""

    def bound(self, output: int) -> Bound:
        expansion, seen = self.posterior.expansion_of(output), self.data.observed(output)
        noise = np.full(len(seen.X), self.jitter[output]) + seen.variance
        return Bound(expansion.basis, expansion.factor, seen.X, seen.residual, noise)


@dataclass(frozen=True)
class SparseMethod:
    """The steps of a sparse fit; see `Method`."""

    optimize: str | None
    count: int
    moves: int
    restarts: int
    seed: int
    executor: Executor | None
    advance: Callable[[], None]

    def search(self, kernel: Kernel, sample: Sample) -> Found:
        if self.optimize is None:
            return self.start(kernel, sample)
        search = self._search(kernel, sample)
        return Found(*search.tuned(self.restarts, self.moves, self.executor, self.advance))

    def start(self, kernel: Kernel, sample: Sample) -> Found:
        return Found(*self._search(kernel, sample).untuned())

    def _search(self, kernel: Kernel, sample: Sample) -> SparseSearch:
        _, X, residual, noise, weights, level, _ = sample
        count = min(self.count, len(X))
        return SparseSearch(kernel, X, residual, noise, level, count, self.seed, weights)

    def leave_one_out(self, found: Found, seen: Observed) -> tuple[Expansion, Array, Array]:
        expansion, _, bound = _condition(found.tuned.kernel, found.points, seen, 0)
        return expansion, *bound.held_out()

    def condition(
        self, found: Sequence[Found], data: Data
    ) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
        results = [
            _condition(each.tuned.kernel, each.points, data.observed(output), output)[:2]
            for output, each in enumerate(found)
        ]
        expansions, jitters = zip(*results, strict=True)
        return expansions, jitters

    def suspect_errors(
        self, fit: Fit, output: int, seen: Observed
    ) -> tuple[Array, Array | float] | None:
        error = seen.residual - alone(fit.posterior.expansion_of(output)).mean(seen.X)
        variance = seen.variance + fit.jitter[output]
        return (error, variance) if stands_out(error / variance**0.5, seen.residual) else None


def _condition(
    kernel: Kernel, points: Array | None, seen: Observed, output: int
) -> tuple[Expansion, float, Bound]:
    """One output's expansion, the jitter that its noise needs, and its bound.

    The points need none: in pivoted order, and cut at the rank, their Gram matrix has a factor.
    """
    assert points is not None
    X, residual, noise = seen.X, seen.residual, seen.variance
    rows, lower = pivoted_factor(kernel, points, len(points))
    basis, factor = bind(kernel, points[rows]), from_dense(lower)
    size = mean_variance(basis, X)

    def attempt(share: float) -> Bound | None:
        try:
            return Bound(basis, factor, X, residual, np.full(len(X), share * size) + noise)
        except np.linalg.LinAlgError:
            return None

    bound, share = climb(
        attempt,
        (0.0, *SHARES) if np.min(noise) > LEAST_JITTER * size / 100 else SHARES,
        f"The kernel, with a mean variance of {size:.3g}, gives no posterior even with jitter. "
        "Check that its hyperparameters suit the units of X.",
    )
    weights = bound.weights[None]
    expansion = Expansion(kernel, basis.centers, weights, (output,), factor, bound.correction)
    return expansion, share * size, bound


def updated(fit: SparseFit, removed: Sequence[int], new: Data | None) -> SparseFit:
    """The fit without the rows `removed` and with `new` ones, on the same inducing points."""
    data, found = changed_data(fit, removed, new), []
    for output, old in enumerate(fit.posterior.expansions):
        jitter, grown = fit.jitter[output], None
        # Taking rows out of the precision would cancel.
        if not removed_among(fit.data.used(output), removed):
            grown = old if new is None else _with_rows(old, new.observed(output), jitter)
        found.append(
            (grown, jitter)
            if grown
            else _condition(old.kernel, old.centers, data.observed(output), output)[:2]
        )
    expansions, jitters = zip(*found, strict=True)
    return fit.changed(dataclasses.replace(fit.posterior, expansions=expansions), jitters, data)


def _with_rows(old: Expansion, new: Observed, jitter: float) -> Expansion | None:
    """The new rows add to the weights' precision, and their errors pull on the weights."""
    assert old.correction is not None
    X, residual, noise = new.X, new.residual, np.full(len(new.X), jitter) + new.variance
    if not noise.all():
        return None
    root = old.correction.dense()
    precision, pull = gram(root.T), np.zeros(len(root))
    for start in range(0, len(X), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        cross = old.basis.cross(X[rows])
        error = residual[rows] - np.einsum("ij,j->i", cross, old.weights[0])
        features = old.factor.solve(cross, overwrite=True)
        pull += np.einsum("ij,i->j", features, error / noise[rows])
        add_gram(precision, features / np.sqrt(noise[rows, None]))
    if (correction := cholesky(precision)) is None:
        return None
    step = old.factor.solve(correction.solve_product(pull), transposed=True)
    return dataclasses.replace(old, weights=old.weights + step, correction=correction)
