"""Runs along the new record that a Kalman filter corrects, and their derivatives.

The innovations of the model's own filter are what each training minimises: the errors of a free
run from an unknown start if there is no process noise, and one-step errors if there is no other.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy

from fastgp._core import _shooting
from fastgp._core._innovations import LinearizedFilter
from fastgp._core._predictor import Predictor
from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.angles import TURN
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, cut, lagged, windows
from fastgp.dynamics._run.gaussian import prior_of
from fastgp.dynamics._run.host import Host
from fastgp.dynamics._run.kalman import at_prior, take_in
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._run.outputs import fed_through, observation_of
from fastgp.dynamics._system import System

_SEGMENT = 256  # steps
_FURTHEST = 1e4  # spreads from the middle, at which a run that diverges is held
_UNSURE = 0.1  # the variance of a state that was estimated, as a share of its prior's
_ROUNDING = 1e-6  # the least noise, as a share of a spread
_GUIDE = 0.01  # the process noise with which hidden states are first estimated, in the same unit
_NOISE_EVALUATIONS = 12
_PROBES = 4  # random vectors that measure a response
_TILE = 2**20  # entries of the Jacobian that are held at once


class Gains(NamedTuple):
    """The filter that is linearised along a run, where outputs are ``offset + readout @ w``."""

    slopes: Array  # (S, L, q, n) of f in the state
    readout: Array  # (S, L, outputs, q)
    offset: Array  # (S, L, outputs)
    gains: Array  # (S, L, outputs, n)
    variances: Array  # (S, L, outputs) of the innovations


class Run(NamedTuple):
    points: Array  # (S, L, d)
    values: Array  # (S, L, q) of f there
    innovations: Array  # (S, L, outputs); 0 where nothing was measured


@dataclass(frozen=True, eq=False)
class Segments:
    """The records in S pieces side by side, padded to L steps."""

    system: System
    lengths: Indices  # (S,)
    used: np.ndarray  # (S, L): False in the padding
    inputs: Array  # (S, L, d - n)
    direct: Array  # (S, L, inputs that are fed through), less their mean
    targets: Array  # (S, L, outputs), less the present feedthrough
    measured: Array  # (S, L, outputs): 1, or 0 in gaps and padding
    unsure: Array  # (S, n) the variances of the initial states
    spread: Array  # (q,) of the values of f
    middle: Array
    doubt: Array  # (q,) variances that are added to the model's process noise
    noise: Array  # (outputs,) of the sensor

    @classmethod
    def along(cls, system: System, records: Records) -> tuple[Segments, Run]:
        """The segments, and the states through which the model's filter follows them."""
        states, q = _filtered_states(system, records), system.q
        starts, lengths = np.array(cut(records.spans(system.history), _SEGMENT), dtype=np.intp).T
        steps = np.arange(lengths.max())
        rows, used = (
            starts[:, None] + np.minimum(steps, lengths[:, None] - 1),
            steps < lengths[:, None],
        )
        inputs = windows(records.u, rows, Lags(system.n_out, system.n_in, system.delays))
        u, measured = records.u[rows + 1], 1.0 * (used[..., None] & records.measured[rows + 1])
        direct = u[..., :0] if system.feedthrough is None else u - system.input_mean
        targets = records.filled[rows + 1] - fed_through(system, u)

        mean, covariance = prior_of(system)
        spread = np.sqrt(np.maximum(covariance.diagonal()[-q:], states.var(axis=0)))
        spread[list(system.angles)] = 1
        unsure = np.tile(_UNSURE * spread**2, (len(starts), system.n_out))
        if system.observation is None:
            known = lagged(records.measured, starts, system.n_out)
            unsure = np.where(known, np.tile(system.noise_variance, system.n_out), unsure)
        arrays = lengths, used, np.ascontiguousarray(inputs), direct, targets, measured, unsure
        points = np.concatenate([lagged(states, rows, system.n_out), inputs], axis=2)
        segments = cls(system, *arrays, spread, mean[-q:], np.zeros(q), system.noise_variance)
        return segments, Run(points, states[rows + 1], 0 * targets)

    def thinned(self, run: Run, most_rows: int) -> tuple[Segments, Run]:
        """Segments from all along the records, with about so many rows."""
        which = slice(None, None, math.ceil(self.used.size / most_rows))
        names = "lengths", "used", "inputs", "direct", "targets", "measured", "unsure"
        parts: dict[str, Any] = {name: getattr(self, name)[which].copy() for name in names}
        return dataclasses.replace(self, **parts), Run(*(part[which].copy() for part in run))

    @property
    def no_change(self) -> Array:
        """To the feedthrough."""
        return np.zeros((self.targets.shape[2], self.direct.shape[2]))

    def average(self, values: Array) -> Array:
        """Of values (S, L, outputs), over the rows in which each output was measured."""
        counts = np.maximum(self.measured.sum(axis=(0, 1)), 1)
        return np.asarray((values * self.measured).sum(axis=(0, 1)) / counts)

    def initial(self, run: Run) -> Array:
        return run.points[:, 0, : self.unsure.shape[1]].copy()

    def slopes(self, predictor: Predictor, run: Run) -> Array:
        """df/dstate (S, L, q, n) along a run, and 0 in the padding."""
        slopes = predictor.jacobian(run.points.reshape(-1, run.points.shape[2]))
        slopes = slopes[..., : self.unsure.shape[1]].reshape(*run.values.shape, -1)
        return np.asarray(slopes * self.used[..., None, None])

    def linearized(self, predictor: Predictor, run: Run) -> Gains:
        """The filter along a run."""
        system, slopes = self.system, self.slopes(predictor, run)
        if system.observation is None:
            sensor = Observation(np.eye(system.q), system.q, self.spread)
        else:
            sensor = observation_of(system)
        readout = np.ascontiguousarray(sensor.slopes(run.values))
        offset = np.nan_to_num(sensor(run.values)) - (readout @ run.values[..., None])[..., 0]
        gains, variances = self._filter(slopes, readout, self.measured, self.unsure)
        return Gains(slopes, readout, offset, gains, variances)

    def free_variances(self, gains: Gains) -> Array:
        """Those (S, L, outputs) that the noises give the outputs of a free run."""
        return self._filter(gains.slopes, gains.readout, 0 * self.measured, 0 * self.unsure)[1]

    def _filter(
        self, slopes: Array, readout: Array, measured: Array, unsure: Array
    ) -> tuple[Array, Array]:
        none = np.zeros((*measured.shape, unsure.shape[1]))
        kalman = LinearizedFilter(slopes, readout, measured, unsure, 0 * measured, none)
        gains, variances = kalman(*self._noises(readout, self.doubt, self.noise))[3:]
        return np.nan_to_num(gains), np.fmin(variances, 1e200)

    def _noises(self, readout: Array, doubt: Array, noise: Array) -> tuple[Array, Array]:
        least = _ROUNDING * self.spread
        process = self.system.process_covariance + np.diag(doubt + (1e-2 * least) ** 2)
        return process, noise + (abs(readout[:, 0]).mean(axis=0) @ least) ** 2 + 1e-200

    def with_learned_noises(self, run: Run, gains: Gains) -> Segments:
        """With the doubt and the sensor's noise that make a run most probable.

        While the model is far off, the doubt keeps its runs near the record. It fades by itself.
        """
        parts = gains.slopes, gains.readout, self.measured, self.unsure
        kalman, q = LinearizedFilter(*parts, run.innovations, gains.gains), len(self.spread)
        units, count = np.r_[self.spread**2, self.system.noise_variance], self.measured.sum() + 1

        def objective(logs: Array) -> tuple[float, Array]:
            sizes = units * np.exp(logs)
            value, by_process, by_noise = kalman(
                *self._noises(gains.readout, *np.split(sizes, [q]))
            )[:3]
            gradient = np.r_[by_process.diagonal(), by_noise] * sizes
            if not np.isfinite([value, *gradient]).all():
                return 1e100, np.zeros(len(logs))
            return value / count, gradient / count

        bounds = [(2 * math.log(_ROUNDING), 0.0)] * q + [(0.0, 14.0)] * len(self.noise)
        start = np.log(np.r_[self.doubt, self.noise] / (units + 1e-300) + 1e-300)
        options = {"maxfun": _NOISE_EVALUATIONS, "ftol": 0, "gtol": 0.3 / count}
        logs = scipy.optimize.minimize(
            objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
        ).x
        doubt, noise = np.split(units * np.exp(logs), [q])
        return dataclasses.replace(self, doubt=doubt, noise=noise)

    def guided(self) -> Segments:
        """With so much doubt that runs follow the record, whatever the model."""
        return dataclasses.replace(self, doubt=_GUIDE * self.spread**2)

    def unguided(self) -> Segments:
        return dataclasses.replace(self, doubt=0 * self.doubt)

    def with_noises_of(self, other: Segments) -> Segments:
        return dataclasses.replace(self, doubt=other.doubt, noise=other.noise)

    def run(self, predictor: Predictor, change: Array, initial: Array, gains: Gains) -> Run:
        """With a `change` (outputs, direct inputs) to the feedthrough."""
        targets = self.targets - gains.offset - self.direct @ change.T
        periods = np.where(np.isin(np.arange(targets.shape[2]), self.system.angles), TURN, 0.0)
        observer = _shooting.Observer(gains.readout, targets, gains.gains, periods)
        reach = _FURTHEST * self.spread
        reach[list(self.system.angles)] = 1e100
        box = self.middle - reach, self.middle + reach
        points, values = _shooting.run(
            predictor, initial, self.inputs, self.lengths, *box, observer
        )
        return Run(points, values, bounded(observer.innovations) * self.measured)

    def smoothed_start(self, run: Run, gains: Gains) -> Array:
        """The initial states that all of their segments' innovations point to."""
        weight = self.measured / np.sqrt(gains.variances)
        effect = bounded(sensitivity(gains, weight).to_initial())
        errors = (run.innovations * weight).reshape(len(effect), 1, -1)
        move, most = self.unsure * (errors @ effect)[:, 0], 3 * np.sqrt(self.unsure)
        return self.initial(run) + move.clip(-most, most)

    def tiles(self, width: int) -> Iterator[slice]:
        """Some segments at a time, for a Jacobian of so many columns."""
        step = max(1, _TILE // (self.targets[0].size * width))
        return (slice(first, first + step) for first in range(0, len(self.used), step))


def sensitivity(gains: Gains, weight: Array, which: slice = slice(None)) -> _shooting.Sensitivity:
    """Of the predicted outputs in some of the segments, each times `weight` (S, L, outputs)."""
    parts = gains.slopes, gains.readout, weight, gains.gains
    return _shooting.Sensitivity(*(np.ascontiguousarray(part[which]) for part in parts))


def bounded(values: Array) -> Array:
    """A run that goes astray must still give finite squares."""
    if -1e50 < values.min() <= values.max() < 1e50:
        return values
    return np.where(np.isnan(values), 1e50, values).clip(-1e50, 1e50)


def _filtered_states(system: System, records: Records) -> Array:
    """The values (T, q) of f in each row: the outputs themselves, or the filter's estimates."""
    if system.observation is None:
        return records.filled
    process = system.process_covariance + _GUIDE * prior_of(system)[1]
    host = Host(dataclasses.replace(system, process_covariance=process))
    states = np.empty((len(records.y), system.q))
    for end, length in zip(np.cumsum(records.lengths), records.lengths, strict=True):
        rows, kalman = slice(end - length, end), at_prior(host, None, exact=False)
        states[rows] = take_in(kalman, records.u[rows], records.y[rows], system.q, False)[0]
    return states


def responses(segments: Segments, gains: Gains, weight: Array) -> Array:
    """For each value of f, the weighted outputs' squared response to a unit change at one step."""
    q = len(segments.spread)
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (weight.size, q * _PROBES))
    pulled = bounded(sensitivity(gains, weight).backward(probes, [_PROBES] * q))
    return np.asarray(np.square(pulled[segments.used].reshape(-1, q, _PROBES)).mean(axis=(0, 2)))
