"""The model from which training starts: the best linear one, or the user's nominal one."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from fastgp._gp.mean import Mean, average, fit_mean, spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Span, count_steps, cut, regressors, rows_of
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.guesses import Guess, guess_states
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.least_squares import ridge, standardized
from fastgp.dynamics._train.problem import ROUNDING, Problem, Structure, memory, spread_of_outputs
from fastgp.dynamics._train.rounds import descend, launch
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.stability import damped, radius
from fastgp.dynamics._train.transition import Features, Transition, defined_everywhere
from fastgp.dynamics._train.validation import Validation
from fastgp.kernels import Linear

_VAGUE = 10.0  # the prior size of a linear fit's coefficients, between standardised columns
_STEPS_PER_SLOPE = 4  # With fewer, an unstable model can fit a record by interpolating it.


def pose(
    records: Records, structure: Structure, settings: Settings, held: tuple[Span, ...]
) -> tuple[Problem, list[Guess], Array]:
    """The problem, with the guesses of `guess_states`."""
    longest = max(span.steps for span in records.spans(structure.lags.history))
    guesses, feedthrough = guess_states(records, structure, settings.mean, held)
    spread, angles = spread_of(guesses[0].states), list(records.angles)
    spread[angles] = spread_of_outputs(records)[angles]

    # An integrator may lose a hundredth over the longest record. An angle loses nothing.
    limit = math.inf if angles else 1 - 0.01 / max(longest, 100)
    filtered = settings.training == "prediction"
    problem = Problem(records, structure, average(guesses[0].states), spread, held, filtered, limit)
    return problem, guesses, feedthrough


def segment_length(problem: Problem) -> int:
    """A few times the outputs' memory.

    Over much longer segments, a model can fit the record by being very sensitive, which needs only
    small weights; it then fails on other inputs. A hidden state uses up some of each segment.
    """
    length = TUNED.memories * memory(problem.records)
    length = int(np.clip(length, TUNED.shortest_segment, TUNED.longest_segment))
    return min(length * (2 if problem.hidden else 1), max(span.steps for span in problem.spans))


def first_start(
    problem: Problem, settings: Settings, guesses: Sequence[Guess], feedthrough: Array
) -> tuple[Problem, Iterate]:
    """The start, which is stable unless the record plainly is not; then the limit is lifted."""
    if callable(settings.mean):
        mean = given_mean(problem, settings, guesses[0].states)
        return problem, linear_iterate(problem, settings, mean, guesses[0].states, feedthrough)
    stable = _fit_linear(problem, settings, guesses, feedthrough)
    unbound = dataclasses.replace(problem, limit=math.inf)
    growing = [
        g for g in guesses if radius(regression(unbound, g).slope, problem.n) > problem.limit
    ]
    if _is_telling(problem) and growing:
        unstable = _fit_linear(unbound, settings, growing, feedthrough)
        gain = _size(stable) / _size(unstable)
        if problem.filtered:  # Innovations are independent, so their likelihood can be trusted.
            gain = math.exp(min(math.log(gain) * stable.ran.segments.counted.sum() / 8, 100))
        if gain > TUNED.unstable_gain:
            return unbound, unstable
    return problem, stable


def _is_telling(problem: Problem) -> bool:
    return count_steps(problem.spans) >= _STEPS_PER_SLOPE * (problem.d + 1)


def _fit_linear(
    problem: Problem, settings: Settings, guesses: Sequence[Guess], feedthrough: Array
) -> Iterate:
    """The best on the validation rows of the fits from the two most promising guesses.

    Their free runs are long, as this model decides the behaviour far from the data. A long descent
    can still turn a spare state into an integrator, whose initial value absorbs each run's bias.
    """
    spans, validation = cut(problem.spans, TUNED.linear_segment), Validation(problem)
    stages = 3 if problem.filtered else 1

    def launched(iterate: Iterate) -> Iterate:
        return launch(problem, settings, iterate, spans, TUNED.linear_rows)

    def error(iterate: Iterate) -> float:
        return (validation(iterate, 1) if problem.filtered else validation.strict(iterate)).typical

    def descended(iterate: Iterate) -> Iterate:
        for _ in range(stages):
            iterate = launched(iterate) if problem.filtered else iterate
            path = [iterate, *descend(iterate, settings, TUNED.linear_steps // stages)]
            iterate = path[-1]
        if problem.filtered or not problem.hidden:
            return iterate
        early = min([path[at] for at in (0, 1, 3, 7) if at < len(path)], key=error)
        return early if error(early) < TUNED.worthwhile * error(iterate) else iterate

    starts = []
    for guess in guesses:
        states = guess.states if problem.hidden else guesses[0].states
        mean = regression(problem, guess)
        starts.append(launched(linear_iterate(problem, settings, mean, states, feedthrough)))
    return descended(min(map(descended, sorted(starts, key=_size)[:2]), key=error))


def _size(iterate: Iterate) -> float:
    """The geometric mean of the outputs' errors."""
    return float(np.exp(np.log(iterate.ran.rms).mean()))


def regression(problem: Problem, guess: Guess) -> Mean:
    """The linear one-step fit to a guess, with its poles drawn within the problem's limit."""
    rows, columns = problem.regression_rows, problem.angle_columns
    X, Y = regressors(guess.states, problem.records.u, rows, problem.lags), guess.states[rows + 1]
    origin, directions = average(X), _free_directions(problem)

    # An angle carries on from its newest lag. Its sine and cosine are fitted, and left to the GP.
    slope = np.zeros((problem.q, problem.d))
    slope[list(problem.records.angles), columns[:, -1]] = 1
    newest, shifted = X[:, columns[:, -1]], X - origin
    free = X @ directions.T  # Uncentred, a column shows whether it varies by rounding alone.
    others = np.c_[guess.shocks[rows], np.sin(newest), np.cos(newest)]
    targets = Y - average(Y) - shifted @ slope.T
    found = ridge(standardized(np.c_[free, others]), targets)[: len(directions)]
    slope += (found.T / spread_of(free)) @ directions
    if problem.limit < np.inf:
        slope = damped(slope, problem.n, problem.limit - 1e-9)
    spread = spread_of(X)
    spread[columns] = problem.spread[list(problem.records.angles), None]
    return Mean(origin, average(Y), slope, None, spread)


def _free_directions(problem: Problem) -> Array:
    """Rows that span the slopes which a whole turn of an angle does not feel."""
    directions, columns = np.eye(problem.d), problem.angle_columns
    directions[columns, columns[:, -1:]] -= 1
    return np.delete(directions, columns[:, -1], axis=0)


def given_mean(problem: Problem, settings: Settings, states: Array) -> Mean:
    """The prior mean that the user has asked for."""
    rows = rows_of(problem.spans)
    points = regressors(states, problem.records.u, rows, problem.lags)
    mean = fit_mean(settings.mean, points, states[rows + 1])
    mean(
        mean.origin[None] if problem.hidden else points
    )  # Here, unlike in a trial, NaN is an error.
    return defined_everywhere(mean)


def linear_iterate(
    problem: Problem, settings: Settings, mean: Mean, states: Array, feedthrough: Array
) -> Iterate:
    """`mean`, with features for any affine change to it.

    No input can do much more in one step than the states are seen to do. Saying so keeps the fit
    from amplifying the differences of a smooth input. Hidden states stay near their guess, which
    ends the search along their equivalent coordinates sooner.
    """
    assert mean.spread is not None
    rows = rows_of(problem.spans)
    strides = np.minimum(spread_of(states[rows + 1] - states[rows]), problem.spread)
    centers = mean.origin + np.vstack([_free_directions(problem) * mean.spread, 0 * mean.spread])
    features, reach = [], TUNED.hidden_reach if problem.hidden and _is_telling(problem) else _VAGUE
    for size, stride in zip(reach * problem.spread, strides, strict=True):
        slopes = np.where(np.arange(problem.d) < problem.n, size, stride) / mean.spread
        features.append(Features(Linear(slopes**2, size**2, center=mean.origin), centers))
    scale = np.outer(problem.output_spread, np.ones(feedthrough.shape[1]))
    transition = Transition.of(mean, tuple(features), scale)
    transition.weights[transition.size :] = (feedthrough / scale).ravel()
    noises = None
    if problem.filtered:  # Half of the one-step error each, for a start.
        misses = states[rows + 1] - mean(regressors(states, problem.records.u, rows, problem.lags))
        process = np.mean(np.minimum(misses**2, problem.spread**2), axis=0) / 2
        process += (ROUNDING * problem.spread) ** 2
        sensor = problem.sensor.slopes(problem.middle) ** 2 @ process
        sensor = sensor if settings.noise is None else settings.noise
        noises = Noises(np.diag(process), sensor + (ROUNDING * problem.output_spread) ** 2)
    return Iterate(transition, states, noises=noises)
