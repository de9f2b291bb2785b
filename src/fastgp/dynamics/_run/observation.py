"""The known map from states to outputs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import as_floats

_STEP = 6e-6  # of the central differences, as a share of a state's spread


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
