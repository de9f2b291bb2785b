"""The coordinates of hidden states, which the outputs leave open but the kernel cares about."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
from scipy.linalg import null_space

from fastgp._core._blas import matmul
from fastgp._gp.mean import Mean, average, spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.initialization import linear_iterate
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.rounds import loss_of
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.tangent import Tangent

_INDEPENDENT = 0.2  # the least part of a new state that the earlier ones may leave unexplained
_FLATTEST = 30.0  # the longest first lengthscale over the shortest


class Coordinates:
    """The states that an iterate visits, split into those that the sensor sees and the others."""

    def __init__(self, problem: Problem, iterate: Iterate) -> None:
        self._problem, self._iterate, run = problem, iterate, iterate.ran
        visited = problem.steadied(run.values[run.segments.used[..., 0] > 0])
        self._middle, slopes = average(visited), problem.sensor.slopes(problem.middle)
        self.unseen = null_space(slopes / problem.output_spread[:, None])
        self._seen = null_space(self.unseen.T) if self.unseen.size else np.eye(problem.q)
        gaps = visited - self._middle
        self._size = math.exp(np.log(spread_of(matmul(gaps, self._seen))).mean())
        floor = 1e-6 * np.diag(spread_of(visited) ** 2)
        self._root = np.linalg.cholesky(matmul(gaps.T, gaps) / len(gaps) + floor)

    def white(self) -> Array:
        """Rows (unseen, q) that give states which are white, and uncorrelated with the seen ones."""
        return np.asarray(null_space(self._seen.T @ self._root).T @ np.linalg.inv(self._root))

    def aligned(self, settings: Settings) -> tuple[Array, Array] | None:
        """Rows that give the directions along which f bends most, and lengthscales (d,) to suit.

        They come from the covariance of f's slopes (an active subspace). None if no direction
        stands out. Where a plant bends along one or two, the kernel can then drop all other columns.
        """
        run, q = self._iterate.ran, self._problem.q
        points = run.points[run.segments.used[..., 0] > 0]
        gains = Tangent(run, loss_of(self._iterate, settings)).gains(settings.rng)
        slopes = run.transition.predictor.jacobian(points)
        slopes = ((slopes - slopes.mean(axis=0)) * np.sqrt(gains)[:, None]).reshape(
            -1, points.shape[1]
        )
        bending = matmul(slopes.T, slopes)
        powers, axes = np.linalg.eigh(self._root.T @ bending[:q, :q] @ self._root)
        if not powers[-1] > TUNED.concentration * powers.sum():
            return None
        taken = np.linalg.qr(self._root.T @ self._seen)[0].T
        rows = []
        for axis in axes.T[::-1]:
            rest = axis - taken.T @ (taken @ axis)
            if len(taken) < q and np.linalg.norm(rest) > _INDEPENDENT:
                rows.append(axis)
                taken = np.vstack([taken, rest / np.linalg.norm(rest)])
        if len(taken) < q:
            return None
        directions = np.array(rows) @ np.linalg.inv(self._root)
        change = self._change(directions)
        spread = np.r_[np.linalg.norm(change @ self._root, axis=1), spread_of(points[:, q:])]
        back = np.linalg.inv(change)
        bends = np.r_[np.diag(back.T @ bending[:q, :q] @ back), bending.diagonal()[q:]] * spread**2
        return directions, spread / np.maximum(bends / bends.max(), 1 / _FLATTEST)

    def _change(self, directions: Array) -> Array:
        return np.asarray(self._seen @ self._seen.T + self._size * self.unseen @ directions)

    def moved(self, mean: Mean, directions: Array, settings: Settings) -> Iterate:
        """The linear model `mean`, with the unseen states that `directions` give."""
        iterate, q, change = self._iterate, self._problem.q, self._change(directions)

        def moved(states: Array) -> Array:
            return (
                matmul(states - self._middle, change.T) + self._middle @ self._seen @ self._seen.T
            )

        slope = change @ np.hstack([mean.slope[:, :q] @ np.linalg.inv(change), mean.slope[:, q:]])
        origin = np.concatenate([moved(mean.origin[None, :q])[0], mean.origin[q:]])
        mean = Mean(origin, moved(mean.offset[None])[0], slope, None, mean.spread)
        states, feedthrough = moved(iterate.states), iterate.transition.feedthrough
        fresh = linear_iterate(self._problem, settings, mean, states, feedthrough)
        if iterate.noises is None:
            return fresh
        process, sensor = iterate.noises
        return dataclasses.replace(fresh, noises=Noises(change @ process @ change.T, sensor))
