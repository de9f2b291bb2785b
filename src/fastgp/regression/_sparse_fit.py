"""Conditions a GP with given inducing points on data: from scratch, or on some more rows."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastgp._core._blas import add_gram, gram
from fastgp._core._cholesky import cholesky
from fastgp._core._triangular import from_dense
from fastgp._gp.centers import pivoted_factor
from fastgp._gp.jitter import LEAST_JITTER, SHARES, climb, mean_variance
from fastgp._gp.posterior import Expansion
from fastgp._tuning.space import Noise
from fastgp._tuning.variational import Bound
from fastgp._util.typing import Array
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind
from fastgp.regression._base import Fit
from fastgp.regression._online import Points, changed_data

_ROWS_AT_ONCE = 1024


@dataclass(frozen=True, eq=False)
class SparseFit(Fit):
    """Each output has an expansion of its own. The jitter is added to the noise."""

    targets: Array  # (outputs, n)
    residuals: Array  # (outputs, n): the targets less the mean function
    learned_noise: bool
    X: Array  # (n, d)

    def bound(self, output: int) -> Bound:
        expansion = self.posterior.expansion_of(output)
        noise = np.full(len(self.X), self.jitter[output]) + self.noise[output]
        return Bound(expansion.basis, expansion.factor, self.X, self.residuals[output], noise)


def condition(
    kernel: Kernel, points: Array, X: Array, residual: Array, noise: Noise, output: int
) -> tuple[Expansion, float]:
    """One output's expansion, and the jitter that its noise needs.

    The points need none: in pivoted order, and cut at the rank, their Gram matrix has a factor.
    """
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
    return expansion, share * size


def updated(fit: SparseFit, removed: Sequence[int], new: Points) -> SparseFit:
    """The fit without the rows `removed` and with `new` ones, on the same inducing points."""
    X, targets, residuals, noise = changed_data(fit, removed, new)
    found = []
    for output, old in enumerate(fit.posterior.expansions):
        jitter, residual = fit.jitter[output], residuals[output]
        grown, added = None, np.full(len(new.X), jitter) + new.noise[output]
        if not removed and added.min() > 0:  # Taking rows out of the precision would cancel.
            grown = _with_rows(old, new.X, residual[len(fit.X) :], added)
        found.append(
            (grown, jitter)
            if grown
            else condition(old.kernel, old.centers, X, residual, noise[output], output)
        )
    expansions, jitters = zip(*found, strict=True)
    posterior = dataclasses.replace(fit.posterior, expansions=expansions)
    return SparseFit(
        posterior, noise, jitters, fit.tuning, targets, residuals, fit.learned_noise, X
    )


def _with_rows(old: Expansion, X: Array, residual: Array, noise: Array) -> Expansion | None:
    """The new rows add to the weights' precision, and their errors pull on the weights."""
    assert old.correction is not None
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
