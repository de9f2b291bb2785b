"""The state of simulation training."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastgp._gp.mean import average, spread_of
from fastgp._tuning.space import Space
from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import Span, lagged
from fastgp.dynamics._train.draft import Draft
from fastgp.dynamics._train.initial import settle
from fastgp.dynamics._train.shooting import Belief, Plant, Run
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

    def towards(self, other: Prior) -> Prior:
        """Two thirds of the way to another point of the same spaces."""
        if self.points is None or other.points is None:
            return other
        pairs = zip(self.points, other.points, strict=True)
        return Prior(self.spaces, [(mine + 2 * theirs) / 3 for mine, theirs in pairs])


@dataclass(frozen=True, eq=False)
class Iterate:
    """A draft with all that training needs to go on from it."""

    draft: Draft
    earlier_states: Array  # (T, q): the outputs, or estimates of the hidden states
    run: Run | None = None
    prior: Prior | None = None  # None while the draft is a linear start

    @property
    def ran(self) -> Run:
        assert self.run is not None
        return self.run

    @cached_property
    def states(self) -> Array:
        """`earlier_states`, with hidden ones replaced where the run has passed."""
        if self.run is None or not self.run.segments.plant.hidden:
            return self.earlier_states
        states, rows = self.earlier_states.copy(), self.run.segments.rows
        states[rows + 1] = self.run.values
        states[rows[:, 0]] = self.run.initial
        return self.run.segments.plant.steadied(states)

    def belief(self, count: int) -> Belief:
        """A wide prior for `count` hidden states."""
        some = self.states[:: 1 + len(self.states) // 4000]
        return Belief(np.tile(average(some), (count, 1)), np.diag(2 * spread_of(some)))


def lead_in(plant: Plant, steps: int) -> int:
    """How many of a run's steps serve to estimate its hidden state."""
    return min(max(4 * plant.n, 24), max(steps // 3, 1)) if plant.hidden else 0


def free_run(plant: Plant, iterate: Iterate, spans: Sequence[Span], lead: int) -> Run:
    """From measured outputs, or from hidden states that are estimated on the first `lead` steps."""
    initial = lagged(iterate.states, np.array([span.start for span in spans]), plant.lags.n_out)
    predictor = iterate.draft.predictor
    if plant.hidden:
        heads = plant.segments([Span(start, min(steps, lead)) for start, steps in spans])
        noise = 0.1 * plant.records.spread if iterate.run is None else iterate.run.noise
        initial = settle(heads, predictor, initial, 1 / noise, iterate.belief(len(spans)))[0]
    return plant.segments(spans).run(predictor, initial)
