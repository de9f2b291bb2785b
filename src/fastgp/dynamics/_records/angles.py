"""Outputs that wrap: checks them, unwraps them, and notices those that nobody declared."""

from __future__ import annotations

import numbers
from typing import Any, NamedTuple

import numpy as np
import scipy

from fastgp._util.typing import Array
from fastgp.dynamics._records.gaps import Mask

TURN = 2 * np.pi
_MARGIN = 0.5  # Noise that is added after the wrap carries an angle this far beyond it, in radians.
_WINDOW = 7  # samples, of which two may be spikes


def read_angles(angles: Any, n_outputs: int, names: tuple[str, ...] | None) -> tuple[int, ...]:
    """The sorted columns that `angles` lists by number or by name."""
    if angles is None:
        return ()
    columns = []
    for item in [angles] if isinstance(angles, str) or not np.iterable(angles) else angles:
        if isinstance(item, str) and item in (names or ()):
            item = (names or ()).index(item)
        whole = isinstance(item, numbers.Integral) and not isinstance(item, bool)
        if not whole or item not in range(n_outputs):
            raise ValueError(
                f"angles holds {item!r}, but must list columns of y, from 0 to {n_outputs - 1}"
                + (f" or out of {list(names)}." if names else ".")
            )
        columns.append(int(item))
    if len(set(columns)) < len(columns):
        raise ValueError(f"angles is {angles!r}, which lists a column twice. List each once.")
    return tuple(sorted(columns))


def floor_of(column: Array, label: str) -> float:
    """-pi or 0: where the turn begins in which an angle was logged."""
    known = column[~np.isnan(column)]
    if min(beyond_turn(known, -np.pi).mean(), beyond_turn(known, 0).mean()) > 0.2:
        raise ValueError(
            f"{label} is listed in angles, but runs from {known.min():.4g} to {known.max():.4g}. "
            "Pass radians in [-pi, pi) or [0, 2 pi): convert degrees with np.deg2rad, and wrap "
            "with np.mod(angle, 2 * np.pi)."
        )
    only_signed = np.count_nonzero((known >= -np.pi) & (known < 0))
    only_positive = np.count_nonzero((known > np.pi) & (known <= TURN))
    return 0.0 if only_positive > only_signed else -np.pi


def beyond_turn(column: Array, floor: float) -> Mask:
    """True where a value cannot be an angle of the turn that begins at `floor`."""
    return np.asarray(abs(column - floor - np.pi) > np.pi + _MARGIN)


def wrap(angle: Array, floor: float = -np.pi) -> Array:
    """Into [floor, floor + 2 pi)."""
    return np.asarray(angle - TURN * np.floor((angle - floor) / TURN))


def unwrap(column: Array) -> Array:
    """An angle (T,) with whole turns added to make it continuous. NaN stay; the first value too.

    Across a gap it is taken to turn as fast as on both sides. Each sample goes to the turn that is
    nearest to its neighbours' mean direction, so that a spike cannot slip all later ones by a turn.
    """
    rows = np.flatnonzero(~np.isnan(column))
    if len(rows) < 2:
        return column.copy()
    angle, waits = column[rows], np.diff(rows)
    near = waits <= np.median(waits)
    rates = scipy.ndimage.median_filter(
        (wrap(np.diff(angle)) / waits)[near], _WINDOW, mode="mirror"
    )
    middles = rows[:-1] + waits / 2
    course = np.append(0, np.cumsum(waits * np.interp(middles, middles[near], rates)))
    heading = scipy.ndimage.uniform_filter1d(np.exp(1j * (angle - course)), _WINDOW, mode="mirror")
    turns = np.rint((course + np.unwrap(np.angle(heading)) - angle) / TURN)
    unwrapped = column.copy()
    unwrapped[rows] += TURN * (turns - turns[0])
    return unwrapped


class Wrap(NamedTuple):
    """How a column wraps."""

    turn: float  # 2 pi or 360
    floor: float  # in radians


def find_wrap(column: Array) -> Wrap | None:
    """Whether a column leaves one end of a turn and goes on smoothly from the other."""
    known = column[~np.isnan(column)]
    known = known[np.diff(known / 2, prepend=np.nan) != 0]
    for turn in TURN, 360.0:
        for floor in -np.pi, 0.0:
            inside = ~beyond_turn(known * (TURN / turn), floor)
            if len(known) < 3 * _WINDOW or inside.mean() < 0.9:
                continue
            angle = known[inside] * (TURN / turn)
            steps, near_end = np.diff(angle), abs(angle - floor - np.pi) > np.pi - 1
            jumps = (abs(steps) > 1.4 * np.pi) & (near_end[1:] | near_end[:-1])
            # Unwrapped, a step across the end is as like its neighbours as any other step.
            bends = abs(np.diff(wrap(steps), prepend=np.nan, append=np.nan))
            bends = np.fmax(bends[1:], bends[:-1])
            # A pulse of about one turn comes straight back, but an angle stays on both sides.
            stays = np.diff(np.flatnonzero(jumps), prepend=-1, append=len(jumps))
            strays = np.count_nonzero(~inside & (abs(known) < 2 * turn))
            if 2 * jumps.sum() > strays and min(stays[::2].max(), stays[1::2].max()) > 3:
                usual = np.quantile(bends[~jumps], 0.9)
                within = np.mean(abs(angle - floor - np.pi) <= np.pi + usual + 1e-3) > 0.995
                if (
                    within
                    and usual < 1
                    and np.median(bends[jumps]) <= min(1.5 * usual + 1e-3, jumps.sum() / 3)
                ):
                    return Wrap(turn, floor)
    return None
