"""Estimates hidden states from the outputs that follow them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from fastgp._core._predictor import Predictor
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, Span
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._train.draft import solid_cholesky
from fastgp.dynamics._train.shooting import Belief, Plant, Segments

if TYPE_CHECKING:
    from fastgp.dynamics._system import System

_GROWTH = 4  # of the window, from one search to the next


def estimate_state(system: System, u: Array, y: Array) -> tuple[Array, Array]:
    """The most probable state at row 0, and its covariance, given u and y of k rows each.

    Searches start around the states that training visited. They fit a few rows first and then
    more, as the error over a long window has many local minima.
    """
    mean, covariance = system.state_mean, system.state_covariance
    assert mean is not None
    assert covariance is not None
    assert system.observation is not None
    spread, root = np.sqrt(covariance.diagonal()), solid_cholesky(covariance).dense()
    observation = Observation(system.observation, y.shape[1], spread)
    reach = abs(observation.slopes(mean)) @ spread + np.ptp(y, axis=0)
    noise = np.maximum(np.sqrt(system.noise_variance), 1e-6 * np.where(reach > 0, reach, 1))

    # The last row is doubled so that even one row makes a step; that step gets no weight.
    records = Records(np.vstack([u, u[-1:]]), np.vstack([y, y[-1:]]), (len(y) + 1,), False)
    vars(records)["spread"] = noise + reach
    plant = Plant(records, Lags(), observation, True, mean, spread)
    states = mean + 1.5 * np.vstack([0 * mean, root.T, -root.T])
    belief = Belief(np.tile(mean, (len(states), 1)), root)
    steps = 2 * len(mean)
    while True:
        segments = plant.segments([Span(0, max(1, min(steps, len(y) - 1)))] * len(states))
        segments.counted[:] = len(y) > 1
        states, losses, curvatures = settle(
            segments, system.posterior.predictor, states, 1 / noise, belief, 20, 1e-8
        )
        if steps >= len(y) - 1:
            break
        steps *= _GROWTH
    best = losses.argmin()
    return states[best], root @ solid_cholesky(curvatures[best]).inverse_product() @ root.T


def settle(
    segments: Segments,
    predictor: Predictor,
    states: Array,
    weight: Array,
    belief: Belief,
    iterations: int = 8,
    tolerance: float = 1e-3,
) -> tuple[Array, Array, Array]:
    """Gauss-Newton on each segment's initial state, which its first row measures too.

    Returns the states (S, n), twice their negative log posteriors, and the curvature (S, n, n) in
    the whitened states.
    """
    observation, first = segments.plant.observation, segments.plant.records.y[segments.rows[:, 0]]
    count, n = states.shape

    def expand(x: Array) -> tuple[Array, Array, Array]:
        run, v = segments.run(predictor, x), belief.whiten(x)
        errors = np.concatenate([(first - observation(x))[:, None], run.errors], axis=1) * weight
        errors = np.nan_to_num(errors, nan=1e50).clip(-1e50, 1e50).reshape(count, -1)
        slopes = [weight[:, None] * observation.slopes(x), run.sensitivity(weight).to_initial()]
        effect = np.nan_to_num(np.concatenate(slopes, axis=1)).clip(-1e50, 1e50) @ belief.root
        curvature = effect.swapaxes(1, 2) @ effect
        curvature += np.eye(n) * (1 + 1e-13 * curvature)
        descent = (errors[:, None] @ effect)[:, 0] - v
        return np.square(errors).sum(axis=1) + np.square(v).sum(axis=1), curvature, descent

    states, reach = states.copy(), np.ones(count)
    losses, curvatures, descents = expand(states)
    for _ in range(iterations):
        steps = np.linalg.solve(curvatures, descents[..., None])[..., 0]
        if (reach * (steps * descents).sum(axis=1) < tolerance * (1 + losses)).all():
            break
        trial = states + reach[:, None] * steps @ belief.root.T
        found = expand(trial)
        better = found[0] < losses
        for kept, new in zip((states, losses, curvatures, descents), (trial, *found), strict=True):
            kept[better] = new[better]
        reach = np.where(better, np.minimum(1, 2 * reach), reach / 4)
    return states, losses, curvatures
