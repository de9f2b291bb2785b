"""Maximises an objective over a `Space`, by L-BFGS-B from one or many starts."""

import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np
import scipy

from fastgp._tuning.limits import doubts_of, with_whole_noise
from fastgp._tuning.space import Noise, Space
from fastgp._tuning.starts import Detail
from fastgp._util.threads import each_on
from fastgp._util.typing import Array
from fastgp.kernels import Kernel

_MOST_ITERATIONS = 500
_SAME_VALUE = 1e-2  # Optima whose log probabilities are nearer than this count as one.


class Objective(Protocol):
    """A log probability of n targets; see `ExactObjective`."""

    name: str

    def __call__(
        self, values: Array, noise: Noise, with_gradient: bool
    ) -> tuple[float, Array | None] | None: ...

    def missed_detail(self, values: Array, noise: Noise) -> Detail | None: ...


@dataclass(frozen=True)
class Optimum:
    """A local optimum of a search.

    Attributes
    ----------
    kernel : Kernel
    noise_variance : float or None
        None if the noise was held fixed.
    value : float
        The objective, a log probability.
    count : int
        How many starts led to it.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 60)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 60)
    >>> best = fastgp.GPRegressor().fit(X, y).tuning_.optima[0]
    >>> round(best.noise_variance**0.5, 1), best.count
    (0.1, 1)
    """

    kernel: Kernel
    noise_variance: float | None
    value: float
    count: int


@dataclass(frozen=True)
class Tuning:
    """What a search found.

    Attributes
    ----------
    objective : str
        The name of what was maximised.
    optima : tuple of Optimum
        The distinct optima, best first.
    evaluations : int
        Of the objective, over all starts.
    at_limit : tuple of str
        The hyperparameters of the best optimum that sit on a limit. Most are harmless, and a
        fit warns of those that are not.
    converged : bool
        False if the search for the best optimum ran out of iterations.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> X = np.linspace(0, 6, 60)[:, None]
    >>> y = np.sin(X[:, 0]) + np.random.default_rng(0).normal(0, 0.1, 60)
    >>> tuning = fastgp.GPRegressor(restarts=2).fit(X, y).tuning_
    >>> tuning.objective, tuning.at_limit, tuning.converged
    ('likelihood', (), True)
    """

    objective: str
    optima: tuple[Optimum, ...]
    evaluations: int
    at_limit: tuple[str, ...]
    converged: bool


class Tuned(NamedTuple):
    """The hyperparameters to use, how they were found, and any reasons to doubt them."""

    kernel: Kernel
    noise: Noise
    tuning: Tuning | None
    doubts: list[str]


class _Descent(NamedTuple):
    x: Array
    loss: float
    evaluations: int
    converged: bool


class _Loss:
    """The objective per target, negated and without the units of y. It remembers its best x."""

    def __init__(
        self, objective: Objective, space: Space, advance: Callable[[], None] | None
    ) -> None:
        self._objective, self._space, self._advance = objective, space, advance
        self.best, self.best_x, self.evaluations = math.inf, space.start, 0

    def __call__(self, x: Array, with_gradient: bool = True) -> tuple[float, Array]:
        space = self._space
        with np.errstate(all="ignore"):
            value, gradient = self._objective(*space.unpack(x), with_gradient) or (math.nan, None)
        self.evaluations += 1
        if self._advance is not None:
            self._advance()
        slope = np.zeros(len(x)) if gradient is None else -gradient[space.free] / space.n
        loss = -value / space.n - math.log(space.power) / 2
        if not (math.isfinite(loss) and np.isfinite(slope).all()):
            # A finite wall makes the line search step back; an infinite one would end it.
            return min(self.best + abs(self.best) + 1, 1e100), np.zeros(len(x))
        if loss < self.best:
            self.best, self.best_x = loss, x.copy()
        return loss, slope


def tune(
    objective: Objective | None,
    space: Space,
    restarts: int,
    rng: np.random.Generator,
    executor: Executor | None = None,
    advance: Callable[[], None] | None = None,
) -> Tuned:
    """The best hyperparameters; or the given ones, if there is no objective or nothing to tune."""
    if objective is None or len(space.free) == 0 or space.n == 1:
        return Tuned(*space.kernel_at(None), None, [])
    starts = [None, *(space.random_start(rng) for _ in range(restarts))]
    descend = functools.partial(_search, objective, space, None if executor else advance)
    descents = sorted(each_on(executor, descend, starts), key=lambda descent: descent.loss)
    best = descents[0]
    if best.loss == math.inf:
        raise np.linalg.LinAlgError(
            f"The {objective.name} objective is not finite at any start of {space.kernel}. "
            "Give hyperparameters that suit the data's units, or leave them as None."
        )

    doubts = doubts_of(objective, space, best.x)
    if not best.converged:
        doubts.append(f"the search did not converge in {_MOST_ITERATIONS} iterations")
    x = with_whole_noise(objective, space, best.x)
    tuning = Tuning(
        objective.name,
        _distinct(space, [best._replace(x=x), *descents[1:]]),
        sum(descent.evaluations for descent in descents),
        tuple(hit.label for hit in space.limits_hit(best.x)),
        best.converged,
    )
    return Tuned(*space.kernel_at(x), tuning, doubts)


def _search(
    objective: Objective, space: Space, advance: Callable[[], None] | None, start: Array | None
) -> _Descent:
    """One local search, from `start` or else from the best of the starts that the data suggest."""
    loss = _Loss(objective, space, advance)
    if start is not None:
        return _descend(loss, space, start)
    for x in [space.start, *space.other_periods()]:
        loss(x, with_gradient=False)
    for x in space.other_scales(loss.best_x):
        loss(x, with_gradient=False)
    first = _descend(loss, space, loss.best_x)

    # Beside a strong trend, fine detail first passes for noise, and no gradient points to it.
    detail = objective.missed_detail(*space.unpack(first.x)) if first.loss < math.inf else None
    if detail is None or (finer := space.with_detail(first.x, detail)) is None:
        return first
    second = _descend(_Loss(objective, space, advance), space, finer)
    better = second if second.loss < first.loss else first
    return better._replace(evaluations=first.evaluations + second.evaluations)


def _descend(loss: _Loss, space: Space, start: Array) -> _Descent:
    # With limits on every side, L-BFGS-B's first step is the whole gradient. Shrink a steep one,
    # which would otherwise land on a plateau at the limits.
    first = loss(start)
    scale = max(1.0, float(np.linalg.norm(first[1])))

    def scaled(x: Array) -> tuple[float, Array]:
        value, slope = first if np.array_equal(x, start) else loss(x)
        return value / scale, slope / scale

    tolerances = {"ftol": 1e-9 / scale, "gtol": 1e-6 / scale}
    options = {"maxiter": _MOST_ITERATIONS, "maxcor": 30, "maxls": 12, **tolerances}
    x = start
    while True:  # A line search can run out of tries far from an optimum. Then go on from its best.
        before = loss.best
        result = scipy.optimize.minimize(
            scaled, x, jac=True, method="L-BFGS-B", bounds=space.bounds, options=options
        )
        if result.status != 2 or not (before - loss.best) * space.n > _SAME_VALUE:
            break
        x = loss.best_x
    return _Descent(loss.best_x, loss.best, loss.evaluations, result.status != 1)


def _distinct(space: Space, descents: list[_Descent]) -> tuple[Optimum, ...]:
    """Optima are told apart by value: on a ridge or a plateau, one optimum has many places."""
    groups: list[list[_Descent]] = []
    for descent in descents:
        if groups and (descent.loss - groups[-1][0].loss) * space.n < _SAME_VALUE:
            groups[-1].append(descent)
        elif descent.loss < math.inf:
            groups.append([descent])
    optima = []
    for first, *others in groups:
        kernel, noise = space.kernel_at(first.x)
        value = -space.n * (first.loss + math.log(space.power) / 2)
        learned = float(noise) if space.fixed_noise is None else None
        optima.append(Optimum(kernel, learned, value, 1 + len(others)))
    return tuple(optima)
