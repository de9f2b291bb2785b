"""Scores iterates on rows that they were not trained on, and keeps the best."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Span, count_steps, cut, overlap, rows_of
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.innovations import filtered_run
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.least_squares import correlation_time
from fastgp.dynamics._train.problem import Problem, memory
from fastgp.dynamics._train.settling import free_run, lead_in
from fastgp.dynamics._train.shooting import Run

FAR = 2**31  # the horizon of the longest runs, whatever their length
_SHORTER = (128, 32, 8, 1)
_SHORTEST_BLOCK = 8
_MOST_RUNS = 200
_STRIDE = 3  # Gauss-Newton steps from one validation to the next


def hold_out(
    records: Records, share: float, fold: int = 0, shortest: int = _SHORTEST_BLOCK
) -> tuple[Span, ...]:
    """Blocks to validate on: the ends of equal parts of all the steps, or `fold` blocks earlier.

    Spread over the records, they see more of the plant's range than one stretch would. Each
    outlasts the plant's memory if it can. There are none if under `shortest` steps are spare.
    """
    spans = records.spans(1)
    total = count_steps(spans)
    length = max(TUNED.memories * memory(records), _SHORTEST_BLOCK)
    n_blocks = int(np.clip(share * total // length, 1, TUNED.blocks)) * (share * total >= shortest)
    held, passed, size = [], 0, int(share * total / max(n_blocks, 1))
    for start, steps in spans:
        ends = [total * (block + 1) // n_blocks - fold * size for block in range(n_blocks)]
        blocks = [Span(start - passed + end - size, size) for end in ends]
        held += overlap([Span(start, steps)], blocks)
        passed += steps
    return tuple(held)


@dataclass(frozen=True, eq=False)
class Score:
    """The errors (S, L, outputs) of some runs, over the outputs' spreads; NaN if unscored."""

    errors: Array
    rows: Indices  # (S, L) that they belong to

    @classmethod
    def pooled(cls, scores: Sequence[Score]) -> Score:
        length = max(score.rows.shape[1] for score in scores)
        pads = [((0, 0), (0, length - score.rows.shape[1])) for score in scores]
        pairs = list(zip(scores, pads, strict=True))
        errors = [np.pad(s.errors, (*pad, (0, 0)), constant_values=np.nan) for s, pad in pairs]
        return cls(np.vstack(errors), np.vstack([np.pad(s.rows, pad) for s, pad in pairs]))

    def or_worse(self, other: Score) -> Score:
        return max(self, other, key=lambda score: score.by_output.mean())

    def on_rows(self, count: int, power: int = 1) -> Array:
        """A power of the errors (count, outputs) by the rows of the records; the mean over runs."""
        sums, counts = np.zeros((2, count, self.errors.shape[2]))
        np.add.at(sums, self.rows, np.nan_to_num(self.errors) ** power)
        np.add.at(counts, self.rows, ~np.isnan(self.errors))
        return np.asarray(sums / np.where(counts, counts, np.nan))

    @cached_property
    def by_run(self) -> tuple[Array, Array]:
        """The mean squares (S, outputs), and the number of errors in each."""
        counts = (~np.isnan(self.errors)).sum(axis=1)
        return np.nansum(self.errors**2, axis=1) / np.maximum(counts, 1), counts + 1e-300

    @cached_property
    def times(self) -> Array:
        """Each output's correlation time."""
        return correlation_time(np.nan_to_num(self.errors), TUNED.run_in)

    @property
    def independent(self) -> Array:
        """How many independent errors each output's are worth."""
        return np.maximum(self.by_run[1].sum(axis=0) / self.times, 1)

    @property
    def by_output(self) -> Array:
        squares, counts = self.by_run
        return np.asarray(np.sqrt(np.average(squares, 0, counts)))

    @property
    def rmse(self) -> float:
        return float(np.sqrt(np.mean(self.by_output**2)))

    @property
    def typical(self) -> float:
        """The squared mean of the roots of the runs' RMSEs, averaged over the outputs.

        It ranks iterates: one block in a range that training never saw cannot outvote the others.
        """
        squares, counts = self.by_run
        return float(np.mean(np.average(squares**0.25, 0, counts) ** 2))


def long_runs(spans: list[Span], blocks: Iterable[Span]) -> list[Span]:
    """Runs that end with the blocks, and start well before them."""
    pieces = cut(overlap(spans, list(blocks)), 3 * TUNED.run_in)
    pieces = pieces[:: 1 + count_steps(pieces) // TUNED.most_rows] if pieces else []
    runs = [
        Span(start - (early := min(3 * steps, TUNED.run_in)), steps + early)
        for start, steps in pieces
    ]
    return [overlap(spans, [run])[-1] for run in runs]


@dataclass(frozen=True, eq=False)
class Validation:
    """Runs of any iterate through the problem's held blocks, or if it has none, all its steps."""

    problem: Problem

    @cached_property
    def blocks(self) -> list[Span]:
        held = overlap(self.problem.spans, self.problem.held)
        is_measured = held and self.problem.records.measured[rows_of(held) + 1].any(axis=0).all()
        return held if is_measured else self.problem.spans

    @property
    def is_held_out(self) -> bool:
        return self.blocks is not self.problem.spans

    @cached_property
    def _scored(self) -> np.ndarray:
        scored, rows = np.zeros(self.problem.counted.shape, dtype=bool), rows_of(self.blocks) + 1
        scored[rows] = self.problem.records.measured[rows]
        return scored

    @cached_property
    def _long_runs(self) -> list[Span]:
        return long_runs(self.problem.spans, self.blocks)

    @cached_property
    def horizons(self) -> list[int]:
        """Those at which iterates are scored, longest first. A filter looks one step ahead."""
        widest = max(block.steps for block in self.blocks)
        return [1] if self.problem.filtered else [FAR, *(h for h in _SHORTER if h < widest)]

    def steps(self, horizon: int) -> int:
        return min(horizon, max(span.steps for span in self._long_runs))

    def run(self, iterate: Iterate, horizon: int) -> tuple[Run, int]:
        """The runs for a horizon, and how many of their first steps only set the state."""
        problem, spans = self.problem, self._long_runs
        lead = lead_in(problem, self.steps(FAR))
        if horizon != FAR and problem.filtered:
            return filtered_run(problem, iterate, spans), lead
        if horizon != FAR:
            lead = lead_in(problem, max(block.steps for block in self.blocks))
            spans = cut(self.blocks, horizon + lead)
            spans = spans[:: 1 + len(spans) // _MOST_RUNS]
        return free_run(problem, iterate, spans, lead), lead

    def scored(self, run: Run, lead: int) -> np.ndarray:
        """Which of a run's misses are validation errors."""
        return _after(lead, self._scored[run.segments.rows + 1] & (run.segments.used > 0))

    def __call__(self, iterate: Iterate, horizon: int) -> Score:
        run, lead = self.run(iterate, horizon)
        errors = np.where(self.scored(run, lead), run.misses / self.problem.output_spread, np.nan)
        count = len(errors) if horizon == FAR or self.problem.filtered else 1  # Brief runs pool.
        return Score(
            errors.reshape(count, -1, errors.shape[2]), run.segments.rows.reshape(count, -1) + 1
        )

    def through_all(self, iterate: Iterate, starts: int = 1) -> tuple[Run, int]:
        """Runs to the end of each record from some rows spread over it, as `run` gives them."""
        spans = cut(self.problem.spans, TUNED.longest_run)
        spans = spans[:: 1 + count_steps(spans) // TUNED.most_rows]
        lead = lead_in(self.problem, max(span.steps for span in spans))
        late = [(span, span.steps * k // starts) for span in spans for k in range(starts)]
        spans = [Span(start + rows, steps - rows) for (start, steps), rows in dict.fromkeys(late)]
        return free_run(self.problem, iterate, spans, lead), lead

    def throughout(self, iterate: Iterate) -> Score:
        """The score of `through_all`, on held rows and others alike."""
        run, lead = self.through_all(iterate, TUNED.starts)
        is_scored = _after(lead, run.segments.measured > 0)
        errors = np.where(is_scored, run.misses / self.problem.output_spread, np.nan)
        return Score(errors, run.segments.rows + 1)

    def strict(self, iterate: Iterate) -> Score:
        """The score of free runs through the blocks, or `throughout` if that is worse.

        A spare state can hold on to the offset with which a run starts. That carries a poor model
        through one block, but not through a record.
        """
        return self(iterate, FAR).or_worse(self.throughout(iterate))


def _after(lead: int, scored: np.ndarray) -> np.ndarray:
    """`scored` (S, L, outputs) less its first `lead` steps, unless that would leave nothing."""
    scored[:, : lead if scored[:, lead:].any() else 0] = False
    return scored


@dataclass(frozen=True, eq=False)
class Leaders:
    """The best iterate at each horizon. Shorter ones count only while no long run has any skill."""

    validation: Validation
    at: Mapping[int, tuple[Score, Iterate]] = field(default_factory=dict)
    iterations: int = 0

    def considering(self, iterate: Iterate) -> Leaders:
        at = dict(self.at)
        for horizon in self.validation.horizons:
            score = self.validation(iterate, horizon)
            if horizon not in at or score.typical < at[horizon][0].typical:
                at[horizon] = score, iterate
            if at[horizon][0].typical <= TUNED.unpredictable / (1 if horizon == FAR else 2):
                break
        return dataclasses.replace(self, at=at)

    def following(self, iterates: Iterable[Iterate]) -> tuple[Leaders, Iterate]:
        """The leaders after a descent, which is looked at now and then; and its last iterate."""
        leaders = self
        for steps, iterate in enumerate(iterates):
            if steps % _STRIDE == 1:
                leaders = leaders.considering(iterate)
        if steps % _STRIDE != 1:
            leaders = leaders.considering(iterate)
        return dataclasses.replace(leaders, iterations=self.iterations + steps), iterate

    @property
    def horizon(self) -> int:
        """The longest whose best error is small, or hardly more than that of the others."""
        errors = {horizon: score.typical for horizon, (score, _) in self.at.items()}
        if errors.get(FAR, np.inf) <= TUNED.unpredictable:
            return FAR
        enough = max(TUNED.unpredictable / 2, 1.5 * min(errors.values()))
        return max(horizon for horizon, error in errors.items() if error <= enough)

    @property
    def score(self) -> Score:
        return self.at[self.horizon][0]

    @property
    def best(self) -> Iterate:
        return self.at[self.horizon][1]

    def score_at(self, horizon: int) -> Score:
        """The best score over the nearest horizon that is no shorter."""
        return self.at[min((h for h in self.at if h >= horizon), default=max(self.at))][0]
