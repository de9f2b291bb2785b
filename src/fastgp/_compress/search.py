"""The cheapest posterior that passes a trial. First each mean, then each variance, then float32."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from fastgp._compress.trial import Errors, Trial, alone
from fastgp._core._blas import matmul
from fastgp._core._triangular import from_dense
from fastgp._gp.compressed import DOUBLE, SINGLE, CompressedPosterior, Compression, allows_single
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._gp.projection import Projection, complete, least_explained, project_coupling
from fastgp._gp.thinning import Sum, Target, choose, drop_columns, shrink
from fastgp._util.typing import Array
from fastgp.kernels._program import flatten

Found = TypeVar("Found")

MOST_CENTERS = 2048  # that the search tries, for each expansion

# The share of the tolerance that the search may use up. The rest is for float32, and for what one
# sample of points differs from the next. If the measurement fails, it shrinks for another round.
_MARGIN, _ROUNDS = 0.8, 3
_WORTHWHILE = 0.85  # With more than this share of the centres, the original stays.
_LEAST_LEFT = 1e-4  # of a point's variance: no centre is added for less
_REMOTE = 512  # spare points that may become centres
_RESOLUTION = 1.06  # of a search for a count


def cheapest(trial: Trial, tolerance: float, rng: np.random.Generator) -> CompressedPosterior:
    """It is the original, with errors of 0, if nothing cheaper holds."""
    limit = _MARGIN * tolerance
    for _ in range(_ROUNDS):
        reduced = trial.original
        for index in range(len(reduced.expansions)):
            reduced = _Reduction(trial, reduced, index, limit, rng).run()
        coupling = project_coupling(trial.original, reduced.expansions)
        reduced = dataclasses.replace(reduced, coupling=coupling)
        changed, error = reduced.expansions != trial.original.expansions, math.inf
        for types in [*_single_types(trial, reduced), *[(DOUBLE, DOUBLE)] * changed]:
            errors = trial.measure(_reported(reduced, *types, Errors(0.0, 0.0)))
            if errors is not None and (error := max(errors)) <= tolerance:
                return _reported(reduced, *types, errors)
        if not changed:
            break
        # A wide miss comes from rare points, which the search sees only under a much lower limit.
        limit *= max((_MARGIN * tolerance / error) ** 2, 0.05)
    return _reported(trial.original, DOUBLE, DOUBLE, Errors(0.0, 0.0))


def _single_types(trial: Trial, plain: Posterior) -> list[tuple[np.dtype, np.dtype]]:
    """Of the mean and the variance. In a run the mean counts most, so it may be float32 alone."""
    # Without a curved term, converting a point takes longer than float32 saves.
    if not allows_single(plain) or all(map(is_affine, plain.expansions)):
        return []
    # Beyond this the stored inverse would take several times the original's memory.
    is_small = max(len(expansion.centers) for expansion in plain.expansions) <= MOST_CENTERS
    return [(SINGLE, SINGLE)] * is_small + [(SINGLE, DOUBLE)] * (trial.feeds_back or not is_small)


def is_affine(expansion: Expansion) -> bool:
    """Whether its mean is a plane, whatever the centres."""
    return flatten(expansion.kernel, expansion.centers.shape[1])[0].n_curved == 0


def _reported(
    plain: Posterior, dtype: np.dtype, variance_dtype: np.dtype, errors: Errors
) -> CompressedPosterior:
    count = max(len(expansion.centers) for expansion in plain.expansions)
    return CompressedPosterior.of(plain, Compression(count, dtype, *errors), variance_dtype)


class _Reduction:
    """The search for one expansion's stand-in, in a posterior whose earlier ones have theirs."""

    def __init__(
        self, trial: Trial, current: Posterior, index: int, limit: float, rng: np.random.Generator
    ) -> None:
        self.trial, self.current, self.index, self.rng = trial, current, index, rng
        self.old = current.expansions[index]
        # Independent errors add in squares, so each expansion may add its share of the square.
        share = (index + 1) / len(current.expansions) if trial.feeds_back else 1
        self.limit = limit * math.sqrt(share)
        self.most = min(int(_WORTHWHILE * len(self.old.centers)), MOST_CENTERS)

    def run(self) -> Posterior:
        """The posterior with the first stand-in that holds, or as it was."""
        centers = self.old.centers
        affine = is_affine(self.old)
        if not self.most or (affine and len(centers) <= 2 * (1 + centers.shape[1])):
            return self.current
        self.target = target = self.aim(curved_only=self.trial.feeds_back and not affine)
        chosen = self.chosen_mean(np.vstack([self.sample(centers), self.sample(target.points)]))
        if chosen is None:  # The weights must cancel, or the centres of the variance are needed.
            return self.with_variance(None) or self.current
        if len(chosen.centers):
            chosen = drop_columns(target, chosen, self.mean_holds)
            chosen = shrink(target, chosen, self.mean_holds, self.trial.seconds)
        found = self.with_variance(chosen)
        if found is None and self.trial.feeds_back:  # The std may need better slopes of the mean.
            found = self.with_variance(None)
        return found or self.with_original_variance() or self.current

    def aim(self, curved_only: bool) -> Target:
        """With `curved_only` the affine part stays exactly: far away, it decides on stability."""
        old, points, origin = self.old, self.trial.points, self.current.mean.origin
        predictor = alone(old, origin).predictor
        values, at_centers = predictor.mean(points), predictor.mean(old.centers)
        if curved_only:
            offset, slope = predictor._affine_part()
            values -= offset + matmul(points - origin, slope.T)
            at_centers -= offset + matmul(old.centers - origin, slope.T)
        squared_norm = float((old.weights * at_centers.T).sum())
        scales = self.trial.scales(self.index)
        return Target(old.kernel, curved_only, points, values.T, scales, squared_norm)

    def sample(self, rows: Array) -> Array:
        """Candidates for the mean's centres."""
        count = min(len(rows), max(self.most // 4, 96))
        return rows[self.rng.choice(len(rows), count, replace=False)]

    def chosen_mean(self, pool: Array) -> Sum | None:
        """On the fewest rows of the pool."""
        order = choose(self.target, pool, self.most)

        def attempt(count: int) -> Sum | None:
            fitted = self.target.fit(pool[order[:count]])
            return fitted if self.mean_holds(fitted) else None

        return _fewest(attempt, 0, len(order))

    def with_variance(self, mean: Sum | None) -> Posterior | None:
        """The mean's centres and the fewest more. Without a mean, all of them have weights."""
        kernel, given = self.old.kernel, (mean or self.target.nothing()).centers
        rows = self.rng.permutation(len(self.target.points))[: 2 * self.most + 256]
        pool, least = self.target.points[rows], min(_LEAST_LEFT, self.limit / 4)
        centers = complete(kernel, given, pool, self.target.scales[rows], least)[: self.most]
        centers = centers if len(centers) else pool[:1]
        found = self.on_first_of(centers, max(len(given), 1), mean)
        if found is None and len(centers) < self.most and len(spare := self.trial.spare_points()):
            # A few remote points can make up the whole error.
            pool = least_explained(kernel, centers, spare, _REMOTE)
            more = complete(kernel, centers, pool, self.trial.scales(self.index, pool), least)
            found = self.on_first_of(more[: self.most], len(centers) + 1, mean)
        return found

    def on_first_of(self, centers: Array, fewest: int, mean: Sum | None) -> Posterior | None:
        projection = Projection(self.old, centers[:0])

        def attempt(count: int) -> Posterior | None:
            nonlocal projection
            if count > len(projection.centers):
                projection = Projection(self.old, centers[: max(count, 128)])
            new = projection.expansion(count, (mean or self.target.nothing()).weights)
            if mean is None:
                new = dataclasses.replace(new, weights=self.target.fit_exactly(new).weights)
            candidate = self.with_expansion(new)
            holds = mean or self.trial.mean_error(candidate, self.index) <= self.limit
            return candidate if holds and self.std_holds(candidate) else None

        return _fewest(attempt, fewest, len(centers))

    def with_original_variance(self) -> Posterior | None:
        """The mean reads some of the original's centres, and the variance all of them."""
        centers = self.old.centers
        rows = self.rng.permutation(len(centers))[:MOST_CENTERS]
        order = rows[choose(self.target, centers[rows], self.most)]

        def attempt(count: int) -> tuple[Posterior, int] | None:
            weights = np.zeros(self.old.weights.shape)
            weights[:, order[:count]] = self.target.fit(centers[order[:count]]).weights
            candidate = self.with_expansion(dataclasses.replace(self.old, weights=weights))
            holds = self.trial.mean_error(candidate, self.index) <= self.limit
            return (candidate, count) if holds else None

        found = _fewest(attempt, 0, len(order))
        # In a run, the std follows the mean's path and slopes. It is dear to measure here.
        while found and self.trial.feeds_back and not self.std_holds(found[0]):
            more = min(2 * found[1] + 4, len(order))
            found = attempt(more) if more > found[1] else None
        return found[0] if found else None

    def std_holds(self, candidate: Posterior) -> bool:
        return self.trial.std_error(candidate, self.index) <= self.limit

    def mean_holds(self, fitted: Sum) -> bool:
        unit = from_dense(np.eye(len(fitted.centers)))
        new = Expansion(self.old.kernel, fitted.centers, fitted.weights, self.old.outputs, unit)
        return self.trial.mean_error(self.with_expansion(new), self.index) <= self.limit

    def with_expansion(self, new: Expansion) -> Posterior:
        current, mean = self.current, self.current.mean
        if self.target.curved_only:
            offset, slope = mean.offset.copy(), mean.slope.copy()
            for expansion, sign in (self.old, 1), (new, -1):
                its_offset, its_slope = alone(expansion, mean.origin).predictor._affine_part()
                offset[list(new.outputs)] += sign * its_offset
                slope[list(new.outputs)] += sign * its_slope
            mean = dataclasses.replace(mean, offset=offset, slope=slope)
        expansions = tuple(new if e is self.old else e for e in current.expansions)
        return dataclasses.replace(current, mean=mean, expansions=expansions, coupling=None)


def _fewest(attempt: Callable[[int], Found | None], low: int, high: int) -> Found | None:
    """The result of about the least count in [low, high] that has one. Small counts cost least."""
    if low > high:
        return None
    failed, count = low - 1, low
    while (best := attempt(count)) is None:
        if count == high:
            return None
        failed, count = count, min(max(2 * count, 8), high)
    while count > max(failed + 1, _RESOLUTION * failed):
        middle = (failed + count) // 2
        if (found := attempt(middle)) is None:
            failed = middle
        else:
            best, count = found, middle
    return best
