"""From the last iterate to the frozen system."""

from __future__ import annotations

import dataclasses
from typing import NamedTuple

import numpy as np

from fastgp._gp.mean import average, spread_of
from fastgp._gp.posterior import Posterior
from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import cut, lagged, rows_of
from fastgp.dynamics._report import Training
from fastgp.dynamics._system import System
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.laplace import precision
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.rounds import launch, loss_of
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.validation import Score


class Outcome(NamedTuple):
    """A trained model, and its errors over `horizon` steps beside those of the linear model."""

    system: System
    score: Score
    baseline: Score
    horizon: int
    is_held_out: bool  # whether the scores are from rows that training had not seen
    training: Training | None = None


def with_uncertainty(iterate: Iterate, settings: Settings) -> System:
    """The model, with Laplace's approximation of the posterior of its weights."""
    problem = iterate.ran.segments.problem
    iterate = launch(
        problem, settings, iterate, cut(problem.spans, iterate.ran.length), 4 * TUNED.most_rows
    )
    factor = precision(loss_of(iterate, settings), iterate.ran, settings.rng)
    return system_of(iterate, settings, iterate.transition.posterior(factor))


def system_of(iterate: Iterate, settings: Settings, posterior: Posterior) -> System:
    problem = iterate.ran.segments.problem
    if callable(settings.mean):
        mean = dataclasses.replace(posterior.mean, function=settings.mean)
        posterior = dataclasses.replace(posterior, mean=mean)
    noises = iterate.noises or Noises(np.zeros((problem.q, problem.q)), iterate.ran.rms**2)
    if settings.noise is not None:
        noises = noises._replace(sensor=settings.noise)
    system = bare_system(problem, posterior, noises)
    if problem.structure.feedthrough:
        feedthrough = iterate.transition.feedthrough / spread_of(problem.records.u)
        system = dataclasses.replace(system, feedthrough=feedthrough)
    if problem.hidden or problem.filtered:
        system = with_state_prior(system, problem, iterate.states)
    return system


def bare_system(problem: Problem, posterior: Posterior, noises: Noises) -> System:
    """The system that starts from measured outputs."""
    records = problem.records
    return System(
        posterior,
        *problem.lags,
        records.flat,
        noises.sensor,
        noises.process,
        problem.structure.observation,
        input_names=records.input_names,
        output_names=records.output_names,
        input_mean=average(records.u),
        angles=records.angles,
        angle_floors=records.angle_floors,
        dt=records.dt,
    )


def with_state_prior(system: System, problem: Problem, states: Array) -> System:
    """`system`, which now estimates its start, given the values (T, q) that training has seen."""
    rows = rows_of(problem.spans)
    registers = lagged(states, rows[:: 1 + len(rows) // TUNED.most_rows], problem.lags.n_out)
    gaps = registers - average(registers)
    covariance = gaps.T @ gaps / len(gaps) + np.diag(1e-8 * spread_of(registers) ** 2)
    return dataclasses.replace(system, state_mean=average(registers), state_covariance=covariance)
