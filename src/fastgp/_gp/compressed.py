"""A posterior that may take short cuts, and the report of what they cost."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fastgp._core._blas import matmul
from fastgp._core._cholesky import cholesky
from fastgp._core._triangular import Triangular, from_dense
from fastgp._gp.jitter import SHARES, climb
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._util.typing import Array
from fastgp.kernels._program import flatten

DOUBLE, SINGLE = np.dtype(np.float64), np.dtype(np.float32)

_ROUNDING = 1e-14


@dataclass(frozen=True)
class Compression:
    """What `fastgp.compress` made of a model, as its ``compression_``.

    Both errors are RMS figures of the worst output, at points that did not choose the centres.
    For a dynamical model they are those of free runs.

    Attributes
    ----------
    n_centers : int
        The most centres that an output has. Its mean may read fewer.
    dtype : numpy.dtype
        float32 or float64: the arithmetic of the mean. Results are float64 arrays either way.
    mean_error : float
        The change of the mean, over the original's predictive standard deviation with noise.
    std_error : float
        The relative change of that standard deviation.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 200)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=0.01).fit(X, np.sin(X[:, 0]))
    >>> report = fastgp.compress(gp).compression_
    >>> report.n_centers < 20, report.mean_error <= 0.1
    (True, True)
    """

    n_centers: int
    dtype: np.dtype
    mean_error: float
    std_error: float


@dataclass(frozen=True, eq=False)
class CompressedPosterior(Posterior):
    """Its expansions mean what they always do, so code that knows no better is right, if slower.

    Centres that only the variance needs have weights of 0.
    """

    compression: Compression = Compression(0, DOUBLE, 0.0, 0.0)
    variance_dtype: np.dtype = DOUBLE  # float32 only if the mean's is

    @classmethod
    def of(cls, plain: Posterior, report: Compression, variance_dtype: np.dtype) -> Self:
        """A posterior, with leave to take the short cuts that the report names."""
        parts = {field.name: getattr(plain, field.name) for field in dataclasses.fields(Posterior)}
        return cls(**parts, compression=report, variance_dtype=variance_dtype)

    @cached_property
    def for_mean(self) -> Posterior:
        """The same mean, from the centres that have weights. Its variance means nothing."""
        return self._plain(tuple(map(_weighted_part, self.expansions)))

    @cached_property
    def for_variance(self) -> Posterior:
        """The same mean and variance, with one factor and no correction. It cannot be drawn."""
        return self._plain(
            tuple(
                dataclasses.replace(e, factor=_merged_factor(e), correction=None)
                for e in self.expansions
            )
        )

    def prior(self) -> Posterior:
        return self._plain(self.expansions).prior()

    def _plain(self, expansions: tuple[Expansion, ...]) -> Posterior:
        return Posterior(self.mean, expansions, self.flat, self.feature_names)


def compression_of(posterior: Posterior) -> Compression | None:
    """A model's ``compression_``: the report, or None if it is not compressed."""
    return posterior.compression if isinstance(posterior, CompressedPosterior) else None


def refuse_compressed(posterior: Posterior, what: str) -> None:
    """Raise if the posterior is compressed. `what` names a call that needs the original."""
    if isinstance(posterior, CompressedPosterior):
        raise ValueError(
            f"{what} does not work on a compressed model, which only approximates the posterior "
            "of its data. Use the model that was passed to compress."
        )


def allows_single(posterior: Posterior) -> bool:
    """Whether the float32 loops know the model: each curved term is one radial factor."""
    programs = [flatten(e.kernel, posterior.d)[0] for e in posterior.expansions]
    return posterior.mean.function is None and all(
        len(term.factors) == 1 and term.factors[0].profile not in ("dot", "periodic")
        for program in programs
        for term in program.terms[: program.n_curved]
    )


def inverse_factor(matrix: Array) -> Triangular:
    """The Cholesky factor of the inverse of a matrix whose eigenvalues lie in [0, 1].

    It is ``U^-T`` for the upper factor U of the matrix itself, which keeps the digits of its small
    eigenvalues. Those that rounding has made negative are lifted as little as possible.
    """
    flipped, _ = climb(
        lambda share: cholesky(matrix[::-1, ::-1], shift=share),
        (_ROUNDING, 10 * _ROUNDING, *SHARES, 1e-3, 1e-2, 0.1, 1.0),
        "A posterior covariance is not finite.",
    )
    return from_dense(np.ascontiguousarray(flipped.solve(np.eye(len(matrix)))[::-1, ::-1]))


def _weighted_part(expansion: Expansion) -> Expansion:
    used = expansion.weights.any(axis=0)
    if used.all():
        return expansion
    centers, weights = expansion.centers[used], expansion.weights[:, used]
    unit = from_dense(np.eye(len(centers)))
    return Expansion(expansion.kernel, centers, weights, expansion.outputs, unit)


def _merged_factor(expansion: Expansion) -> Triangular:
    """M with ``|M^-1 k|^2 = |a|^2 - |R^-1 a|^2``, for the correction R and ``a = L^-1 k``."""
    n = len(expansion.centers)
    if expansion.correction is None or not n:
        return expansion.factor
    explained = np.eye(n) - expansion.correction.inverse_product()
    return from_dense(matmul(expansion.factor.dense(), inverse_factor(explained).dense()))
