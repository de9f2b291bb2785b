"""First guesses at the values of f in every row, from linear regressions on the past."""

from __future__ import annotations

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np

from fastgp._core._blas import gram, matmul
from fastgp._gp.mean import Mean, spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records, remembered
from fastgp.dynamics._records.spans import Lags, Span, count_steps, lagged, regressors, rows_of
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._system import companion
from fastgp.dynamics._train.arx import Arx, arx_lags, fit_arx
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.inversion import invert
from fastgp.dynamics._train.least_squares import ridge, standardized
from fastgp.dynamics._train.problem import Structure
from fastgp.dynamics._train.shooting import Segments
from fastgp.dynamics._train.transition import Transition, defined_everywhere

_ROWS_AT_A_TIME = 8192


class Guess(NamedTuple):
    """States (T, q), and signals (T, k) beside the inputs that drove the step from each row."""

    states: Array
    shocks: Array


def guess_states(
    records: Records, structure: Structure, mean: Any, held: tuple[Span, ...]
) -> tuple[list[Guess], Array]:
    """Some guesses, and one at the feedthrough of the standardised inputs.

    The first guess keeps closest to the outputs. The others are free of their noise.
    """
    lags, q, observation, _ = structure
    y, feedthrough = records.filled, np.zeros((records.y.shape[1], 0))
    none = np.zeros((len(y), 0))
    if structure.feedthrough:
        feedthrough = _direct_effect(records, held)
        y = y - matmul(standardized(records.u), feedthrough.T)
    if observation is None:
        states, axes, rank = y, np.eye(q), q
    else:
        states, axes, rank = invert(Observation(observation, y.shape[1], np.ones(q)), y)
    if callable(mean):
        return [Guess(_observed(records, lags, mean, states, axes[rank:]), none)], feedthrough
    seen = matmul(states, axes[:rank].T)
    size, unseen = math.exp(np.log(spread_of(seen)).mean()), axes[rank:]
    if records.angles:
        hidden = _beside_angles(records, seen, lags, len(unseen), held)
        return [Guess(states + matmul(hidden, unseen), none)], feedthrough

    def completed(shown: Array, hidden: Array) -> Array:
        return states + matmul(shown - seen, axes[:rank]) + size * matmul(hidden, unseen)

    arx = _arx_of(records, seen, lags.delays, len(unseen), held)
    predicted, hidden = _realize(arx, seen, len(unseen))
    guesses = [Guess(completed(seen, hidden), none)]
    if observation is not None:
        guesses.append(Guess(completed(predicted, hidden), seen - predicted))
    if not records.u.size:
        return guesses, feedthrough
    models = [arx]
    if len(unseen):  # Many lags predict better, but go to the noise, and can spoil a free run.
        models.append(_arx_of(records, seen, lags.delays, len(unseen), held, most=1))
    for each in dict.fromkeys(models):
        simulated = _simulate(each, seen)
        guesses.append(Guess(completed(simulated, _realize(each, simulated, len(unseen))[1]), none))
    return guesses, feedthrough


@remembered
def _direct_effect(records: Records, held: tuple[Span, ...]) -> Array:
    """The coefficients of u[t] in an ARX model, for standardised inputs.

    They are 0 if that model runs far worse than one without them, as where u answers to y.
    """
    n_inputs = records.u.shape[1]
    fits = [fit_arx(records, arx_lags(records, (d,) * n_inputs, 2), held) for d in (0, 1)]
    rows = fits[0].problem.regression_rows + 1
    misses = [(_simulate(arx, records.filled) - records.filled)[rows] for arx in fits]
    direct, later = (np.mean(np.abs(miss) / records.spread) for miss in misses)
    effect = fits[0].mean.slope[:, -n_inputs:] * spread_of(records.u)
    return np.asarray(effect * (direct < TUNED.lagging * later))


def _arx_of(
    records: Records,
    signals: Array,
    delays: tuple[int, ...],
    n_hidden: int,
    held: tuple[Span, ...],
    most: int = TUNED.longest_arx,
) -> Arx:
    """The model of other signals than y, with up to `most` lags, but enough for the states."""
    records = _with_outputs(records, signals)
    least = math.ceil(n_hidden / signals.shape[1]) + 1
    least = max(1, min(least, min(records.lengths) - max(delays, default=0) - 1))
    return fit_arx(records, arx_lags(records, delays, least, most), held)


@remembered
def _with_outputs(records: Records, signals: Array) -> Records:
    """The records with `signals` in place of y, and y's gaps."""
    is_whole = records.measured.all(axis=1, keepdims=True)
    known = records.measured if signals.shape == records.y.shape else is_whole | ~is_whole.any()
    return dataclasses.replace(records, y=np.where(known, signals, np.nan), angles=())


def _padded(records: Records, signals: Array, count: int) -> tuple[Array, np.ndarray]:
    """Signals that stood still for `count` rows before each record, and where their rows are."""
    parts = np.split(signals, np.cumsum(records.lengths)[:-1])
    padded = np.vstack([np.pad(part, ((count, 0), (0, 0)), "edge") for part in parts])
    offsets = np.repeat(count * np.arange(1, len(parts) + 1), records.lengths)
    return padded, np.arange(len(signals)) + offsets


def _realize(arx: Arx, y: Array, count: int) -> tuple[Array, Array]:
    """The model's predictions of y, and `count` more states: white, and uncorrelated with them.

    They are the combinations of the past that move the model's future outputs most (a subspace
    method in the manner of Chiuso 2007).
    """
    problem, mean = arx.problem, arx.mean
    assert mean.spread is not None
    records, lags, p, n = problem.records, problem.lags, problem.q, problem.n
    (y, rows), (u, _) = (_padded(records, signal, lags.history) for signal in (y, records.u))

    def times(matrix: Array) -> Array:
        pieces = np.array_split(rows - 1, 1 + len(rows) // _ROWS_AT_A_TIME)
        return np.vstack(
            [matmul(regressors(y, u, at, lags) - mean.origin, matrix) for at in pieces]
        )

    predicted = times(mean.slope.T)
    if count == 0:
        return predicted + mean.offset, predicted[:, :0]

    # The next regressor for the present one, if the inputs to come are at their mean.
    step = np.eye(problem.d, k=len(lags.delays))
    step[:n] = 0
    slope = arx.damped(1.0)
    step[:n, :n], step[n - p : n] = companion(slope, n), slope
    futures = [slope / records.spread[:, None]]
    for _ in range(max(2 * lags.n_out, count + 1)):
        futures.append(matmul(futures[-1], step))
    _, sizes, axes = np.linalg.svd(np.vstack(futures) * mean.spread, full_matrices=False)
    kept = np.flatnonzero(np.arange(len(sizes)) < 3 * (count + p) + 20)
    news = times((axes[kept].T * (sizes[kept] + 1e-7 * sizes[0] + 1e-100)) / mean.spread[:, None])

    fitted = rows_of(problem.spans)
    shown = np.c_[standardized(predicted), np.ones(len(predicted))]
    news -= matmul(shown, ridge(shown[fitted], news[fitted]))
    powers, axes = np.linalg.eigh(gram(news[fitted]) / len(fitted))
    powers = np.maximum(powers, 1e-13 * powers[-1] + 1e-300)
    states, width = np.zeros((len(news), count)), min(count, len(powers))
    states[:, :width] = matmul(news, (axes / np.sqrt(powers))[:, ::-1][:, :width])
    return predicted + mean.offset, states


def _simulate(arx: Arx, y: Array) -> Array:
    """The model's free run over each record, with its poles drawn inside the unit circle."""
    problem = arx.problem
    limit = 1 - 1 / max(count_steps(problem.spans), 2)
    mean = dataclasses.replace(arx.mean, slope=arx.damped(limit))
    simulated = y.copy()
    for span in problem.spans:
        initial = lagged(y, np.array([span.start]), problem.lags.n_out)
        run = Segments.of(problem, [span]).run(Transition.affine(mean), initial)
        simulated[span.start + 1 :][: span.steps] = run.values[0]
    return simulated


def _beside_angles(
    records: Records, seen: Array, lags: Lags, count: int, held: tuple[Span, ...]
) -> Array:
    """Hidden states that do not change with a whole turn: those of the angles' speeds."""
    angles, signals = np.array(records.angles), seen.copy()
    signals[1:, angles] = np.diff(seen[:, angles], axis=0)
    firsts = np.cumsum([0, *records.lengths[:-1]])
    signals[np.ix_(firsts, angles)] = signals[np.ix_(firsts + 1, angles)]
    waves = np.c_[np.sin(seen[:, angles]), np.cos(seen[:, angles])]
    driven = dataclasses.replace(records, u=np.c_[records.u, waves])
    arx = _arx_of(driven, signals, lags.delays + (1,) * waves.shape[1], count, held)
    speeds, hidden = _realize(arx, signals, count)
    return np.c_[standardized(speeds[:, angles]), hidden][:, :count]


def _observed(records: Records, lags: Lags, function: Any, states: Array, unseen: Array) -> Array:
    """The nominal model's states, if those that y shows are corrected at every step."""
    if len(unseen) == 0:
        return states
    q, d = states.shape[1], states.shape[1] + records.u.shape[1]
    nominal = defined_everywhere(Mean(np.zeros(d), np.zeros(q), np.zeros((q, d)), function))
    states, projection = states.copy(), unseen.T @ unseen
    most = 1e3 * (abs(states).max() or 1)
    for row in rows_of(records.spans(lags.history)):
        ahead = nominal(regressors(states, records.u, np.array([row]), lags))[0]
        if abs(change := projection @ (ahead - states[row + 1])).max() < most:
            states[row + 1] += change
    return states
