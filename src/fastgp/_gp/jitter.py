"""The one ladder of jitter: what is added to a diagonal when rounding leaves it no factor."""

import math
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._cholesky import cholesky, factorize
from fastgp._core._triangular import Triangular
from fastgp._util.typing import Array

Result = TypeVar("Result")

# As shares of the diagonal. A search always adds the least: that keeps its objective smooth where
# the noise falls below the rounding of K.
LEAST_JITTER = 1e-12
SHARES = tuple(LEAST_JITTER * 10.0**decade for decade in range(9))


def climb(
    attempt: Callable[[float], Result | None], shares: Sequence[float], failure: str
) -> tuple[Result, float]:
    """The first result of ``attempt(share)`` that is not None, and its share."""
    for share in shares:
        if (result := attempt(share)) is not None:
            return result, share
    raise np.linalg.LinAlgError(failure)


def mean_variance(basis: Basis, points: Array) -> float:
    """The kernel's mean diagonal at the points, or 1 if that is 0."""
    with np.errstate(over="ignore"):
        return float(basis.diagonal(points).sum()) / max(len(points), 1) or 1.0


def factorize_gram(basis: Basis, noise: float | Array | None = None) -> tuple[Triangular, float]:
    """The factor of K + noise + jitter, and the jitter as a share of K's `mean_variance`.

    With a noise the jitter may be 0. Centres without one always take the least.
    """
    size, added = mean_variance(basis, basis.centers), 0.0 if noise is None else noise
    return climb(
        lambda share: factorize(basis, added + share * size) if size < math.inf else None,
        SHARES if noise is None else (0.0, *SHARES),
        f"The Gram matrix, with a mean diagonal of {size:.3g}, is not positive definite even with "
        "jitter. Check that the kernel's hyperparameters suit the units of the data.",
    )


def factorize_definite(matrix: Array) -> Triangular:
    """The factor of a matrix that is positive definite but for rounding.

    Each diagonal entry grows by a share of itself, so the rows may have any units.
    """
    return climb(
        lambda share: cholesky(matrix, shift=share and share * matrix.diagonal()),
        (0.0, *SHARES, 1.0),
        "A matrix of curvatures or covariances is not finite, or far from positive definite. "
        "Check the data for extreme values.",
    )[0]
