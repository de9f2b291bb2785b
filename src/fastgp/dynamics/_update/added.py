"""The term that an update adds to a kernel which cannot explain the new record.

A fit to small inputs often learns that the plant is nearly linear, and under that kernel no number
of centres can bend. The fit's own hyperparameters stay. Later updates tune the same term again.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from fastgp._tuning.space import Space
from fastgp._util.typing import Array
from fastgp.dynamics._records.angles import TURN
from fastgp.dynamics._system import System
from fastgp.dynamics._update.descent import Function, Iterate
from fastgp.dynamics._update.evidence import Evidence
from fastgp.kernels import Kernel, Periodic, SquaredExponential, Sum
from fastgp.kernels._program import bind, flatten

_HYPERPRIOR = 3.0  # the deviation of a hyperparameter's logarithm, and its longest move in a round
_EVALUATIONS = 7  # of the evidence, in a round
_DECISIVE = 10.0  # nats by which a new term must beat the present kernel
_SEARCH_CENTERS, _CENTERS = 36, 56  # beyond the number of columns; at least
_WIDEST = 64  # columns, beyond which no term is tried
_FIRST_SIZE = 3.0  # of a term, over the change of f that is as large as the innovations
_FIRST_SHARPNESS = 1.0  # A first term is expected to explain most of the innovations.
_SHARPNESS_UNIT = 0.15  # The bound curves much more in the sharpness than in a hyperparameter.


class Terms(NamedTuple):
    """One for each value of f, as a point in the space of its hyperparameters."""

    spaces: list[Space]
    points: list[Array]

    def kernels(self, system: System) -> list[Kernel]:
        """With those of the fit."""
        parts = zip(system.kernels, self.spaces, self.points, strict=True)
        return [Sum(fitted, space.kernel_at(x)[0]) for (fitted, _), space, x in parts]


def retuned(
    iterate: Iterate, evidence: Evidence, terms: Terms | None, advance: Callable[[], None]
) -> tuple[Iterate, Terms] | None:
    """The iterate under better `terms`. None if there are none yet, and the evidence wants none."""
    system, features = iterate.segments.system, iterate.function.prior.features
    d, present = system.posterior.d, max(map(len, evidence.memory.centers))
    if d > _WIDEST:
        return None
    count, rival, sharpness = max(d + _SEARCH_CENTERS, 2 * present // 3), math.inf, 0.0
    first = 0.0 if terms else _FIRST_SHARPNESS
    centers = [part.centers[:count] for part in features]  # Those of terms come in order of use.
    if terms is None:
        rival, sharpness = _bound_of(evidence, [part.kernel for part in features], count)
        terms = _first_terms(iterate, evidence)
        centers = [part.centers for part in evidence.features(terms.kernels(system), count)]
    terms, sharpness, bound = _tune(
        evidence, system, terms, max(sharpness, first), centers, advance
    )
    if not bound < rival - _DECISIVE:
        return None
    chosen = evidence.features(terms.kernels(system), max(d + _CENTERS, present))
    prior = evidence.memory.belief(chosen)
    weights, change = evidence.solution(prior, sharpness), iterate.function.change
    return Function(iterate.segments, prior, weights, change).along(iterate.run), terms


def _bound_of(evidence: Evidence, kernels: list[Kernel], count: int) -> tuple[float, float]:
    """The negative bound of some kernels near their best sharpness, and that sharpness."""
    bases, sharpness = [part.basis for part in evidence.features(kernels, count)], 0.0
    for _ in range(2):
        bound, _, slope = evidence(bases, sharpness)
        step = -math.log(max(1 + slope / evidence.count, 1e-3)) / 2  # exact if the weights stayed
        bound, sharpness = bound - slope / 2 - evidence.count * step, sharpness + step
    return bound, sharpness


def _first_terms(iterate: Iterate, evidence: Evidence) -> Terms:
    """Those of an earlier update, or else ones that could cause the run's errors."""
    segments, system = iterate.segments, iterate.segments.system
    sizes = np.minimum(_FIRST_SIZE / np.sqrt(evidence.responses + 1e-300), segments.spread)
    points = iterate.run.points[segments.used]
    spaces = [
        Space(added or _open_term(system), points, np.full(len(points), size), noise=0.0)
        for (_, added), size in zip(system.kernels, sizes, strict=True)
    ]
    return Terms(spaces, [space.start for space in spaces])


def _open_term(system: System) -> Kernel:
    """Squared exponential, but periodic in angles."""
    angles = sorted(i + lag * system.q for i in system.angles for lag in range(system.n_out))
    others = [column for column in range(system.posterior.d) if column not in angles]
    if not angles:
        return SquaredExponential(ard=True)
    if not others:
        return Periodic(TURN, ard=True, fixed="period")
    turning = Periodic(TURN, 1.0, ard=True, dims=angles, fixed=("period", "variance"))
    return turning * SquaredExponential(ard=True, dims=others)


def _tune(
    evidence: Evidence,
    system: System,
    terms: Terms,
    sharpness: float,
    centers: list[Array],
    advance: Callable[[], None],
) -> tuple[Terms, float, float]:
    """Better terms on those centres, their sharpness, and the negative bound with their prior."""
    spaces, bases = terms.spaces, list(map(bind, terms.kernels(system), centers))
    fitted = [flatten(kernel, system.posterior.d)[1] for kernel, _ in system.kernels]
    typical = np.concatenate([space.start for space in spaces])
    edges = np.cumsum([len(space.start) for space in spaces])[:-1]
    start = np.r_[np.concatenate(terms.points), sharpness / _SHARPNESS_UNIT]
    tried: list[tuple[float, Array]] = []
    unit = 1.0

    def objective(x: Array) -> tuple[float, Array]:
        nonlocal unit
        advance()
        parts = zip(bases, spaces, fitted, np.split(x[:-1], edges), strict=True)
        for basis, space, kept, point in parts:
            basis.rebind(np.r_[kept, space.unpack(point)[0]])
        value, by_kernels, by_sharpness = evidence(bases, _SHARPNESS_UNIT * x[-1])
        own = [g[len(k) :][s.free] for g, k, s in zip(by_kernels, fitted, spaces, strict=True)]
        departure = (x[:-1] - typical) / _HYPERPRIOR
        value += float(departure @ departure) / 2
        gradient = np.r_[
            np.concatenate(own) + departure / _HYPERPRIOR, _SHARPNESS_UNIT * by_sharpness
        ]
        if not np.isfinite([value, *gradient]).all():
            raise StopIteration
        if not tried:  # L-BFGS-B's first step is the whole gradient, so make that a short one.
            unit = max(1.0, float(np.linalg.norm(gradient)))
        tried.append((value, x.copy()))
        if len(tried) == _EVALUATIONS:  # SciPy's own limit would first finish a line search.
            raise StopIteration
        return value / unit, gradient / unit

    lows, highs = np.vstack([*(space.bounds for space in spaces), [-np.inf, np.inf]]).T
    reach = _HYPERPRIOR / np.r_[np.ones(len(typical)), _SHARPNESS_UNIT]
    box = np.column_stack([np.maximum(lows, start - reach), np.minimum(highs, start + reach)])
    with contextlib.suppress(StopIteration, np.linalg.LinAlgError):
        scipy.optimize.minimize(objective, start, jac=True, method="L-BFGS-B", bounds=box, tol=0)
    bound, best = min(tried, key=lambda pair: pair[0], default=(math.inf, start))
    return Terms(spaces, np.split(best[:-1], edges)), _SHARPNESS_UNIT * float(best[-1]), bound
