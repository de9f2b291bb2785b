"""The trial of a regressor: predictions at its rows and between them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastgp._compress.trial import Errors, alone, regression_seconds, worst_rms
from fastgp._gp.compressed import SINGLE, compression_of
from fastgp._gp.posterior import Posterior
from fastgp._gp.region import Region
from fastgp._util.typing import Array
from fastgp.regression._base import Fit

_ROUNDING = 1e-14  # Where there is no noise, a variance is known to this share of the prior's.
_FEWEST_POINTS, _MOST_POINTS = 512, 4096  # in a set of new points


class _Known(NamedTuple):
    """The original's expansions at some points. Each array is (points, outputs)."""

    points: Array
    mean: Array
    std: Array
    noise: Array


class RegressionTrial:
    """See `Trial`. The rows themselves must hold too: there the std is smallest."""

    feeds_back = False

    def __init__(self, fit: Fit, rows: Array, n_data: int, rng: np.random.Generator) -> None:
        self.original = original = fit.posterior
        # With a noise for each row, a new point's is taken to be the typical one.
        self.noise = np.array([np.median(noise) for noise in fit.noise]) + fit.jitter
        self.parts = [alone(e, original.mean.origin) for e in original.expansions]
        self.rng = rng
        self.region = region = Region(rows, rng)
        n = max(len(expansion.centers) for expansion in original.expansions)
        count = min(max(n, len(region.rows), _FEWEST_POINTS), _MOST_POINTS)
        self.rows = self._know(region.rows)
        self.first, self.second, self.third = (
            self._know(region.draw(count, rng)) for _ in range(3)
        )
        self.points = np.vstack([self.rows.points, self.first.points])
        self.seconds = regression_seconds(n, n_data)

    def spare_points(self) -> Array:
        return self.region.draw(4 * len(self.points), self.rng)

    def scales(self, index: int, points: Array | None = None) -> Array:
        sets = [self.rows, self.first] if points is None else [self._know(points)]
        outputs = list(self.original.expansions[index].outputs)
        return np.asarray(np.vstack([known.std for known in sets])[:, outputs].min(axis=1))

    def mean_error(self, candidate: Posterior, index: int) -> float:
        expansion = candidate.expansions[index]
        predictor, at = alone(expansion, candidate.mean.origin).predictor, list(expansion.outputs)
        return max(
            worst_rms((predictor.mean(known.points) - known.mean[:, at]) / known.std[:, at])
            for known in (self.rows, self.second)
        )

    def std_error(self, candidate: Posterior, index: int) -> float:
        expansion = candidate.expansions[index]
        predictor, at = alone(expansion, candidate.mean.origin).predictor, list(expansion.outputs)
        return max(
            worst_rms(
                np.sqrt(predictor.mean_var(known.points)[1] + known.noise[:, at]) / known.std[:, at]
                - 1
            )
            for known in (self.rows, self.second)
        )

    def measure(self, candidate: Posterior) -> Errors | None:
        """The worse of the third set and the rows. Exported code rounds points and means too."""
        report = compression_of(candidate)
        dtype = SINGLE if report and report.dtype == SINGLE else float
        found = []
        for known in self.rows, self.third:
            with np.errstate(over="ignore", under="ignore"):
                points = known.points.astype(dtype).astype(float)
                if not np.isfinite(points).all():
                    return None
                mean, variance = (
                    np.reshape(a, known.mean.shape) for a in candidate.predictor.mean_var(points)
                )
                change = mean.astype(dtype) - known.mean - self.original.mean(known.points)
            std = np.sqrt(variance + known.noise)
            found.append((worst_rms(change / known.std), worst_rms(std / known.std - 1)))
        return Errors(*map(max, *found))

    def _know(self, points: Array) -> _Known:
        mean, variance, noise = np.empty((3, len(points), self.original.n_outputs))
        for expansion, part in zip(self.original.expansions, self.parts, strict=True):
            at = list(expansion.outputs)
            mean[:, at], variance[:, at] = part.predictor.mean_var(points)
            rounding = _ROUNDING * expansion.basis.diagonal(points)[:, None] + 1e-300
            noise[:, at] = self.noise[at] + rounding
        return _Known(points, mean, np.sqrt(variance + noise), noise)
