"""Runs that an extended Kalman filter corrects, and the noises that make them most probable.

The gains are held while the weights descend, which makes the innovations a smooth function of the
weights. Gains and noises are renewed whenever segments are launched.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy

from fastgp._core._innovations import LinearizedFilter
from fastgp._gp.jitter import factorize_definite
from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import Span, lagged, regressors
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.problem import ROUNDING, Problem
from fastgp.dynamics._train.shooting import Corrections, Run, Segments, slopes_at

_REACH = 4.0  # the most that the logarithm of a deviation moves in one search


def filtered_run(problem: Problem, iterate: Iterate, spans: Sequence[Span]) -> Run:
    """The filter is linearised at the iterate's states first, and then at its own estimates."""
    segments, states = Segments.of(problem, spans), iterate.states
    points = regressors(states, problem.records.u, segments.rows, problem.lags)
    slopes = slopes_at(iterate.transition, points, problem.n) * segments.used[..., None]
    initial = lagged(states, segments.rows[:, 0], problem.lags.n_out)
    segments = _corrected(segments, iterate, slopes, states[segments.rows + 1])
    return refiltered(segments.run(iterate.transition, initial), iterate)


def refiltered(run: Run, iterate: Iterate) -> Run:
    """`run` again, with the gains for its own slopes and the iterate's noises."""
    return _corrected(run.segments, iterate, run.slopes, run.values).run(
        run.transition, run.initial
    )


def free_variances(run: Run, noises: Noises) -> Array:
    """The variances (S, L, outputs) that the noises give the outputs of a free run."""
    readout = run.segments.problem.sensor.slopes(run.values)
    zeros = np.zeros(run.initial.shape)
    return _filter(run.slopes, readout, 0 * run.misses, zeros)(*noises)[4]


def _corrected(segments: Segments, iterate: Iterate, slopes: Array, values: Array) -> Segments:
    assert iterate.noises is not None
    sensor = segments.problem.sensor
    readout = np.ascontiguousarray(sensor.slopes(values))
    offset = np.nan_to_num(sensor(values)) - (readout @ values[..., None])[..., 0]
    kalman = _filter(slopes, readout, segments.measured, _initial_variances(segments, iterate))
    gains, variances = kalman(*iterate.noises)[3:]
    corrections = Corrections(readout, offset, np.nan_to_num(gains), np.fmin(variances, 1e300))
    return dataclasses.replace(segments, corrections=corrections)


def _filter(slopes: Array, readout: Array, measured: Array, initial: Array) -> LinearizedFilter:
    """One that serves for its gains and variances only."""
    gains = np.zeros((*measured.shape, slopes.shape[3]))
    return LinearizedFilter(
        slopes, np.ascontiguousarray(readout), measured, initial, 0 * measured, gains
    )


def _initial_variances(segments: Segments, iterate: Iterate) -> Array:
    assert iterate.noises is not None
    noise = np.sqrt(iterate.noises.sensor)
    return iterate.initial_prior(segments.problem, segments.rows[:, 0], noise).std ** 2


def learn_noises(run: Run, iterate: Iterate, sensor_is_known: bool) -> Noises:
    """More probable noises for a filtered run, by quasi-Newton steps from the iterate's.

    The variables are the Cholesky factor of the process covariance, relative to its present rows
    and with a logarithmic diagonal, and the logarithms of the sensor's deviations.
    """
    segments, present = run.segments, iterate.noises
    assert segments.corrections is not None
    assert present is not None
    problem, (readout, _, gains, _) = segments.problem, segments.corrections
    initial = _initial_variances(segments, iterate)
    kalman = LinearizedFilter(run.slopes, readout, segments.measured, initial, run.misses, gains)
    least = Noises(
        np.diag((ROUNDING * problem.spread) ** 2), (ROUNDING * problem.output_spread) ** 2
    )
    root = factorize_definite(present.process + least.process).dense()
    sizes, lower = np.linalg.norm(root, axis=1), np.tril_indices(problem.q, -1)
    count = segments.measured.sum() + 1

    def unpack(x: Array) -> tuple[Array, Array]:
        logs, mixing, by_output = np.split(x, np.cumsum([problem.q, len(lower[0])]))
        factor = root.copy()
        factor[lower] += mixing * sizes[lower[0]]
        return factor * np.exp(logs)[:, None], present.sensor * np.exp(2 * by_output)

    def objective(x: Array) -> tuple[float, Array]:
        factor, sensor = unpack(x)
        value, by_process, by_sensor = kalman(factor @ factor.T, sensor + least.sensor)[:3]
        by_factor = 2 * by_process @ factor
        scale = sizes * np.exp(x[: problem.q])
        parts = (by_factor * factor).sum(axis=1), (by_factor * scale[:, None])[lower]
        gradient = np.concatenate([*parts, 2 * by_sensor * sensor * (not sensor_is_known)])
        if not np.isfinite([value, *gradient]).all():
            return 1e100, np.zeros(len(x))
        return value / count, gradient / count

    start = np.zeros(problem.q + len(lower[0]) + len(present.sensor))
    options = {"maxfun": TUNED.noise_evaluations, "ftol": 0, "gtol": 0.1 / count}
    bounds = [(-_REACH, _REACH)] * len(start)
    found = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    factor, sensor = unpack(found.x)
    return Noises(factor @ factor.T, np.maximum(sensor, least.sensor))
