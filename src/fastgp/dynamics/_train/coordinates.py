"""The coordinates of hidden states, which the outputs leave open but the kernel cares about."""

from __future__ import annotations

import dataclasses
import math

import numpy as np
import scipy

from fastgp._core._blas import matmul
from fastgp._gp.mean import Mean, average, spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._train.initialization import linear_iterate
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.settings import Settings


def whitened(problem: Problem, settings: Settings, start: Iterate) -> Iterate:
    """The same linear model, whose unseen states are white, uncorrelated with the seen ones, and
    of their size.
    """
    run, q, null_space = start.ran, problem.q, scipy.linalg.null_space
    unseen = null_space(problem.sensor.slopes(problem.middle) / problem.output_spread[:, None])
    if not unseen.size:
        return start
    visited = problem.steadied(run.values[run.segments.used[..., 0] > 0])
    seen, middle = null_space(unseen.T), average(visited)
    gaps, floor = visited - middle, 1e-6 * np.diag(spread_of(visited) ** 2)
    size = math.exp(np.log(spread_of(matmul(gaps, seen))).mean())
    root = np.linalg.cholesky(matmul(gaps.T, gaps) / len(gaps) + floor)
    change = seen @ seen.T + size * unseen @ null_space(seen.T @ root).T @ np.linalg.inv(root)

    def moved(states: Array) -> Array:
        return matmul(states - middle, change.T) + middle @ seen @ seen.T

    mean = start.transition.as_mean()
    slope = change @ np.hstack([mean.slope[:, :q] @ np.linalg.inv(change), mean.slope[:, q:]])
    origin = np.concatenate([moved(mean.origin[None, :q])[0], mean.origin[q:]])
    mean = Mean(origin, moved(mean.offset[None])[0], slope, None, mean.spread)
    fresh = linear_iterate(
        problem, settings, mean, moved(start.states), start.transition.feedthrough
    )
    if start.noises is None:
        return fresh
    process, sensor = start.noises
    return dataclasses.replace(fresh, noises=Noises(change @ process @ change.T, sensor))
