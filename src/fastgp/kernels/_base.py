"""What all kernels share, and their sums, products and multiples."""

from __future__ import annotations

import functools
import math
import numbers
from collections.abc import Iterator
from typing import Any, NoReturn, Self

from numpy.typing import ArrayLike

from fastgp._util.resources import check_memory
from fastgp._util.typing import Array
from fastgp._util.validation import as_number, as_points, column_names
from fastgp.kernels._program import Holder, Term, bind

MOST_TERMS = 1024
DEEPEST_NESTING = 32


class Kernel:
    """A covariance function k(z, z'): the base of all kernels, and not for subclassing.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernel = 2.0 * kernels.Matern(1.5) + kernels.Linear(dims=[0])
    >>> isinstance(kernel, kernels.Kernel)
    True
    """

    __array_ufunc__ = None  # so that a NumPy scalar leaves ``scalar * kernel`` to the kernel
    _n_terms = 1
    _depth = 1

    def __call__(self, X: ArrayLike, Z: ArrayLike | None = None) -> Array:
        """The matrix of ``k(X[i], Z[j])``, or the Gram matrix of `X` if there is no `Z`.

        Parameters
        ----------
        X : array_like of shape (n, d)
            One point a row. A 1-D array holds points of one column.
        Z : array_like of shape (m, d), optional

        Returns
        -------
        ndarray of shape (n, m)

        Examples
        --------
        >>> from fastgp import kernels
        >>> kernels.SquaredExponential()([0.0], [0.0, 1.0, 2.0]).round(3)
        array([[1.   , 0.607, 0.135]])
        """
        rows = as_points(X, "X")
        others = rows if Z is None else as_points(Z, "Z", rows.shape[1], column_names(X), "k(X, Z)")
        what = f"A matrix of {len(rows):,} by {len(others):,} points"
        check_memory(8 * len(rows) * len(others), what, "Pass fewer at a time.")
        return bind(self, rows).gram() if Z is None else bind(self, others).cross(rows)

    def diag(self, X: ArrayLike) -> Array:
        """``k(X[i], X[i])`` for every row, without the matrix.

        Parameters
        ----------
        X : array_like of shape (n, d)

        Returns
        -------
        ndarray of shape (n,)

        Examples
        --------
        >>> from fastgp import kernels
        >>> kernels.Linear(variance=1.0, offset=0.5).diag([1.0, 2.0])
        array([1.5, 4.5])
        """
        points = as_points(X, "X")
        return bind(self, points[:0]).diagonal(points)

    def __add__(self, other: Kernel) -> Kernel:
        return Sum(self, other) if isinstance(other, Kernel) else NotImplemented

    def __radd__(self, other: int) -> Kernel:
        """The built-in ``sum`` starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented

    def __mul__(self, other: Kernel | float) -> Kernel:
        if isinstance(other, Kernel):
            return Product(self, other)
        return Scaled(other, self) if isinstance(other, numbers.Real) else NotImplemented

    __rmul__ = __mul__

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Kernel) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"Kernels are immutable. Make a new one with the {name} you want.")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"Kernels are immutable, so {name} cannot be deleted.")

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _set(self, **attributes: object) -> None:
        vars(self).update(attributes)

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        """Hashable, and equal for equal kernels."""
        raise NotImplementedError

    def _leaves(self) -> list[Holder]:
        """The kernels that hold hyperparameters, from left to right."""
        raise NotImplementedError

    def _with_leaves(self, leaves: Iterator[Holder]) -> Self:
        """The same tree over other leaves."""
        raise NotImplementedError

    def _expand(self, leaf_terms: Iterator[Term]) -> list[Term]:
        """The tree multiplied out, given one term for each leaf."""
        raise NotImplementedError


class _Combination(Kernel):
    """A kernel built from others, by ``type(self)(*self._arguments())``."""

    def _arguments(self) -> tuple[Any, ...]:
        raise NotImplementedError

    def _set_size(self, n_terms: int, parts: tuple[Kernel, ...]) -> None:
        self._set(_n_terms=n_terms, _depth=1 + max(part._depth for part in parts))
        if n_terms > MOST_TERMS or self._depth > DEEPEST_NESTING:
            raise ValueError(
                f"This kernel multiplies out to {n_terms} terms and nests {self._depth} deep, but "
                f"the limits are {MOST_TERMS} and {DEEPEST_NESTING}. Use fewer sums in products."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), self._arguments()

    @functools.cached_property
    def _key(self) -> tuple[Any, ...]:
        return self.__reduce__()

    def _leaves(self) -> list[Holder]:
        parts = [part for part in self._arguments() if isinstance(part, Kernel)]
        return [leaf for part in parts for leaf in part._leaves()]

    def _with_leaves(self, leaves: Iterator[Holder]) -> Self:
        arguments = self._arguments()
        return type(self)(
            *[a._with_leaves(leaves) if isinstance(a, Kernel) else a for a in arguments]
        )


class Sum(_Combination):
    """``k1 + k2 + ...``; `parts` holds them.

    Parameters
    ----------
    *parts : Kernel
        The terms. A kernel may multiply out to 1,024 terms and nest 32 deep.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernel = kernels.Constant(2.0) + kernels.Matern(variance=3.0)
    >>> kernel == kernels.Sum(*kernel.parts), kernel.diag([0.0])
    (True, array([5.]))
    """

    parts: tuple[Kernel, ...]

    def __init__(self, *parts: Kernel) -> None:
        self._set(parts=_merge(Sum, parts))
        self._set_size(sum(part._n_terms for part in self.parts), self.parts)

    def __repr__(self) -> str:
        return " + ".join(map(repr, self.parts))

    def _arguments(self) -> tuple[Any, ...]:
        return self.parts

    def _expand(self, leaf_terms: Iterator[Term]) -> list[Term]:
        return [term for part in self.parts for term in part._expand(leaf_terms)]


class Product(_Combination):
    """``k1 * k2 * ...``; `parts` holds them.

    Parameters
    ----------
    *parts : Kernel
        The factors. A kernel may multiply out to 1,024 terms and nest 32 deep.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernel = kernels.Constant(2.0) * kernels.Matern(variance=3.0)
    >>> kernel == kernels.Product(*kernel.parts), kernel.diag([0.0])
    (True, array([6.]))
    """

    parts: tuple[Kernel, ...]

    def __init__(self, *parts: Kernel) -> None:
        self._set(parts=_merge(Product, parts))
        self._set_size(math.prod(part._n_terms for part in self.parts), self.parts)

    def __repr__(self) -> str:
        return " * ".join(map(_as_operand, self.parts))

    def _arguments(self) -> tuple[Any, ...]:
        return self.parts

    def _expand(self, leaf_terms: Iterator[Term]) -> list[Term]:
        return functools.reduce(
            lambda left, right: [a.times(b) for a in left for b in right],
            [part._expand(leaf_terms) for part in self.parts],
        )


class Scaled(_Combination):
    """``scale * kernel``. Tuning leaves the scale as it is.

    Parameters
    ----------
    scale : float
        Positive.
    kernel : Kernel

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernels.Scaled(2.0, kernels.Matern())
    2 * Matern(nu=2.5)
    """

    scale: float
    kernel: Kernel

    def __init__(self, scale: float, kernel: Kernel) -> None:
        self._set(scale=as_number(scale, "A kernel's scale"), kernel=as_kernel(kernel))
        self._set_size(kernel._n_terms, (kernel,))

    def __repr__(self) -> str:
        return f"{self.scale:.6g} * {_as_operand(self.kernel)}"

    def _arguments(self) -> tuple[Any, ...]:
        return self.scale, self.kernel

    def _expand(self, leaf_terms: Iterator[Term]) -> list[Term]:
        return [Term(self.scale, (), ()).times(term) for term in self.kernel._expand(leaf_terms)]


def as_kernel(value: Any, name: str = "kernel") -> Kernel:
    """`value`, if it is one of our kernels."""
    if not isinstance(value, Kernel) or type(value) is Kernel:
        raise TypeError(
            f"{name} is {value!r}, but must be built from fastgp.kernels, such as Matern()."
        )
    return value


def _merge(kind: type[Sum | Product], parts: tuple[Kernel, ...]) -> tuple[Kernel, ...]:
    """The parts, with those of the same kind opened up."""
    if not parts:
        raise ValueError(f"A {kind.__name__} needs at least one kernel.")
    groups = [part.parts if isinstance(part, kind) else (as_kernel(part),) for part in parts]
    return tuple(part for group in groups for part in group)


def _as_operand(kernel: Kernel) -> str:
    return f"({kernel!r})" if isinstance(kernel, Sum) else repr(kernel)
