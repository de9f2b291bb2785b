"""Covariances: those that users pass, their roots, and a system's own prior."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgp._gp.mean import deviation
from fastgp._util.typing import Array
from fastgp._util.validation import as_floats
from fastgp.dynamics._system import System

_NEIGHBOURS = 0.9  # the correlation of two lags in a row, where nothing is known of it


def prior_of(system: System) -> tuple[Array, Array]:
    """The mean and covariance of the register before any output is measured.

    A system that stores none gets a vague one, as wide as its centres lie or ten times its noise.
    """
    if system.state_mean is not None and system.state_covariance is not None:
        return system.state_mean, system.state_covariance
    posterior, q, lags = system.posterior, system.q, np.arange(system.n_out)
    newest = slice((system.n_out - 1) * q, system.n_out * q)
    centers = np.vstack([expansion.centers[:, newest] for expansion in posterior.expansions])
    variance = deviation(centers) ** 2 if len(centers) else np.zeros(q)
    noise = system.process_variance + (system.noise_variance if system.observation is None else 0)
    variance = np.maximum(variance, 100 * noise)
    correlation = _NEIGHBOURS ** abs(lags - lags[:, None])
    mean = np.tile(posterior.mean.origin[newest], system.n_out)
    return mean, np.kron(correlation, np.diag(np.where(variance > 0, variance, 1)))


def as_covariance(x0_cov: Any, size: int) -> tuple[Array, bool]:
    """`x0_cov` as (runs, size, size), and whether it is a batch."""
    given = as_floats(x0_cov, "x0_cov")
    if given.shape in ((), (size,)):
        given = given * np.eye(size)
    if given.ndim > 3 or given.shape[-2:] != (size, size):
        raise ValueError(
            f"x0_cov has shape {given.shape}. Pass one variance, {size} of them, a matrix "
            f"({size}, {size}), or a batch (runs, {size}, {size})."
        )
    matrices = given.reshape(-1, size, size)
    correlation, _ = _standardize(matrices)
    skew = abs(correlation - correlation.swapaxes(1, 2))
    if (skew > 1e-8).any() or (np.linalg.eigvalsh(correlation) < -1e-8).any():
        raise ValueError("x0_cov is no covariance: it must be symmetric and positive semidefinite.")
    return matrices / 2 + matrices.swapaxes(1, 2) / 2, given.ndim == 3


def root_of(covariances: Array) -> Array:
    """F with F F' equal to each of the covariances (..., n, n), which may be singular.

    It comes from the symmetric root of the correlations, so it follows a change of units.
    """
    correlation, scale = _standardize(covariances)
    values, vectors = np.linalg.eigh(correlation)
    stretched = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.asarray(scale * (stretched @ vectors.swapaxes(-1, -2)))


def _standardize(covariances: Array) -> tuple[Array, Array]:
    """The correlations, and the standard deviations as a column."""
    scale = np.sqrt(abs(covariances.diagonal(axis1=-2, axis2=-1)))[..., None]
    divisor = np.where(scale > 0, scale, 1)
    return covariances / divisor / divisor.swapaxes(-1, -2), scale
