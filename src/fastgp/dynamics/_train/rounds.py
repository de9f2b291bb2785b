"""One round of training: cut segments, tune the prior, descend."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from fastgp._gp.mean import Mean
from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import Span, cut, regressors, rows_of, thin
from fastgp.dynamics._train import gauss_newton
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.evidence import Evidence, choose_centers, tune
from fastgp.dynamics._train.innovations import filtered_run, learn_noises, refiltered
from fastgp.dynamics._train.iterate import Iterate, Prior
from fastgp.dynamics._train.least_squares import correlation_time
from fastgp.dynamics._train.priors import count_centers, first_prior
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.settling import free_run, lead_in
from fastgp.dynamics._train.tangent import Loss
from fastgp.dynamics._train.transition import Features

_LOST = 10.0  # spreads of error, beyond which a run says nothing of the prior


def launch(
    problem: Problem,
    settings: Settings,
    iterate: Iterate,
    spans: Sequence[Span],
    most_rows: float = math.inf,
) -> Iterate:
    """`iterate`, with a run over some of `spans`."""
    spans = [s for s in spans if problem.counted[s.start + 1 :][: s.steps].any()] or spans
    spans = thin(spans, most_rows, settings.rng)
    iterate = dataclasses.replace(iterate, earlier_states=iterate.states)
    if not problem.filtered:
        lead = lead_in(problem, 3 * max(span.steps for span in spans))
        return dataclasses.replace(iterate, run=free_run(problem, iterate, spans, lead))
    run = filtered_run(problem, iterate, spans)
    noises = learn_noises(run, iterate, settings.noise is not None)
    iterate = dataclasses.replace(iterate, noises=noises)
    return dataclasses.replace(iterate, run=refiltered(run, iterate))


def loss_of(iterate: Iterate, settings: Settings) -> Loss:
    """The loss in which the errors of `iterate` count as noise.

    Errors of a model that is too simple persist over many steps. Taken as independent, they would
    drown the prior, so each counts only for its share of a correlation time.
    """
    run, initial = iterate.ran, None
    segments, problem = run.segments, run.segments.problem
    if segments.corrections is not None:
        noise = np.sqrt(segments.corrections.variances)
    else:
        noise = run.rms if settings.noise is None else np.maximum(run.rms, np.sqrt(settings.noise))
        # A model with several lags will start from measured ones, so it is trained from those too.
        is_measured = problem.lags.n_out > 1 or run.length == 1
        if problem.hidden or not is_measured or not problem.records.measured.all():
            initial = iterate.initial_prior(problem, segments.rows[:, 0], noise)
    steps = correlation_time(run.errors / noise, run.length)
    return Loss(segments.counted / (noise * np.sqrt(steps)), initial)


def descend(
    iterate: Iterate, settings: Settings, steps: int, loss: Loss | None = None
) -> Iterator[Iterate]:
    """The iterates of up to so many Gauss-Newton steps."""
    runs = gauss_newton.descend(loss or loss_of(iterate, settings), iterate.ran)
    for run in itertools.islice(runs, steps):
        settings.advance()
        yield dataclasses.replace(iterate, transition=run.transition, run=run)


def one_round(
    problem: Problem,
    settings: Settings,
    iterate: Iterate,
    mean: Mean,
    horizon: int,
    most_rows: int,
) -> Iterator[Iterate]:
    """The iterate under a prior about `mean`, tuned on new segments, and then its descent."""
    before = iterate.run
    iterate = launch(problem, settings, iterate, cut(problem.trained_spans, horizon), most_rows)
    if iterate.prior and (before is None or 2 * before.length <= iterate.ran.length):
        iterate = [iterate, *descend(iterate, settings, TUNED.steps // 2)][-1]
    loss = loss_of(iterate, settings)
    iterate = _retune(iterate, settings, mean, loss, count_centers(problem, settings, most_rows))
    yield iterate
    yield from descend(iterate, settings, TUNED.steps if horizon > 1 else 3, loss)


def _retune(iterate: Iterate, settings: Settings, mean: Mean, loss: Loss, count: int) -> Iterate:
    """The same function as nearly as may be, with new hyperparameters and centres."""
    run, rng, problem = iterate.ran, settings.rng, iterate.ran.segments.problem
    transition, prior = None, iterate.prior

    def features(prior: Prior, points: Array) -> tuple[Features, ...]:
        return tuple(Features(k, choose_centers(k, points, count, rng)) for k in prior.kernels)

    if (run.rms / problem.output_spread).max() < _LOST:
        evidence = Evidence(run, loss, mean, rng)
        sizes = 1 / np.sqrt(evidence.gains + 1e-300)
        prior = prior or first_prior(problem, settings, evidence.points, sizes)
        if settings.optimize:
            centers = [part.centers for part in features(prior, evidence.points)]
            evaluations = TUNED.evaluations * (1 if iterate.prior else 2)
            prior = tune(evidence, prior, centers, evaluations, settings.advance)
        transition = evidence.transfer(features(prior, evidence.points))
    if transition is None:
        if iterate.prior is not None:
            return iterate
        points = regressors(iterate.states, problem.records.u, rows_of(problem.spans), problem.lags)
        prior = prior or first_prior(problem, settings, points, problem.spread)
        transition = iterate.transition.reset(mean, features(prior, points))
    run = run.segments.run(transition, run.initial)
    return dataclasses.replace(iterate, transition=transition, run=run, prior=prior)
