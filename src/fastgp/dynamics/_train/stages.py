"""The stages that search for the best iterate. Each takes a `Search` and returns another."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastgp._gp.mean import Mean
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Span, count_steps, cut
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.coordinates import whitened
from fastgp.dynamics._train.guesses import Guess
from fastgp.dynamics._train.initialization import (
    first_start,
    given_mean,
    linear_iterate,
    pose,
    regression,
    segment_length,
)
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.problem import Problem, Structure
from fastgp.dynamics._train.rounds import descend, launch, one_round
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.validation import FAR, Leaders, Validation


@dataclass(frozen=True, eq=False)
class Search:
    problem: Problem
    settings: Settings
    guess: Guess  # at the states; the one that keeps closest to the outputs
    start: Iterate
    latest: Iterate
    leaders: Leaders

    @property
    def error(self) -> float:
        return self.leaders.score.typical

    @property
    def is_linear(self) -> bool:
        return self.settings.is_linear(self.problem.d)

    @property
    def worthwhile(self) -> float:
        """The share of the error that a round must get below. Most of an innovation is noise."""
        return TUNED.worthwhile_innovation if self.problem.filtered else TUNED.worthwhile

    @property
    def first_rows(self) -> int:
        """The sample of a round before `grow`. A very long record can afford a larger one."""
        share = count_steps(self.problem.spans) // TUNED.sampled_share
        return min(max(TUNED.first_rows, share), 2 * TUNED.first_rows)

    def reporting_to(self, advance: Callable[[], None]) -> Search:
        return dataclasses.replace(
            self, settings=dataclasses.replace(self.settings, advance=advance)
        )

    def prior_mean(self, start: Iterate) -> Mean:
        if self.settings.has_linear_mean:
            return start.transition.as_mean()
        return given_mean(self.problem, self.settings, start.states)

    def after_round(self, iterate: Iterate, length: int = 0, rows: int = 0) -> Search:
        """With one more round from `iterate`. By default its segments and rows are the first's."""
        mean = iterate.transition.mean if iterate.prior else self.prior_mean(iterate)
        length, rows = length or segment_length(self.problem), rows or self.first_rows
        iterates = one_round(self.problem, self.settings, iterate, mean, length, rows)
        leaders, latest = self.leaders.following(iterates)
        return dataclasses.replace(self, latest=latest, leaders=leaders)

    def lags_behind(self) -> bool:
        """Whether the latest iterate is too far behind the best one to catch up."""
        leaders = self.leaders
        return leaders.validation(self.latest, leaders.horizon).typical > TUNED.lagging * self.error


def initialize(
    records: Records, structure: Structure, settings: Settings, held: tuple[Span, ...]
) -> Search:
    """The linear or nominal start, which has not seen the `held` steps, under the GP's prior."""
    problem, guesses, feedthrough = pose(records, structure, settings, held)
    problem, start = first_start(problem, settings, guesses, feedthrough)
    if problem.hidden and not callable(settings.mean) and not records.angles:
        start = whitened(problem, settings, start)
    search = Search(problem, settings, guesses[0], start, start, Leaders(Validation(problem)))
    mean, length = search.prior_mean(start), segment_length(problem)
    first, *later = one_round(problem, settings, start, mean, length, TUNED.first_rows)
    leaders, latest = search.leaders.considering(first).following([first, *later])
    return dataclasses.replace(search, latest=latest, leaders=leaders)


def refine(search: Search) -> Search:
    """More rounds from the latest iterate, until two in a row have not paid."""
    errors = [float("inf"), search.error]
    while len(errors) <= 4 and errors[-1] < search.worthwhile * errors[max(0, len(errors) - 3)]:
        search = search.after_round(search.latest)
        errors.append(search.error)
    return search


def start_again(search: Search) -> Search:
    """A second start: a one-step fit to the guessed states, trained on ever longer segments.

    It finds limit cycles, several equilibria and chaos, which no linear model leads to.
    """
    problem, settings = search.problem, search.settings
    iterate, usual = _one_step_start(search), segment_length(problem)
    shorter = [] if problem.filtered else [n for n in TUNED.short_segments if n < usual]
    if not problem.hidden and not problem.filtered:
        launched = launch(problem, settings, iterate, cut(problem.spans, 1), TUNED.first_rows)
        search = dataclasses.replace(search, leaders=search.leaders.considering(launched))
    for length in [*shorter, usual, usual]:
        search = search.after_round(iterate, length)
        iterate = search.latest
        if length > TUNED.short_segments[0] and search.lags_behind():
            break
    return search


def _one_step_start(search: Search) -> Iterate:
    """f as a regression on the guessed states, as if they had been measured."""
    problem, settings, states = search.problem, search.settings, search.guess.states
    records = dataclasses.replace(problem.records, y=states) if problem.hidden else problem.records
    measured = Problem.measured(records, problem.lags, problem.held)
    measured = dataclasses.replace(measured, limit=problem.limit)
    if callable(settings.mean):
        first = given_mean(problem, settings, states)
    else:
        first = regression(problem, search.guess)
    plain = linear_iterate(problem, settings, first, states, search.start.transition.feedthrough)
    fit = linear_iterate(measured, settings, first, states, states[: problem.q, :0])
    mean, settings = search.prior_mean(plain), dataclasses.replace(settings, noise=None)
    for _ in range(2):
        *_, fit = one_round(
            measured, settings, fit, mean, 1, search.first_rows // max(2, problem.q)
        )
    transition = plain.transition.reset(fit.transition.mean, fit.transition.features)
    transition.weights[: transition.size] = fit.transition.weights
    return dataclasses.replace(plain, transition=transition, prior=fit.prior)


def bridge_gaps(search: Search) -> Search:
    """A third start for a filter that has gaps to cross: the model trained on its free run."""
    problem, noises = search.problem, search.start.noises
    if noises is None or problem.is_unstable or problem.records.measured.mean() > TUNED.complete:
        return search
    settings = dataclasses.replace(search.settings, training="simulation")
    free = initialize(problem.records, problem.structure, settings, problem.held)
    best = start_again(refine(free)).leaders.best
    noises = Noises(TUNED.process_share * np.diag(noises.process.diagonal()), best.ran.rms**2)
    return refine(search.after_round(dataclasses.replace(best, noises=noises)))


def grow(search: Search) -> Search:
    """Go on from the best iterate with more rows and centres, while that pays."""
    iterate, rows = search.leaders.best, search.first_rows
    for _ in range(0 if search.is_linear else TUNED.most_rounds):
        before, rows = search.error, min(2 * rows, TUNED.most_rows)
        search = search.after_round(iterate, iterate.ran.length, rows)
        iterate = search.latest
        if search.error > search.worthwhile * before:
            break
    return search


def finish(search: Search) -> Iterate:
    """The best iterate, trained on all rows, those of the validation too."""
    problem, settings = dataclasses.replace(search.problem, held=()), search.settings
    best, horizon = search.leaders.best, search.leaders.horizon
    length, validation = best.ran.length, Validation(problem)
    iterate = launch(problem, settings, best, cut(problem.spans, length), 4 * TUNED.most_rows)
    tried = [iterate, *descend(iterate, settings, TUNED.steps // 2)]
    tried = [iterate, tried[len(tried) // 2], tried[-1]]
    start_error = search.leaders.validation(search.start, horizon).typical
    if TUNED.far_behind * search.error < start_error:  # The prior has more to learn from too.
        mean, rows = best.transition.mean, count_steps(problem.spans)
        length = max(length, segment_length(problem)) if horizon == FAR else length
        for _ in range(min(2, TUNED.most_rows // rows)):
            *_, iterate = one_round(problem, settings, tried[-1], mean, length, rows)
            tried.append(iterate)
    return min(tried, key=lambda iterate: validation(iterate, horizon).typical)
