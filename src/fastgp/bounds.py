"""Bands around the posterior mean that hold the unknown function with a stated confidence.

Each is the mean plus and minus ``beta`` latent standard deviations. `robust` and `scenario` take
the function to be a draw from the GP. `information_theoretic` and `self_normalized` hold for any
function of a bounded RKHS norm, if kernel, noise, mean function and the rows that count were fixed
before the data were seen. With several outputs, the confidence is that all are held together.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy
from numpy.typing import ArrayLike

from fastgp._gp.centers import pivots
from fastgp._gp.compressed import refuse_compressed
from fastgp._util.resources import check_memory
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import (
    as_count,
    as_floats,
    as_generator,
    as_number,
    as_points,
    as_probability,
)
from fastgp.kernels import Kernel
from fastgp.kernels._base import as_kernel
from fastgp.regression._base import Regressor, as_regressor
from fastgp.regression._exact import GPRegressor

__all__ = [
    "Band",
    "information_gain",
    "information_theoretic",
    "robust",
    "scenario",
    "scenario_count",
    "self_normalized",
]

_MOST_SCENARIO_POINTS = 10_000  # A joint draw holds a few matrices of this order.
_MOST_SCENARIOS = 100_000_000
_MOST_MEASUREMENTS = 100_000
_DRAWN_AT_ONCE = 2**24  # numbers
_LEAST_CANDIDATES = 1024
_MOST_CORNERS = 256


@dataclass(frozen=True, eq=False)
class Band:
    """``center -+ beta std`` at m points.

    Attributes
    ----------
    center, lower, upper : ndarray of shape (m,) or (m, outputs), like y
    beta : float or ndarray of shape (outputs,)
        The half-width in latent standard deviations.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
    >>> band = fastgp.bounds.robust(gp, [1.0, 2.0])
    >>> band.center.round(2), round(band.beta, 2)
    (array([0.84, 0.91]), 1.96)
    """

    center: Array
    lower: Array
    upper: Array
    beta: float | Array


def robust(gp: Regressor, Z: ArrayLike, confidence: float = 0.95) -> Band:
    """The Gaussian interval at each row of Z. It holds point by point, not for all at once.

    Parameters
    ----------
    gp : GPRegressor or SparseGPRegressor
    Z : array_like of shape (m, d)
    confidence : float

    Returns
    -------
    Band

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
    >>> band = fastgp.bounds.robust(gp, [1.0], confidence=0.99)
    >>> bool(band.lower[0] < np.sin(1.0) < band.upper[0])
    True
    """
    risk = _risk_per_output(as_regressor(gp), confidence)
    return _band(gp.predict(Z, return_std=True), -scipy.special.ndtri(risk / 2))


def scenario_count(violation: float = 0.05, confidence: float = 0.95) -> int:
    """The draws that `scenario` needs: the least N with ``(1 - violation)^N <= 1 - confidence``.

    Parameters
    ----------
    violation, confidence : float
        As in `scenario`.

    Returns
    -------
    int

    Examples
    --------
    >>> from fastgp import bounds
    >>> bounds.scenario_count(violation=0.05, confidence=0.95)
    59
    """
    violation = as_probability(violation, "violation")
    ratio = math.log1p(-as_probability(confidence, "confidence")) / math.log1p(-violation)
    if ratio == math.inf:
        raise ValueError(f"violation is {violation}, which no number of draws can show. Raise it.")
    return math.ceil(ratio * (1 - 1e-14))  # Rounding must not push a whole number up.


def scenario(
    gp: Regressor,
    Z: ArrayLike,
    violation: float = 0.05,
    confidence: float = 0.95,
    random_state: Seed = 0,
) -> Band:
    """The narrowest band that holds `scenario_count` joint draws from the posterior.

    With probability `confidence`, a new draw leaves it, at any row of Z and in any output, with
    probability at most `violation`. That speaks of the posterior, not of the real plant.

    Parameters
    ----------
    gp : GPRegressor or SparseGPRegressor
    Z : array_like of shape (m, d)
        At most 10,000 points. The band says nothing of those between them.
    violation, confidence : float
        They may ask for at most 100 million draws.
    random_state : int, Generator or None

    Returns
    -------
    Band

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
    >>> band = fastgp.bounds.scenario(gp, np.linspace(1, 5, 20))
    >>> bool(band.lower[0] < np.sin(1.0) < band.upper[0])
    True
    """
    count, rng = scenario_count(violation, confidence), as_generator(random_state)
    if count > _MOST_SCENARIOS:
        raise ValueError(
            f"A violation of {violation} needs {count:.3g} draws, but the limit is "
            f"{_MOST_SCENARIOS:,}. Raise violation, or lower confidence."
        )
    points = as_regressor(gp)._as_points(Z, "Z")
    if len(points) > _MOST_SCENARIO_POINTS:
        raise ValueError(
            f"Z has {len(points)} rows, but joint draws take at most {_MOST_SCENARIO_POINTS}. "
            "Find beta on a coarser grid, and scale the standard deviation by it."
        )
    center, std = gp.predict(points, return_std=True)

    # Where noise-free data pin the function, std and the draws' gaps are both mere rounding.
    prior_variance = gp._fitted.posterior.prior().predictor.mean_var(points)[1]
    shape = np.sqrt(std**2 + 1e-14 * prior_variance)
    beta, size = 0.0, max(1, _DRAWN_AT_ONCE // max(center.size, 1))
    for start in range(0, count, size):
        gaps = abs(gp.sample(points, min(size, count - start), rng) - center)
        beta = np.max(gaps / np.where(shape > 0, shape, math.inf), initial=beta)
    return _band((center, shape), beta)


def information_gain(
    kernel: Kernel, candidates: ArrayLike, count: int, noise_variance: float
) -> float:
    """``G = ln det(I + K / noise_variance) / 2`` for `count` greedy measurements.

    Each is taken where the variance is largest, repeats allowed. The most that any `count` of the
    candidates can give lies between G and ``G / (1 - 1/e)``. For m candidates this takes
    O(count^2 m) time and O(count m) memory.

    Parameters
    ----------
    kernel : Kernel
    candidates : array_like of shape (m, d)
    count : int
        At most 100,000.
    noise_variance : float

    Returns
    -------
    float
        G, in nats.

    Examples
    --------
    >>> from fastgp import bounds, kernels
    >>> round(bounds.information_gain(kernels.Matern(), [0.0, 100.0], 2, 1.0), 3)  # ln 2
    0.693
    """
    points, noise = as_points(candidates, "candidates"), as_number(noise_variance, "noise_variance")
    if len(points) == 0:
        raise ValueError("candidates has 0 rows. Pass at least one point.")
    count = as_count(count, "count", most=_MOST_MEASUREMENTS)
    what = f"A count of {count:,} among {len(points):,} candidates"
    check_memory(8 * count * len(points), what, "Lower either.")
    steps = pivots(as_kernel(kernel), points, count, noise)
    return math.fsum(math.log1p(variance / noise) for _, variance, _ in steps) / 2


def information_theoretic(
    gp: GPRegressor,
    Z: ArrayLike,
    rkhs_norm: ArrayLike,
    domain: tuple[ArrayLike, ArrayLike],
    confidence: float = 0.95,
    *,
    n_candidates: int | None = None,
) -> Band:
    """The band of Srinivas et al., for the whole domain at once. It is valid, and very wide.

    ``beta = sqrt(2 B^2 + 300 gamma ln^3((n + 1) / (1 - confidence)))``, where gamma is the upper
    end of `information_gain` for n + 1 points, on a finite set of candidates.

    Parameters
    ----------
    gp : GPRegressor
    Z : array_like of shape (m, d)
        Points in the domain.
    rkhs_norm : float or array_like of shape (outputs,)
        B, a bound on the norm of the unknown function less the prior mean.
    domain : (low, high)
        The corners of a box; each a number or one for each column.
    confidence : float
    n_candidates : int, optional
        Quasi-random points in the box; by default 2 (n + 1), and at least 1024. The box's corners,
        in up to 8 columns, and any training points outside it are added.

    Returns
    -------
    Band

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
    >>> band = fastgp.bounds.information_theoretic(gp, [1.0], rkhs_norm=3.0, domain=(0, 6))
    >>> bool(band.lower[0] < np.sin(1.0) < band.upper[0])
    True
    """
    fit, risk = _exact(gp, "information_theoretic")._fitted, _risk_per_output(gp, confidence)
    norms, n = _per_output(gp, rkhs_norm, "rkhs_norm"), len(fit.X)
    low, high = _as_box(domain, fit.posterior.d)
    points = gp._as_points(Z, "Z")
    if (outside := _is_outside(points, low, high)).any():
        raise ValueError(
            f"Z[{outside.argmax()}] is {points[outside][0].tolist()}, outside the domain, "
            "where the bound does not hold. Widen the domain."
        )
    size = max(2 * (n + 1), _LEAST_CANDIDATES) if n_candidates is None else n_candidates
    size = as_count(size, "n_candidates")
    what = f"The information gain of {n + 1:,} points among {size:,} candidates"
    check_memory(8 * size * (n + 4 + 4 * len(low)), what, "Lower n_candidates.")
    candidates = _fill_box(low, high, size)
    candidates = np.concatenate([candidates, fit.X[_is_outside(fit.X, low, high)]])

    gains = np.empty(len(norms))
    for expansion in fit.posterior.expansions:
        first = expansion.outputs[0]
        noise = float(np.min(fit.data.observed(first).variance)) + fit.jitter[first]
        if noise == 0:
            raise ValueError(
                "This model's noise variance is 0, so the information gain is infinite. "
                "Use self_normalized, which takes noise-free data."
            )
        gains[list(expansion.outputs)] = information_gain(
            expansion.kernel, candidates, n + 1, noise
        )
    gamma = gains / (1 - 1 / math.e)
    beta = np.sqrt(2 * norms**2 + 300 * gamma * math.log((n + 1) / risk) ** 3)
    return _band(gp.predict(points, return_std=True), beta)


def self_normalized(
    gp: GPRegressor,
    Z: ArrayLike,
    rkhs_norm: ArrayLike,
    confidence: float = 0.95,
    *,
    noise_std: ArrayLike | None = None,
) -> Band:
    """The band of Abbasi-Yadkori, for all points at once. Of the two guarantees, pick this one.

    ``beta = B + (R / sqrt(s)) sqrt(ln det(I + K / s) - 2 ln(1 - confidence))``, where s is the
    model's noise variance with its jitter.

    Parameters
    ----------
    gp : GPRegressor
    Z : array_like of shape (m, d)
    rkhs_norm : float or array_like of shape (outputs,)
        B, a bound on the norm of the unknown function less the prior mean.
    confidence : float
    noise_std : float or array_like of shape (outputs,), optional
        R, for which the real noise is sub-Gaussian: the standard deviation of Gaussian noise, or
        the half-range of bounded noise. By default the model's own, point by point.

    Returns
    -------
    Band

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 30)[:, None]
    >>> gp = fastgp.GPRegressor(noise_variance=1e-4).fit(X, np.sin(X[:, 0]))
    >>> band = fastgp.bounds.self_normalized(gp, [1.0], rkhs_norm=3.0)
    >>> bool(band.lower[0] < np.sin(1.0) < band.upper[0])
    True
    """
    fit, risk = _exact(gp, "self_normalized")._fitted, _risk_per_output(gp, confidence)
    beta = _per_output(gp, rkhs_norm, "rkhs_norm")
    scales = None if noise_std is None else _per_output(gp, noise_std, "noise_std")
    for output, jitter in enumerate(fit.jitter):
        seen = fit.data.observed(output)
        real = np.full(len(seen.X), seen.variance if scales is None else scales[output] ** 2)
        assumed = np.full(len(seen.X), seen.variance + jitter)
        if not real.any():
            continue  # Without noise, the error is at most B standard deviations for sure.
        if not assumed.all():
            raise ValueError(
                "The data are noisy, but the model has a noise variance of 0 at some point, so "
                "beta is infinite. Fit it with a positive noise_variance."
            )
        factor = fit.posterior.expansion_of(output).factor
        volume = max(factor.log_determinant() - np.log(assumed).sum(), 0)
        beta[output] += math.sqrt(np.max(real / assumed) * (volume - 2 * math.log(risk)))
    return _band(gp.predict(Z, return_std=True), beta)


def _band(prediction: tuple[Array, Array], beta: Any) -> Band:
    center, std = prediction
    scale = float(np.squeeze(beta)) if center.ndim == 1 else np.full(center.shape[1], beta)
    return Band(center, center - scale * std, center + scale * std, scale)


def _exact(gp: Any, bound: str) -> GPRegressor:
    if not isinstance(gp, GPRegressor):
        raise TypeError(
            f"gp is a {type(gp).__name__}, but this bound holds for a GPRegressor only. "
            "For a sparse model use robust or scenario."
        )
    refuse_compressed(gp._fitted.posterior, f"bounds.{bound}")
    return gp


def _risk_per_output(gp: Regressor, confidence: float) -> float:
    return (1 - as_probability(confidence, "confidence")) / gp._fitted.posterior.n_outputs


def _per_output(gp: Regressor, value: ArrayLike, name: str) -> Array:
    values, n_outputs = as_floats(value, name), gp._fitted.posterior.n_outputs
    if values.shape not in ((), (n_outputs,)) or (values < 0).any():
        raise ValueError(
            f"{name} is {value!r}, but must be a number of at least 0, "
            f"or one for each of the {n_outputs} outputs."
        )
    return np.full(n_outputs, values)


def _as_box(domain: Any, d: int) -> tuple[Array, Array]:
    given = itertools.islice(domain, 3) if np.iterable(domain) else ()
    corners = [as_floats(corner, "domain") for corner in given]
    if len(corners) == 2 and all(corner.shape in ((), (1,), (d,)) for corner in corners):
        low, high = (np.full(d, corner) for corner in corners)
        if (low <= high).all():
            return low, high
    raise ValueError(
        f"domain is {domain!r}, but must be (low, high) with low <= high; "
        f"each a number, or one for each of the {d} columns."
    )


def _is_outside(points: Array, low: Array, high: Array) -> Any:
    slack = 1e-9 * (high - low)
    return ((points < low - slack) | (points > high + slack)).any(axis=1)


def _fill_box(low: Array, high: Array, count: int) -> Array:
    """Evenly spread points, and the corners: there a dot product's variance is largest."""
    d = len(low)
    shares = scipy.stats.qmc.Halton(d, seed=0).random(count)
    if 2**d <= _MOST_CORNERS:
        shares = np.concatenate([list(itertools.product((0, 1), repeat=d)), shares])
    return np.asarray(low + (high - low) * shares)
