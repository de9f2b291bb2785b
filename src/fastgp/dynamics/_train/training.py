"""Simulation training: the order in which starts, horizons and sizes are tried."""

from __future__ import annotations

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fastgp._gp.mean import Mean, average, fit_mean, spread_of
from fastgp._util.progress import Progress
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import (
    Lags,
    count_steps,
    hold_out,
    overlapping,
    regressors,
    rows_of,
)
from fastgp.dynamics._system import System
from fastgp.dynamics._train import starts
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.judge import Judge, Scorer
from fastgp.dynamics._train.laplace import precision
from fastgp.dynamics._train.latching import latches
from fastgp.dynamics._train.linear import correlation_time, standardized
from fastgp.dynamics._train.report import Training
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.shooting import Plant
from fastgp.dynamics._train.stability import radius
from fastgp.dynamics._train.trainer import Trainer

_ROWS = (3000, 8000, 16_000)  # in a round, as the model grows
_ROUNDS = 4
_FINAL_ROUNDS = 2
_STEPS_PER_SLOPE = 4  # With fewer, an unstable model can fit a record by interpolating it.
_GOOD = 0.12  # a validation error, as a share of the spread


def train(
    records: Records, lags: Lags, observation: Any, q: int, settings: Settings
) -> tuple[System, Training]:
    """The system whose f has q values. `observation` is None if they are the outputs."""
    with Progress(settings.progress, "Training") as bar:
        trainer, judge = explore(records, lags, observation, q, settings, bar.advance)
        _grow(trainer, judge)
        assert judge.first is not None
        start_error = judge.scorer(judge.first, judge.horizon)
        trainer = dataclasses.replace(trainer, plant=judge.scorer.plant)
        final = _finish(trainer, judge)
        if judge.scorer(final, judge.horizon) > start_error:
            final = judge.best
        errors = start_error, judge.least_error, judge.scorer(final, judge.horizon)
        report = Training(*errors, judge.horizon, len(trainer.steps_taken))

        # On a short record, the errors that training leaves understate those to come.
        noise = judge.scorer.by_output(judge.best, judge.horizon) * records.spread
        noise *= trainer.plant.is_short
        return _system(trainer, final, observation, noise), report


def explore(
    records: Records,
    lags: Lags,
    observation: Any,
    q: int,
    settings: Settings,
    advance: Callable[[], None],
) -> tuple[Trainer, Judge]:
    """Small models from both starts, trained without the validation rows."""
    plant, guesses = starts.describe(records, lags, observation, q, settings.mean)
    held = hold_out(plant.spans, settings.validation)
    longest = max(span.steps for span in plant.spans)
    horizon = min(longest, _horizon(plant))

    # An integrator may lose a hundredth over the longest record.
    limit = 1 - 0.01 / max(longest, 100)
    trainer = Trainer(dataclasses.replace(plant, ignored=tuple(held)), settings, limit, advance)
    trainer, iterate = _first_start(trainer, guesses, horizon)
    if plant.hidden and not callable(settings.mean):
        iterate = starts.rebased(plant, iterate)
    judge = Judge(Scorer(plant, held or plant.spans), veto=_veto(trainer, iterate, horizon))
    mean = _prior_mean(trainer, iterate)
    for _ in range(_ROUNDS):
        iterate = trainer.round(iterate, mean, horizon, _ROWS[0], judge)

    # Guessed states make a rough one-step fit. On a long record it must be needed to pay.
    if not plant.hidden or plant.is_short or judge.least_error > _GOOD or judge.is_short_sighted:
        _lengthen(trainer, guesses[min(1, len(guesses) - 1)], horizon, judge)
    return trainer, judge


def _veto(trainer: Trainer, start: Iterate, horizon: int) -> Callable[[Iterate], bool] | None:
    """The test for latching, if the start passes it; an integrator, for one, does not.

    A nominal model is spared it, as it may be undefined for larger inputs.
    """
    plant, test = trainer.plant, functools.partial(latches, trainer.plant, horizon)
    applies = plant.is_short and plant.d > plant.n and not callable(trainer.settings.mean)
    return test if applies and not test(start) else None


def _horizon(plant: Plant) -> int:
    """The length of a segment: a few times the outputs' memory.

    Over much longer ones, a model can fit the record by being very sensitive, which needs only
    small weights; it then fails on other inputs. A hidden state uses up some of each segment.
    """
    memory = correlation_time(standardized(plant.records.y)[None], 512).max()
    return int(np.clip(3 * memory, 128, 512)) * (2 if plant.hidden else 1)


def _first_start(
    trainer: Trainer, guesses: Sequence[Array], horizon: int
) -> tuple[Trainer, Iterate]:
    """The nominal model, or else the linear model that simulates best.

    It is stable, unless an unstable one has a tenth of the error; then the limit is lifted.
    """
    plant = trainer.plant
    if callable(trainer.settings.mean):
        mean = _given_mean(trainer, guesses[0])
        return trainer, Iterate(starts.linear_draft(mean, plant, guesses[0]), guesses[0])
    stable = _fit_linear(trainer, guesses, horizon)
    is_telling = count_steps(plant.spans) >= _STEPS_PER_SLOPE * (plant.d + 1)
    if is_telling and radius(starts.least_squares(plant, guesses[-1], math.inf).slope, plant.n) > 1:
        unbound = dataclasses.replace(trainer, limit=math.inf)
        unstable = _fit_linear(unbound, guesses[-1:], horizon)
        if _size(unstable) < _size(stable) / 10:
            return unbound, unstable
    return trainer, stable


def _fit_linear(trainer: Trainer, guesses: Sequence[Array], horizon: int) -> Iterate:
    """Output-error fits from the two most promising guesses at the states; the better of them.

    Their runs are long, as this model decides the behaviour far from the data, and they overlap,
    so that it cannot lean on the accidents of one initial state.
    """
    plant, launched = trainer.plant, []
    spans = overlapping(plant.spans, horizon, max(horizon, 1024))
    for states in guesses:
        draft = starts.linear_draft(
            starts.least_squares(plant, states, trainer.limit), plant, states
        )
        launched.append(trainer.launch_on(Iterate(draft, states), spans, _ROWS[1]))
    promising = sorted(launched, key=_size)[:2]
    return min((trainer.descend(trainer.descend(it, 15), 15) for it in promising), key=_size)


def _size(iterate: Iterate) -> float:
    """The geometric mean of the outputs' errors."""
    return float(np.exp(np.log(iterate.ran.noise).mean()))


def _prior_mean(trainer: Trainer, start: Iterate) -> Mean:
    is_linear = trainer.settings.has_linear_mean
    return start.draft.as_mean() if is_linear else _given_mean(trainer, start.states)


def _given_mean(trainer: Trainer, states: Array) -> Mean:
    plant, rows = trainer.plant, rows_of(trainer.plant.spans)
    points = regressors(states, plant.records.u, rows, plant.lags)
    mean = fit_mean(trainer.settings.mean, points, states[rows + 1])
    mean(mean.origin[None] if plant.hidden else points)  # Here, unlike in a trial, NaN is an error.
    return starts.forgiving(mean)


def _lengthen(trainer: Trainer, states: Array, horizon: int, judge: Judge) -> None:
    """The second start: a one-step fit to `states`, trained on ever longer segments.

    It finds limit cycles, several equilibria and chaos, which no linear model leads to.
    """
    plant = trainer.plant
    measured = starts.measured_plant(dataclasses.replace(plant.records, y=states), plant.lags)
    one_step = dataclasses.replace(
        trainer, plant=dataclasses.replace(measured, ignored=plant.ignored)
    )
    if callable(trainer.settings.mean):
        first = _given_mean(trainer, states)
    else:
        first = starts.least_squares(plant, states, trainer.limit)
    iterate = Iterate(starts.linear_draft(first, plant, states), states)
    mean = _prior_mean(trainer, iterate)
    for _ in range(2):
        iterate = one_step.round(iterate, mean, 1, _ROWS[0] // 2, None)
    if plant.hidden:
        iterate = dataclasses.replace(iterate, run=None)
    else:
        judge(iterate)
    for length in [h for h in (16, 64) if h < horizon] + [horizon] * (_ROUNDS - 2):
        iterate = trainer.round(iterate, mean, length, _ROWS[0], judge)
        if length > 16 and judge.scorer(iterate, judge.horizon) > 3 * judge.least_error:
            break


def _grow(trainer: Trainer, judge: Judge) -> None:
    """Go on from the best iterate with more rows and centres, while that pays."""
    iterate = judge.best
    for fewer, rows in itertools.pairwise(_ROWS):
        for _ in range(3 if count_steps(trainer.plant.spans) > fewer else 0):
            before = judge.least_error
            iterate = trainer.round(iterate, iterate.draft.mean, iterate.ran.length, rows, judge)
            if judge.least_error > 0.95 * before:
                break


def _finish(trainer: Trainer, validated: Judge) -> Iterate:
    """The best iterate, trained on all rows, those of the validation too."""
    iterate, spans = validated.best, trainer.plant.spans
    horizon, is_short = iterate.ran.length, count_steps(spans) <= _ROWS[1]
    judge = Judge(Scorer(trainer.plant, spans), validated.horizon, validated.veto)
    judge(iterate)
    iterate = trainer.descend(trainer.launch(iterate, horizon), 6 if is_short else 4, judge)
    for _ in range(_FINAL_ROUNDS if is_short else 0):
        iterate = trainer.round(iterate, iterate.draft.mean, horizon, _ROWS[1], judge)
    return judge.best


def _system(trainer: Trainer, iterate: Iterate, observation: Any, least_noise: Array) -> System:
    """The model, with Laplace's approximation of the posterior of its weights."""
    plant, settings = trainer.plant, trainer.settings
    iterate = trainer.launch(iterate, iterate.ran.length)
    posterior = iterate.draft.posterior(precision(trainer.loss(iterate), iterate, settings.rng))
    if callable(settings.mean):
        mean = dataclasses.replace(posterior.mean, function=settings.mean)
        posterior = dataclasses.replace(posterior, mean=mean)
    middle = covariance = None
    if plant.hidden:
        middle, floor = average(iterate.states), np.diag(1e-8 * spread_of(iterate.states) ** 2)
        covariance = np.cov(iterate.states.T) + floor
    return System(
        posterior,
        *plant.lags[:2],
        (plant.lags.delay,) * plant.records.u.shape[1],
        plant.records.flat,
        np.maximum(iterate.ran.noise, least_noise) ** 2
        if settings.noise is None
        else settings.noise,
        np.zeros((plant.q, plant.q)),
        observation,
        middle,
        covariance,
    )
