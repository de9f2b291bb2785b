"""The most probable hidden state, given the outputs of a free run from it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastgp._core import _shooting
from fastgp._util.typing import Array
from fastgp.dynamics._run.delays import delayed
from fastgp.dynamics._run.gaussian import prior_of, root_of
from fastgp.dynamics._run.outputs import fed_through, gaps_between, observation_of
from fastgp.dynamics._system import System

_GROWTH = 4  # of the window, from one search to the next
_DIRECTIONS = 6  # along which searches start, on both sides of the prior's mean
_ITERATIONS = 20  # of one search
_TOLERANCE = 1e-8  # a gain that is next to nothing, as a share of the loss
_FURTHEST = 1e3  # prior deviations from the mean, at which a run is held
_LEAST_NOISE = 1e-6  # as a share of what an output can reach


class _Fit(NamedTuple):
    """Some whitened states v, and the Gauss-Newton model of the loss around each."""

    v: Array  # (S, q)
    loss: Array  # (S,) twice the negative log posterior
    curvature: Array  # (S, q, q)
    descent: Array  # (S, q)


def most_probable_state(
    system: System, u: Array, y: Array, earlier: Array, row: int
) -> tuple[Array, Array]:
    """The state at a row and its covariance, given y (k, outputs) from that row on, NaN in gaps.

    Searches start around the states that training visited. They fit a few rows first and then
    more, as the error over a long window has many local minima. Those that meet go on as one.
    """
    problem = _Problem(system, u, y, earlier, row)
    sides = 1.5 * np.eye(system.q)[:_DIRECTIONS]
    v, steps = np.vstack([np.zeros(system.q), sides, -sides]), 2 * system.q
    while True:
        fit = _search(problem, v, min(steps, problem.steps))
        if steps >= problem.steps:
            break
        v, steps = _distinct(fit), steps * _GROWTH
    best, root = fit.loss.argmin(), problem.root
    covariance = root @ np.linalg.solve(fit.curvature[best], root.T)
    return problem.mean + root @ fit.v[best], covariance / 2 + covariance.T / 2


class _Problem:
    """The loss of the state ``mean + root @ v``, where v is standard normal before the fit."""

    def __init__(self, system: System, u: Array, y: Array, earlier: Array, row: int) -> None:
        self.system, self.observation = system, observation_of(system)
        self.y, self.steps = (y - fed_through(system, u))[row:], len(y) - row - 1
        self.inputs = np.empty((self.steps, 0))
        if system.input_lags:
            read = delayed(system, u[None], earlier[None], row + 1, len(y))[0]
            windows = sliding_window_view(read, system.n_in, axis=0)
            self.inputs = windows.swapaxes(1, 2).reshape(self.steps, -1)
        mean, covariance = prior_of(system)
        self.mean, self.root, spread = mean.copy(), root_of(covariance), self.observation.spread
        for i in system.angles:  # Any turn will do, so the prior is centred on the first reading.
            self.mean[i] = next(iter(self.y[~np.isnan(self.y[:, i]), i]), mean[i])
        self.limits = self.mean - _FURTHEST * spread, self.mean + _FURTHEST * spread
        for i in system.angles:
            self.limits[0][i], self.limits[1][i] = -1e100, 1e100
        extent = np.nan_to_num(np.fmax.reduce(self.y) - np.fmin.reduce(self.y))
        reach = abs(self.observation.slopes(mean)) @ spread + extent
        least = _LEAST_NOISE * np.where(reach > 0, reach, 1)
        self.weights = ~np.isnan(self.y) / np.maximum(np.sqrt(system.noise_variance), least)

    def __call__(self, v: Array, steps: int) -> _Fit:
        """The fit of states v (S, q) to the first row and so many after it."""
        predictor, (count, q) = self.system.posterior.predictor, v.shape
        initial, weights = self.mean + v @ self.root.T, self.weights[: steps + 1]
        inputs = self.inputs[None, :steps].repeat(count, axis=0)
        points, values = _shooting.run(
            predictor, initial, inputs, np.full(count, steps), *self.limits
        )
        states = np.concatenate([initial[:, None], values], axis=1)
        errors = gaps_between(self.system, self.y[: steps + 1], self.observation(states))
        errors = _bounded(np.where(weights > 0, errors, 0), 1e50) * weights
        errors = errors.reshape(count, -1)

        free = (self.limits[0] < values) & (values < self.limits[1])
        slopes = predictor.jacobian(points.reshape(count * steps, -1))[..., :q]
        slopes = slopes.reshape(count, steps, q, q) * free[..., None]
        readout = self.observation.slopes(states) * weights[..., None]
        later = _shooting.Sensitivity(*map(np.ascontiguousarray, (slopes, readout[:, 1:])))
        effect = (
            _bounded(np.concatenate([readout[:, 0], later.to_initial()], axis=1), 0) @ self.root
        )
        curvature = effect.swapaxes(1, 2) @ effect
        curvature += np.eye(q) * (1 + 1e-13 * curvature)
        loss = np.square(errors).sum(axis=1) + np.square(v).sum(axis=1)
        return _Fit(v.copy(), loss, curvature, (errors[:, None] @ effect)[:, 0] - v)


def _search(problem: _Problem, v: Array, steps: int) -> _Fit:
    """Gauss-Newton from each of the states v, with shorter steps after one that fails."""
    fit, reach = problem(v, steps), np.ones(len(v))
    for _ in range(_ITERATIONS):
        moves = reach[:, None] * np.linalg.solve(fit.curvature, fit.descent[..., None])[..., 0]
        active = np.flatnonzero((moves * fit.descent).sum(axis=1) >= _TOLERANCE * (1 + fit.loss))
        if not len(active):
            break
        trial = problem(fit.v[active] + moves[active], steps)
        better = trial.loss < fit.loss[active]
        for kept, new in zip(fit, trial, strict=True):
            kept[active[better]] = new[better]
        reach[active] = np.where(better, np.minimum(1, 2 * reach[active]), reach[active] / 4)
    return fit


def _distinct(fit: _Fit) -> Array:
    """The states, less those within a tenth of a posterior deviation of a better one."""
    kept: list[int] = []
    for index in fit.loss.argsort():
        apart = fit.v[kept] - fit.v[index]
        if (np.einsum("si,sij,sj->s", apart, fit.curvature[kept], apart) > 0.01).all():
            kept.append(index)
    return fit.v[kept]


def _bounded(values: Array, undefined: float) -> Array:
    """A run that goes astray must still give finite squares."""
    return np.asarray(np.where(np.isnan(values), undefined, values).clip(-1e50, 1e50))
