"""Kernels with a finite feature map: powers of a dot product."""

from collections.abc import Mapping, Sequence

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import as_count, as_floats, frozen
from fastgp.kernels._leaf import Dims, Fixed, Leaf, Limits, Values, as_scalar, as_values, by_column
from fastgp.kernels._program import Factor, Term

_LARGEST_DEGREE = 100


class Constant(Leaf):
    """``variance`` for every pair of points: an unknown level.

    Parameters
    ----------
    variance : float, optional
        The prior variance of the level.
    dims, fixed, limits
        See `fastgp.kernels`.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernels.Constant(2.0)([0.0], [0.0, 7.0])
    array([[2., 2.]])
    """

    _hyperparameters = ("variance",)

    variance: float | None

    def __init__(
        self,
        variance: float | None = None,
        *,
        dims: Dims = None,
        fixed: Fixed = (),
        limits: Limits = None,
    ) -> None:
        self._set(variance=as_scalar(variance, "variance"))
        super().__init__(False, dims, fixed, limits)

    def _term(self, dims: tuple[int, ...], at: Mapping[str, range]) -> Term:
        return Term(1.0, tuple(at["variance"]), ())


class DotProduct(Leaf):
    """What `Linear` and `Polynomial` share."""

    _hyperparameters = ("variance", "offset")
    _ard_name = "variance"

    degree: int = 1
    variance: float | Array | None
    offset: float | None
    center: float | Array

    def __init__(
        self,
        variance: Values = None,
        offset: float | None = None,
        ard: bool = False,
        *,
        center: float | Sequence[float] | Array = 0.0,
        dims: Dims = None,
        fixed: Fixed = (),
        limits: Limits = None,
    ) -> None:
        point = as_floats(center, "center")
        if point.ndim > 1:
            raise ValueError(f"center has shape {point.shape}. Pass one number, or one a column.")
        self._set(
            variance=as_values(variance, "variance"),
            offset=as_scalar(offset, "offset", zero=True),
            center=frozen(point) if point.ndim else float(point),
        )
        super().__init__(ard, dims, fixed, limits)

    def _term(self, dims: tuple[int, ...], at: Mapping[str, range]) -> Term:
        factor = Factor(
            "dot",
            self.degree,
            dims,
            scale_at=by_column(at["variance"], dims),
            shape_at=at["offset"][0],
            origin=tuple(np.broadcast_to(self.center, len(dims)).tolist()),
        )
        return Term(1.0, (), (factor,))


class Linear(DotProduct):
    """``offset + sum_i variance_i z_i z'_i``: Bayesian linear regression.

    Parameters
    ----------
    variance : float or sequence of float, optional
        The prior variance of the slopes. A sequence has one per column, and implies `ard`.
    offset : float, optional
        The prior variance of the intercept. An offset of 0 stays 0 in tuning.
    ard : bool
        Whether each column has a variance of its own.
    center : float or sequence of float
        Subtracted from the points first. Set it for inputs that lie far from 0; it is not tuned.
    dims, fixed, limits
        See `fastgp.kernels`.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernels.Linear(variance=1.0, offset=0.5, center=2000)([2001], [2002, 2003])
    array([[2.5, 3.5]])
    """


class Polynomial(DotProduct):
    """``(offset + sum_i variance_i z_i z'_i)^degree``.

    Parameters
    ----------
    degree : int
        From 1 to 100. It is not tuned.
    variance, offset, ard, center, dims, fixed, limits
        As in `Linear`. With an offset of 0 only the monomials of the full degree remain.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernels.Polynomial(2, variance=1.0, offset=1.0)([1.0], [1.0, 2.0])
    array([[4., 9.]])
    """

    def __init__(
        self,
        degree: int = 2,
        variance: Values = None,
        offset: float | None = None,
        ard: bool = False,
        *,
        center: float | Sequence[float] | Array = 0.0,
        dims: Dims = None,
        fixed: Fixed = (),
        limits: Limits = None,
    ) -> None:
        self._set(degree=as_count(degree, "degree", most=_LARGEST_DEGREE))
        super().__init__(
            variance, offset, ard, center=center, dims=dims, fixed=fixed, limits=limits
        )
