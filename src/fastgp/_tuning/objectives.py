"""The objectives of an exact GP, with A = K + noise and alpha = A^-1 residual.

Each is a log probability. Its gradient is ``sum_ij W_ij dA_ij`` for a matrix W of its own, so one
fused pass gives the derivatives in all hyperparameters.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._blas import matmul
from fastgp._core._cholesky import cholesky, factorize
from fastgp._core._exact import likelihoods_and_gradients, log_likelihood
from fastgp._core._triangular import Triangular
from fastgp._gp.jitter import LEAST_JITTER
from fastgp._tuning.space import Noise
from fastgp._tuning.starts import Detail, missed_detail
from fastgp._util.typing import Array, Indices
from fastgp.kernels._program import Program

LOG_2PI = math.log(2 * math.pi)


class HeldOut(NamedTuple):
    """Predictions of each training target from the targets outside its fold.

    Attributes
    ----------
    mean, var : ndarray, shaped like y
        The variance includes the noise.
    log_probability : float, or ndarray with an entry for each output
        Summed over the folds.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
    >>> bool(abs(gp.leave_one_out().mean - gp.y_train_).max() < 0.05)
    True
    """

    mean: Array
    var: Array
    log_probability: float | Array


class Folds:
    """Cross-validation in closed form, from the diagonal blocks of P = A^-1.

    Given the other targets, fold I has the covariance ``B = (P_II)^-1`` and the error
    ``e = B alpha_I``. `folds` lists each fold's rows; None leaves out one row at a time.
    """

    def __init__(self, factor: Triangular, alpha: Array, folds: Sequence[Indices] | None) -> None:
        self._alpha, self._folds = alpha, folds
        self._factor = factor
        self.variance = 1 / factor.inverse_diagonal() if folds is None else np.empty(len(alpha))
        self.error = alpha * self.variance if folds is None else np.empty(len(alpha))
        log_determinant = -np.log(self.variance).sum() if folds is None else 0.0
        self._blocks = []
        for rows in folds or ():
            block = cholesky(self._inverse[np.ix_(rows, rows)])
            if block is None:
                raise np.linalg.LinAlgError("A fold is singular. Raise noise_variance.")
            self._blocks.append(block.inverse_product())
            self.variance[rows] = self._blocks[-1].diagonal()
            self.error[rows] = block.solve_product(alpha[rows])
            log_determinant += block.log_determinant()
        fit = np.einsum("i,i", alpha, self.error)
        self.log_probability = float(log_determinant - fit - len(alpha) * LOG_2PI) / 2

    @cached_property
    def _inverse(self) -> Array:
        return self._factor.inverse_product()

    def weights(self) -> Array:
        """``W = P (e alpha' - C P)``, with C block-diagonal of ``(e e' + B) / 2``."""
        P, error = self._inverse, self.error
        if self._folds is None:
            inner = -(error**2 + self.variance)[:, None] / 2 * P
        else:
            inner = np.empty_like(P)
            for rows, block in zip(self._folds, self._blocks, strict=True):
                inner[rows] = matmul(-(np.outer(error[rows], error[rows]) + block) / 2, P[rows])
        for row, scale in zip(inner, error, strict=True):
            row += scale * self._alpha
        return matmul(P, inner)


class ExactObjective:
    """One output's objective: "likelihood", "loo", or "kfold" over `folds`.

    Calling it gives the value and, if asked, the gradient in the logarithms of the values and
    of a factor on the noise; or None where A cannot be factorised.
    """

    def __init__(
        self,
        name: str,
        program: Program,
        X: Array,
        residual: Array,
        folds: Sequence[Indices] | None = None,
    ) -> None:
        self.name, self._program, self._folds = name, program, folds
        self._X, self._residual = X, np.ascontiguousarray(residual)

    def __call__(
        self, values: Array, noise: Noise, with_gradient: bool
    ) -> tuple[float, Array | None] | None:
        X, n = self._X, len(self._X)
        basis, jittered = self._bind(values, noise)
        if self.name == "likelihood" and with_gradient:
            by_noise = np.empty(n)
            found = likelihoods_and_gradients(basis, jittered, [self._residual], diagonals=by_noise)
            if found is None:
                return None
            value, gradient = found[0]
        else:
            if (factor := factorize(basis, jittered)) is None:
                return None
            alpha = factor.solve_product(self._residual)
            if self.name == "likelihood":
                return log_likelihood(factor, self._residual, alpha), None
            try:
                folds = Folds(factor, alpha, self._folds)
            except np.linalg.LinAlgError:
                return None
            value = folds.log_probability
            if not with_gradient:
                return value, None
            weights = folds.weights()
            by_noise = weights.diagonal()
            gradient = np.append(basis.cross_gradient(X, weights), by_noise.sum())
        gradient[:-1] += basis.diagonal_gradient(X, np.full(n, LEAST_JITTER * gradient[-1] / n))
        gradient[-1] = (by_noise * noise).sum()
        return value, gradient

    def missed_detail(self, values: Array, noise: Noise) -> Detail | None:
        """Signal that is left in the errors at the training points, which are noise times alpha."""
        factor = factorize(*self._bind(values, noise))
        if factor is None:
            return None
        return missed_detail(self._X, noise * factor.solve_product(self._residual))

    def _bind(self, values: Array, noise: Noise) -> tuple[Basis, Noise]:
        """The kernel at the training points, and the noise with the least jitter."""
        basis = Basis(self._program, values, self._X)
        jitter = LEAST_JITTER * float(basis.diagonal(self._X).sum()) / len(self._X)
        return basis, noise + jitter
