"""A posterior's variance, carried over to other centres.

The values of f at the new centres keep their posterior distribution. Given those, f follows the
prior, as in a sparse GP. So the result is a Gaussian process again, and far from its centres it is
the prior.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from fastgp._core._basis import Basis
from fastgp._core._blas import add_gram, gram, mirror
from fastgp._core._cholesky import pivoted_cholesky
from fastgp._core._triangular import Triangular, from_dense
from fastgp._gp.compressed import inverse_factor
from fastgp._gp.jitter import factorize_gram
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._util.typing import Array
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind

_ROUNDING = 4e-15  # of a variance that is left, as a share of the prior's


def complete(kernel: Kernel, centers: Array, pool: Array, scales: Array, least: float) -> Array:
    """The centres, and then rows of the pool: each where the earlier ones leave most variance.

    That is measured in the rows' squared `scales`, and the choice ends where it falls to `least`.
    """
    left = bind(kernel, pool).gram()
    rounding = _ROUNDING * left.diagonal() / scales**2
    if len(centers):
        basis = bind(kernel, centers)
        add_gram(left, _factor(basis).whiten(basis, pool).T, -1)
    left /= scales
    left /= scales[:, None]
    order, rank = pivoted_cholesky(left, max(least, rounding.min()))
    return np.vstack([centers, pool[order[:rank]]])


def least_explained(kernel: Kernel, centers: Array, pool: Array, count: int) -> Array:
    """The rows of the pool at which the centres leave most variance."""
    basis = bind(kernel, centers)
    factor, left = _factor(basis), basis.diagonal(pool)
    for start in range(0, len(pool), 1024):
        part = slice(start, start + 1024)
        left[part] -= np.square(factor.whiten(basis, pool[part])).sum(axis=1)
    return pool[np.argsort(left)[-count:]]


@dataclass(frozen=True, eq=False)
class Projection:
    """An expansion's variance on the first so many of some centres."""

    original: Expansion
    centers: Array

    @cached_property
    def lower(self) -> Array:
        return _factor(bind(self.original.kernel, self.centers)).dense()

    @cached_property
    def covariance(self) -> Array:
        """Of the whitened values at the centres. Fewer centres have its leading block."""
        link = _link(self.original, self.centers, from_dense(self.lower))
        covariance = np.eye(len(link)) - gram(link.T)
        if self.original.correction is not None:
            covariance += gram(self.original.correction.solve(link).T)
        return covariance

    def expansion(self, count: int, weights: Array) -> Expansion:
        """On `count` centres, of which the first have the given weights."""
        padded = np.zeros((len(weights), count))
        padded[:, : weights.shape[1]] = weights
        return Expansion(
            self.original.kernel,
            self.centers[:count],
            padded,
            self.original.outputs,
            from_dense(np.ascontiguousarray(self.lower[:count, :count])),
            inverse_factor(self.covariance[:count, :count]),
        )


def project_coupling(original: Posterior, expansions: Sequence[Expansion]) -> Triangular | None:
    """The `coupling` for expansions that stand in for the original's, one for one."""
    if original.coupling is None:
        return None
    links = {
        old: np.eye(len(old.centers))
        if new.factor is old.factor
        else _link(old, new.centers, new.factor)
        for old, new in zip(original.expansions, expansions, strict=True)
    }
    link = scipy.linalg.block_diag(
        *(links[original.expansion_of(o)] for o in range(original.n_outputs))
    )
    spread = original.coupling.solve(link)
    return inverse_factor(np.eye(len(link)) - gram(link.T) + gram(spread.T))


def split_covariance(posterior: Posterior, Z: Array) -> tuple[list[Array], Array]:
    """The joint covariance of all outputs at the m rows of Z, in two parts that add up.

    Each output has an (m, m) matrix of its own. The rest is S S', for S of (outputs m) rows.
    """
    own, roots = {}, {}
    for expansion in posterior.expansions:
        root = expansion.factor.whiten(expansion.basis, Z)
        left = bind(expansion.kernel, Z).gram()
        add_gram(left, root.T, -1)
        mirror(left)
        if posterior.coupling is None:
            root = root[:, :0] if expansion.correction is None else expansion.correction.solve(root)
        for output in expansion.outputs:
            own[output], roots[output] = left, root
    outputs = range(posterior.n_outputs)
    shared = scipy.linalg.block_diag(*(roots[output] for output in outputs))
    if posterior.coupling is not None:
        shared = posterior.coupling.solve(shared, overwrite=True)
    return [own[output] for output in outputs], shared


def _factor(basis: Basis) -> Triangular:
    """The usual jitter would be more than the whole variance of a model of clean data."""
    return factorize_gram(basis, _ROUNDING * basis.diagonal(basis.centers))[0]


def _link(original: Expansion, centers: Array, factor: Triangular) -> Array:
    """The prior covariance of the new whitened values with the original's, (new, old)."""
    return factor.solve(original.factor.whiten(original.basis, centers).T).T
