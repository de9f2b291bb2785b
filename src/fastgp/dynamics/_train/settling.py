"""Free runs whose initial states are estimated from their first outputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._records.spans import Span, lagged
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.shooting import InitialPrior, Run, Segments
from fastgp.dynamics._train.transition import Transition

_ITERATIONS = 8
_TOLERANCE = 1e-2  # a gain that is next to nothing, as a share of the loss


def lead_in(problem: Problem, steps: int) -> int:
    """How many of a run's steps serve to estimate its state; none if that is measured."""
    is_known = not problem.hidden and problem.records.measured.all()
    return 0 if is_known else min(max(4 * problem.n, TUNED.lead_in), max(steps // 3, 1))


def free_run(problem: Problem, iterate: Iterate, spans: Sequence[Span], lead: int) -> Run:
    """From measured outputs, or from states that are estimated on the first `lead` steps."""
    starts = np.array([span.start for span in spans])
    initial = lagged(iterate.states, starts, problem.lags.n_out)
    if lead:
        heads = Segments.of(problem, [Span(start, min(steps, lead)) for start, steps in spans])
        noise = 0.1 * problem.output_spread if iterate.run is None else iterate.run.rms
        prior = iterate.initial_prior(problem, starts, noise)
        initial = _settle(heads, iterate.transition, initial, heads.measured / noise, prior)
    return Segments.of(problem, spans).run(iterate.transition, initial)


def _settle(
    segments: Segments, transition: Transition, states: Array, weight: Array, prior: InitialPrior
) -> Array:
    """Gauss-Newton on each segment's initial state (S, n)."""
    count, n = states.shape

    def expand(x: Array) -> tuple[Array, Array, Array]:
        run, v = segments.run(transition, x), prior.whiten(x)
        errors = (run.misses * weight).reshape(count, -1)
        slopes = np.nan_to_num(run.sensitivity(weight).to_initial()).clip(-1e50, 1e50)
        effect = slopes * prior.std[:, None]
        curvature = effect.swapaxes(1, 2) @ effect
        curvature += np.eye(n) * (1 + 1e-13 * curvature)
        descent = (errors[:, None] @ effect)[:, 0] - v
        return np.square(errors).sum(axis=1) + np.square(v).sum(axis=1), curvature, descent

    states, reach = states.copy(), np.ones(count)
    losses, curvatures, descents = expand(states)
    for _ in range(_ITERATIONS):
        steps = np.linalg.solve(curvatures, descents[..., None])[..., 0]
        if (reach * (steps * descents).sum(axis=1) < _TOLERANCE * (1 + losses)).all():
            break
        trial = states + reach[:, None] * steps * prior.std
        found = expand(trial)
        better = found[0] < losses
        for kept, new in zip((states, losses, curvatures, descents), (trial, *found), strict=True):
            kept[better] = new[better]
        reach = np.where(better, np.minimum(1, 2 * reach), reach / 4)
    return states
