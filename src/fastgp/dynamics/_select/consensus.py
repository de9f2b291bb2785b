"""Draws the winner of `identify` toward the models that validated nearly as well.

They agree on the record, but each has its own accidents elsewhere, which their median is free of.
So all of them answer the input played backwards, and the winner learns that median too.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Span, cut
from fastgp.dynamics._select.candidates import Advance, Candidate, lead
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.initialization import segment_length
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.rounds import descend, launch, one_round
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.shooting import Segments
from fastgp.dynamics._train.validation import FAR, Score, Validation

Entry = tuple[Candidate, int]  # one of its `finals`


class Opinion:
    """What a panel's models answer to its records' inputs, in another `order` of the rows."""

    def __init__(
        self, records: Records, panel: Sequence[Candidate], order: Callable[[Array], Array]
    ) -> None:
        kept = max(each.problem.lags.history for each in panel)  # All start from the same past.
        self._spread, self.u = records.spread, rearranged(records, kept, order)
        answers = {
            (each, fold): _answer(*final, self.u)
            for each in panel
            for fold, final in enumerate(each.finals)
        }
        self.median = np.median(list(answers.values()), axis=0)
        self.distances = {entry: self._distance(answer) for entry, answer in answers.items()}

    def _distance(self, answer: Array) -> float:
        return float(np.sqrt(np.nanmean(((answer - self.median) / self._spread) ** 2)))

    def admits(self, entry: Entry, changed: Iterate) -> bool:
        """Whether a changed model is hardly further from the median than it was, or others are."""
        usual = max(self.distances[entry], float(np.median(list(self.distances.values()))))
        judge, _ = entry[0].finals[entry[1]]
        return self._distance(_answer(judge, changed, self.u)) <= TUNED.straying * usual


def agreed(records: Records, panel: Sequence[Candidate], advance: Advance) -> Candidate:
    """The one of the panel that is to stand for it, with its one final model.

    It has the least sum of the squares of its error and of its distance from the median. The first
    of the panel has won so far. It yields only by a margin, only to one that validation cannot
    tell from it, and if it is linear not to a GP.
    """
    winner, opinion = panel[0], Opinion(records, panel, np.flipud)

    def risk(entry: Entry) -> float:
        size = math.hypot(entry[0].error(), opinion.distances[entry])
        return size * (1 + TUNED.margin * (entry[0] is not winner))

    rivals = [each for each in panel if lead(winner, each, FAR) < TUNED.deviations]
    rivals = [each for each in rivals if each.is_linear or not winner.is_linear]
    chosen, fold = entry = min((each for each in opinion.distances if each[0] in rivals), key=risk)
    judge, final = chosen.finals[fold]
    untaught = dataclasses.replace(chosen, finals=((judge, final),), fold=fold)
    if not chosen.searches or judge.problem.filtered:  # A filter would miss the noise.
        return untaught

    settings = chosen.searches[fold].reporting_to(advance).settings
    y = np.where(np.isnan(opinion.median), records.y, opinion.median)
    taught = _taught(final, settings, opinion.u, y)
    # Sorted inputs dwell at their extremes, where a lesson may have opened a false equilibrium.
    is_steady = Opinion(records, panel, partial(np.sort, axis=0)).admits(entry, taught)
    fits = judge.strict(taught).rmse <= max(chosen.strict().rmse, judge.strict(final).rmse)
    if not (is_steady and fits):
        return untaught
    return dataclasses.replace(untaught, finals=((judge, taught),), is_taught=True)


def rearranged(records: Records, kept: int, order: Callable[[Array], Array]) -> Array:
    """The inputs of each stretch, in another order after its first rows. Their scale stays."""
    parts = np.split(records.u, np.cumsum(records.lengths)[:-1])
    return np.vstack([half for part in parts for half in (part[:kept], order(part[kept:]))])


def _answer(judge: Validation, iterate: Iterate, u: Array) -> Array:
    """The outputs (T, outputs) for other inputs, from the records' starts; NaN before those."""
    problem, (run, _) = judge.problem, judge.through_all(iterate)
    spans = list(map(Span, run.segments.rows[:, 0].tolist(), run.segments.lengths.tolist()))
    other = dataclasses.replace(problem, records=dataclasses.replace(problem.records, u=u))
    segments = Segments.of(other, spans)
    outputs = segments.targets - segments.run(iterate.transition, run.initial).misses
    return Score(np.where(segments.used > 0, outputs, np.nan), segments.rows + 1).on_rows(len(u))


def _taught(iterate: Iterate, settings: Settings, u: Array, y: Array) -> Iterate:
    """`iterate`, trained on its records and on u and y, which are laid out like them."""
    problem = iterate.ran.segments.problem
    records, length = problem.records, segment_length(problem)
    both = Records(np.r_[records.u, u], np.r_[records.y, y], 2 * records.lengths, records.flat)
    both = dataclasses.replace(both, pieces=tuple(range(len(both.lengths))))
    judge = Validation(dataclasses.replace(problem, records=both))
    states = np.tile(iterate.states, (2, 1)) if problem.hidden else both.filled
    start = dataclasses.replace(iterate, earlier_states=states, run=None)
    start = dataclasses.replace(start, run=judge.through_all(start)[0])
    tried = [launch(judge.problem, settings, start, cut(judge.problem.spans, length))]
    tried += list(descend(tried[0], settings, TUNED.steps // 2))[-1:]
    if not settings.is_linear(problem.d):
        mean = iterate.transition.mean
        tried += list(one_round(judge.problem, settings, tried[-1], mean, length, len(both.y)))[-1:]
    best = min(tried, key=lambda each: judge(each, FAR).rmse)
    best = dataclasses.replace(best, earlier_states=best.states[: len(u)], run=None)
    return launch(problem, settings, best, cut(problem.spans, length))
