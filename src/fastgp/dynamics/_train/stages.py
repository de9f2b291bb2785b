"""The stages that search for the best iterate. Each takes a `Search` and returns another."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable
from dataclasses import dataclass

from fastgp._gp.mean import Mean
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Span, count_steps, cut
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.coordinates import Coordinates
from fastgp.dynamics._train.guesses import Guess
from fastgp.dynamics._train.initialization import (
    first_start,
    given_mean,
    linear_iterate,
    pose,
    regression,
    segment_length,
)
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.problem import Problem, Structure
from fastgp.dynamics._train.rounds import descend, launch, one_round
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.validation import Leaders, Validation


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

    def reporting_to(self, advance: Callable[[], None]) -> Search:
        return dataclasses.replace(
            self, settings=dataclasses.replace(self.settings, advance=advance)
        )

    def prior_mean(self, start: Iterate) -> Mean:
        if self.settings.has_linear_mean:
            return start.transition.as_mean()
        return given_mean(self.problem, self.settings, start.states)

    def after_round(
        self,
        iterate: Iterate,
        rows: int = TUNED.first_rows,
        length: int = 0,
        lengths: Array | None = None,
    ) -> Search:
        """With one more round from `iterate`, on segments of `length` or else of the usual one."""
        mean = iterate.transition.mean if iterate.prior else self.prior_mean(iterate)
        length = length or segment_length(self.problem)
        iterates = one_round(self.problem, self.settings, iterate, mean, length, rows, lengths)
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
    if (
        _has_free_coordinates(problem, settings)
        and (found := Coordinates(problem, start)).unseen.size
    ):
        start = found.moved(start.transition.as_mean(), found.white(), settings)
    search = Search(problem, settings, guesses[0], start, start, Leaders(Validation(problem)))
    length = segment_length(problem)
    iterates = one_round(
        problem, settings, start, search.prior_mean(start), length, TUNED.first_rows
    )
    leaders, latest = search.leaders.considering(first := next(iterates)).following(
        itertools.chain([first], iterates)
    )
    return dataclasses.replace(search, latest=latest, leaders=leaders)


def _has_free_coordinates(problem: Problem, settings: Settings) -> bool:
    return problem.hidden and not callable(settings.mean) and not problem.records.angles


def refine(search: Search) -> Search:
    """More rounds from the latest iterate, until two in a row have not paid."""
    errors = [float("inf"), search.error]
    while len(errors) <= 4 and errors[-1] < TUNED.worthwhile * errors[max(0, len(errors) - 3)]:
        search = search.after_round(search.latest)
        errors.append(search.error)
    return search


def start_again(search: Search) -> Search:
    """A second start: a one-step fit to the guessed states, trained on ever longer segments.

    It finds limit cycles, several equilibria and chaos, which no linear model leads to.
    """
    problem, settings, states = search.problem, search.settings, search.guess.states
    records = problem.records
    if problem.hidden:
        records = dataclasses.replace(records, y=states)
    measured = dataclasses.replace(
        Problem.measured(records, problem.lags, problem.held), limit=problem.limit
    )
    if callable(settings.mean):
        first = given_mean(problem, settings, states)
    else:
        first = regression(problem, search.guess)
    plain = linear_iterate(problem, settings, first, states, search.start.transition.feedthrough)
    mean, iterate = (
        search.prior_mean(plain),
        linear_iterate(measured, settings, first, states, states[: problem.q, :0]),
    )
    for _ in range(2):
        *_, iterate = one_round(
            measured,
            dataclasses.replace(settings, noise=None),
            iterate,
            mean,
            1,
            TUNED.first_rows // 2,
        )
    found = iterate.transition
    transition = plain.transition.reset(found.mean, found.features)
    transition.weights[: found.size] = found.weights
    iterate = dataclasses.replace(plain, transition=transition, prior=iterate.prior)

    usual = segment_length(problem)
    shorter = [] if problem.filtered else [length for length in (16, 64) if length < usual]
    if not problem.hidden and not problem.filtered:
        launched = launch(problem, settings, iterate, cut(problem.spans, 1), TUNED.first_rows)
        search = dataclasses.replace(search, leaders=search.leaders.considering(launched))
    for length in [*shorter, usual, usual]:
        search = search.after_round(iterate, length=length)
        iterate = search.latest
        if length > 16 and search.lags_behind():
            break
    return search


def align(search: Search) -> Search:
    """A third start, whose hidden states lie along the directions in which the best one bends."""
    problem, settings, best = search.problem, search.settings, search.leaders.best
    is_default = settings.has_linear_mean and not any(settings.kernels)
    if not (is_default and _has_free_coordinates(problem, settings)):
        return search
    coordinates = Coordinates(problem, best)
    if coordinates.unseen.size == 0 or (found := coordinates.aligned(settings)) is None:
        return search
    directions, lengths = found
    search = search.after_round(
        coordinates.moved(best.transition.mean, directions, settings), lengths=lengths
    )
    return search if search.lags_behind() else refine(search)


def grow(search: Search) -> Search:
    """Go on from the best iterate with more rows and centres, while that pays."""
    iterate, rows = search.leaders.best, TUNED.first_rows
    for _ in range(TUNED.most_rounds):
        before, rows = search.error, min(2 * rows, TUNED.most_rows)
        search = search.after_round(iterate, rows, iterate.ran.length)
        iterate = search.latest
        if search.error > TUNED.worthwhile * before:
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
    if (
        search.error < TUNED.worthwhile**4 * start_error
        and count_steps(problem.spans) <= TUNED.linear_rows
    ):
        for _ in range(2):
            *_, iterate = one_round(
                problem, settings, tried[-1], best.transition.mean, length, TUNED.linear_rows
            )
            tried.append(iterate)
    return min(tried, key=lambda iterate: validation(iterate, horizon).typical)
