"""Levenberg-Marquardt on the innovations of a new record, with the present belief as the prior."""

from __future__ import annotations

import contextlib
import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from fastgp._core._blas import gram, matmul
from fastgp._core._predictor import Predictor
from fastgp._gp.jitter import factorize_definite
from fastgp._gp.posterior import Posterior
from fastgp._util.errors import UndefinedMeanError
from fastgp._util.typing import Array
from fastgp.dynamics._train.least_squares import correlation_time
from fastgp.dynamics._update.belief import Belief, pieces_of
from fastgp.dynamics._update.runs import Gains, Run, Segments, bounded, responses, sensitivity

_MOST_REJECTIONS = 7
_STALL = 0.005  # a gain that is next to nothing, as a share of the loss
_ANCHOR = 0.03  # the weight of f's own values along the run, beside that of the outputs
_FEEDTHROUGH_ROWS = 50  # No variance of a feedthrough is stored. It counts as known from so many.


@dataclass(frozen=True, eq=False)
class Function:
    """The `prior` with other weights, and a `change` (outputs, inputs) to the feedthrough."""

    segments: Segments
    prior: Belief
    weights: Array
    change: Array

    @cached_property
    def predictor(self) -> Predictor:
        expansions = dataclasses.replace(self.prior, weights=self.weights).expansions()
        return Predictor(Posterior(self.segments.system.posterior.mean, tuple(expansions), False))

    @cached_property
    def precision(self) -> Array:
        """The prior's, of the weights and then the feedthrough."""
        segments, system = self.segments, self.segments.system
        if not self.change.size:
            return self.prior.precision
        inputs = system.posterior.expansions[0].centers[:, system.q :]
        sizes = inputs.var(axis=0) + np.square(segments.direct[segments.used]).mean(axis=0)
        direct = _FEEDTHROUGH_ROWS * np.outer(1 / (segments.noise + 1e-100), sizes + 1e-100)
        return np.asarray(scipy.linalg.block_diag(self.prior.precision, np.diag(direct.ravel())))

    @cached_property
    def departure(self) -> Array:
        return np.concatenate([self.weights - self.prior.weights, self.change.ravel()])

    def moved(self, step: Array) -> Function:
        weights, change = np.split(step, [len(self.weights)])
        change = self.change + change.reshape(self.change.shape)
        return Function(self.segments, self.prior, self.weights + weights, change)

    def on(self, segments: Segments) -> Function:
        return dataclasses.replace(self, segments=segments)

    def along(self, earlier: Run) -> Iterate:
        """Its own run, under the filter that is linearised along an earlier one."""
        segments, predictor = self.segments, self.predictor
        gains = segments.linearized(predictor, earlier)
        run = segments.run(predictor, self.change, segments.initial(earlier), gains)
        if segments.system.observation is not None or not segments.measured[segments.used].all():
            run = segments.run(predictor, self.change, segments.smoothed_start(run, gains), gains)
        return Iterate(self, run, gains._replace(slopes=segments.slopes(predictor, run)))


@dataclass(frozen=True, eq=False)
class Iterate:
    """A function, and its run along the record."""

    function: Function
    run: Run
    gains: Gains

    @property
    def segments(self) -> Segments:
        return self.function.segments

    @cached_property
    def mean_squares(self) -> Array:
        """Of each output's innovations."""
        return self.segments.average(self.run.innovations**2)

    @cached_property
    def misfit(self) -> Array:
        """The same, each over its variance."""
        return self.segments.average(self.run.innovations**2 / self.gains.variances)

    @cached_property
    def persistence(self) -> Array:
        """For each output, the steps that are worth one independent innovation."""
        errors = self.run.innovations / np.sqrt(self.gains.variances)
        return correlation_time(errors, errors.shape[1])

    @cached_property
    def weight(self) -> Array:
        """Errors count for less if they are larger than the noise, or if they persist."""
        variances = self.gains.variances * np.maximum(self.misfit, 1) * self.persistence
        return np.asarray(self.segments.measured / np.sqrt(variances))

    def loss(self, function: Function, run: Run) -> float:
        """Twice the negative log posterior of a function and its run, with this one's weights."""
        prior = function.departure @ function.precision @ function.departure
        return float(np.square(run.innovations * self.weight).sum() + prior)

    @cached_property
    def quadratic(self) -> tuple[Array, Array]:
        """The Gauss-Newton curvature of half the loss, and its direction of steepest descent."""
        function, segments, run = self.function, self.segments, self.run
        curvature, descent = function.precision.copy(), -function.precision @ function.departure
        features, (n_outputs, n_direct) = function.prior.features, function.change.shape
        widths = [*map(len, features), *[n_direct] * n_outputs]
        for which in segments.tiles(len(descent)):
            points = run.points[which].reshape(-1, run.points.shape[2])
            direct = segments.direct[which].reshape(len(points), n_direct)
            forcing = np.hstack([*(part(points) for part in features), *[direct] * n_outputs])
            response = sensitivity(self.gains, self.weight, which).forward(forcing, widths)
            response = bounded(response).reshape(-1, len(descent))
            curvature += gram(response)
            descent += matmul((run.innovations * self.weight)[which].reshape(1, -1), response)[0]
        return curvature, descent

    def extended(self, count: int) -> Iterate:
        """The same function and run, with up to `count` more centres for each value along it."""
        function, points = self.function, self.run.points[self.segments.used]
        features = [part.extended(points, count) for part in function.prior.features]
        weights = dataclasses.replace(function.prior, weights=function.weights).on(features).weights
        wider = Function(self.segments, function.prior.on(features), weights, function.change)
        return Iterate(wider, self.run, self.gains)

    def with_learned_noises(self) -> Iterate:
        segments = self.segments.with_learned_noises(self.run, self.gains)
        return self.function.on(segments).along(self.run)


def descend(iterate: Iterate, steps: int, advance: Callable[[], None]) -> Iterate:
    """After up to so many steps. The filter's gains are held within a step, and then renewed."""
    damping = 0.0
    for _ in range(steps):
        advance()
        function, segments = iterate.function, iterate.segments
        (curvature, descent), loss = iterate.quadratic, iterate.loss(function, iterate.run)
        is_weight = np.diag(np.arange(len(descent)) < len(function.weights))
        for _ in range(_MOST_REJECTIONS):
            factor = factorize_definite(curvature + damping * is_weight)
            trial, gain = function.moved(factor.solve_product(descent)), 0.0
            with contextlib.suppress(UndefinedMeanError):
                initial = segments.initial(iterate.run)
                run = segments.run(trial.predictor, trial.change, initial, iterate.gains)
                gain = loss - iterate.loss(trial, run)
            if gain > 0:
                break
            damping = max(10 * damping, 1.0)
        else:
            break
        iterate, damping = trial.along(run), damping / 10
        if gain < _STALL * loss and damping < 1:
            break
    return iterate


def laplace_belief(iterate: Iterate) -> Belief:
    """The Laplace posterior of the weights, with any feedthrough integrated out.

    As in training, f also counts as roughly measured along the run, so that its draws still fit.
    """
    function, segments, curvature = iterate.function, iterate.segments, iterate.quadratic[0]
    size, features = len(function.weights), function.prior.features
    if function.change.size:
        mixed = factorize_definite(curvature[size:, size:]).solve(curvature[:size, size:])
        curvature = curvature[:size, :size] - gram(mixed.T)
    if segments.system.observation is not None or segments.noise.any():
        pieces = pieces_of(iterate.run.points[segments.used])
        products = [sum(gram(part(piece)) for piece in pieces) for part in features]
        strengths = _ANCHOR * responses(segments, iterate.gains, iterate.weight)
        curvature = curvature + scipy.linalg.block_diag(*map(np.multiply, strengths, products))
    return Belief(features, function.weights, curvature)
