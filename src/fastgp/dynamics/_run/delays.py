"""The inputs as the learned map reads them, each after its dead time."""

from __future__ import annotations

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._system import System


def held_before(u: Array, rows: int) -> Array:
    """So many rows before those of u (runs, T, inputs), each equal to its first."""
    return u[:, :1].repeat(rows, axis=1) if u.shape[1] else np.zeros((1, rows, u.shape[2]))


def delayed(system: System, u: Array, earlier: Array, first: int, stop: int) -> Array:
    """v[first - n_in + 1 : stop], which the steps into the rows [first, stop) read.

    u, the rows `earlier` than its first, and the result have the axes (runs or 1, rows, inputs).
    """
    begin, end = first - system.input_history, stop - system.delay
    if begin >= 0:
        read = u[:, begin : max(end, 0)]
    else:
        parts = [earlier[:, begin:][:, : end - begin], u[:, : max(end, 0)]]
        if len(earlier) != len(u):
            runs = len(u) if len(earlier) == 1 else len(earlier)
            parts = [np.broadcast_to(part, (runs, *part.shape[1:])) for part in parts]
        read = np.concatenate(parts, axis=1)
    longest = system.input_history - system.n_in + 1
    if longest == system.delay:
        return read
    rows = stop - first + system.n_in - 1
    columns = [read[:, longest - delay :, j][:, :rows] for j, delay in enumerate(system.delays)]
    return np.stack(columns, axis=-1)
