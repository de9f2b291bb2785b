"""Free runs of a model over segments of the records, and their linearisation."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastgp._core import _shooting
from fastgp._core._predictor import Predictor
from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, Span, count_steps, windows
from fastgp.dynamics._run.observation import Observation

_FURTHEST = 1e3  # spreads from the middle, at which a run is held
_FEW_STEPS = 3000
_PROBES = 4  # random vectors that measure a gain
_LEAST_NOISE = 1e-6  # as a share of the spread


@dataclass(frozen=True, eq=False)
class Plant:
    """The records and the form of their model. `middle` and `spread` describe f's values (q,)."""

    records: Records
    lags: Lags
    observation: Observation
    hidden: bool
    middle: Array
    spread: Array
    ignored: tuple[Span, ...] = ()  # steps that runs pass through, but whose errors do not count

    @cached_property
    def counted(self) -> Array:
        """For each row, 1 if the error of the step from it counts, and else 0."""
        counted = np.ones(len(self.records.y))
        for start, steps in self.ignored:
            counted[start : start + steps] = 0
        return counted

    @property
    def q(self) -> int:
        return len(self.middle)

    @property
    def n(self) -> int:
        """The size of the state."""
        return self.q * self.lags.n_out

    @property
    def d(self) -> int:
        """The columns of f's argument."""
        return self.n + self.lags.n_in * self.records.u.shape[1]

    @property
    def is_short(self) -> bool:
        """A short record needs more care against overfitting, and can afford it."""
        return count_steps(self.spans) <= _FEW_STEPS

    @cached_property
    def spans(self) -> list[Span]:
        """The whole of each record."""
        return self.records.spans(self.lags.history(self.records.u.shape[1]))

    def steadied(self, points: Array) -> Array:
        """Rows of states, or of f's argument, in which a state that barely moves is constant.

        The rounding errors of a run would otherwise pass for such a state's scale.
        """
        width = min(points.shape[1], self.n)
        middle, least = np.resize(self.middle, width), _LEAST_NOISE * np.resize(self.spread, width)
        still = np.flatnonzero(abs(points[:, :width] - middle).max(axis=0) < least)
        points = points.copy()
        points[:, still] = middle[still]
        return points

    def roll(
        self, predictor: Predictor, initial: Array, inputs: Array, lengths: Indices
    ) -> tuple[Array, Array]:
        """The arguments and the values of f along some free runs."""
        initial, reach = np.ascontiguousarray(initial), _FURTHEST * self.spread
        limits = self.middle - reach, self.middle + reach
        return _shooting.run(predictor, initial, inputs, lengths, *limits)

    def segments(self, spans: Sequence[Span]) -> Segments:
        starts, lengths = np.array(spans, dtype=np.intp).T
        steps = np.arange(lengths.max())
        rows = starts[:, None] + np.minimum(steps, lengths[:, None] - 1)
        inputs = windows(self.records.u, rows, self.lags)
        used = (steps < lengths[:, None])[..., None].astype(float)
        counted = used * self.counted[rows, None]
        return Segments(self, rows, lengths, inputs, self.records.y[rows + 1], used, counted)


@dataclass(frozen=True, eq=False)
class Segments:
    """S spans side by side, padded to L steps."""

    plant: Plant
    rows: Indices  # (S, L) from which each step is taken
    lengths: Indices  # (S,)
    inputs: Array  # (S, L, d - n)
    targets: Array  # (S, L, outputs)
    used: Array  # (S, L, 1): 1, or 0 in the padding
    counted: Array  # (S, L, 1): as `used`, and 0 at ignored steps too

    @cached_property
    def overlap(self) -> float:
        """How many segments count a row's error, on average."""
        rows = self.rows[self.counted[..., 0] > 0]
        return len(rows) / len(np.unique(rows)) if len(rows) else 1.0

    def run(self, predictor: Predictor, initial: Array) -> Run:
        plant = self.plant
        points, values = plant.roll(predictor, initial, self.inputs, self.lengths)
        most = _FURTHEST * plant.records.spread
        errors = np.fmax(np.fmin(self.targets - plant.observation(values), most), -most)
        return Run(self, predictor, points, values, errors * self.counted)


@dataclass(frozen=True, eq=False)
class Run:
    """Where the segments went."""

    segments: Segments
    predictor: Predictor
    points: Array  # (S, L, d)
    values: Array  # (S, L, q)
    errors: Array  # (S, L, outputs): measured less simulated, and 0 in the padding

    @property
    def initial(self) -> Array:
        return self.points[:, 0, : self.segments.plant.n]

    @property
    def length(self) -> int:
        return int(self.points.shape[1])

    @cached_property
    def noise(self) -> Array:
        """The root mean square of each output's error, kept away from 0."""
        squares = (self.errors**2).sum(axis=(0, 1)) / max(1, self.segments.counted.sum())
        return np.maximum(np.sqrt(squares), _LEAST_NOISE * self.segments.plant.records.spread)

    @cached_property
    def slopes(self) -> Array:
        """df/dstate (S, L, q, n). It is 0 in the padding, and where the run is held."""
        plant, (count, length, d) = self.segments.plant, self.points.shape
        slopes = self.predictor.jacobian(self.points.reshape(-1, d))[..., : plant.n]
        free = abs(self.values - plant.middle) < 0.999 * _FURTHEST * plant.spread
        return slopes.reshape(count, length, plant.q, -1) * (free * self.segments.used)[..., None]

    def sensitivity(self, weight: Array, which: slice = slice(None)) -> _shooting.Sensitivity:
        """Of the outputs, each times its `weight`, in some of the segments."""
        readout = self.segments.plant.observation.slopes(self.values[which])
        readout = readout * (self.segments.counted[which] * weight)[..., None]
        return _shooting.Sensitivity(self.slopes[which], np.ascontiguousarray(readout))


class Belief(NamedTuple):
    """Before the fit, the initial states are ``mean + v @ root.T`` for standard normal v."""

    mean: Array  # (S, n)
    root: Array  # (n, n), lower triangular

    def whiten(self, initial: Array) -> Array:
        return np.asarray(np.linalg.solve(self.root, (initial - self.mean).T).T, dtype=float)


class Tangent:
    """The weighted errors of some segments as a linear function of changes to f.

    Initial states with a `Belief` are integrated out. Their effect J on a segment's outputs adds
    J J' to the covariance of its errors, so everything here is multiplied by (I + J J')^-1/2.
    """

    def __init__(
        self, run: Run, weight: Array, belief: Belief | None, which: slice = slice(None)
    ) -> None:
        self.points, self.used = run.points[which], run.segments.used[which]
        self._sensitivity = run.sensitivity(weight, which)
        self._weight, self._belief, self._which = weight, belief, which
        self._n_errors, self._q = run.errors[which].size, run.values.shape[2]
        self._directions = None
        if belief is not None:
            self._effect = _bounded(self._sensitivity.to_initial()) @ belief.root
            directions, sizes, axes = np.linalg.svd(self._effect, full_matrices=False)
            self._directions = np.ascontiguousarray(directions)
            self._shares = 1 - 1 / np.hypot(1, sizes)
            self._gain = belief.root @ axes.swapaxes(1, 2) * (sizes / (1 + sizes**2))[:, None]

    def errors(self, run: Run) -> tuple[Array, Array]:
        """The whitened errors (rows, 1) of a run of these segments, and its best initial states."""
        errors = (run.errors[self._which] * self._weight).reshape(len(self.points), -1, 1)
        if self._belief is None:
            return errors.reshape(-1, 1), run.initial[self._which]
        errors += self._effect @ self._belief.whiten(run.initial)[self._which, :, None]
        whitened, shift = self._whiten(errors)
        assert shift is not None
        return whitened, self._belief.mean[self._which] + shift[..., 0]

    def _whiten(self, blocks: Array) -> tuple[Array, Array | None]:
        """Columns (rows, k), and the initial states (S, n, k) that would best mimic them."""
        if self._directions is None:
            return blocks.reshape(-1, blocks.shape[-1]), None
        along = _shooting.deflate(blocks, self._directions, self._shares)
        return blocks.reshape(-1, blocks.shape[-1]), self._gain @ along

    def forward(self, forcing: Array, widths: Sequence[int]) -> tuple[Array, Array | None]:
        """The whitened response to a forcing (S, L, columns), as from `_whiten`."""
        return self._whiten(_bounded(self._sensitivity.forward(forcing, widths)))

    def backward(self, weights: Array, widths: Sequence[int]) -> Array:
        """The adjoint of `forward`. It overwrites `weights` (rows, columns)."""
        blocks = weights.reshape(len(self.points), -1, weights.shape[-1])
        if self._directions is not None:
            _shooting.deflate(blocks, self._directions, self._shares)
        return _bounded(self._sensitivity.backward(blocks, widths))

    def gains(self, rng: np.random.Generator) -> Array:
        """For each value of f, the squared response to a unit change at one step, on average."""
        probes = rng.choice([-1.0, 1.0], (self._n_errors, self._q * _PROBES))
        pulled = self.backward(probes, [_PROBES] * self._q).reshape(-1, self._q, _PROBES)
        return np.asarray(np.square(pulled).sum(axis=(0, 2)) / (_PROBES * self.used.sum()))


def _bounded(derivatives: Array) -> Array:
    """Derivatives of a chaotic run can overflow. Their squares must still be finite."""
    if not -1e100 < derivatives.min() <= derivatives.max() < 1e100:
        return np.nan_to_num(derivatives).clip(-1e100, 1e100)
    return derivatives
