"""The form of a plant's model, and the stable models from which training starts."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastgp._core._blas import matmul
from fastgp._gp.mean import Mean, average, spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, regressors, rows_of
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._train.draft import Draft, Features
from fastgp.dynamics._train.inversion import invert
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.linear import ridge, subspace_states
from fastgp.dynamics._train.shooting import Plant
from fastgp.dynamics._train.stability import damped
from fastgp.kernels import Linear

_VAGUE = 10.0  # the prior size of a linear fit's coefficients, between standardised columns


def measured_plant(records: Records, lags: Lags) -> Plant:
    q = records.y.shape[1]
    observation = Observation(np.eye(q), q, records.spread)
    return Plant(records, lags, observation, False, average(records.y), records.spread)


def describe(
    records: Records, lags: Lags, observation: Any, q: int, mean: Any
) -> tuple[Plant, list[Array]]:
    """The plant, and one or more guesses (T, q) at the values of f in every row."""
    if observation is None:
        return measured_plant(records, lags), [records.y]
    guesses = _guess_states(records, observation, q, mean)
    middle, spread = average(guesses[0]), spread_of(guesses[0])
    seen_through = Observation(observation, records.y.shape[1], spread)
    return Plant(records, lags, seen_through, True, middle, spread), guesses


def _guess_states(records: Records, given: Any, q: int, mean: Any) -> list[Array]:
    """What y shows of the states, completed by the nominal model or else by subspace fits."""
    spans = records.spans(1)
    states, axes, rank = invert(Observation(given, records.y.shape[1], np.ones(q)), records.y)
    if rank == q:
        return [states]
    unseen = axes[rank:]
    if callable(mean):
        d = q + records.u.shape[1]
        nominal = forgiving(Mean(np.zeros(d), np.zeros(q), np.zeros((q, d)), mean))
        return [_observe(records, nominal, states, unseen)]
    seen = matmul(states, axes[:rank].T)
    size = math.exp(np.log(spread_of(seen)).mean())
    least, longest = math.ceil((q - rank) / rank), max(span.steps for span in spans)
    if longest < 2 * least + 2:
        raise ValueError(
            f"The longest record gives {longest} steps to train on, which is too few to find {q} "
            "states. Pass a longer record, or lower n_states."
        )
    steps = sum(span.steps for span in spans)
    most = max(least, min(longest // 4, steps // (10 * (rank + 2 * records.u.shape[1]))))
    sizes = sorted({min(max(window, least), most) for window in (least, 2 * q, 12, 30)})
    return [
        states + size * matmul(subspace_states(records.u, seen, spans, q - rank, window), unseen)
        for window in sizes
    ]


def _observe(
    records: Records, nominal: Callable[[Array], Array], states: Array, unseen: Array
) -> Array:
    """The nominal model's states, if those that y shows are corrected at every step."""
    states, projection = states.copy(), unseen.T @ unseen
    most = 1e3 * (abs(states).max() or 1)
    for start, steps in records.spans(1):
        for row in range(start, start + steps):
            ahead = nominal(np.concatenate([states[row], records.u[row]])[None])[0]
            if abs(change := projection @ (ahead - states[row + 1])).max() < most:
                states[row + 1] += change
    return states


def least_squares(plant: Plant, states: Array, limit: float) -> Mean:
    """The linear one-step fit to `states`, with its poles drawn within `limit`."""
    rows = rows_of(plant.spans)
    rows = rows[plant.counted[rows] > 0]
    X, Y = regressors(states, plant.records.u, rows, plant.lags), states[rows + 1]
    origin, spread = average(X), spread_of(X)
    slope = ridge((X - origin) / spread, Y - average(Y)).T / spread
    if limit < np.inf:
        slope = damped(slope, plant.n, limit - 1e-9)
    return Mean(origin, average(Y), slope, None, spread)


def rebased(plant: Plant, start: Iterate) -> Iterate:
    """A linear model in which the unseen states are white, and uncorrelated with the seen ones."""
    from scipy.linalg import null_space

    mean, q = start.draft.as_mean(), plant.q
    visited = plant.steadied(start.ran.values[start.ran.segments.used[..., 0] > 0])
    middle, slopes = average(visited), plant.observation.slopes(plant.middle)
    unseen = null_space(slopes / plant.records.spread[:, None])
    if unseen.size == 0:
        return start
    seen = null_space(unseen.T)
    shown, rest = matmul(visited - middle, seen), matmul(visited - middle, unseen)
    spread = spread_of(shown)
    explained = ridge(shown / spread, rest) / spread[:, None]
    rest -= matmul(shown, explained)
    size = math.exp(np.log(spread).mean())
    covariance = matmul(rest.T, rest) / len(rest) + 1e-6 * size**2 * np.eye(rest.shape[1])
    whiten = size * np.linalg.inv(np.linalg.cholesky(covariance))
    change = seen @ seen.T + unseen @ whiten @ (unseen - seen @ explained).T

    def moved(states: Array) -> Array:
        return matmul(states - middle, change.T) + middle @ seen @ seen.T

    slope = change @ np.hstack([mean.slope[:, :q] @ np.linalg.inv(change), mean.slope[:, q:]])
    origin = np.concatenate([moved(mean.origin[None, :q])[0], mean.origin[q:]])
    mean = Mean(origin, moved(mean.offset[None])[0], slope, None, mean.spread)
    states = moved(start.states)
    return Iterate(linear_draft(mean, plant, states), states)


def linear_draft(mean: Mean, plant: Plant, states: Array) -> Draft:
    """`mean`, with features for any affine change to it.

    No input can do much more in one step than the states are seen to do. Saying so keeps the
    fit from amplifying the differences of a smooth input.
    """
    assert mean.spread is not None
    rows = rows_of(plant.spans)
    strides = np.minimum(spread_of(states[rows + 1] - states[rows]), plant.spread)
    centers = mean.origin + np.vstack([np.diag(mean.spread), 0 * mean.spread])
    features = []
    for size, stride in zip(_VAGUE * plant.spread, strides, strict=True):
        slopes = np.where(np.arange(plant.d) < plant.n, size, stride) / mean.spread
        features.append(Features(Linear(slopes**2, size**2, center=mean.origin), centers))
    return Draft.of(mean, tuple(features))


def forgiving(mean: Mean) -> Mean:
    """`mean`, but huge and not an error outside its function's domain, where a trial may stray."""
    if (function := mean.function) is None:
        return mean

    def total(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(function(points), dtype=float)
        return np.where(abs(values) < 1e100, values, 1e100)

    return dataclasses.replace(mean, function=total)
