"""The inputs as the learned map reads them, each after its dead time."""

from __future__ import annotations

import numpy as np

from fastgp._core._rows import shifted
from fastgp._util.typing import Array
from fastgp.dynamics._system import System


def held_before(u: Array, rows: int) -> Array:
    """So many rows before those of u (runs, T, inputs), each equal to its first."""
    return u[:, :1].repeat(rows, axis=1) if u.shape[1] else np.zeros((1, rows, u.shape[2]))


def delayed(system: System, u: Array, earlier: Array, first: int, stop: int) -> Array:
    """v[first - n_in + 1 : stop], which the steps into the rows [first, stop) read.

    u, the rows `earlier` than its first, and the result have the axes (runs or 1, rows, inputs).
    """
    return shifted(u, earlier, system.delays, first - system.n_in + 1, stop)
