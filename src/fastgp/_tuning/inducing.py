"""Chooses a sparse GP's hyperparameters and inducing points.

1. An exact GP on a few random rows is tuned, with any restarts.
2. For each optimum that it has, points are chosen greedily under its kernel.
3. From there the variational bound is maximised. If the points leave much of the function
   unexplained, they move too.
"""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from concurrent.futures import Executor
from typing import NamedTuple

import numpy as np
import scipy

from fastgp._gp.centers import greedy_rows
from fastgp._gp.mean import spread_of
from fastgp._tuning.limits import doubts_of, with_whole_noise
from fastgp._tuning.objectives import ExactObjective
from fastgp._tuning.search import Optimum, Tuned, Tuning, tune
from fastgp._tuning.space import Noise, Space
from fastgp._tuning.variational import SparseObjective
from fastgp._util.threads import each_on
from fastgp._util.typing import Array
from fastgp.kernels import Kernel, Matern
from fastgp.kernels._program import flatten

# Rows for each inducing point, and their least number, in steps 1 and 3.
PILOT_ROWS = 4, 512
_SEARCH_ROWS = 40, 20_000

# Of the bound's gap, in nats a row. It is half the unexplained variance over the noise variance.
_GAP_TO_MOVE, _GAP_TO_WARN = 1e-2, 2.0

_MOST_EVALUATIONS = 300  # where only the hyperparameters change
_MOST_ATTEMPTS = 3
_SAME_VALUE = 1e-5  # nats a row


class _Climb(NamedTuple):
    x: Array
    points: Array
    value: float
    evaluations: int
    converged: bool
    stalled: bool = False  # A line search ran out of tries, while the bound was still rising.


@dataclasses.dataclass(frozen=True)
class SparseSearch:
    """The search for one output, with at most `count` points. `noise` is None if it is learned."""

    kernel: Kernel
    X: Array
    residual: Array
    noise: Noise | None
    level: float
    count: int
    seed: int
    weights: Array | None = None  # as in `Space`

    @functools.cached_property
    def _space(self) -> Space:
        return Space(self.kernel, self.X, self.residual, self.noise, self.level, self.weights)

    def untuned(self) -> tuple[Tuned, Array]:
        """The hyperparameters as given, and greedy points."""
        tuned = Tuned(*self._space.kernel_at(None), None, [])
        return tuned, self.X[greedy_rows(tuned.kernel, self.X, self.count, self._rng())]

    def tuned(
        self, restarts: int, moves: int, executor: Executor | None, advance: Callable[[], None]
    ) -> tuple[Tuned, Array]:
        """The best hyperparameters and points, which move for at most `moves` evaluations."""
        few = self._on_rows(*PILOT_ROWS)
        exact = ExactObjective("likelihood", few._space.program, few.X, few.residual)
        pilot = tune(exact, few._space, restarts, self._rng(), executor, advance)
        if len(self.X) <= self.count:  # Then the bound is the exact likelihood.
            return pilot, self.X

        many = self._on_rows(*_SEARCH_ROWS)
        space = many._space
        optima = pilot.tuning.optima if pilot.tuning else [Optimum(pilot.kernel, None, 0.0, 1)]
        starts = [space.point_of(o.kernel, o.noise_variance) for o in optima]
        if few is not self:
            starts = [_with_all_columns(space, x) for x in starts]
        refine = functools.partial(many._refine, moves, None if executor else advance)
        climbs = each_on(executor, refine, [(x, self._points(space, x)) for x in starts])
        ranked = sorted(zip(climbs, optima, strict=True), key=lambda pair: -pair[0].value)
        best = ranked[0][0]
        x = with_whole_noise(many._objective(best.points), space, best.x)
        ranked[0] = best._replace(x=x), ranked[0][1]

        found: list[Optimum] = []
        for climb, optimum in ranked:
            if found and found[-1].value - climb.value < _SAME_VALUE * space.n:
                found[-1] = dataclasses.replace(found[-1], count=found[-1].count + optimum.count)
            else:
                kernel, noise = space.kernel_at(climb.x)
                learned = float(noise) if self.noise is None else None
                found.append(Optimum(kernel, learned, climb.value, optimum.count))
        doubts = doubts_of(many._objective(best.points), space, best.x)
        if (gap := many._gap(best.x, best.points)) > _GAP_TO_WARN and self.noise is not None:
            doubts.append(
                f"the inducing points leave {2 * gap:.3g} times the noise variance unexplained, "
                "which distorts the tuning (raise n_inducing, or let the noise be learned)"
            )
        evaluations = sum(climb.evaluations for climb in climbs)
        evaluations += pilot.tuning.evaluations if pilot.tuning else 0
        at_limit = tuple(hit.label for hit in space.limits_hit(best.x))
        tuning = Tuning(exact.name, tuple(found), evaluations, at_limit, best.converged)
        kernel, noise = space.kernel_at(x)
        return Tuned(
            kernel, noise if self.noise is None else self.noise, tuning, doubts
        ), best.points

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng(self.seed)

    def _on_rows(self, per_point: int, least: int) -> SparseSearch:
        size = max(per_point * self.count, least)
        if len(self.X) <= size:
            return self
        rows = np.sort(self._rng().choice(len(self.X), size, replace=False))
        noise = self.noise[rows] if isinstance(self.noise, np.ndarray) else self.noise
        weights = None if self.weights is None else self.weights[rows]
        return dataclasses.replace(
            self, X=self.X[rows], residual=self.residual[rows], noise=noise, weights=weights
        )

    def _points(self, space: Space, x: Array) -> Array:
        """Greedy points. If they reach the rank early, evenly spread ones leave room to shorten."""
        X = self.X
        rows = greedy_rows(space.kernel_at(x)[0], X, self.count, self._rng())
        if len(rows) < self.count:
            rough = Matern(0.5, 1.0, spread_of(X) * math.sqrt(X.shape[1]))
            spread = greedy_rows(rough, X, self.count, self._rng())
            rows = np.concatenate([rows, spread[~np.isin(spread, rows)]])[: self.count]
        return X[rows]

    def _objective(self, points: Array) -> SparseObjective:
        program, _ = flatten(self.kernel, self.X.shape[1])
        return SparseObjective(program, points, self.X, self.residual)

    def _gap(self, x: Array, points: Array) -> float:
        bound = self._objective(points).bound(*self._space.unpack(x), points)
        return math.inf if bound is None else bound.gap / len(self.X)

    def _refine(
        self, moves: int, advance: Callable[[], None] | None, start: tuple[Array, Array]
    ) -> _Climb:
        start, spent = (self._balanced(*start), start[1]) if len(start[0]) else start, 0
        if moves and self._gap(*start) > _GAP_TO_MOVE:
            moved = self._climb(*start, moves, advance)
            if moved.evaluations >= moves:
                return moved
            # A kink of the kernel can stop the points before the hyperparameters have settled.
            start, spent = (moved.x, moved.points), moved.evaluations
        for _ in range(_MOST_ATTEMPTS):
            climb = self._climb(*start, 0, advance)
            start, spent = (climb.x, climb.points), spent + climb.evaluations
            if not climb.stalled:
                break
        return climb._replace(evaluations=spent)

    def _balanced(self, x: Array, points: Array) -> Array:
        """x with longer lengthscales, and a noise that takes up what the points leave, if better.

        To the bound, an exact GP's optimum can look worse than calling everything noise. A search
        from there would end on that plateau.
        """
        space, few = self._space, self._on_rows(*PILOT_ROWS)
        objective, lengths = few._objective(points), sum(_lengthscales(space), np.zeros(len(x)))
        best, best_value = x, -math.inf
        for stretch in (1, 2, 4, 8):
            at = (x + math.log(stretch) * lengths).clip(*space.bounds.T)
            for _ in range(3):
                noise = space.kernel_at(at)[1] if few.noise is None else few.noise
                if few.noise is None and few.weights is not None:
                    noise = noise / few.weights
                bound = objective.bound(space.unpack(at)[0], noise, points)
                if bound is None:
                    break
                if bound.value > best_value:
                    best, best_value = at, bound.value
                if self.noise is not None:
                    break
                excess = np.mean(bound.error**2 / noise) + 2 * bound.gap / len(few.X)
                at = np.append(at[:-1], at[-1] + math.log(max(excess, 1)))
                at = at.clip(*space.bounds.T)
        return best

    def _climb(
        self, x: Array, points: Array, moves: int, advance: Callable[[], None] | None
    ) -> _Climb:
        """L-BFGS-B on the bound per row; over the points too, if they have any `moves`."""
        space, objective, size = self._space, self._objective(points), len(x)
        # A point shapes about 1 / m of the bound. This unit evens out the curvatures.
        unit = spread_of(self.X) * math.sqrt(len(points))
        best, evaluations, first, scale = _Climb(x, points, -math.inf, 0, True), 0, math.nan, 1.0

        def loss(at: Array) -> tuple[float, Array]:
            nonlocal best, evaluations, first, scale
            here = points + unit * at[size:].reshape(points.shape) if moves else points
            with np.errstate(all="ignore"):
                found = objective.with_slopes(*space.unpack(at[:size]), here, by_points=moves > 0)
            evaluations += 1
            if advance is not None:
                advance()
            if found is None or not all(np.isfinite(part).all() for part in found):
                return 1.0, np.zeros(len(at))  # A finite wall makes the line search step back.
            value, by_value, by_point = found
            slope = np.append(by_value[space.free], by_point * unit)[: len(at)]
            if evaluations == 1:  # The first step is the whole gradient; shrink a steep one.
                first, scale = value, max(space.n, float(np.linalg.norm(slope)))
            if value > best.value:
                best = _Climb(at[:size].copy(), here, value, 0, True)
            return (first - value) / scale, -slope / scale

        start = np.append(x, np.zeros(points.size if moves else 0))
        limits = [*space.bounds, *[(None, None)] * (len(start) - size)]
        most = moves or _MOST_EVALUATIONS
        options = {"maxfun": most - 1, "maxcor": 30, "maxls": 12, "ftol": 1e-9, "gtol": 1e-6}
        if len(start) == 0:
            loss(start)
            return best._replace(evaluations=1)
        result = scipy.optimize.minimize(
            loss, start, jac=True, method="L-BFGS-B", bounds=limits, options=options
        )
        stalled = result.status == 2 and best.value - first > _SAME_VALUE * space.n
        return best._replace(evaluations=evaluations, converged=evaluations < most, stalled=stalled)


def _with_all_columns(space: Space, x: Array) -> Array:
    """x with no lengthscale of an ARD kernel over ten times the shortest, for its column's spread.

    Few rows can switch off a column that matters in many, and no gradient leads back from there.
    """
    x = x.copy()
    for at in _lengthscales(space):
        x[at] = np.minimum(x[at], x[at].min(initial=math.inf) + math.log(10))
    return x.clip(*space.bounds.T)


def _lengthscales(space: Space) -> list[np.ndarray]:
    """For each kernel that has lengthscales, a mask of them over x."""
    slots = space.program.slots
    return [np.isin(space.free, slot.at) for slot in slots if slot.name == "lengthscale"]
