"""The kernel view: feature maps, regression on features, and functions of a kernel's space."""

from __future__ import annotations

import functools
import itertools
import math
import numbers
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal, overload

import numpy as np
from numpy.typing import ArrayLike

from fastgp._core._basis import Basis
from fastgp._core._blas import absorb_rows, gram, matmul
from fastgp._core._cholesky import cholesky
from fastgp._core._triangular import from_dense
from fastgp._util.frozen import Frozen
from fastgp._util.resources import check_memory
from fastgp._util.threads import spread
from fastgp._util.typing import Array
from fastgp._util.validation import (
    Names,
    as_floats,
    as_number,
    as_points,
    check_names,
    column_names,
)
from fastgp.kernels import Kernel
from fastgp.kernels._base import as_kernel
from fastgp.kernels._program import Factor, Term, bind, flatten
from fastgp.regression._base import Regressor, as_regressor

__all__ = [
    "Function",
    "LinearPosterior",
    "distance",
    "features",
    "linear_regression",
    "posterior_mean",
]

_MOST_FEATURES = 100_000
_FEATURES_AT_A_TIME = 2**25  # Ctrl-C is seen between blocks of rows.
_TILE_ENTRIES = 2**16


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Function(Frozen):
    """``f(z) = sum_j weights[j] kernel(z, centers[j])``, an element of the kernel's RKHS.

    Functions of one kernel can be added, subtracted and multiplied by numbers.

    Parameters
    ----------
    kernel : Kernel
    centers : array_like of shape (n, d)
    weights : array_like of shape (n,)

    Examples
    --------
    >>> from fastgp import kernels, rkhs
    >>> f = rkhs.Function(kernels.Linear(1.0, 0.0), centers=[1.0], weights=[3.0])  # 3 z
    >>> (2 * f - f)(2.0)
    6.0
    """

    kernel: Kernel
    centers: Array
    weights: Array
    _names: Names  # of the columns, if the centres came from a data frame

    __array_ufunc__ = None  # so that a NumPy scalar leaves ``scalar * f`` to the function

    def __init__(self, kernel: Kernel, centers: ArrayLike, weights: ArrayLike) -> None:
        points, values = as_points(centers, "centers"), as_floats(weights, "weights")
        if values.shape != (len(points),):
            raise ValueError(
                f"weights has shape {values.shape}, but there are {len(points)} centers. "
                "Pass one weight for each."
            )
        flatten(as_kernel(kernel), points.shape[1])  # refuses a kernel of another width
        vars(self).update(
            kernel=kernel, centers=points, weights=values, _names=column_names(centers)
        )
        self.__post_init__()

    def __reduce__(self) -> tuple[Any, ...]:
        return Function, (self.kernel, self.centers, self.weights), {"_names": self._names}

    def _named(self, names: Names) -> Function:
        """Give a function that was just made the names of its columns."""
        vars(self).update(_names=names)
        return self

    def __call__(self, Z: ArrayLike) -> float | Array:
        """The values at some points.

        Parameters
        ----------
        Z : array_like of shape (m, d) or (d,)

        Returns
        -------
        ndarray of shape (m,), or a float for one point

        Examples
        --------
        >>> from fastgp import kernels, rkhs
        >>> f = rkhs.Function(kernels.Linear(1.0, 0.0), centers=[1.0], weights=[3.0])  # 3 z
        >>> f([1.0, 2.0])
        array([3., 6.])
        """
        check_names(Z, "Z", self._names)
        d = self.centers.shape[1]
        if np.ndim(Z) == 0 or (d > 1 and np.shape(Z) == (d,)):
            return np.asarray(self(as_floats(Z, "Z").reshape(1, -1))).item()
        points = as_points(Z, "Z", d, owner="this function")
        basis, values = self._basis, np.empty(len(points))
        size = max(_TILE_ENTRIES // max(len(self.weights), 1), 8)

        def fill(start: int, stop: int) -> None:
            for first in range(start, stop, size):
                rows = slice(first, min(first + size, stop))
                values[rows] = np.einsum("ij,j->i", basis.cross(points[rows]), self.weights)

        spread(fill, len(points), 2 * basis.seconds_per_row + 1e-9)
        return values

    def inner(self, other: Function) -> float:
        """The RKHS inner product, ``weights' kernel(centers, other.centers) other.weights``.

        Parameters
        ----------
        other : Function
            Of the same kernel.

        Returns
        -------
        float

        Examples
        --------
        >>> from fastgp import kernels, rkhs
        >>> f = rkhs.Function(kernels.Linear(1.0, 0.0), centers=[1.0], weights=[3.0])  # 3 z
        >>> f.inner(2 * f)
        18.0
        """
        self._check_alike(other)
        return float(np.einsum("i,i", self(other.centers), other.weights))

    def norm(self) -> float:
        """The RKHS norm, ``sqrt(weights' K weights)``.

        Returns
        -------
        float

        Examples
        --------
        >>> from fastgp import kernels, rkhs
        >>> f = rkhs.Function(kernels.Linear(1.0, 0.0), centers=[1.0], weights=[3.0])  # 3 z
        >>> f.norm()
        3.0
        """
        return math.sqrt(max(self.inner(self), 0.0))

    def difference_bound(self, X: ArrayLike, Z: ArrayLike | None = None) -> Array:
        """The matrix of ``norm * distance``, which bounds ``|f(X[i]) - f(Z[j])|``.

        Parameters
        ----------
        X : array_like of shape (n, d)
        Z : array_like of shape (m, d), optional
            The same as `X` by default.

        Returns
        -------
        ndarray of shape (n, m)

        Examples
        --------
        >>> from fastgp import kernels, rkhs
        >>> f = rkhs.Function(kernels.Linear(1.0, 0.0), centers=[1.0], weights=[3.0])  # 3 z
        >>> f.difference_bound([0.0], [1.0, 2.0])
        array([[3., 6.]])
        """
        points = as_points(X, "X", self.centers.shape[1], self._names, "this function")
        check_names(Z, "Z", self._names)
        return self.norm() * distance(self.kernel, points, Z)

    def __add__(self, other: Function) -> Function:
        if not isinstance(other, Function):
            return NotImplemented
        self._check_alike(other)
        if np.array_equal(self.centers, other.centers):  # Then a small difference keeps its digits.
            centers, weights = self.centers, self.weights + other.weights
        else:
            centers = np.concatenate([self.centers, other.centers])
            weights = np.concatenate([self.weights, other.weights])
        return Function(self.kernel, centers, weights)._named(self._names or other._names)

    def __mul__(self, scale: float) -> Function:
        if not isinstance(scale, numbers.Real):
            return NotImplemented
        return Function(self.kernel, self.centers, float(scale) * self.weights)._named(self._names)

    __rmul__ = __mul__

    def __neg__(self) -> Function:
        return self * -1.0

    def __sub__(self, other: Function) -> Function:
        return self + -other if isinstance(other, Function) else NotImplemented

    def __repr__(self) -> str:
        return f"Function({self.kernel!r}, {len(self.weights)} centers)"

    @functools.cached_property
    def _basis(self) -> Basis:
        return bind(self.kernel, self.centers)

    def _check_alike(self, other: Any) -> None:
        if not isinstance(other, Function):
            raise TypeError(f"other is {other!r}, but must be an rkhs.Function.")
        if self._names and other._names and self._names != other._names:
            raise ValueError(
                f"These functions read the columns {list(self._names)} and {list(other._names)}. "
                "Give both the same columns in the same order."
            )
        d, other_d = self.centers.shape[1], other.centers.shape[1]
        if d != other_d or _formula(self.kernel, d) != _formula(other.kernel, d):
            raise ValueError(
                f"These functions lie in different spaces: that of {self.kernel} on {d} columns, "
                f"and that of {other.kernel} on {other_d}. Give both the same kernel."
            )


def _formula(kernel: Kernel, d: int) -> Any:
    """What decides a kernel's values: not its limits, nor what is fixed."""
    program, values = flatten(kernel, d)
    return program.terms, values.tolist()


def distance(kernel: Kernel, X: ArrayLike, Z: ArrayLike | None = None) -> Array:
    """The kernel's metric ``sqrt(k(x, x) - 2 k(x, z) + k(z, z))``, shaped like ``kernel(X, Z)``.

    Parameters
    ----------
    kernel : Kernel
    X : array_like of shape (n, d)
    Z : array_like of shape (m, d), optional
        The same as `X` by default.

    Returns
    -------
    ndarray of shape (n, m)

    Examples
    --------
    >>> from fastgp import kernels, rkhs
    >>> rkhs.distance(kernels.Matern(), [0.0], [0.0, 100.0]).round(3)
    array([[0.   , 1.414]])
    """
    distances = as_kernel(kernel)(X, Z)
    own, others = kernel.diag(X), kernel.diag(X if Z is None else Z)

    def convert(start: int, stop: int) -> None:
        squares = own[start:stop, None] + others - 2 * distances[start:stop]
        np.sqrt(np.maximum(squares, 0, out=squares), out=distances[start:stop])

    spread(convert, len(own), 5e-9 * len(others))
    if Z is None:
        np.fill_diagonal(distances, 0)
    return distances


def posterior_mean(gp: Regressor) -> Function | list[Function]:
    """A regressor's posterior mean less its prior mean, as a `Function`; a list if y was 2-D.

    Its norm is no upper bound on that of the function behind the data.

    Parameters
    ----------
    gp : GPRegressor or SparseGPRegressor

    Returns
    -------
    Function or list of Function

    Examples
    --------
    >>> import fastgp
    >>> gp = fastgp.GPRegressor(fastgp.kernels.Constant(1.0), 0.25, "zero", optimize=None)
    >>> round(fastgp.rkhs.posterior_mean(gp.fit([[0.0]], [1.0])).norm(), 3)
    0.8
    """
    posterior = as_regressor(gp)._fitted.posterior
    expansions = map(posterior.expansion_of, range(posterior.n_outputs))
    means = (
        Function(e.kernel, e.centers, posterior.weights_of(o)) for o, e in enumerate(expansions)
    )
    return gp._listed([mean._named(posterior.feature_names) for mean in means])


def features(kernel: Kernel, X: ArrayLike) -> Array:
    """The explicit feature map Phi, of shape (m, features), with ``Phi Phi' = kernel(X)``.

    It exists for `Constant`, `Linear` and `Polynomial`, and their sums, products and multiples.
    A polynomial's monomials run from the lowest degree to the highest, each in dictionary order.

    Parameters
    ----------
    kernel : Kernel
        With at most 100,000 features.
    X : array_like of shape (m, d)

    Returns
    -------
    ndarray of shape (m, features)

    Examples
    --------
    >>> from fastgp import kernels, rkhs
    >>> rkhs.features(kernels.Polynomial(2, 1.0, 1.0), [3.0]).round(2)  # 1, sqrt(2) z, z^2
    array([[1.  , 4.24, 9.  ]])
    """
    points = as_points(X, "X")
    program, values = flatten(as_kernel(kernel), points.shape[1])
    if any(factor.profile != "dot" for term in program.terms for factor in term.factors):
        raise ValueError(
            f"{kernel} has no finite feature map. Only Constant, Linear and Polynomial have one, "
            "and what is built from them."
        )
    total = sum(math.prod(_count(f, values) for f in term.factors) for term in program.terms)
    if total > _MOST_FEATURES:
        raise ValueError(
            f"{kernel} has {total} features on these points, but the limit is {_MOST_FEATURES}. "
            "Lower the degree, or use the kernel itself."
        )
    what = f"A map of {len(points):,} points to {total:,} features"
    check_memory(8 * len(points) * total, what, "Pass fewer points at a time.")
    result = np.empty((len(points), total))
    size = max(_FEATURES_AT_A_TIME // total, 1)
    for first in range(0, len(points), size):
        rows = slice(first, first + size)
        blocks = [_term_features(term, values, points[rows]) for term in program.terms]
        np.concatenate(blocks, axis=1, out=result[rows])
    return result


def _term_features(term: Term, values: Array, points: Array) -> Array:
    size = math.sqrt(term.constant * values[list(term.variance_at)].prod())
    block = np.full((len(points), 1), size)
    for factor in term.factors:
        pairs = block[:, :, None] * _monomials(factor, values, points)[:, None]
        block = pairs.reshape(len(points), -1)
    return block


def _count(factor: Factor, values: Array) -> int:
    width = len(factor.dims) + bool(values[factor.shape_at])
    return math.comb(width + factor.order - 1, factor.order)


def _monomials(factor: Factor, values: Array, points: Array) -> Array:
    """The terms of ``(u'u)^degree`` by the multinomial theorem; the offset is a column of u."""
    columns = (points[:, factor.dims] - factor.origin) * np.sqrt(values[list(factor.scale_at)])
    if offset := values[factor.shape_at]:
        columns = np.insert(columns, 0, math.sqrt(offset), axis=1)
    monomials = []
    for chosen in itertools.combinations_with_replacement(range(columns.shape[1]), factor.order):
        repeats = math.prod(map(math.factorial, Counter(chosen).values()))
        ways = math.factorial(factor.order) // repeats
        monomials.append(math.sqrt(ways) * columns[:, chosen].prod(axis=1))
    return np.stack(monomials, axis=1)


@dataclass(frozen=True, eq=False)
class LinearPosterior(Frozen):
    """The Gaussian posterior of the weights w in ``f = Phi w``, from `linear_regression`.

    Attributes
    ----------
    mean : ndarray of shape (features,)
    covariance : ndarray of shape (features, features)

    Examples
    --------
    >>> from fastgp import rkhs
    >>> posterior = rkhs.linear_regression([[1.0]], [1.0], noise_variance=0.25)
    >>> posterior.mean, posterior.covariance
    (array([0.8]), array([[0.2]]))
    """

    mean: Array
    _root: Array  # R with R R' the covariance

    @property
    def covariance(self) -> Array:
        """The covariance of the weights, of shape (features, features)."""
        return gram(self._root.T)

    @overload
    def predict(self, Phi: ArrayLike, return_std: Literal[False] = False) -> Array: ...
    @overload
    def predict(self, Phi: ArrayLike, return_std: Literal[True]) -> tuple[Array, Array]: ...
    @overload
    def predict(self, Phi: ArrayLike, return_std: bool) -> Array | tuple[Array, Array]: ...
    def predict(self, Phi: ArrayLike, return_std: bool = False) -> Array | tuple[Array, Array]:
        """The mean of f at rows of features and, if asked for, its standard deviation.

        Parameters
        ----------
        Phi : array_like of shape (m, features)
        return_std : bool

        Returns
        -------
        mean : ndarray of shape (m,)
        std : ndarray of shape (m,), if asked for

        Examples
        --------
        >>> from fastgp import rkhs
        >>> posterior = rkhs.linear_regression([[1.0]], [1.0], noise_variance=0.25)
        >>> posterior.predict([[2.0]])
        array([1.6])
        """
        rows = as_points(Phi, "Phi", len(self.mean))
        mean = np.einsum("ij,j->i", rows, self.mean)
        return (mean, np.linalg.norm(matmul(rows, self._root), axis=1)) if return_std else mean


def linear_regression(
    Phi: ArrayLike, y: ArrayLike, noise_variance: float, prior_covariance: ArrayLike = 1.0
) -> LinearPosterior:
    """Bayesian regression of y on features. On `features`, it is that kernel's zero-mean GP.

    Parameters
    ----------
    Phi : array_like of shape (n, features)
    y : array_like of shape (n,)
    noise_variance : float
    prior_covariance : float or array_like
        That of the weights, whose prior mean is 0: one variance, one for each, or a matrix.

    Returns
    -------
    LinearPosterior

    Examples
    --------
    >>> from fastgp import rkhs
    >>> posterior = rkhs.linear_regression([[1.0]], [1.0], noise_variance=0.25)
    >>> posterior.mean
    array([0.8])
    """
    rows, targets = as_points(Phi, "Phi"), as_floats(y, "y")
    n, width = rows.shape
    if targets.shape != (n,):
        raise ValueError(f"y has shape {targets.shape}, but Phi has {n} rows. Pass shape ({n},).")
    noise_std = math.sqrt(as_number(noise_variance, "noise_variance"))
    what = f"A regression on {width:,} features"
    check_memory(8 * width * (4 * width + 3 * n), what, "Use fewer, or a GPRegressor.")
    prior = _prior_root(prior_covariance, width)

    # Least squares in the whitened weights. QR avoids squaring the features' condition number.
    measured = np.column_stack([matmul(rows, prior), targets]) / noise_std
    lower = np.diag(np.append(np.ones(width), 0))
    absorb_rows(lower, measured)
    lower *= np.copysign(1, lower.diagonal())
    root = from_dense(lower[:width, :width]).solve(prior, overwrite=True)
    return LinearPosterior(np.einsum("ij,j->i", root, lower[width, :width]), root)


def _prior_root(prior_covariance: ArrayLike, width: int) -> Array:
    covariance = as_floats(prior_covariance, "prior_covariance")
    if covariance.shape in ((), (width,)) and (covariance > 0).all():
        return np.diag(np.full(width, np.sqrt(covariance)))
    is_symmetric = covariance.shape == (width, width) and all(
        np.allclose(covariance[i : i + 256], covariance[:, i : i + 256].T, atol=0)
        for i in range(0, width, 256)
    )
    if is_symmetric and (factor := cholesky(covariance)) is not None:
        return factor.dense()
    raise ValueError(
        f"prior_covariance must be a positive number, {width} of them, or a symmetric positive "
        f"definite matrix of shape ({width}, {width})."
    )
