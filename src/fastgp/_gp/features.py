"""Random features whose covariance, averaged over draws, is exactly one term of a kernel.

A stationary factor is the mean of cos(w'(z - z')) over its spectrum, and a product of factors adds
their frequencies. A dot product is the mean of p(z) p(z') over random affine forms p.

Where data are dense, all that they leave uncertain lies in a thin tail of the spectrum, which
plain sampling would miss in most draws. So half of the features go to the tails, and the
amplitudes are weighted to make up for it.
"""

from __future__ import annotations

import functools
import math

import numpy as np
import scipy

from fastgp._core._draws import Waves
from fastgp._util.typing import Array
from fastgp.kernels._program import Factor, Term

N_FEATURES = 256  # for each draw, output and term; whole blocks of the C loops

_DRAWS_AT_A_TIME = 32  # so that the temporary arrays stay in cache
_THINNEST_TAIL = 1e-10  # Tail features spread evenly over the decades of probability above this.
_LIMITS = (1e-15, 1 - 1e-15)
_LOGITS = np.linspace(-36, 36, 8193)  # of the probabilities at which quantiles are tabulated
_SHARPEST_PERIODIC = 1e6  # 1 / lengthscale^2 past which the harmonics count as Gaussian


def coefficient_of(term: Term, values: Array) -> float:
    """The product of a term's constant and variances."""
    return term.constant * float(values[list(term.variance_at)].prod())


def draw_affine(
    term: Term, values: Array, origin: Array, count: int, rng: np.random.Generator
) -> Array:
    """Exact draws of an affine term, as (count, 1 + d): the value at `origin`, then the slopes."""
    form = rng.standard_normal((count, 1 + len(origin), 1))
    if term.factors:
        _scale_form(form, term.factors[0], values, origin, list(range(len(origin))))
    else:
        form[:, 1:] = 0
    return math.sqrt(coefficient_of(term, values)) * form[..., 0]


def draw_waves(
    term: Term, values: Array, origin: Array, count: int, rng: np.random.Generator, lean: bool
) -> Waves:
    """`count` independent draws of a term, each with frequencies of its own.

    A `lean` squared exponential gets half the features. Its covariance over the draws is still
    exact, and their excess kurtosis stays below 0.1.
    """
    is_lean = lean and all(factor.profile == "squared_exponential" for factor in term.factors)
    dims = sorted({column for factor in term.factors for column in factor.dims})
    n_forms = 1 + sum(factor.order for factor in term.factors if factor.profile == "dot")
    rows = np.zeros((count, 1 + n_forms * (1 + len(dims)), N_FEATURES // (1 + is_lean)))
    for first in range(0, count, _DRAWS_AT_A_TIME):
        _fill_waves(rows[first : first + _DRAWS_AT_A_TIME], term, values, origin, dims, rng)
    return Waves(dims, origin, rows)


def _fill_waves(
    rows: Array, term: Term, values: Array, origin: Array, dims: list[int], rng: np.random.Generator
) -> None:
    dots = [f for f in term.factors if f.profile == "dot" for _ in range(f.order)]
    stationary = [factor for factor in term.factors if factor.profile != "dot"]
    *forms, phase = np.split(rows[:, 1:], len(dots) + 1, axis=1)
    for form, factor in zip(forms, dots, strict=True):
        form[...] = rng.random(form.shape) < 0.5  # Signs vary least for their variance.
        form += form - 1
        _scale_form(form, factor, values, origin, dims)

    tails, weights = _draw_tails(sum(map(_count_tails, stationary)), len(rows), rows.shape[2], rng)
    for factor in stationary:
        frequencies = _frequencies(factor, values, tails[: _count_tails(factor)], rng)
        tails = tails[_count_tails(factor) :]
        for column, frequency in zip(factor.dims, frequencies, strict=True):
            phase[:, 1 + dims.index(column)] += frequency / math.pi
    # A Rayleigh amplitude with a uniform phase is a sine and a cosine with Gaussian weights.
    phase[:, 0] = rng.uniform(-1, 1, weights.shape)
    power = 2 * rng.standard_exponential(weights.shape) * weights
    rows[:, 0] = np.sqrt(power * (coefficient_of(term, values) / rows.shape[2]))


def _scale_form(form: Array, factor: Factor, values: Array, origin: Array, dims: list[int]) -> None:
    """Turn numbers (count, 1 + len(dims), n) of unit variance into a dot product's affine forms."""
    scale, center = np.zeros(len(dims)), origin[dims]
    at = [dims.index(column) for column in factor.dims]
    scale[at], center[at] = np.sqrt(values[list(factor.scale_at)]), factor.origin or 0
    form[:, 1:] *= scale[:, None]
    form[:, 0] *= math.sqrt(values[factor.shape_at])
    form[:, 0] += np.einsum("i,cin->cn", origin[dims] - center, form[:, 1:])


def _count_tails(factor: Factor) -> int:
    """The random numbers that decide how high a factor's frequency is."""
    if factor.profile == "periodic":
        return len(factor.dims)
    return 1 if factor.profile == "squared_exponential" else 2


def _draw_tails(n_tails: int, count: int, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Probabilities (n_tails, count, n) that are independent uniforms under the weights.

    The tail probability of their product is uniform for half of the features and log-uniform for
    the others. A weight is the uniform density over that mixture's, so it stays below 2.
    """
    if not n_tails:
        return np.empty((0, count, n)), np.ones((count, n))
    half, span = n // 2, math.log1p(1 / _THINNEST_TAIL)
    strata = (np.arange(half) + rng.random((2, count, half))) / half
    joint = np.hstack([strata[0], _THINNEST_TAIL * np.expm1(span * strata[1])]).clip(*_LIMITS)
    weights = 2 / (1 + 1 / (span * (joint + _THINNEST_TAIL)))
    if n_tails == 1:
        return joint[None], weights
    # Minus the logarithms of uniforms are exponentials: their sum is a gamma variable, and their
    # shares of it are independent of the sum.
    shares = rng.standard_exponential((n_tails, count, n))
    shares *= np.exp(_log_gamma_quantile(n_tails, joint)) / shares.sum(axis=0)
    return np.exp(-shares).clip(*_LIMITS), weights


def _frequencies(factor: Factor, values: Array, tails: Array, rng: np.random.Generator) -> Array:
    """Angular frequencies (len(factor.dims), count, features). A small tail gives a high one."""
    lengthscales = values[list(factor.scale_at)]
    directions = rng.standard_normal((len(factor.dims), *tails.shape[1:]))
    if factor.profile == "periodic":
        harmonics = np.stack([_harmonics(*pair) for pair in zip(lengthscales, tails, strict=True)])
        periods = values[list(factor.period_at)]
        return np.asarray(np.copysign(harmonics, directions) * (2 * np.pi / periods[:, None, None]))

    # Squared exponential: Gaussian, so the squared radius is twice a gamma variable. The others
    # mix such Gaussians over a gamma precision (Matern, a Student t) or variance.
    log_square = math.log(2) + _log_gamma_quantile(len(factor.dims) / 2, tails[0])
    if factor.profile == "matern":
        nu = factor.order + 0.5
        log_square += math.log(nu) - _log_gamma_quantile(nu, 1 - tails[1])
    elif factor.profile == "rational_quadratic":
        alpha = float(values[factor.shape_at])
        log_square += _log_gamma_quantile(alpha, tails[1]) - math.log(alpha)
    elif factor.profile != "squared_exponential":
        raise NotImplementedError(f"The spectrum of the profile {factor.profile} is not known.")
    directions *= np.sqrt(np.exp(log_square) / np.square(directions).sum(axis=0))
    return np.asarray(directions / lengthscales[:, None, None])


def _harmonics(lengthscale: float, tail: Array) -> Array:
    """|n| under the Skellam law exp(-c) I_n(c), c = 1 / lengthscale^2, by its upper tail."""
    c = float(lengthscale) ** -2
    if c > _SHARPEST_PERIODIC:
        return np.asarray(np.rint(np.sqrt(2 * c * np.exp(_log_gamma_quantile(0.5, tail)))))
    at_least = np.cumsum(2 * scipy.special.ive(np.arange(int(9 * math.sqrt(c)) + 20, 0, -1), c))
    return np.asarray(len(at_least) - np.searchsorted(at_least, tail), dtype=float)


def _log_gamma_quantile(shape: float, tail: Array) -> Array:
    """ln x with P(Gamma(shape) > x) = tail, interpolated in a table."""
    table = _gamma_table(shape)
    place = (np.log(tail / (1 - tail)) - _LOGITS[0]) / (_LOGITS[1] - _LOGITS[0])
    index = place.astype(np.intp)
    below = table[index]
    return np.asarray(below + (place - index) * (table[index + 1] - below))


@functools.lru_cache(maxsize=64)
def _gamma_table(shape: float) -> Array:
    upper, lower = np.split(_LOGITS, [len(_LOGITS) // 2])
    quantiles = (
        scipy.special.gammainccinv(shape, scipy.special.expit(upper)),
        scipy.special.gammaincinv(shape, scipy.special.expit(-lower)),
    )
    return np.asarray(np.log(np.maximum(np.concatenate(quantiles), 1e-300)))
