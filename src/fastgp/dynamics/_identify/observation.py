"""The known map from states to outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgp._mean import spread_of
from fastgp._typing import Array
from fastgp._validation import as_floats

_STEP = 6e-6  # of the central differences, as a share of a state's spread
_ITERATIONS = 60
_GAIN = 1e-4  # the least that a step must take off a squared miss, in spreads of y
_LEAST_REACH = 1e-6  # of a step, as a share of Gauss-Newton's
_LEVELS = [0.0, *(sign * 10.0**k for k in sorted(range(-6, 10), key=abs) for sign in (1, -1))]


@dataclass(frozen=True, eq=False)
class Observation:
    """y = given @ x, or given(x) for rows of states. `spread` (q,) is the size of the states."""

    given: Array | Callable[[Array], Any]
    n_outputs: int
    spread: Array

    def __call__(self, states: Array) -> Array:
        """From (..., q) to (..., outputs). Where a callable is undefined, this is not finite."""
        if not callable(self.given):
            return np.einsum("...j,ij->...i", states, self.given)
        rows = states.reshape(-1, states.shape[-1]).copy()
        with np.errstate(all="ignore"):
            found = np.asarray(self.given(rows), dtype=float)
        if found.shape != (len(rows), self.n_outputs) and (
            found.shape != (len(rows),) or self.n_outputs > 1
        ):
            raise ValueError(
                f"observation returned shape {found.shape} for states of shape {rows.shape}. It "
                f"must take one row per state and return shape ({len(rows)}, {self.n_outputs})."
            )
        return found.reshape(*states.shape[:-1], self.n_outputs)

    def slopes(self, states: Array) -> Array:
        """The Jacobians (..., outputs, q); 0 where a callable is undefined."""
        if not callable(self.given):
            return np.broadcast_to(self.given, (*states.shape[:-1], *self.given.shape))
        here = states[..., None, :]
        steps = np.maximum(_STEP * self.spread, 4 * np.spacing(abs(here))) * np.eye(here.shape[-1])
        with np.errstate(all="ignore"):
            slopes = (self(here + steps) - self(here - steps)) / (2 * steps.sum(-1, keepdims=True))
        return np.where(np.isfinite(slopes), slopes, 0).swapaxes(-1, -2)

    def invert(self, y: Array) -> tuple[Array, Array, int]:
        """States (T, q) that explain y as far as any can, without a view of the dynamics.

        They differ only along the first r rows of an orthogonal matrix. It and r are returned too.
        """
        weight, q = 1 / spread_of(y), len(self.spread)
        level = y.mean(axis=0, keepdims=True)
        guesses = np.outer(_LEVELS if callable(self.given) else [0], np.ones(q))
        found, misses = self._solve(guesses, level, weight, np.eye(q))
        visible = np.array([np.linalg.matrix_rank(self.slopes(x) * weight[:, None]) for x in found])
        best = np.lexsort((np.maximum(misses, 1e-3), -visible * np.isfinite(misses)))[0]
        if not visible[best] or not np.isfinite(misses[best]):
            raise ValueError(
                "observation is constant or not finite where all states equal 0 or a power of ten, "
                "so y says nothing of a state. Shift or scale its states."
            )
        axes = _axes(self.slopes(found[best]) * weight[:, None], visible[best])
        states, _ = self._solve(np.tile(found[best], (len(y), 1)), y, weight, axes[: visible[best]])
        return states, axes, int(visible[best])

    def _solve(self, states: Array, y: Array, weight: Array, axes: Array) -> tuple[Array, Array]:
        """Gauss-Newton along `axes`, row by row, with the squared misses that remain."""

        def misses_at(x: Array) -> Array:
            with np.errstate(all="ignore"):
                return np.nan_to_num((((y - self(x)) * weight) ** 2).sum(axis=1), nan=np.inf)

        misses, reach = misses_at(states), np.ones((len(states), 1))
        for _ in range(_ITERATIONS if callable(self.given) else 1):
            slopes = weight[:, None] * self.slopes(states) @ axes.T
            error = np.nan_to_num((y - self(states)) * weight, posinf=0, neginf=0)
            trial = states + reach * (np.linalg.pinv(slopes) @ error[..., None])[..., 0] @ axes
            # A small gain does not pay for a long step into a sensor's saturation.
            better = (found := misses_at(trial)) < misses - _GAIN * callable(self.given)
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


def read_observation(given: Any, n_states: int, n_outputs: int) -> Array | Callable[[Array], Any]:
    """A callable as it is, or else a matrix; None stands for the first states."""
    if callable(given):
        return given
    if given is None:
        if n_states < n_outputs:
            raise ValueError(
                f"n_states is {n_states}, but y has {n_outputs} columns, which are taken as the "
                "first states. Raise n_states, or pass an observation."
            )
        return np.eye(n_outputs, n_states)
    matrix = np.atleast_2d(as_floats(given, "observation")).copy()
    if matrix.shape != (n_outputs, n_states):
        raise ValueError(
            f"observation has shape {np.shape(given)}, but must be ({n_outputs}, {n_states}): "
            "a row for each output and a column for each state."
        )
    return matrix
