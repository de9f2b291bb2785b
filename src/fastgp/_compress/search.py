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
from fastgp._gp.projection import Projection, complete, project_coupling
from fastgp._gp.thinning import Sum, Target, choose, drop_columns, shrink
from fastgp._util.typing import Array
from fastgp.kernels._program import flatten

Found = TypeVar("Found")

MOST_CENTERS = 2048  # that the search tries, for each expansion

# The shares of the tolerance that the search may use up; a later one if the measurement fails. The
# rest is for float32, and for what one sample of points differs from the next.
_MARGINS = (0.8, 0.55, 0.3)
_WORTHWHILE = 0.85  # With more than this share of the centres, the original stays.
_RESOLUTION = 1.06  # of a search for a count


def cheapest(trial: Trial, tolerance: float, rng: np.random.Generator) -> CompressedPosterior:
    """It is the original, with errors of 0, if nothing cheaper holds."""
    for margin in _MARGINS:
        reduced = trial.original
        for index in range(len(reduced.expansions)):
            reduced = _Reduction(trial, reduced, index, margin * tolerance, rng).run()
        coupling = project_coupling(trial.original, reduced.expansions)
        reduced = dataclasses.replace(reduced, coupling=coupling)
        if (found := _in_cheapest_type(trial, reduced, tolerance)) is not None:
            return found
        if reduced.expansions == trial.original.expansions:
            break
    return _reported(trial.original, DOUBLE, DOUBLE, Errors(0.0, 0.0))


def _in_cheapest_type(
    trial: Trial, plain: Posterior, tolerance: float
) -> CompressedPosterior | None:
    """A rollout spends its time on the mean, so there the variance alone may stay in float64."""
    types = (
        [(SINGLE, SINGLE), *[(SINGLE, DOUBLE)] * trial.feeds_back] if allows_single(plain) else []
    )
    if max(len(expansion.centers) for expansion in plain.expansions) > MOST_CENTERS:
        types = types[1:]  # The stored inverse would take several times the original's memory.
    changed = plain.expansions != trial.original.expansions
    for dtype, variance_dtype in [*types, *[(DOUBLE, DOUBLE)] * changed]:
        errors = trial.measure(_reported(plain, dtype, variance_dtype, Errors(0.0, 0.0)))
        if errors is not None and max(errors) <= tolerance:
            return _reported(plain, dtype, variance_dtype, errors)
    return None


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
        """The posterior with the first of three stand-ins that holds, or as it was."""
        centers = self.old.centers
        is_affine = flatten(self.old.kernel, centers.shape[1])[0].n_curved == 0
        if not self.most or (is_affine and len(centers) <= 2 * (1 + centers.shape[1])):
            return self.current
        self.target = target = self.aim(curved_only=self.trial.feeds_back and not is_affine)
        chosen = self.chosen_mean(np.vstack([self.sample(centers), self.sample(target.points)]))
        if chosen is None:  # The weights must cancel, or the centres of the variance are needed.
            return self.with_variance(None) or self.current
        if len(chosen.centers):
            chosen = drop_columns(target, chosen, self.mean_holds)
            chosen = shrink(target, chosen, self.mean_holds, self.trial.seconds)
        return self.with_variance(chosen) or self.with_original_variance() or self.current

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
        target, given = self.target, (mean or self.target.nothing()).centers
        rows = self.rng.permutation(len(target.points))[: 2 * self.most + 256]
        least = 1e-4 if self.trial.feeds_back else self.limit / 4
        centers = complete(self.old.kernel, given, target.points[rows], target.scales[rows], least)
        centers = centers[: self.most] if len(centers) else target.points[:1]
        projection = Projection(self.old, centers)

        def attempt(count: int) -> Posterior | None:
            new = projection.expansion(count, (mean or target.nothing()).weights)
            if mean is None:
                new = dataclasses.replace(new, weights=target.fit_exactly(new).weights)
            candidate = self.with_expansion(new)
            holds = mean or self.trial.mean_error(candidate, self.index) <= self.limit
            return (
                candidate
                if holds and self.trial.std_error(candidate, self.index) <= self.limit
                else None
            )

        return _fewest(attempt, max(len(given), 1), len(centers))

    def with_original_variance(self) -> Posterior | None:
        """The mean reads some of the original's centres, and the variance all of them."""
        centers = self.old.centers
        rows = self.rng.permutation(len(centers))[:MOST_CENTERS]
        order = rows[choose(self.target, centers[rows], self.most)]

        def attempt(count: int) -> Posterior | None:
            weights = np.zeros(self.old.weights.shape)
            weights[:, order[:count]] = self.target.fit(centers[order[:count]]).weights
            candidate = self.with_expansion(dataclasses.replace(self.old, weights=weights))
            holds = self.trial.mean_error(candidate, self.index) <= self.limit
            # In a run, the std follows the mean's path and slopes.
            if holds and self.trial.feeds_back:
                holds = self.trial.std_error(candidate, self.index) <= self.limit
            return candidate if holds else None

        return _fewest(attempt, 0, len(order))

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
