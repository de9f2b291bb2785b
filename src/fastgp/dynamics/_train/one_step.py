"""NARX training: a regression of each output on the measured past."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np

from fastgp._gp.posterior import Posterior
from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, Span, cut, lagged, regressors, rows_of
from fastgp.dynamics._train import stages
from fastgp.dynamics._train.assembly import Outcome, bare_system
from fastgp.dynamics._train.bands import with_drift
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.guesses import Guess
from fastgp.dynamics._train.initialization import regression, segment_length
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.priors import default_kernel
from fastgp.dynamics._train.problem import Problem, Structure
from fastgp.dynamics._train.rounds import launch
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.transition import Features, Transition, defined_everywhere
from fastgp.dynamics._train.validation import Leaders, Validation, hold_out
from fastgp.regression import GPRegressor, SparseGPRegressor
from fastgp.regression._base import Regressor


def train_one_step(records: Records, lags: Lags, settings: Settings) -> Outcome:
    """A regressor's noise is an equation error: it enters the next step. No rows are held out."""
    problem, (posterior, noise) = Problem.measured(records, lags), regress(records, lags, settings)
    system = bare_system(problem, posterior, Noises(np.diag(noise), 0 * noise))
    validation, iterate = Validation(problem), as_iterate(posterior, records)
    leaders = Leaders(validation).considering(iterate)
    if callable(settings.mean):
        linear = defined_everywhere(posterior.mean)
    else:
        linear = regression(problem, Guess(records.filled, records.y[:, :0]))
    baseline = validation(Iterate(Transition.affine(linear), records.filled), leaders.horizon)
    system = with_drift(system, validation, iterate, leaders.horizon)
    return Outcome(system, leaders.score, baseline, leaders.horizon, False)


def regress(
    records: Records,
    lags: Lags,
    settings: Settings,
    held: tuple[Span, ...] = (),
    most_rows: int = 0,
) -> tuple[Posterior, Array]:
    """f and its noise from the steps that are not `held`, or from `most_rows` of them."""
    problem = Problem.measured(records, lags, held)
    y, rows = _complete_rows(problem, settings)
    rows = rows[:: 1 + len(rows) // most_rows] if most_rows else rows
    X, Y, mean = regressors(y, records.u, rows, lags), y[rows + 1], None
    if records.angles and settings.has_linear_mean:  # A free slope would feel a whole turn.
        mean = regression(problem, Guess(y, y[:, :0]))
        Y, settings = Y - mean(X), dataclasses.replace(settings, mean="zero")
    kernels = [kernel or default_kernel(problem, X) for kernel in settings.kernels]
    posterior, noise = posterior_of(_fit(X, Y, kernels, settings))
    return dataclasses.replace(posterior, mean=mean or posterior.mean), noise


def posterior_of(gp: Regressor) -> tuple[Posterior, Array]:
    """A regressor as f, and the variance of its error."""
    posterior = dataclasses.replace(gp._fitted.posterior, flat=False, feature_names=None)
    return posterior, np.array([np.mean(variance) for variance in gp._fitted.noise])


def _fit(X: Array, Y: Array, kernels: list, settings: Settings) -> Regressor:
    """An exact GP if the rows are few, and else one through inducing points.

    Many rows say little more of the hyperparameters than a sample does, so those come from one.
    """
    noise, mean, progress = settings.noise, settings.mean, settings.progress
    gp: Regressor = GPRegressor(kernels, noise, mean, settings.optimize, progress=progress)
    if len(X) > min(settings.n_inducing or TUNED.exact_rows, 4 * TUNED.exact_rows):
        tuned: tuple[Any, Any] = kernels, noise
        if settings.optimize:
            sample = np.sort(settings.rng.permutation(len(X))[: TUNED.tuning_rows])
            gp._fit_quietly(X[sample], Y[sample])
            tuned = gp.kernel_, gp.noise_variance_
        count = settings.n_inducing or TUNED.inducing
        gp = SparseGPRegressor(
            count, *tuned, mean, None, random_state=settings.rng, progress=progress
        )
    gp._fit_quietly(X, Y)
    return gp


def _complete_rows(problem: Problem, settings: Settings) -> tuple[Array, Indices]:
    """Outputs, and the rows whose lags and next outputs they all hold.

    Where gaps spoil most rows, as a slow sensor's do, they are the run of a model that is trained
    on its free run. Measurements among them would teach the regression their noise.
    """
    records, rows = problem.records, rows_of(problem.spans)
    rows = np.setdiff1d(rows, rows_of(problem.held)) if problem.held else rows
    complete = rows[lagged(records.measured, rows + 1, problem.lags.n_out + 1).all(axis=1)]
    if 2 * len(complete) >= len(rows):
        return records.filled, complete
    settings = dataclasses.replace(settings, training="simulation", noise=None)
    held = problem.held or hold_out(records, settings.validation)
    search = stages.initialize(records, Structure(problem.lags, problem.q), settings, held)
    best = stages.finish(stages.start_again(stages.refine(search)))
    run = launch(problem, settings, best, cut(problem.spans, segment_length(problem))).ran
    simulated = records.filled.copy()
    simulated[run.segments.rows + 1] = run.values
    return simulated, rows


def as_iterate(posterior: Posterior, records: Records) -> Iterate:
    """A regression's mean, in the form that validation runs."""
    expansions = map(posterior.expansion_of, range(posterior.n_outputs))
    features = tuple(Features(expansion.kernel, expansion.centers) for expansion in expansions)
    weights = [posterior.weights_of(i) @ part.factor.dense() for i, part in enumerate(features)]
    mean, no_feedthrough = defined_everywhere(posterior.mean), np.zeros((len(features), 0))
    return Iterate(
        Transition(mean, features, np.concatenate(weights), no_feedthrough), records.filled
    )
