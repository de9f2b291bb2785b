"""Regression and rollouts in plain NumPy and SciPy.

This module reads the hyperparameters of :mod:`fastgp.kernels` objects and shares nothing else
with the library. Use it to check a result, to read the formulas, or as a baseline for speed.
It tunes nothing and adds no jitter.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.linalg import cho_solve, cholesky, solve_triangular
from scipy.spatial.distance import cdist

from fastgp import kernels

Array = NDArray[np.float64]

__all__ = ["GP", "diag", "gram", "rollout"]


def gram(kernel: kernels.Kernel, X: ArrayLike, Z: ArrayLike | None = None) -> Array:
    """Return the matrix of ``k(X[i], Z[j])``.

    Parameters
    ----------
    kernel : Kernel
        A kernel with a value for every hyperparameter.
    X : array_like of shape (n, d)
        One point a row. A 1-D array is n points of one input.
    Z : array_like of shape (m, d), optional
        The same as `X` by default.

    Returns
    -------
    ndarray of shape (n, m)

    Examples
    --------
    >>> from fastgp import kernels, reference
    >>> reference.gram(kernels.Linear(1.0, 0.5), [1.0], [1.0, 2.0])
    array([[1.5, 2.5]])
    """
    X = _points(X, "X")
    return _gram(kernel, X, X if Z is None else _points(Z, "Z", X.shape[1]))


def diag(kernel: kernels.Kernel, X: ArrayLike) -> Array:
    """Return ``k(X[i], X[i])`` without building the matrix.

    Parameters
    ----------
    kernel : Kernel
        A kernel with a value for every hyperparameter.
    X : array_like of shape (n, d)

    Returns
    -------
    ndarray of shape (n,)

    Examples
    --------
    >>> from fastgp import kernels, reference
    >>> reference.diag(kernels.Linear(1.0, 0.5), [1.0, 2.0])
    array([1.5, 4.5])
    """
    return _diag(kernel, _points(X, "X"))


class GP:
    """The exact posterior of one output, for given hyperparameters.

    Parameters
    ----------
    kernel : Kernel
        A kernel with a value for every hyperparameter.
    X : array_like of shape (n, d)
    y : array_like of shape (n,)
    noise_variance : float or array_like of shape (n,)
    mean : float or callable, default 0.0
        The prior mean. A callable maps points of shape (m, d) to values of shape (m,).

    Attributes
    ----------
    alpha : ndarray of shape (n,)
        The weights ``(K + noise)^-1 (y - mean(X))``.

    Examples
    --------
    >>> from fastgp import kernels, reference
    >>> gp = reference.GP(kernels.Matern(2.5, 1.0, 1.0), [0.0], [1.0], noise_variance=0.25)
    >>> gp.alpha
    array([0.8])
    """

    def __init__(
        self,
        kernel: kernels.Kernel,
        X: ArrayLike,
        y: ArrayLike,
        noise_variance: ArrayLike,
        mean: float | Callable[[Array], ArrayLike] = 0.0,
    ) -> None:
        self._kernel, self._mean = kernel, mean
        self._X = _points(X, "X").copy()
        n = len(self._X)
        y, noise = np.asarray(y, dtype=float), np.asarray(noise_variance, dtype=float)
        if y.shape != (n,):
            raise ValueError(f"y has shape {y.shape}. Pass one output, with shape ({n},).")
        if noise.shape not in {(), (n,)} or not np.all(noise >= 0):
            raise ValueError(f"noise_variance is {noise}. Pass 1 or {n} numbers, none negative.")
        A = _gram(kernel, self._X, self._X)
        A[np.diag_indices(n)] += noise
        self._L = cholesky(A, lower=True)
        self._residual = y - self._prior_mean(self._X)
        self.alpha: Array = cho_solve((self._L, True), self._residual)

    def mean(self, Z: ArrayLike) -> Array:
        """Return the posterior mean at the rows of `Z`.

        Parameters
        ----------
        Z : array_like of shape (m, d)

        Returns
        -------
        ndarray of shape (m,)

        Examples
        --------
        >>> from fastgp import kernels, reference
        >>> gp = reference.GP(kernels.Matern(2.5, 1.0, 1.0), [0.0], [1.0], noise_variance=0.25)
        >>> gp.mean([0.0])
        array([0.8])
        """
        Z = _points(Z, "Z", self._X.shape[1])
        return self._prior_mean(Z) + _gram(self._kernel, Z, self._X) @ self.alpha

    def mean_var(self, Z: ArrayLike) -> tuple[Array, Array]:
        """Return the posterior mean and the variance without noise.

        Parameters
        ----------
        Z : array_like of shape (m, d)

        Returns
        -------
        mean, variance : ndarray of shape (m,)

        Examples
        --------
        >>> from fastgp import kernels, reference
        >>> gp = reference.GP(kernels.Matern(2.5, 1.0, 1.0), [0.0], [1.0], noise_variance=0.25)
        >>> gp.mean_var([0.0])
        (array([0.8]), array([0.2]))
        """
        Z = _points(Z, "Z", self._X.shape[1])
        cross = _gram(self._kernel, Z, self._X)
        mean = self._prior_mean(Z) + cross @ self.alpha
        V = self._whiten(cross)
        return mean, np.maximum(_diag(self._kernel, Z) - np.einsum("ij,ij->j", V, V), 0.0)

    def covariance(self, Z: ArrayLike) -> Array:
        """Return the posterior covariance without noise.

        Parameters
        ----------
        Z : array_like of shape (m, d)

        Returns
        -------
        ndarray of shape (m, m)

        Examples
        --------
        >>> from fastgp import kernels, reference
        >>> gp = reference.GP(kernels.Matern(2.5, 1.0, 1.0), [0.0], [1.0], noise_variance=0.25)
        >>> gp.covariance([0.0])
        array([[0.2]])
        """
        Z = _points(Z, "Z", self._X.shape[1])
        V = self._whiten(_gram(self._kernel, Z, self._X))
        return _gram(self._kernel, Z, Z) - V.T @ V

    def log_marginal_likelihood(self) -> float:
        """Return ``log p(y | X)``.

        Returns
        -------
        float

        Examples
        --------
        >>> from fastgp import kernels, reference
        >>> gp = reference.GP(kernels.Matern(2.5, 1.0, 1.0), [0.0], [1.0], noise_variance=0.25)
        >>> round(gp.log_marginal_likelihood(), 3)
        -1.431
        """
        fit = self._residual @ self.alpha
        log_det = 2 * np.log(np.diag(self._L)).sum()
        return float(-0.5 * (fit + log_det + len(self.alpha) * math.log(2 * math.pi)))

    def _prior_mean(self, Z: Array) -> Array | float:
        if callable(self._mean):
            return np.asarray(self._mean(Z), dtype=float).reshape(len(Z))
        return self._mean

    def _whiten(self, cross: Array) -> Array:
        """Return L^-1 k(X, Z), of shape (n, m), in the memory of `cross`, which is k(Z, X)."""
        return solve_triangular(self._L, cross.T, lower=True, overwrite_b=True, check_finite=False)


def rollout(gps: Sequence[GP], x0: ArrayLike, u: ArrayLike) -> Array:
    """Simulate ``x[t+1] = f([x[t], u[t]])``, where f is the posterior mean.

    Parameters
    ----------
    gps : sequence of GP
        One per state. Each takes the states and then the inputs.
    x0 : array_like of shape (states,)
    u : array_like of shape (T,) or (T, inputs)
        For a plant without input, pass an array of shape (T, 0).

    Returns
    -------
    ndarray of shape (T, states)
        Row t is the state at time t, so row 0 is `x0` and the last input is not used.

    Examples
    --------
    >>> from fastgp import kernels, reference
    >>> X, y = [[1.0, 0.0], [0.0, 1.0]], [0.5, 1.0]  # x+ = x / 2 + u
    >>> gp = reference.GP(kernels.Linear(1.0, 0.0), X, y, noise_variance=0.0)
    >>> reference.rollout([gp], x0=[0.0], u=[1.0, 1.0, 1.0])[:, 0]
    array([0. , 1. , 1.5])
    """
    u, x0 = _points(u, "u"), np.asarray(x0, dtype=float)
    if x0.size != len(gps):
        raise ValueError(f"x0 has {x0.size} values for {len(gps)} GPs. Pass one GP per state.")
    x = np.empty((len(u), len(gps)))
    x[:1] = x0
    for t in range(len(u) - 1):
        z = np.concatenate([x[t], u[t]])[np.newaxis]
        x[t + 1] = [gp.mean(z)[0] for gp in gps]
    return x


def _points(values: ArrayLike, name: str, width: int | None = None) -> Array:
    points = np.asarray(values, dtype=float)
    if points.ndim == 1:
        points = points[:, np.newaxis]
    if points.ndim != 2 or width not in {None, points.shape[1]}:
        raise ValueError(
            f"{name} has shape {np.shape(values)}. "
            f"Pass one row per point, with shape (m, {width or 'd'})."
        )
    return points


def _gram(kernel: Any, X: Array, Z: Array) -> Array:
    match kernel:
        case kernels.Sum():
            return np.asarray(sum(_gram(part, X, Z) for part in kernel.parts))
        case kernels.Product():
            return np.asarray(math.prod(_gram(part, X, Z) for part in kernel.parts))
        case kernels.Scaled():
            return np.asarray(kernel.scale * _gram(kernel.kernel, X, Z))
    X, Z = _columns(kernel, X), _columns(kernel, Z)
    variance = _value(kernel, "variance")
    if isinstance(kernel, kernels.Linear | kernels.Polynomial):
        return _power(kernel, (variance * (X - kernel.center)) @ (Z - kernel.center).T)
    K = _correlation(kernel, X, Z)
    K *= variance
    return K


def _diag(kernel: Any, X: Array) -> Array:
    match kernel:
        case kernels.Sum():
            return np.asarray(sum(_diag(part, X) for part in kernel.parts))
        case kernels.Product():
            return np.asarray(math.prod(_diag(part, X) for part in kernel.parts))
        case kernels.Scaled():
            return np.asarray(kernel.scale * _diag(kernel.kernel, X))
    variance = _value(kernel, "variance")
    if isinstance(kernel, kernels.Linear | kernels.Polynomial):
        return _power(kernel, np.sum(variance * (_columns(kernel, X) - kernel.center) ** 2, axis=1))
    return np.full(len(X), variance)


def _power(kernel: Any, inner: Array) -> Array:
    """Return (offset + inner)^degree; the linear kernel has degree 1."""
    inner += _value(kernel, "offset")
    return inner**kernel.degree if isinstance(kernel, kernels.Polynomial) else inner


def _correlation(kernel: Any, X: Array, Z: Array) -> Array:
    """Return a stationary kernel's matrix for a variance of 1."""
    if isinstance(kernel, kernels.Constant):
        return np.ones((len(X), len(Z)))
    ones = np.ones(X.shape[1])
    weights = ones / _value(kernel, "lengthscale") ** 2
    if isinstance(kernel, kernels.Periodic):
        exponent = np.zeros((len(X), len(Z)))
        for i, period in enumerate(ones * _value(kernel, "period")):
            turns = np.subtract.outer(X[:, i], Z[:, i]) / period
            exponent -= 2 * weights[i] * np.sin(np.pi * turns) ** 2
        return np.exp(exponent)
    # cdist subtracts before it scales, so inputs far from the origin lose no digits.
    r2 = cdist(X, Z, "sqeuclidean", w=weights)
    if isinstance(kernel, kernels.RationalQuadratic):
        alpha = _value(kernel, "alpha")
        return np.asarray(np.exp(-alpha * np.log1p(r2 / (2 * alpha))))
    if isinstance(kernel, kernels.Matern) and math.isfinite(kernel.nu):
        return _matern(int(kernel.nu), np.sqrt(2 * kernel.nu * r2))
    r2 *= -0.5
    return np.exp(r2, out=r2)


def _matern(p: int, s: Array) -> Array:
    """Return exp(-s) sum_j c_j s^j, with c_j = 2^j p! (2p - j)! / ((2p)! j! (p - j)!).

    Each term comes from the one before and is at most 1, so nothing overflows at any p.
    """
    term = np.exp(-s)
    total = term.copy()
    for j in range(p):
        term *= s
        term *= 2 * (p - j) / ((2 * p - j) * (j + 1))
        total += term
    return total


def _columns(kernel: Any, X: Array) -> Array:
    return X if kernel.dims is None else X[:, list(kernel.dims)]


def _value(kernel: Any, name: str) -> Any:
    value = getattr(kernel, name)
    if value is None:
        raise ValueError(
            f"{type(kernel).__name__} has {name}=None, and the reference takes no start from "
            "the data. Give it a value, or pass the kernel_ of a fitted model."
        )
    return value
