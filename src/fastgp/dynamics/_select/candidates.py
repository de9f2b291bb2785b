"""Unfitted models in a contest: each is trained on the same rows, and scored on the others."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastgp.dynamics._models.noe import GPNOE
from fastgp.dynamics._models.ssm import GPSSM
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Span
from fastgp.dynamics._select.linear import fit_linear
from fastgp.dynamics._train import deepen
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.least_squares import correlation_time
from fastgp.dynamics._train.one_step import as_iterate, regress
from fastgp.dynamics._train.problem import ROUNDING, Problem
from fastgp.dynamics._train.settings import do_nothing
from fastgp.dynamics._train.stages import Search, finish, grow, initialize
from fastgp.dynamics._train.validation import FAR, Score, Validation

Advance = Callable[[], None]


@dataclass(frozen=True, eq=False)
class Contest:
    records: Records
    folds: tuple[tuple[Span, ...], ...]  # the validation blocks of each


@dataclass(frozen=True, eq=False)
class Candidate:
    """`is_arx` says that the model stands for `fit_linear`, and `is_stable` how that is called."""

    model: GPNOE | GPSSM
    is_arx: bool = False
    is_stable: bool = True
    was_stabilized: bool = False  # whether the regression's own poles had to be moved
    searches: tuple[Search, ...] = ()  # one for each fold, unless it is a regression
    fits: tuple[tuple[Validation, Iterate], ...] = ()
    finals: tuple[tuple[Validation, Iterate], ...] = ()  # those, trained on all rows
    fold: int = 0  # that the first of the `finals` came from
    is_taught: bool = False  # whether that has learned from the median of several models

    @property
    def is_linear(self) -> bool:
        return self.is_arx or self.model.kernel is not None

    @property
    def has_free_run(self) -> bool:
        """Whether it is stable, so that any input can be tried on it."""
        return self.is_stable and not any(each.problem.is_unstable for each in self.searches)

    @property
    def problem(self) -> Problem:
        """That of the first fold."""
        return self.fits[0][0].problem

    @property
    def name(self) -> str:
        model = self.model
        if model.mean == "constant":
            return "the training mean"
        if isinstance(model, GPNOE):
            words = [f"GPNOE({model.n_out}, {model.n_in})"]
        else:
            words = [f"GPSSM({model.n_states})", *["feedthrough"] * model.feedthrough]
        words += [f"delay {model.delay}"] * (model.delay != 1)
        words += [model.training, *["poles free"] * (not self.is_stable)]
        return "linear " * self.is_linear + ", ".join(words)

    @cached_property
    def _scores(self) -> dict[int, Score]:
        return {}

    def score(self, horizon: int = FAR) -> Score:
        """Over all folds."""
        if horizon not in self._scores:
            self._scores[horizon] = Score.pooled([judge(fit, horizon) for judge, fit in self.fits])
        return self._scores[horizon]

    @cached_property
    def throughout(self) -> Score:
        return Score.pooled([judge.throughout(fit) for judge, fit in self.fits])

    def strict(self, horizon: int = FAR) -> Score:
        """`score`, or that of runs through all rows if it is worse; see `Validation.strict`."""
        return self.score().or_worse(self.throughout) if horizon == FAR else self.score(horizon)

    def error(self, horizon: int = FAR) -> float:
        return max(float(self.strict(horizon).by_output.mean()), ROUNDING)

    def final(self, advance: Advance) -> tuple[Search, Iterate]:
        """The first of the `finals`, or else one from the fold that does best on all rows."""
        if self.finals:
            return self.searches[self.fold].reporting_to(advance), self.finals[0][1]

        def error(search: Search) -> float:
            judge = Validation(dataclasses.replace(search.problem, held=()))
            return judge(search.leaders.best, self.searches[0].leaders.horizon).rmse

        search = min(self.searches, key=error).reporting_to(advance)
        return search, finish(search)


def screened(contest: Contest, candidate: Candidate, advance: Advance = do_nothing) -> Candidate:
    """The candidate after enough training to tell the hopeless ones."""
    if candidate.model.training == "one-step":
        return _regressed(contest, candidate, TUNED.screened_rows, advance)
    plan = candidate.model._plan(contest.records, advance)
    return _searched(candidate, [initialize(contest.records, *plan, h) for h in contest.folds])


def deepened(contest: Contest, candidate: Candidate, advance: Advance = do_nothing) -> Candidate:
    """A screened candidate after enough training to rank it among the best."""
    if candidate.model.training == "one-step":
        has_seen_all = len(contest.records.y) <= TUNED.screened_rows
        return candidate if has_seen_all else _regressed(contest, candidate, 0, advance)
    return _searched(candidate, [deepen(s.reporting_to(advance)) for s in candidate.searches])


def grown(candidate: Candidate, advance: Advance = do_nothing) -> Candidate:
    """A deepened candidate after all training that the validation rows judge."""
    return _searched(candidate, [grow(s.reporting_to(advance)) for s in candidate.searches])


def finished(contest: Contest, candidate: Candidate, advance: Advance = do_nothing) -> Candidate:
    """The candidate with its `finals`."""
    if not candidate.searches:
        whole = _regressed(Contest(contest.records, ((),)), candidate, 0, advance)
        return dataclasses.replace(candidate, finals=whole.fits)
    iterates = [finish(search.reporting_to(advance)) for search in candidate.searches]
    finals = tuple((Validation(each.ran.segments.problem), each) for each in iterates)
    return dataclasses.replace(candidate, finals=finals)


def _regressed(
    contest: Contest, candidate: Candidate, most_rows: int, advance: Advance
) -> Candidate:
    records, fits, was_stabilized = contest.records, [], False
    (lags, *_), settings = candidate.model._plan(records, advance)
    for held in contest.folds:
        if candidate.is_arx:
            linear = fit_linear(records, lags, held, candidate.is_stable)
            iterate = Iterate(linear.transition, records.filled)
            was_stabilized |= linear.was_stabilized
        else:
            iterate = as_iterate(regress(records, lags, settings, held, most_rows)[0], records)
        fits.append((Validation(Problem.measured(records, lags, held)), iterate))
        advance()
    return _scored(dataclasses.replace(candidate, fits=tuple(fits), was_stabilized=was_stabilized))


def _searched(candidate: Candidate, searches: list[Search]) -> Candidate:
    fits = tuple((search.leaders.validation, search.leaders.best) for search in searches)
    silent = tuple(search.reporting_to(do_nothing) for search in searches)
    return _scored(dataclasses.replace(candidate, searches=silent, fits=fits))


def _scored(candidate: Candidate) -> Candidate:
    candidate.error()  # here, where the work is shared out
    return candidate


def beats(challenger: Candidate, holder: Candidate, horizon: int) -> bool:
    """Whether its error is far smaller, or by a margin and a standard error of the difference."""
    ratio = holder.error(horizon) / challenger.error(horizon)
    if not 1 + TUNED.margin < ratio < TUNED.clear_lead:
        return ratio >= TUNED.clear_lead
    return lead(challenger, holder, horizon) > 1


def lead(challenger: Candidate, holder: Candidate, horizon: int) -> float:
    """By how many standard errors its squared errors are smaller, row for row."""
    count = len(holder.fits[0][1].earlier_states)
    pair = holder, challenger
    is_local = all(each.strict(horizon) is each.score(horizon) for each in pair)
    scores = [each.score(horizon) if is_local else each.throughout for each in pair]
    old, new = (score.on_rows(count, 2) for score in scores)
    gains = np.nan_to_num(old - new) / np.maximum(scores[0].by_output, 1e-300)
    gains = gains.sum(axis=1)[(~np.isnan(old + new)).any(axis=1)]
    if len(gains) < 2:
        return 0.0 if challenger is holder else np.inf
    time = correlation_time((gains - gains.mean())[None, :, None], TUNED.run_in)[0]
    return float(gains.mean() / max(gains.std() * np.sqrt(time / len(gains)), 1e-300))
