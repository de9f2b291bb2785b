"""Joint draws at a finite set of points."""

import itertools

import numpy as np

from fastgp._core._blas import matmul
from fastgp._core._cholesky import pivoted_cholesky
from fastgp._gp.posterior import Posterior
from fastgp._util.threads import spread
from fastgp._util.typing import Array

_DOUBLES_AT_A_TIME = 2**22  # Ctrl-C is seen between blocks of draws.


def joint_draws(posterior: Posterior, points: Array, count: int, rng: np.random.Generator) -> Array:
    """Draws of shape (count, m), or (count, m, outputs)."""
    m = len(points)
    mean = np.reshape(posterior.predictor.mean(points), (m, posterior.n_outputs))
    draws = np.empty((count, *mean.shape))
    size = max(_DOUBLES_AT_A_TIME // max(m, 1), 1)
    for expansion in posterior.expansions if m else ():
        root = _root(expansion.covariance(points), expansion.basis.diagonal(points))
        for output, first in itertools.product(expansion.outputs, range(0, count, size)):
            block = draws[first : first + size, :, output]
            normal = rng.standard_normal(block.shape)[:, : root.shape[1]]
            block[...] = mean[:, output] + matmul(normal, root.T)
    return draws[:, :, 0] if posterior.flat else draws


def _root(covariance: Array, prior_variance: Array) -> Array:
    """R (m, rank) with R R' = covariance, by a pivoted Cholesky factorisation.

    It stops at the rounding of the prior variance and needs no jitter. So draws pass through
    noise-free data, and agree at a repeated point. The covariance is overwritten.
    """
    scale = np.sqrt(np.where(prior_variance > 0, prior_variance, 1))[:, None]
    # A tilt breaks ties between pivots, which rounding would break differently in other units.
    scale *= np.linspace(1, 1.001, len(scale))[:, None]
    rounding = 8 * np.sqrt(len(scale)) * np.finfo(float).eps

    def normalize(start: int, stop: int) -> None:
        covariance[start:stop] /= scale[start:stop] * scale.T

    spread(normalize, len(scale), 3e-9 * len(scale))
    order, rank = pivoted_cholesky(covariance, rounding)
    root = np.empty((len(scale), rank))

    def restore(start: int, stop: int) -> None:
        rows = order[start:stop]
        root[rows] = scale[rows] * covariance[start:stop, :rank]

    spread(restore, len(scale), 3e-9 * (rank + 1))
    return root
