"""One round of simulation training: cut segments, tune the prior, descend."""

from __future__ import annotations

import dataclasses
import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fastgp._gp.mean import Mean, spread_of
from fastgp._tuning.space import Space
from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import (
    Span,
    count_steps,
    cut,
    overlapping,
    regressors,
    rows_of,
    thin,
)
from fastgp.dynamics._train.descent import Loss, descend
from fastgp.dynamics._train.draft import Draft, Features
from fastgp.dynamics._train.evidence import Evidence, choose_centers, tune
from fastgp.dynamics._train.iterate import Iterate, Prior, free_run, lead_in
from fastgp.dynamics._train.linear import correlation_time
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.shooting import Belief, Plant

_STEPS = 12  # of Levenberg-Marquardt in a round
_EVALUATIONS = 8  # of the evidence in a round; twice as many in the first
_OVERLAP, _OVERLAPPED_ROWS = 4, 4500  # the most segments through a row, and rows in them all
_BRIEF = 64  # steps
_MANY_ROWS = 10_000  # Beyond this, half as many evaluations refine what fewer rows found.
_MOST_WEIGHTS = 900
_LOST = 10.0  # spreads of error, beyond which a run says nothing of the prior
_FEEDBACK = 1e-3  # scales the default kernel's first variances for its linear part in the state
_SURPRISE = 4.0  # the most by which tuning may raise the squared norm of the weights

Watcher = Callable[[Iterate], None]


@dataclass(frozen=True, eq=False)
class Trainer:
    """`limit` bounds the poles of the linear part. `advance` is called after each piece of work."""

    plant: Plant
    settings: Settings
    limit: float
    advance: Callable[[], None]
    steps_taken: list[int] = field(default_factory=list)

    def launch(self, iterate: Iterate, horizon: int, most_rows: float = math.inf) -> Iterate:
        """`iterate`, with a run over new segments.

        With few of them, a model on several lags learns the noise in the lags that start each
        one. So on a short record they overlap, and all but the briefest are twice as long.
        """
        overlap = min(_OVERLAP, _OVERLAPPED_ROWS // count_steps(self.plant.spans))
        if overlap > 1 and horizon > 1 and self.plant.lags.n_out > 1:
            length = horizon * (2 if horizon > _BRIEF else 1)
            spans = overlapping(self.plant.spans, max(1, length // overlap), length)
            return self.launch_on(iterate, spans, math.inf)
        return self.launch_on(iterate, cut(self.plant.spans, horizon), most_rows)

    def launch_on(self, iterate: Iterate, spans: list[Span], most_rows: float) -> Iterate:
        """`iterate`, with a run over some of `spans`."""
        plant = self.plant
        spans = [span for span in spans if plant.counted[span.start :][: span.steps].any()]
        spans = thin(spans, most_rows, self.settings.rng)
        run = free_run(plant, iterate, spans, lead_in(plant, 3 * max(s.steps for s in spans)))
        return Iterate(iterate.draft, iterate.states, run, iterate.prior)

    def loss(self, iterate: Iterate) -> Loss:
        """The loss in which the errors of `iterate` count as noise.

        Errors of a model that is too simple persist over many steps. Taken as independent, they
        would drown the prior, so each counts only for its share of a correlation time.
        """
        plant, run = self.plant, iterate.ran
        noise = run.noise
        if self.settings.noise is not None:
            noise = np.maximum(noise, np.sqrt(self.settings.noise))
        belief = None
        if plant.hidden:
            belief = iterate.belief(len(run.points))
        elif plant.lags.n_out == 1 and run.points.shape[1] > 1:
            belief = Belief(plant.records.y[run.segments.rows[:, 0]], np.diag(noise))
        steps = correlation_time(run.errors / run.noise, run.length) * run.segments.overlap
        return Loss(1 / (noise * np.sqrt(steps)), belief, self.limit)

    def descend(
        self, iterate: Iterate, steps: int, watch: Watcher | None = None, loss: Loss | None = None
    ) -> Iterate:
        """Up to `steps` steps, each of which is shown to `watch`."""
        found = descend(loss or self.loss(iterate), iterate.draft, iterate.ran)
        for draft, run in itertools.islice(found, steps):
            iterate = dataclasses.replace(iterate, draft=draft, run=run)
            self.steps_taken.append(1)
            self.advance()
            if watch is not None:
                watch(iterate)
        return iterate

    def round(
        self, iterate: Iterate, mean: Mean, horizon: int, most_rows: int, watch: Watcher | None
    ) -> Iterate:
        """Tune the prior about `mean` on new segments, and then descend."""
        before = iterate.run
        iterate = self.launch(iterate, horizon, most_rows)
        if iterate.prior and (before is None or 2 * before.length <= iterate.ran.length):
            iterate = self.descend(iterate, _STEPS // 2, watch)
        loss = self.loss(iterate)
        iterate = self._retune(iterate, mean, loss, most_rows)
        if watch is not None:
            watch(iterate)
        return self.descend(iterate, _STEPS if horizon > 1 else 3, watch, loss)

    def _retune(self, iterate: Iterate, mean: Mean, loss: Loss, most_rows: int) -> Iterate:
        """The same function as nearly as may be, with new hyperparameters and centres."""
        plant, run, rng = self.plant, iterate.ran, self.settings.rng
        count, draft, prior = self._count_centers(most_rows), None, iterate.prior
        if (run.noise / plant.records.spread).max() < _LOST:
            evidence = Evidence(run, loss, mean, rng)
            points = evidence.points
            prior = prior or self._first_prior(points, 1 / np.sqrt(evidence.gains + 1e-300))
            before = prior
            if self.settings.optimize:
                centers = [choose_centers(kernel, points, count, rng) for kernel in prior.kernels]
                evaluations = _EVALUATIONS * (1 if iterate.prior else 2)
                evaluations //= 2 if len(points) > _MANY_ROWS else 1
                prior = tune(evidence, prior, centers, evaluations, self.advance)

            # The linearisation holds near the present function only. Hyperparameters under which
            # that is far less probable than it was have gone too far.
            most = _SURPRISE * (np.square(iterate.draft.weights).sum() + 20)
            for _ in range(3):
                draft = evidence.transfer(self._features(prior, points, count))
                if iterate.prior is None or (draft and np.square(draft.weights).sum() < most):
                    break
                draft, prior = None, prior.towards(before)
        if draft is None:
            if iterate.prior is not None:
                return iterate
            points = regressors(iterate.states, plant.records.u, rows_of(plant.spans), plant.lags)
            prior = prior or self._first_prior(points, plant.spread)
            draft = Draft.of(mean, self._features(prior, points, count))
        run = run.segments.run(draft.predictor, run.initial)
        return Iterate(draft, iterate.earlier_states, run, prior)

    def _first_prior(self, points: Array, sizes: Array) -> Prior:
        """Kernels of the `sizes` at which a change to each value of f is as large as the noise."""
        plant, sizes = self.plant, np.minimum(sizes, self.plant.spread)
        points = plant.steadied(points)

        # The feedback far from the data, and so its stability in every draw, is best left to
        # the mean. Only strong evidence raises these variances.
        is_state = (np.arange(plant.d) < plant.n) & self.settings.has_linear_mean
        shares = np.where(is_state, _FEEDBACK, 1) / (4 * plant.d)
        slopes = np.outer(sizes**2, shares / spread_of(points) ** 2)
        kernels = self.settings.kernels_for(points, slopes)
        spaces = [
            Space(kernel, points, np.full(len(points), size), noise=0.0)
            for kernel, size in zip(kernels, sizes, strict=True)
        ]
        return Prior(tuple(spaces))

    def _features(self, prior: Prior, points: Array, count: int) -> tuple[Features, ...]:
        rng = self.settings.rng
        return tuple(Features(k, choose_centers(k, points, count, rng)) for k in prior.kernels)

    def _count_centers(self, most_rows: int) -> int:
        """Enough for the linear part, and then more with the rows, as far as is affordable."""
        plant = self.plant
        rows = min(most_rows, count_steps(plant.spans))
        share = math.sqrt(plant.records.y.shape[1] / plant.q)
        curved = (28 + rows / 60) * share
        if plant.is_short:  # A short record can afford sharper features.
            curved += min(rows / 12, 64) / max(plant.q, 2)
        curved = min(curved, _MOST_WEIGHTS / plant.q - plant.d)
        return self.settings.n_inducing or plant.d + 1 + max(16, int(curved))
