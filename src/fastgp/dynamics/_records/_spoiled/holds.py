"""Outputs that repeat a reading: between the samples of a slow sensor, or as it is frozen."""

from __future__ import annotations

import numpy as np
import scipy

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records._spoiled.arx import LONGEST_DELAY, filled
from fastgp.dynamics._records._spoiled.levels import levels_of, quantum_of, surprises
from fastgp.dynamics._records.gaps import Mask, mask_of

_FEWEST_READINGS = 12
_SHORTEST_SPELL = 5
_NEARBY = 25  # samples, or readings
_QUANTA = 3  # A step of so many is more than rounding makes.
_CHANCE = 1e-4  # that a whole record has one run so long, if repeats come as often as nearby
_QUIET = 0.1  # of its deviation: how far an input moves that is at rest


def find_repeats(y: Array, rows: Indices, u: Array) -> Mask:
    """The samples y at `rows` of u that a sensor held until its next reading.

    A quantiser holds values too, but leaves them by one quantum, and at no fixed beat.
    """
    starts, stops = levels_of(y)
    lengths, none = stops - starts, np.zeros(len(y), bool)
    values, which, counts = np.unique(y[starts], return_inverse=True, return_counts=True)
    if np.count_nonzero(lengths > 1) < _FEWEST_READINGS or len(values) < _FEWEST_READINGS:
        return none
    quanta = abs(np.diff(y[starts], prepend=y[0])) / quantum_of(y)
    changes = rows[starts[1:]][np.diff(rows)[starts[1:] - 1] == 1]
    beat = int(np.gcd.reduce(np.diff(changes))) if len(changes) >= _FEWEST_READINGS else 1
    if beat > 1 and np.mean(quanta > 1.5) > 0.1:
        repeats = (rows - changes[0]) % beat > 0
    else:
        # A limit or a dead zone is met far more often than other values.
        held = (lengths > 1) & (counts[which] <= 3 * np.quantile(counts, 0.9))
        leaps = quanta >= _QUANTA - 0.5
        # A plant that sticks also slips for some rows on end, and sticks for uneven times.
        steady = held.mean() > 0.9 or (held.mean() > 0.3 and np.quantile(lengths, 0.98) <= 2)
        if steady and leaps[1:][held[:-1]].mean() > 0.7:
            slow = np.ones(len(held), bool)
        else:
            dense = (
                scipy.ndimage.uniform_filter1d(1.0 * (held & leaps), _NEARBY, mode="mirror") > 0.95
            )
            slow = held & (scipy.ndimage.uniform_filter1d(1.0 * dense, _NEARBY) > 0.01)
        repeats = mask_of(starts[slow] + 1, stops[slow], len(y))
    if not repeats.any() or _follows_held_inputs(y, rows, starts, stops, u):
        return none
    return np.asarray(repeats)


def _follows_held_inputs(
    y: Array, rows: Indices, starts: Indices, stops: Indices, u: Array
) -> bool:
    """Whether y stands still just as long as the inputs do, as a fast plant without noise does."""
    held = (stops - starts > 1)[:-1]
    first, last, after = (rows[at[:-1][held]] for at in (starts, stops - 1, stops))
    u = filled(u)
    moves = np.diff(u, axis=0, prepend=np.nan) != 0
    for moved in [*moves.T, moves.any(axis=1)]:
        count = np.append(np.zeros(LONGEST_DELAY), np.cumsum(moved))
        for lag in range(LONGEST_DELAY):
            at_first, at_last, at_after = (
                count[at + LONGEST_DELAY - lag] for at in (first, last, after)
            )
            if np.average((at_first == at_last) & (at_after > at_last), weights=last - first) > 0.7:
                levels = u[np.maximum(last - lag, 0)]
                if _is_function(y[starts[:-1][held]], levels):
                    return True
    return False


def _is_function(y: Array, u: Array) -> bool:
    """Whether a cubic in each input explains most of y."""
    design = np.hstack([np.ones((len(u), 1)), u, u**2, u**3])
    return bool(np.var(y - design @ np.linalg.lstsq(design, y, rcond=None)[0]) < 0.2 * np.var(y))


def find_frozen(y: Array, rows: Indices, u: Array) -> Mask:
    """The samples y at `rows` of u in spells of one value that the plant cannot have made.

    Such a spell ends with a leap as the sensor catches up, or lacks the noise of the samples
    around it, or outlasts all others under inputs that move as much as ever. At a limit only
    leaps count, and under resting inputs only a leap that they did not cause.
    """
    starts, stops = levels_of(y)
    lengths, frozen = stops - starts, np.zeros(len(y), bool)
    if lengths.max() < _SHORTEST_SPELL or len(starts) < _FEWEST_READINGS:
        return frozen
    u, quantum, spells = filled(u), quantum_of(y), _too_long(y, starts, stops)
    spread, usual_length = u.std(axis=0), np.sort(lengths)[-5]
    largest_step = np.sort(abs(np.diff(y)))[-3]  # Two may be the ends of other spells.
    leaps_in = _leaps(y, rows, quantum)
    leaps_out = _leaps(y[::-1], -rows[::-1], quantum)[::-1]
    _, which, visits = np.unique(y[starts], return_inverse=True, return_counts=True)
    revisited = (visits > 2 * np.quantile(visits, 0.9)) | (np.bincount(which, spells) > 1)
    extremes, stir = (y.min(), y.max()), _QUIET * np.median(abs(u - np.median(u, axis=0)), axis=0)
    for start, stop, level in zip(starts[spells], stops[spells], which[spells], strict=True):
        first, end, leaps = rows[start], rows[stop - 1] + 1, leaps_out[stop - 1]
        unmatched = stop < len(y) and abs(y[stop] - y[start]) > 2 * largest_step
        if _rests(u, first, end, spread):
            lately = u[max(0, end - LONGEST_DELAY) : end + 1]
            uncaused = end > LONGEST_DELAY and np.all(np.ptp(lately, axis=0) <= stir)
            spoiled = leaps and (uncaused or (unmatched and _is_habit(lately, u)))
        elif revisited[level]:
            spoiled = leaps and (leaps_in[start] or unmatched)
        elif y[start] in extremes:
            spoiled = leaps or (leaps_in[start] and stop == len(y))
        else:
            driven = np.any(u[first:end].std(axis=0) > spread / 2)
            outlasts = stop - start >= max(3 * _SHORTEST_SPELL, 4 * usual_length)
            sides = y[max(0, start - _NEARBY) : start], y[stop : stop + _NEARBY]
            lifeless = (driven and outlasts) or _noise_of(sides) > 1.5 * quantum
            # A plant that often sticks goes on from where it stood.
            if usual_length >= _SHORTEST_SPELL and stop < len(y):
                lifeless &= abs(y[stop] - y[start]) > np.median(abs(np.diff(y[starts])))
            spoiled = leaps or (lifeless and not _creeps(y[stop - 1 : stop + 3]))
        frozen[start + (not leaps_in[start]) : stop] = spoiled
    return frozen


def _too_long(y: Array, starts: Indices, stops: Indices) -> Mask:
    """The runs that chance does not explain, given how often the samples around them repeat."""
    repeats = np.append(0, np.cumsum(np.diff(y, prepend=np.nan) == 0))
    first, end = np.maximum(starts - _NEARBY, 0), np.minimum(stops + _NEARBY, len(y))
    nearby = repeats[starts] - repeats[first] + repeats[end] - repeats[stops]
    lengths = stops - starts
    rate = (nearby + 0.5) / (end - first - lengths + 1)
    unlikely = (lengths - 1) * np.log(rate) < np.log(_CHANCE / len(y))
    return np.asarray(
        (lengths >= _SHORTEST_SPELL) & (unlikely | (lengths >= 4 * np.sort(lengths)[-5]))
    )


def _leaps(y: Array, rows: Indices, quantum: float) -> Mask:
    """The samples that the signal reached by a leap: not after a gap, and not by speeding up."""
    sizes, steps = surprises(y), abs(np.diff(y, prepend=[y[0], y[0]]))
    least = max(3 * np.quantile(sizes[steps[1:] > 0], 0.9), _QUANTA * quantum)
    waits = np.diff(rows, prepend=rows[0])
    return np.asarray((sizes > np.maximum(least, 2 * steps[:-1])) & (waits <= 2 * np.median(waits)))


def _rests(u: Array, first: int, end: int, spread: Array) -> bool:
    """Whether the inputs rest from row `first` up to `end`, or as long a dead time earlier."""
    if not u.size:
        return False
    length = end - first
    window = u[np.maximum(np.arange(first - LONGEST_DELAY, end), 0)]
    window = scipy.ndimage.median_filter(window, (3, 1))  # A spike of theirs drives nothing.
    high, low = (scipy.ndimage.maximum_filter1d(sign * window, length, axis=0) for sign in (1, -1))
    ranges = (high + low)[length // 2 : length // 2 + LONGEST_DELAY + 1]
    return bool(np.all(ranges <= _QUIET * spread, axis=1).any())


def _is_habit(lately: Array, u: Array) -> bool:
    """Whether each input often takes steps as large as it did `lately`."""
    moves = abs(np.diff(u, axis=0)) >= 0.8 * abs(np.diff(lately, axis=0)).max(axis=0)
    return bool(moves.sum(axis=0).min() >= 6)


def _creeps(y: Array) -> bool:
    """Whether four samples gather speed from rest, as a plant does that has stuck."""
    steps = np.diff(y) * np.sign(y[-1] - y[0])
    return len(steps) == 3 and bool(0 < steps[0] < steps[1] < steps[2])


def _noise_of(sides: tuple[Array, Array]) -> float:
    """The deviation of the white noise on short stretches, or 0 if they are smooth."""
    second, third = (np.concatenate([np.diff(side, n) for side in sides]) for n in (2, 3))
    # White noise has third differences 1.83 times as large as its second; a smooth curve, smaller.
    if len(third) < _FEWEST_READINGS or np.median(abs(third)) < 1.1 * np.median(abs(second)):
        return 0.0
    return float(np.median(abs(third)) / 3)
