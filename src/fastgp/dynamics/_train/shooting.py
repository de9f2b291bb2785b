"""Multiple shooting: runs of a model over many segments of the records, side by side."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastgp._core import _shooting
from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.angles import wrap
from fastgp.dynamics._records.spans import Span, windows
from fastgp.dynamics._train.problem import ROUNDING, Problem
from fastgp.dynamics._train.transition import Transition

_FURTHEST = 1e3  # spreads from the middle, at which a run that diverges is held


class InitialPrior(NamedTuple):
    """Independent Gaussians (S, n) on the states from which the segments start."""

    mean: Array
    std: Array

    def whiten(self, initial: Array) -> Array:
        return (initial - self.mean) / self.std


class Corrections(NamedTuple):
    """A Kalman filter along some segments, in which the outputs are ``offset + readout @ w``."""

    readout: Array  # (S, L, outputs, q)
    offset: Array  # (S, L, outputs)
    gains: Array  # (S, L, outputs, n)
    variances: Array  # (S, L, outputs) of the innovations


@dataclass(frozen=True, eq=False)
class Segments:
    """S spans side by side, padded to L steps."""

    problem: Problem
    rows: Indices  # (S, L) from which each step is taken
    lengths: Indices  # (S,)
    inputs: Array  # (S, L, d - n)
    used: Array  # (S, L, 1): 1, or 0 in the padding
    measured: Array  # (S, L, outputs): as `used`, and 0 in gaps too
    counted: Array  # (S, L, outputs): as `measured`, and 0 at validation steps too
    corrections: Corrections | None = None

    @classmethod
    def of(cls, problem: Problem, spans: Sequence[Span]) -> Segments:
        starts, lengths = np.array(spans, dtype=np.intp).T
        steps = np.arange(lengths.max())
        rows = starts[:, None] + np.minimum(steps, lengths[:, None] - 1)
        used = (steps < lengths[:, None])[..., None].astype(float)
        masks = used * problem.records.measured[rows + 1], used * problem.counted[rows + 1]
        return cls(
            problem, rows, lengths, windows(problem.records.u, rows, problem.lags), used, *masks
        )

    @cached_property
    def direct(self) -> Array:
        """(S, L, inputs that are fed through)."""
        return self.problem.direct[self.rows + 1]

    @cached_property
    def targets(self) -> Array:
        return self.problem.records.filled[self.rows + 1]

    def run(self, transition: Transition, initial: Array) -> Run:
        problem, targets, observer = self.problem, self.targets, None
        if self.direct.size:
            targets = targets - self.direct @ transition.feedthrough.T
        if self.corrections is not None:
            readout, offset, gains, _ = self.corrections
            observer = _shooting.Observer(readout, targets - offset, gains, problem.periods)
        reach, initial = _reach(problem), np.ascontiguousarray(initial)
        box = problem.middle - reach, problem.middle + reach
        points, values = _shooting.run(
            transition.predictor, initial, self.inputs, self.lengths, *box, observer
        )
        misses = targets - problem.sensor(values) if observer is None else observer.innovations
        if angles := list(problem.records.angles):
            misses[..., angles] = wrap(misses[..., angles])
        most = _FURTHEST * problem.output_spread
        return Run(self, transition, points, values, np.fmax(np.fmin(misses, most), -most))


@dataclass(frozen=True, eq=False)
class Run:
    """Where the segments went."""

    segments: Segments
    transition: Transition
    points: Array  # (S, L, d)
    values: Array  # (S, L, q) of f at the points
    misses: Array  # (S, L, outputs): measured less simulated, or a filter's innovations

    @property
    def initial(self) -> Array:
        return self.points[:, 0, : self.segments.problem.n]

    @property
    def length(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def errors(self) -> Array:
        """The misses that count, and else 0."""
        return self.misses * self.segments.counted

    @cached_property
    def rms(self) -> Array:
        """The root mean square of each output's errors, kept away from 0."""
        counts = np.maximum(1, self.segments.counted.sum(axis=(0, 1)))
        rms = np.sqrt(np.square(self.errors).sum(axis=(0, 1)) / counts)
        return np.maximum(rms, ROUNDING * self.segments.problem.output_spread)

    @cached_property
    def slopes(self) -> Array:
        """df/dstate (S, L, q, n). It is 0 in the padding, and where the run is held."""
        problem = self.segments.problem
        free = abs(self.values - problem.middle) < 0.999 * _reach(problem)
        return (
            slopes_at(self.transition, self.points, problem.n)
            * (free * self.segments.used)[..., None]
        )

    def sensitivity(self, weight: Array, which: slice = slice(None)) -> _shooting.Sensitivity:
        """Of the outputs in some of the segments, each times `weight` (S, L, outputs)."""
        corrections, weight = self.segments.corrections, np.ascontiguousarray(weight[which])
        if corrections is not None:
            readout, gains = corrections.readout[which], corrections.gains[which]
            return _shooting.Sensitivity(self.slopes[which], readout, weight, gains)
        readout = np.ascontiguousarray(self.segments.problem.sensor.slopes(self.values[which]))
        return _shooting.Sensitivity(self.slopes[which], readout, weight)


def slopes_at(transition: Transition, points: Array, n: int) -> Array:
    """df/dstate (S, L, q, n) at points (S, L, d)."""
    slopes = transition.predictor.jacobian(points.reshape(-1, points.shape[2]))[..., :n]
    return slopes.reshape(*points.shape[:2], -1, n)


def _reach(problem: Problem) -> Array:
    reach = _FURTHEST * problem.spread
    reach[list(problem.records.angles)] *= len(problem.records.y)  # An angle may turn on and on.
    return reach
