"""The order in which faults are looked for. Each test sees what the earlier ones have left."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records._spoiled.arx import FEWEST_SAMPLES, filled
from fastgp.dynamics._records._spoiled.fillers import find_codes, find_dropouts, find_wild
from fastgp.dynamics._records._spoiled.holds import find_frozen, find_repeats
from fastgp.dynamics._records._spoiled.inputs import find_input_faults
from fastgp.dynamics._records._spoiled.spikes import find_spikes
from fastgp.dynamics._records.angles import beyond_turn, unwrap

APART = 12  # Across so many empty rows, no sample is judged by another.
_ANGLE_SPREAD = 0.5  # radians: an angle's spikes are measured by this, however often it turns


class Fault(IntEnum):
    """Why a sample is not used. 0 is for those that are."""

    MISSING = 1
    FILLER = 2
    SPIKE = 3
    FROZEN = 4
    REPEAT = 5


def find_faults(u: Array, y: Array, angles: dict[int, float]) -> np.ndarray:
    """The `Fault` of each sample of ``[u, y]``. `angles` has the floor of each angle in y."""
    signals, n = np.hstack([u, y]), u.shape[1]
    faults = np.isnan(signals) * np.int8(Fault.MISSING)
    for column, (x, found) in enumerate(zip(signals.T, faults.T, strict=True)):
        rows = np.flatnonzero(found == 0)
        found[rows[find_codes(x[rows])]] = Fault.FILLER
        if column - n in angles:
            found[beyond_turn(x, angles[column - n])] = Fault.FILLER
        x[found > 0] = np.nan
        if column - n not in angles:
            x[:] = _standardised(x)
    u, y = signals[:, :n], signals[:, n:]
    for column, (x, found) in enumerate(zip(y.T, faults.T[n:], strict=True)):
        if np.count_nonzero(found == 0) >= FEWEST_SAMPLES:
            x[:] = _screen_output(x, u, found, column in angles)
    spikes, frozen = find_input_faults(u, y)
    faults[:, :n][spikes], faults[:, :n][frozen] = Fault.SPIKE, Fault.FROZEN
    return faults


def _standardised(x: Array) -> Array:
    """In units of its usual spread, so that no test depends on the user's, and none overflows."""
    halves = x / 2 - np.nanquantile(x, 0.5, method="lower") / 2
    known = halves[~np.isnan(halves)]
    distances = abs(known[known != 0])
    if not len(distances):
        return np.asarray(halves)
    return np.asarray(
        halves / max(np.quantile(distances, 0.5, method="lower"), 1e-15 * distances.max())
    )


def _screen_output(y: Array, u: Array, faults: np.ndarray, is_angle: bool) -> Array:
    """Enter the faults of one output, and return it without them."""

    def left() -> tuple[Array, Indices]:
        rows = np.flatnonzero(faults == 0)
        return np.where(faults == 0, y, np.nan), rows

    full, rows = filled(u), left()[1]
    wild = rows[find_wild(y[rows], _at(full, rows))]
    values, counts = np.unique(y[wild], return_counts=True)
    faults[wild] = np.where(np.isin(y[wild], values[counts > 1]), Fault.FILLER, Fault.SPIKE)
    rows = left()[1]
    faults[rows[find_repeats(y[rows], rows, u)]] = Fault.REPEAT
    rows = left()[1]
    faults[rows[find_dropouts(y[rows], _at(full, rows))]] = Fault.FILLER

    x, rows = left()
    x, largest = (unwrap(x), _ANGLE_SPREAD) if is_angle else (x, np.inf)
    if len(rows) >= FEWEST_SAMPLES and np.median(np.diff(rows)) > 1:  # It has a rate of its own.
        faults[rows[find_spikes(x[rows], _at(full, rows), largest)]] = Fault.SPIKE
    else:
        faults[find_spikes(x, u, largest)] = Fault.SPIKE
    rows = left()[1]
    faults[rows[find_frozen(x[rows], rows, u)]] = Fault.FROZEN
    return unwrap(left()[0]) if is_angle else left()[0]


def _at(u: Array, rows: Indices) -> Array:
    """The inputs at some rows. If those are few, also their means since the row before."""
    if len(rows) < 2 or np.median(np.diff(rows)) == 1:
        return u[rows]
    means = np.add.reduceat(u, rows, axis=0)[:-1] / np.diff(rows)[:, None]
    return np.hstack([u[rows], np.vstack([u[rows[:1]], means])])
