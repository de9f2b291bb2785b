"""The states that outputs show through a known sensor."""

import numpy as np

from fastgp._gp.mean import spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._run.observation import Observation

_ITERATIONS = 60
_GAIN = 1e-4  # the least that a step must take off a squared miss, in spreads of y
_LEAST_REACH = 1e-6  # of a step, as a share of Gauss-Newton's
_LEVELS = [0.0, *(sign * 10.0**k for k in sorted(range(-6, 10), key=abs) for sign in (1, -1))]


def invert(sensor: Observation, y: Array) -> tuple[Array, Array, int]:
    """States (T, q) that explain y as far as any can, without a view of the dynamics.

    They differ only along the first r rows of an orthogonal matrix. It and r are returned too.
    """
    weight, q = 1 / spread_of(y), len(sensor.spread)
    level = y.mean(axis=0, keepdims=True)
    guesses = np.outer(_LEVELS if callable(sensor.given) else [0], np.ones(q))
    found, misses = _solve(sensor, guesses, level, weight, np.eye(q))
    visible = np.array([np.linalg.matrix_rank(sensor.slopes(x) * weight[:, None]) for x in found])
    best = np.lexsort((np.maximum(misses, 1e-3), -visible * np.isfinite(misses)))[0]
    if not visible[best] or not np.isfinite(misses[best]):
        raise ValueError(
            "observation is constant or not finite where all states equal 0 or a power of ten, "
            "so y says nothing of a state. Shift or scale its states."
        )
    axes = _axes(sensor.slopes(found[best]) * weight[:, None], visible[best])
    states, _ = _solve(sensor, np.tile(found[best], (len(y), 1)), y, weight, axes[: visible[best]])
    return states, axes, int(visible[best])


def _solve(
    sensor: Observation, states: Array, y: Array, weight: Array, axes: Array
) -> tuple[Array, Array]:
    """Gauss-Newton along `axes`, row by row, with the squared misses that remain."""

    def misses_at(x: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num((((y - sensor(x)) * weight) ** 2).sum(axis=1), nan=np.inf)

    misses, reach = misses_at(states), np.ones((len(states), 1))
    for _ in range(_ITERATIONS if callable(sensor.given) else 1):
        slopes = weight[:, None] * sensor.slopes(states) @ axes.T
        error = np.nan_to_num((y - sensor(states)) * weight, posinf=0, neginf=0)
        trial = states + reach * (np.linalg.pinv(slopes) @ error[..., None])[..., 0] @ axes
        # A small gain does not pay for a long step into a sensor's saturation.
        better = (found := misses_at(trial)) < misses - _GAIN * callable(sensor.given)
        states, misses = (
            np.where(better[:, None], trial, states),
            np.where(better, found, misses),
        )
        reach = np.where(better[:, None], 1, reach / 4)
        if np.all((misses < _GAIN) | (reach[:, 0] < _LEAST_REACH)):
            break
    return states, misses


def _axes(slopes: Array, rank: int) -> Array:
    """Orthonormal rows, of which the first span those of `slopes`; the states' own if possible."""
    seen = slopes.any(axis=0)
    if seen.sum() == rank:
        return np.eye(slopes.shape[1])[np.argsort(~seen, kind="stable")]
    return np.asarray(np.linalg.svd(slopes)[2])
