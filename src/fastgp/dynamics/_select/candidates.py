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
from fastgp.dynamics._train.stages import Search, grow, initialize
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

    @property
    def is_linear(self) -> bool:
        return self.is_arx or self.model.kernel is not None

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

    def error(self, horizon: int = FAR) -> float:
        return max(float(self.score(horizon).by_output.mean()), ROUNDING)

    def best_search(self) -> Search:
        """That of the fold whose model does best on all rows."""

        def error(search: Search) -> float:
            judge = Validation(dataclasses.replace(search.problem, held=()))
            return judge(search.leaders.best, self.searches[0].leaders.horizon).rmse

        return min(self.searches, key=error)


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
    candidate.score()  # here, where the work is shared out
    return candidate


def beats(challenger: Candidate, holder: Candidate, horizon: int) -> bool:
    """Whether its error is smaller by a margin, and by a standard error of their difference."""
    if not challenger.error(horizon) < (1 - TUNED.margin) * holder.error(horizon):
        return False
    count = len(holder.fits[0][1].earlier_states)
    old, new = (each.score(horizon).on_rows(count) for each in (holder, challenger))
    gains = np.nan_to_num(old**2 - new**2) / np.maximum(holder.score(horizon).by_output, 1e-300)
    gains = gains.sum(axis=1)[(~np.isnan(old + new)).any(axis=1)]
    if len(gains) < 2:
        return True
    time = correlation_time((gains - gains.mean())[None, :, None], TUNED.run_in)[0]
    return bool(gains.mean() > gains.std() * np.sqrt(time / len(gains)))
