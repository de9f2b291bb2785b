"""What the bands of a run must allow for if it reads inputs from before its record."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._run.outputs import gaps_between
from fastgp.dynamics._system import System

_PASTS = 8


def widen(system: System, u: Array, std: Array, run: Callable[[Array | None], Array]) -> None:
    """Add to `std` how far the mean moves if pieces of u (runs, T, inputs) had come before it.

    `run` gives the mean from such earlier inputs, or from the usual guess for None.
    """
    usual, variance = run(None).reshape(-1, system.n_outputs), np.square(std)
    for first in np.arange(_PASTS) * u.shape[1] // _PASTS:
        other = run(u.take(first + np.arange(system.input_history), axis=1, mode="wrap"))
        gaps = gaps_between(system, other.reshape(usual.shape), usual)
        variance += gaps.reshape(std.shape) ** 2 / _PASTS
    np.sqrt(variance, out=std)
