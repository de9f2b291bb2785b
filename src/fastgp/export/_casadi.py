"""A posterior as CasADi functions.

CasADi differentiates expressions, so it cannot run the C profiles. Only elementary operations are
used: its triangular solve cannot be serialised.
"""

import math
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from fastgp._core._triangular import Triangular
from fastgp._gp.posterior import Expansion
from fastgp._util.typing import Array
from fastgp.export._parts import Product, Profile, posterior_of, products_of

# Matern kernels use their series below this q, where its next term is under 1e-18.
_NEAR = 1e-2
_SERIES_TERMS = 13


class CasadiModel(NamedTuple):
    """Two ``casadi.Function`` objects from a column z (d, 1) to a column (outputs, 1)."""

    mean: Any
    variance: Any


def to_casadi(model: Any) -> CasadiModel:
    """The posterior mean and the latent variance as CasADi functions, for MX and SX alike.

    Parameters
    ----------
    model : GPRegressor, SparseGPRegressor, GPNOE, GPSSM or Predictor
        Fitted, and without a Python mean function. For a dynamical model the functions are those
        of its ``predictor()``: a GPSSM's next state is ``mean(vertcat(x, u))``.

    Returns
    -------
    mean, variance : casadi.Function
        A named pair. Each maps a point z to one number for each output.
    """
    posterior = posterior_of(model)
    try:
        import casadi
    except ImportError as error:
        raise ImportError("to_casadi needs CasADi. Run: pip install casadi") from error

    z = casadi.MX.sym("z", posterior.d)
    offset, slope = posterior.predictor._affine_part()
    affine = casadi.DM(offset) + casadi.DM(slope) @ (z - casadi.DM(posterior.mean.origin))
    means, variances = casadi.vertsplit(affine), [None] * posterior.n_outputs
    for expansion in posterior.expansions:
        curved, variance = _expansion(casadi, expansion, z)
        for output, weights in zip(expansion.outputs, expansion.weights, strict=True):
            means[output] += casadi.dot(casadi.DM(weights), curved) if len(weights) else 0
            variances[output] = variance
    return CasadiModel(
        casadi.Function("gp_mean", [z], [casadi.vcat(means)], ["z"], ["mean"]),
        casadi.Function("gp_variance", [z], [casadi.vcat(variances)], ["z"], ["variance"]),
    )


def _expansion(casadi: Any, expansion: Expansion, z: Any) -> tuple[Any, Any]:
    """The curved terms of k(z, centres), and the variance."""
    terms, centers = products_of(expansion), expansion.centers
    profiles = dict.fromkeys(profile for term in terms for profile in term.profiles)
    across = {profile: _profile(casadi, profile, z, centers) for profile in profiles}
    diagonal = {profile: _profile(casadi, profile, z, None) for profile in profiles}

    def total(terms: list[Product], values: dict[Profile, Any], rows: int) -> Any:
        products = [math.prod(map(values.__getitem__, t.profiles)) * t.coefficient for t in terms]
        return sum(products, casadi.MX.zeros(rows))

    if len(centers) == 0:
        return casadi.MX.zeros(0), total(terms, diagonal, 1)
    whitened = _solve(casadi, expansion.factor, total(terms, across, len(centers)))
    variance = total(terms, diagonal, 1) - casadi.sumsqr(whitened)
    if expansion.correction is not None:
        variance += casadi.sumsqr(_solve(casadi, expansion.correction, whitened))
    curved = total([term for term in terms if term.curved], across, len(centers))
    return curved, _at_least(casadi, variance, 0)


def _profile(casadi: Any, profile: Profile, z: Any, centers: Array | None) -> Any:
    """A column of the profile between z and each centre; between z and itself for None."""
    if centers is None and profile.name != "dot":
        return 1.0
    total = 0
    for i, (at, scale) in enumerate(zip(profile.dims, profile.scales, strict=True)):
        c = z[at] if centers is None else casadi.DM(centers[:, at])
        if profile.name == "dot":
            total += (z[at] - profile.anchors[i]) * (scale * (c - profile.anchors[i]))
        elif profile.name == "periodic":
            total += (casadi.sin((z[at] - c) * (math.pi / profile.anchors[i])) / scale) ** 2
        else:
            total += ((z[at] - c) / scale) ** 2
    match profile.name:
        case "dot":
            return (profile.shape + total) ** profile.order
        case "periodic":
            return casadi.exp(-2 * total)
        case "squared_exponential":
            return casadi.exp(-total / 2)
        case "rational_quadratic":
            return casadi.exp(-profile.shape * casadi.log1p(total / (2 * profile.shape)))
        case "matern":
            return _matern(casadi, (2 * profile.order + 1) * total, profile.order)
    raise NotImplementedError(f"The {profile.name} kernel has no CasADi form.")


def _matern(casadi: Any, q: Any, order: int) -> Any:
    """The recurrence of profiles.h, in q = s^2.

    Differentiating it through the root cancels near s = 0, and gives a Hessian of 0 at a centre.
    So a series stands in there, whose even powers of s are powers of q.
    """
    s = casadi.sqrt(_at_least(casadi, q, 1e-60))
    old = casadi.exp(-s)
    if order == 0:
        return old
    far = (1 + s) * old
    for p in range(1, order):
        old, far = far, far + q * old / (4 * p * p - 1)
    series, small = _matern_series(order), casadi.fmin(q, 2 * _NEAR)
    even, odd = (_horner(series[first::2], small) for first in (0, 1))
    return casadi.if_else(q < _NEAR, even + s * odd, far)


def _matern_series(order: int) -> list[float]:
    """The first Taylor coefficients in s. Fractions keep those that vanish at exactly 0."""
    old = [Fraction((-1) ** i, math.factorial(i)) for i in range(_SERIES_TERMS)]
    new = [(1 - i) * term for i, term in enumerate(old)]
    for p in range(1, order):
        raised = [Fraction(0), Fraction(0), *old[:-2]]
        old, new = new, [a + b / (4 * p * p - 1) for a, b in zip(new, raised, strict=True)]
    return list(map(float, new))


def _at_least(casadi: Any, x: Any, least: float) -> Any:
    """Unlike ``fmax``, it keeps a NaN, so that a broken iterate gives no plausible number."""
    return casadi.if_else(x < least, least, x)


def _horner(coefficients: list[float], x: Any) -> Any:
    total = 0.0
    for coefficient in reversed(coefficients):
        total = total * x + coefficient
    return total


def _solve(casadi: Any, factor: Triangular, rest: Any) -> Any:
    """Forward substitution, a column at a time. A stored inverse would cost accuracy."""
    solved = []
    for j, column in enumerate(np.transpose(factor.dense())):
        head, rest = casadi.vertsplit(rest, [0, 1, factor.n - j])
        solved.append(head / float(column[j]))
        if j + 1 < factor.n:
            rest -= solved[-1] * casadi.DM(column[j + 1 :])
    return casadi.vcat(solved)
