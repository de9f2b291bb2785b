"""Kernels that depend on z - z' alone. Their formulas are in src/csrc/profiles.h.

Throughout, ``r^2 = sum_i ((z_i - z'_i) / lengthscale_i)^2``.
"""

import math
import numbers
from collections.abc import Mapping
from typing import ClassVar

from fastgp._util.typing import Array
from fastgp.kernels._leaf import Dims, Fixed, Leaf, Limits, Values, as_scalar, as_values, by_column
from fastgp.kernels._program import Factor, Term

_LARGEST_NU = 1000.5


class Stationary(Leaf):
    """A variance times a profile of the scaled distance."""

    _hyperparameters: ClassVar[tuple[str, ...]] = ("variance", "lengthscale")
    _ard_name = "lengthscale"
    _shape_name: ClassVar[str | None] = None

    variance: float | None
    lengthscale: float | Array | None

    def __init__(
        self,
        variance: float | None = None,
        lengthscale: Values = None,
        ard: bool = False,
        *,
        dims: Dims = None,
        fixed: Fixed = (),
        limits: Limits = None,
    ) -> None:
        self._set(
            variance=as_scalar(variance, "variance"),
            lengthscale=as_values(lengthscale, "lengthscale"),
        )
        super().__init__(ard, dims, fixed, limits)

    def _profile(self) -> tuple[str, int]:
        """The name of the profile in C, and its order."""
        raise NotImplementedError

    def _term(self, dims: tuple[int, ...], at: Mapping[str, range]) -> Term:
        factor = Factor(
            *self._profile(),
            dims,
            scale_at=by_column(at["lengthscale"], dims),
            period_at=by_column(at["period"], dims) if "period" in at else (),
            shape_at=at[self._shape_name][0] if self._shape_name else -1,
        )
        return Term(1.0, tuple(at["variance"]), (factor,))


class SquaredExponential(Stationary):
    """``variance exp(-r^2 / 2)``, with ``r^2 = sum_i ((z_i - z'_i) / lengthscale_i)^2``.

    Its functions are infinitely smooth.

    Parameters
    ----------
    variance : float, optional
        The prior variance of the function, in the squared units of y.
    lengthscale : float or sequence of float, optional
        In the units of X. A sequence has one per column, and implies `ard`.
    ard : bool
        Whether each column has a lengthscale of its own.
    dims, fixed, limits
        See `fastgp.kernels`.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernel = kernels.SquaredExponential(variance=2.0, lengthscale=[1.0, 10.0])
    >>> kernel([[0, 0]], [[0, 0], [1, 0], [0, 10]]).round(3)
    array([[2.   , 1.213, 1.213]])
    """

    def _profile(self) -> tuple[str, int]:
        return "squared_exponential", 0


class Matern(Stationary):
    """``variance exp(-s) P(s)``, with ``s = sqrt(2 nu) r`` and P of degree ``nu - 1/2``.

    P is 1, ``1 + s`` and ``1 + s + s^2 / 3`` for nu = 1/2, 3/2 and 5/2. Its functions have
    ``nu - 1/2`` derivatives. At nu = 1/2 the kernel has a kink at zero distance, and its
    derivatives count as 0 there.

    Parameters
    ----------
    nu : float
        0.5, 1.5, 2.5, ... up to 1000.5, or ``inf`` for the squared exponential. It is not tuned.
    variance, lengthscale, ard, dims, fixed, limits
        As in `SquaredExponential`.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernels.Matern(0.5, variance=1.0, lengthscale=2.0)([0.0], [0.0, 2.0]).round(3)
    array([[1.   , 0.368]])
    """

    nu: float

    def __init__(
        self,
        nu: float = 2.5,
        variance: float | None = None,
        lengthscale: Values = None,
        ard: bool = False,
        *,
        dims: Dims = None,
        fixed: Fixed = (),
        limits: Limits = None,
    ) -> None:
        value = float(nu) if isinstance(nu, numbers.Real) else math.nan
        if value != math.inf and not (0 < value <= _LARGEST_NU and value % 1 == 0.5):
            raise ValueError(f"nu is {nu!r}, but must be 0.5, 1.5, 2.5, ..., {_LARGEST_NU} or inf.")
        self._set(nu=value)
        super().__init__(variance, lengthscale, ard, dims=dims, fixed=fixed, limits=limits)

    def _profile(self) -> tuple[str, int]:
        return ("squared_exponential", 0) if self.nu == math.inf else ("matern", int(self.nu))


class RationalQuadratic(Stationary):
    """``variance (1 + r^2 / (2 alpha))^-alpha``: squared exponentials of many lengthscales.

    Parameters
    ----------
    alpha : float, optional
        The larger it is, the nearer the kernel is to one squared exponential.
    variance, lengthscale, ard, dims, fixed, limits
        As in `SquaredExponential`.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernels.RationalQuadratic(alpha=0.5)([0.0], [0.0, 1.0]).round(3)
    array([[1.   , 0.707]])
    """

    _hyperparameters = ("alpha", "variance", "lengthscale")
    _shape_name = "alpha"

    alpha: float | None

    def __init__(
        self,
        alpha: float | None = None,
        variance: float | None = None,
        lengthscale: Values = None,
        ard: bool = False,
        *,
        dims: Dims = None,
        fixed: Fixed = (),
        limits: Limits = None,
    ) -> None:
        self._set(alpha=as_scalar(alpha, "alpha"))
        super().__init__(variance, lengthscale, ard, dims=dims, fixed=fixed, limits=limits)

    def _profile(self) -> tuple[str, int]:
        return "rational_quadratic", 0


class Periodic(Stationary):
    """``variance exp(-2 sum_i sin^2(pi (z_i - z'_i) / period_i) / lengthscale_i^2)``.

    Parameters
    ----------
    period : float or sequence of float, optional
        In the units of X. If it is None, a fit starts from the peaks of a periodogram, and `ard`
        gives each column its own.
    lengthscale : float or sequence of float, optional
        It has no unit. Smaller values allow more harmonics.
    variance, ard, dims, fixed, limits
        As in `SquaredExponential`.

    Examples
    --------
    >>> from fastgp import kernels
    >>> kernels.Periodic(period=24.0)([0.0], [12.0, 24.0]).round(3)
    array([[0.135, 1.   ]])
    """

    _hyperparameters = ("period", "variance", "lengthscale")

    period: float | Array | None

    def __init__(
        self,
        period: Values = None,
        variance: float | None = None,
        lengthscale: Values = None,
        ard: bool = False,
        *,
        dims: Dims = None,
        fixed: Fixed = (),
        limits: Limits = None,
    ) -> None:
        self._set(period=as_values(period, "period"))
        super().__init__(variance, lengthscale, ard, dims=dims, fixed=fixed, limits=limits)

    def _is_per_column(self, name: str) -> bool:
        return (
            self.ard if name == "period" and self.period is None else super()._is_per_column(name)
        )

    def _profile(self) -> tuple[str, int]:
        return "periodic", 0
