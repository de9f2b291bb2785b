"""A posterior that may take short cuts, and the report of what they cost."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from fastgp._core._blas import matmul
from fastgp._core._triangular import Triangular, from_dense
from fastgp._gp.posterior import Expansion, Posterior
from fastgp.kernels._program import flatten

DOUBLE, SINGLE = np.dtype(np.float64), np.dtype(np.float32)

# The data explain at least this share of the prior variance in any direction; less is rounding.
_LEAST_EXPLAINED = 1e-15


@dataclass(frozen=True)
class Compression:
    """What `fastgp.compress` made of a model, as its ``compression_``.

    Both errors are RMS figures of the worst output, at points that did not choose the centres.
    For a dynamical model they are those of free runs.

    Parameters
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

    The centres that an expansion's mean reads come first, and the others have weights of 0.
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


def _weighted_part(expansion: Expansion) -> Expansion:
    n = int(np.flatnonzero(expansion.weights.any(axis=0)).max(initial=-1)) + 1
    if n == len(expansion.centers):
        return expansion
    centers, weights = expansion.centers[:n], expansion.weights[:, :n]
    return Expansion(expansion.kernel, centers, weights, expansion.outputs, from_dense(np.eye(n)))


def _merged_factor(expansion: Expansion) -> Triangular:
    """M with ``|M^-1 k|^2 = |a|^2 - |R^-1 a|^2``, for the correction R and ``a = L^-1 k``.

    That is L times the Cholesky factor of ``(I - R^-T R^-1)^-1``. The factor comes from a QR
    decomposition of that matrix's root, since its square could be singular to rounding.
    """
    from scipy.linalg import eigh, qr

    if expansion.correction is None or not len(expansion.centers):
        return expansion.factor
    left, axes = eigh(expansion.correction.inverse_product())
    root = axes / np.sqrt(np.maximum(1 - left, _LEAST_EXPLAINED))
    upper = qr(root.T, mode="r")[0]
    return from_dense(matmul(expansion.factor.dense(), upper.T * np.sign(upper.diagonal())))
