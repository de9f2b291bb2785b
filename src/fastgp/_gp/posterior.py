"""What every fit produces: a mean function plus kernel expansions, with their factors."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._blas import add_gram, mirror
from fastgp._core._predictor import Predictor
from fastgp._core._triangular import Triangular, from_dense
from fastgp._gp.mean import Mean
from fastgp._util.frozen import Frozen
from fastgp._util.typing import Array
from fastgp._util.validation import Names
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind


@dataclass(frozen=True, eq=False)
class Expansion(Frozen):
    """``sum_j weights[o, j] k(z, centers[j])`` for each of the outputs that share its variance.

    With ``a = factor^-1 k(centers, z)`` the variance is ``k(z, z) - |a|^2 + |correction^-1 a|^2``.
    In an exact GP, `factor` is the Cholesky factor of K plus the noise and there is no correction.
    With inducing points it is that of K, and `correction` that of the precision of the whitened
    weights ``factor' weights``.
    """

    kernel: Kernel
    centers: Array  # (n, d)
    weights: Array  # (len(outputs), n)
    outputs: tuple[int, ...]
    factor: Triangular
    correction: Triangular | None = None

    @cached_property
    def basis(self) -> Basis:
        return bind(self.kernel, self.centers)

    def covariance(self, Z: Array) -> Array:
        """The covariance of the rows of a plain array Z, of shape (m, m)."""
        whitened = self.factor.whiten(self.basis, Z)
        covariance = bind(self.kernel, Z).gram()
        add_gram(covariance, whitened.T, -1)
        if self.correction is not None:
            add_gram(covariance, self.correction.solve(whitened, overwrite=True).T)
        mirror(covariance)
        np.fill_diagonal(covariance, np.maximum(covariance.diagonal(), 0))
        return covariance


@dataclass(frozen=True, eq=False)
class Posterior(Frozen):
    """A fitted function from d columns to some outputs; each output is in one expansion.

    `flat` says that y was 1-D, so that results have no axis of outputs. Where outputs were
    trained together, `coupling` is the Cholesky factor of the joint precision of all whitened
    weights, output after output. Function draws use it in place of the corrections.
    """

    mean: Mean
    expansions: tuple[Expansion, ...]
    flat: bool
    feature_names: Names = None
    coupling: Triangular | None = None

    @property
    def d(self) -> int:
        return len(self.mean.origin)

    @property
    def n_outputs(self) -> int:
        return len(self.mean.offset)

    @cached_property
    def predictor(self) -> Predictor:
        # Given a copy, it holds no reference back, and the factors are freed at once with us.
        return Predictor(dataclasses.replace(self))

    def expansion_of(self, output: int) -> Expansion:
        return next(expansion for expansion in self.expansions if output in expansion.outputs)

    def weights_of(self, output: int) -> Array:
        expansion = self.expansion_of(output)
        return expansion.weights[expansion.outputs.index(output)]

    def prior(self) -> Posterior:
        """The same mean function and kernels, before any data."""
        expansions = tuple(no_data(e.kernel, self.d, e.outputs) for e in self.expansions)
        return dataclasses.replace(self, expansions=expansions, coupling=None)


def no_data(kernel: Kernel, d: int, outputs: tuple[int, ...]) -> Expansion:
    """The expansion that has no centres, and so the kernel's own variance."""
    weights = np.empty((len(outputs), 0))
    return Expansion(kernel, np.empty((0, d)), weights, outputs, from_dense(np.empty((0, 0))))
