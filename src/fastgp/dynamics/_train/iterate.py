"""A model in training, with all that is needed to go on from it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from fastgp._gp.mean import average, spread_of
from fastgp._tuning.space import Space
from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.spans import lagged
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.shooting import InitialPrior, Run
from fastgp.dynamics._train.transition import Transition
from fastgp.kernels import Kernel


@dataclass(frozen=True, eq=False)
class Prior:
    """For each value of f, its hyperparameters' space and a point in it; none before tuning."""

    spaces: tuple[Space, ...]
    points: Sequence[Array] | None = None

    @cached_property
    def kernels(self) -> list[Kernel]:
        points: Sequence[Array | None] = self.points or (None,) * len(self.spaces)
        return [space.kernel_at(x)[0] for space, x in zip(self.spaces, points, strict=True)]


class Noises(NamedTuple):
    process: Array  # (q, q)
    sensor: Array  # (outputs,)


@dataclass(frozen=True, eq=False)
class Iterate:
    transition: Transition
    earlier_states: Array  # (T, q): the outputs, or estimates of the hidden states
    run: Run | None = None
    prior: Prior | None = None  # None while the transition is a linear start
    noises: Noises | None = None  # of a filtered problem

    @property
    def ran(self) -> Run:
        assert self.run is not None
        return self.run

    @cached_property
    def states(self) -> Array:
        """`earlier_states`, with hidden ones replaced where the run has passed."""
        if self.run is None or not self.run.segments.problem.hidden:
            return self.earlier_states
        states, segments = self.earlier_states.copy(), self.run.segments
        states[segments.rows + 1] = self.run.values
        states[segments.rows] = self.run.points[..., : states.shape[1]]
        angles = list(segments.problem.records.angles)  # A run may be off by whole turns.
        states[:, angles] = self.earlier_states[:, angles]
        return segments.problem.steadied(states)

    def initial_prior(self, problem: Problem, starts: Indices, noise: Array) -> InitialPrior:
        """Wide for hidden states. For measured lags, it has the sensor's deviation `noise`."""
        if problem.hidden:
            some = self.states[:: 1 + len(self.states) // 4000]
            mean, std = (np.tile(x, (len(starts), 1)) for x in (average(some), 2 * spread_of(some)))
            angles = list(problem.records.angles)
            mean[:, angles], std[:, angles] = self.states[starts][:, angles], problem.spread[angles]
            return InitialPrior(mean, std)
        n_out = problem.lags.n_out
        known = lagged(problem.records.measured, starts, n_out)
        std = np.where(known, np.tile(noise, n_out), np.tile(problem.spread, n_out))
        return InitialPrior(lagged(self.states, starts, n_out), std)
