"""The kernels with which training begins, and how many centres they get."""

from __future__ import annotations

import math

import numpy as np

from fastgp._gp.mean import average, spread_of
from fastgp._tuning.space import Space
from fastgp._util.typing import Array
from fastgp.dynamics._records.angles import TURN
from fastgp.dynamics._records.spans import count_steps
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.iterate import Prior
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.settings import Settings
from fastgp.kernels import Kernel, Linear, Periodic, SquaredExponential


def default_kernel(problem: Problem, points: Array, slopes: Array | None = None) -> Kernel:
    """Linear plus squared exponential, but periodic in angles.

    `slopes` (d,) are the linear part's variances to start from.
    """
    angles = sorted(problem.angle_columns.ravel().tolist())
    others = [column for column in range(problem.d) if column not in angles]
    if not angles:
        return Linear(slopes, ard=True, center=average(points)) + SquaredExponential(ard=True)
    if not others:
        return Periodic(TURN, ard=True, fixed="period")
    turning = Periodic(TURN, 1.0, ard=True, dims=angles, fixed=("period", "variance"))
    slopes = None if slopes is None else slopes[others]
    linear = Linear(slopes, ard=True, center=average(points)[others], dims=others)
    return linear + turning * SquaredExponential(ard=True, dims=others)


def first_prior(problem: Problem, settings: Settings, points: Array, sizes: Array) -> Prior:
    """Kernels of the `sizes` (q,) at which a change to each value of f is as large as the noise."""
    points, sizes = problem.steadied(points), np.minimum(sizes, problem.spread)

    # The feedback far from the data, and so its stability in every draw, is best left to the mean.
    # Only strong evidence raises these variances.
    is_state = (np.arange(problem.d) < problem.n) & settings.has_linear_mean
    shares = np.where(is_state, TUNED.feedback_share, 1) / (4 * problem.d * spread_of(points) ** 2)
    spaces = []
    for given, size in zip(settings.kernels, sizes, strict=True):
        kernel = given or default_kernel(problem, points, size**2 * shares)
        spaces.append(Space(kernel, points, np.full(len(points), size), noise=0.0))
    return Prior(tuple(spaces))


def count_centers(problem: Problem, settings: Settings, most_rows: float) -> int:
    """Enough for the linear part, and then more with the rows, as far as is affordable."""
    rows, q = min(most_rows, count_steps(problem.spans)), problem.q
    share = math.sqrt(problem.records.y.shape[1] / q)
    curved = (TUNED.fewest_centers + rows / TUNED.rows_a_center) * share
    curved += min(rows / 12, 64) / max(q, 2)
    curved = min(curved, TUNED.most_weights / q - problem.d)
    return settings.n_inducing or problem.d + 1 + max(16, int(curved))
