"""Faults of a logged input.

An input may do anything: step, pulse, or rest for hours. So only the outputs can show that its
record is wrong, by not answering what it shows, or by answering what it does not.
"""

from __future__ import annotations

import itertools
from typing import NamedTuple

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._records._spoiled.arx import (
    FEWEST_SAMPLES,
    LONGEST_DELAY,
    Arx,
    filled,
    filtered,
    fit_arx,
    matched,
    scale_of,
    widened,
)
from fastgp.dynamics._records._spoiled.causes import coincide
from fastgp.dynamics._records._spoiled.levels import bumps, credible, far_out, levels_of, quantum_of
from fastgp.dynamics._records.gaps import Mask, mask_of, runs_of

_EVIDENCE = 50  # the chi-square from which an output counts as depending on an input
_SIGMAS = 4.5
_SMALLEST = 1.5  # of the input's deviation: the least that a spike must be off
_FAR_HEIGHT = 100.0  # about how many times larger than usual a far value is
_CODED = 1000.0
_FREQUENT = 0.04  # of the rows
_BRIEF = 3  # rows
_SHORTEST_SPELL = 15
_SETTLED = 0.1  # of an output's deviation: its range late in a spell, if it is at rest
_HELP = 0.1  # of the innovations' variance: more than chance moves it
_UNREST = 1.4  # how much larger than elsewhere the innovations are under a frozen input
_PLAIN = 1.5  # and how much more again leaves no doubt


class _Echo(NamedTuple):
    """An output that depends on an input."""

    taps: Array  # of that input
    errors: Array  # the innovations; NaN where there is none
    y: Array


def find_input_faults(u: Array, y: Array) -> tuple[Mask, Mask]:
    """The spikes and the frozen spells of u (T, inputs), given outputs y that are sound."""
    spikes, frozen = np.zeros(u.shape, bool), np.zeros(u.shape, bool)
    far, odd, spells = np.zeros((3, *u.shape), bool)
    for j, column in enumerate(u.T):
        if len(rows := np.flatnonzero(~np.isnan(column))) >= FEWEST_SAMPLES:
            far[rows, j] = _far_tiers(column[rows])
            rows = rows[~far[rows, j]]
            odd[rows, j], spells[rows, j] = _stand_out(column[rows]), _spells(column[rows])
    suspects = far | odd | spells
    outputs = [column for column in y.T if np.sum(~np.isnan(column)) >= FEWEST_SAMPLES]
    if not suspects.any() or not outputs:
        return spikes, frozen
    repaired = _repaired(u, far | odd)
    models = _listen(np.where(suspects, np.nan, u), repaired, outputs)
    sizes = [np.nan_to_num(abs(errors)) for _, errors, _ in models]
    for j in np.flatnonzero(suspects.any(axis=0)).tolist():
        heard = _echoes(models, j)
        if far[:, j].any() and (heard or not _are_the_signal(far, j, u, outputs)):
            spikes[:, j] = _unanswered(far[:, j], u[:, j], sizes, outputs, bool(heard))
        x = np.where(far[:, j], np.nan, u[:, j])
        if heard:
            denied = _denied(odd[:, j], x - repaired[:, j], x, heard, sizes)
        else:
            denied = _out_of_character(odd[:, j], x, repaired[:, j], sizes)
        if denied.any() and not _helps(denied, j, np.where(far, np.nan, u), outputs):
            spikes[:, j] |= denied
        frozen[:, j] = _belied(spells[:, j], u[:, j], repaired[:, j], heard)
    return spikes, frozen


def _listen(sound: Array, full: Array, outputs: list[Array]) -> list[tuple[Arx, Array, Array]]:
    """For each output, its model from the `sound` inputs, its innovations under all, and itself."""
    models = []
    for y in outputs:
        model = fit_arx(y, sound)
        errors = model.innovations(model.restored(y, full)[0], full)
        errors[np.isnan(y) | (np.arange(len(y)) < len(model.a))] = np.nan
        models.append((model, errors, y))
    return models


def _echoes(models: list[tuple[Arx, Array, Array]], column: int) -> list[_Echo]:
    return [_Echo(m.b[column], *rest) for m, *rest in models if m.evidence[column] > _EVIDENCE]


def _repaired(u: Array, wrong: Mask) -> Array:
    """u with guesses in place of `wrong`: on a straight line, or nearer the mean if it is rough."""
    sound = np.where(wrong, np.nan, u)
    repaired = filled(sound)
    for j in np.flatnonzero(wrong.any(axis=0)):
        x = sound[:, j] - (mean := repaired[:, j].mean())
        line = (x[2:] + x[:-2]) / 2 + 0 * x[1:-1]
        share = np.nansum(line * x[1:-1]) / (np.nansum(line**2) + 1e-300)
        repaired[wrong[:, j], j] -= np.clip(1 - share, 0, 1) * (repaired[wrong[:, j], j] - mean)
    return repaired


def _far_tiers(x: Array) -> Mask:
    """The far values, and those that are as far from the rest."""
    far = far_out(x)
    if far.any():
        far[~far] = _far_tiers(x[~far])
    return far


def _stand_out(x: Array) -> Mask:
    """Brief excursions that are much larger than the input's usual ones."""
    heights, spread = abs(bumps(x)), scale_of(x - np.median(x))
    return np.asarray(heights > max(1.5 * np.quantile(heights, 0.94), _SMALLEST * spread))


def _spells(x: Array) -> Mask:
    """The repeats in runs of one value that outlast the usual ones by far."""
    starts, stops = levels_of(x)
    lengths = stops - starts
    long = lengths >= max(_SHORTEST_SPELL, 3 * np.quantile(lengths, 0.9))
    return mask_of(starts[long] + 1, stops[long], len(x))


def _is_code(far: Mask, x: Array) -> bool:
    """Whether the far values are one exact value that dwarfs all others, as a logger's code is."""
    return len(np.unique(x[far])) == 1 and abs(x[far][0]) > _CODED * np.nanmax(abs(x[~far]))


def _are_the_signal(far: Mask, column: int, u: Array, outputs: list[Array]) -> bool:
    """Whether far values are pulses, of an input whose other values have no effect that shows."""
    if _is_code(far[:, column], u[:, column]):
        return False
    inputs = np.where(far & (np.arange(u.shape[1]) != column), np.nan, u)
    return far[:, column].mean() > _FREQUENT or any(
        fit_arx(y, inputs).evidence[column] > _EVIDENCE / 2 for y in outputs
    )


def _unanswered(far: Mask, x: Array, sizes: list[Array], outputs: list[Array], heard: bool) -> Mask:
    """The far values after which the outputs go on as ever."""
    starts, stops = runs_of(far)
    brief, elsewhere = stops - starts <= _BRIEF, ~widened(far, 0, LONGEST_DELAY)
    coded = _is_code(far, x)  # It is wrong unless the plant answers loudly.
    wrong = coded | np.where(brief, ~coincide(starts, sizes, 1, _FAR_HEIGHT), heard)
    for y in outputs:
        usual = y[elsewhere & ~np.isnan(y)]
        if len(usual) >= FEWEST_SAMPLES:
            beyond = abs(y - (usual.min() + usual.max()) / 2) > (1 + 2 * coded) * np.ptp(usual)
            count = np.append(0, np.cumsum(beyond))
            wrong &= count[np.minimum(stops + LONGEST_DELAY, len(y))] == count[starts]
    return mask_of(starts[wrong], stops[wrong], len(far))


def _denied(odd: Mask, heights: Array, x: Array, heard: list[_Echo], sizes: list[Array]) -> Mask:
    """The excursions of which the outputs show nothing, although they would have to."""
    rows, denied = np.flatnonzero(odd), np.zeros(len(odd), bool)
    if not len(rows):
        return denied
    # The height that each output implies, averaged by its precision.
    total, precision, seen = np.zeros(len(odd)), 0.0, np.zeros(len(odd), bool)
    for taps, errors, _ in heard:
        implied = matched(np.nan_to_num(errors), taps)
        share = matched(1.0 * ~np.isnan(errors), taps**2) * np.sum(taps**4) / (taps @ taps)
        seen |= share > 0.7 * np.median(share)
        weight = 1 / (scale_of(implied) ** 2 + 1e-12)
        total, precision = total + weight * implied, precision + weight
    logged, shown = abs(heights[rows]), (total / precision)[rows] * np.sign(heights[rows])
    noise = scale_of(total / precision) + 1e-6
    # Where the input steps or is rough, a straight line is a poor guess at its true value.
    steps = abs(
        np.diff(filled(np.where(odd, np.nan, x)[:, None])[:, 0], prepend=np.nan, append=np.nan)
    )
    doubt = np.hypot(
        noise, np.hypot(np.fmax(steps[rows], steps[rows + 1]), scale_of(bumps(x[~np.isnan(x)])))
    )
    silent = (abs(shown) < _SIGMAS * doubt) & (shown < logged / 2) & seen[rows]
    sure = silent & (logged - shown > _SIGMAS * noise)
    together = np.sum(logged * (logged - shown)) / np.linalg.norm(logged) > _SIGMAS * noise
    # A plant that saturates answers large pulses only a little, but all of them.
    large = logged >= np.quantile(logged, 0.9) / 2
    answers = np.sum(np.clip(shown / doubt, -3, 3)[large]) / np.sqrt(large.sum()) > 3
    wrong = sure & (shown < noise) if answers else silent if together else sure
    denied[rows] = wrong & ~coincide(rows, sizes, 1) if answers else wrong
    known = ~np.isnan(x)
    denied[known] = credible(denied[known], heights[known], x[known], habit=1)
    return denied


def _out_of_character(odd: Mask, x: Array, repaired: Array, sizes: list[Array]) -> Mask:
    """Excursions without an echo, of an input that otherwise roams as far but never leaps."""
    heights, rows = abs(x - repaired), np.flatnonzero(odd)
    smooth = np.quantile(abs(np.diff(repaired)), 0.999) < repaired.std() / 2
    roams = len(rows) and np.median(heights[rows]) < 12 * repaired.std()
    return odd & bool(smooth and roams and coincide(rows, sizes, 1).mean() < 0.5)


def _helps(rows: Mask, column: int, u: Array, outputs: list[Array]) -> bool:
    """Whether the outputs are foretold clearly better with these rows of an input than without."""
    without = u.copy()
    without[rows, column] = np.nan
    misfits = np.zeros(2)
    for (k, inputs), y in itertools.product(enumerate([filled(u), filled(without)]), outputs):
        model = fit_arx(y, inputs)
        errors = model.innovations(model.restored(y, inputs)[0], inputs)
        misfits[k] += np.log(np.mean(errors**2) + 1e-12)
    return bool(misfits[0] < misfits[1] - _HELP)


def _belied(spells: Mask, x: Array, repaired: Array, heard: list[_Echo]) -> Mask:
    """The spells in which an output keeps being surprised, as it would be by a moving input."""
    belied, rows = np.zeros(len(spells), bool), np.flatnonzero(~np.isnan(x))
    firsts, ends = runs_of(spells[rows])
    low, high = np.quantile(repaired, [0.05, 0.95])  # Beyond these, a linear model may be biased.
    # If the input otherwise never stands still, unrest is telling even where its effect is larger.
    plain = _PLAIN if np.mean(np.diff(x[rows][~spells[rows]]) == 0) < 0.1 else np.inf
    # The effect of a slow input shows better in the mean of a few innovations.
    for (taps, errors, y), width in itertools.product(heard if len(firsts) else (), (1, 6)):
        means = filtered(np.nan_to_num(errors), np.ones(width))
        effect = filtered(filtered(repaired, taps), np.ones(width)).std()
        delay, known = int(np.argmax(abs(taps))), ~np.isnan(errors)
        # An output at rest has all but settled, or flickers between two levels of its quantiser.
        still = max(_SETTLED * np.nanstd(y), 1.5 * quantum_of(y[~np.isnan(y)]))
        usual = scale_of(means[known & ~widened(spells, 0, delay + width)])
        for start, stop in zip(rows[firsts], rows[ends - 1] + 1, strict=True):
            during = slice(start + delay + _BRIEF + width, stop + delay)
            inside = means[during][known[during]]
            # `delay` is that of the largest tap. The true dead time may be shorter.
            late = [y[(start + stop) // 2 + lag : stop + lag] for lag in (0, delay)]
            ranges = [np.ptp(part[~np.isnan(part)]) for part in late if not np.isnan(part).all()]
            if len(inside) >= _SHORTEST_SPELL // 2 and min(ranges, default=0) > still:
                unrest = np.quantile(abs(inside - np.median(inside)), 0.7)
                least = (_UNREST + 2 * np.sqrt(width / len(inside))) * usual
                belied[start:stop] |= unrest > max(least, min(effect / 3, plain * least))
                bias = np.quantile(abs(inside), 0.7)
                belied[start:stop] |= bias > max(1.5 * least, effect / 3) and low < x[start] < high
    return belied & spells
