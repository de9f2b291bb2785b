"""Covariance functions. They are immutable, and combine as in ``2.0 * k1 + k2 * k3``.

Hyperparameters are in the units of the data. One left as ``None`` starts from the data in a fit,
and counts as 1 when the kernel is called directly. Every kernel also takes these keywords:

dims : sequence of int, optional
    The columns of a point that the kernel reads; all by default.
fixed : sequence of str
    The hyperparameters that tuning leaves as they are.
limits : dict of str to (low, high)
    The range in which a hyperparameter is tuned; by default a wide one from the data.
"""

from fastgp.kernels._base import Kernel, Product, Scaled, Sum
from fastgp.kernels._dot import Constant, Linear, Polynomial
from fastgp.kernels._stationary import Matern, Periodic, RationalQuadratic, SquaredExponential

__all__ = [
    "Constant",
    "Kernel",
    "Linear",
    "Matern",
    "Periodic",
    "Polynomial",
    "Product",
    "RationalQuadratic",
    "Scaled",
    "SquaredExponential",
    "Sum",
]
