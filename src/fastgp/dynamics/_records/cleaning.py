"""Makes one log fit to learn from, and says what that took."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records._spoiled.search import APART, Fault, find_faults
from fastgp.dynamics._records.angles import TURN, find_wrap, unwrap
from fastgp.dynamics._records.findings import count_of, name_rows
from fastgp.dynamics._records.gaps import (
    LONGEST_BRIDGE,
    Mask,
    bridge,
    mask_of,
    on_grid,
    runs_of,
    shortened,
)

_SET_ASIDE = {
    Fault.FILLER: "holds a filler value",
    Fault.SPIKE: "has spikes",
    Fault.FROZEN: "is frozen",
    Fault.REPEAT: "only repeats its last reading",
}
_KEEP = (
    "report_.ignored_y and report_.ignored_u mark what was left out. If it is real, pass "
    'bad_data="keep"; if not, set it to NaN.'
)
_FILL = "If you know what u was in its gaps, fill it in."
_LOST = "If no rows were lost, pass arrays in place of frames."

Finding = tuple[str, str | None]  # a sentence, and its cure if it is reason for doubt


class Log(NamedTuple):
    """One of the user's records: the columns of u and then those of y, NaN where missing."""

    signals: Array
    n_inputs: int
    ticks: Indices  # the row of the regular grid for each of its rows
    labels: list[str]  # of each column, for findings
    name: str


class Cleaned(NamedTuple):
    """The stretches of one log, end to end."""

    signals: Array
    lengths: list[int]
    rows: Indices  # in `signals`, of each of the log's rows, or -1
    ignored: Mask  # shaped like the log's signals
    findings: list[Finding]


def screen(
    logs: list[Log], labels: list[str], angles: dict[int, float], skip: bool
) -> tuple[list[np.ndarray], list[Finding]]:
    """The `Fault` of each sample, and the outputs that wrap although they are not in `angles`.

    The logs are judged together, as they are of one plant.
    """
    rows, end, n = [], 0, logs[0].n_inputs
    for log in logs:
        rows.append(end + np.cumsum(np.minimum(np.diff(log.ticks, prepend=0), APART)))
        end = rows[-1][-1] + APART
    grid = on_grid(np.vstack([log.signals for log in logs]), np.concatenate(rows))
    floors = dict(angles)
    findings: list[Finding] = []
    for column, y in enumerate(grid.T[n:]):
        if column in angles or (wrap := find_wrap(y)) is None:
            continue
        y *= TURN / wrap.turn  # so that its jumps are not taken for faults
        floors[column] = wrap.floor
        unit, first = ("2 pi", "") if wrap.turn == TURN else ("360", "convert it to radians and ")
        label = labels[n + column].replace("column", "Column", 1)
        cure = f"If it is one, {first}pass angles={sorted(floors)}."
        findings.append((f"{label} jumps by {unit} as an angle does that wraps.", cure))
    if skip:
        faults = find_faults(grid[:, :n], grid[:, n:], floors)
    else:
        faults = np.isnan(grid) * np.int8(Fault.MISSING)
    return [faults[own] for own in rows], findings


def clean(log: Log, faults: np.ndarray, angles: tuple[int, ...]) -> Cleaned:
    """Blank the faults, bridge the short gaps of u, split at the long ones, and unwrap angles."""
    rows, n = shortened(log.ticks), log.n_inputs
    grid = on_grid(np.where(faults > 0, np.nan, log.signals), rows)
    grid[:, :n] = bridge(grid[:, :n])
    pauses = np.flatnonzero(np.diff(rows) > LONGEST_BRIDGE + 1)
    kept = ~np.isnan(grid[:, :n]).any(axis=1)
    kept &= ~mask_of(rows[pauses] + 1, rows[pauses + 1], len(grid))
    lengths, whole = [], kept.all()
    for start, stop in zip(*runs_of(kept), strict=True):
        if not whole and np.isnan(grid[start:stop, n:]).all():
            kept[start:stop] = False
            continue
        lengths.append(int(stop - start))
        for column in angles:
            grid[start:stop, n + column] = unwrap(grid[start:stop, n + column])
    ignored = faults > 0
    ignored[~kept[rows], n:] = True
    findings = _faults_in_words(log, faults) + _gaps_in_words(log, rows, kept)
    places = np.where(kept, np.cumsum(kept) - 1, -1)
    return Cleaned(grid[kept], lengths, places[rows], ignored, findings)


def _faults_in_words(log: Log, faults: np.ndarray) -> list[Finding]:
    findings: list[Finding] = []
    for column in np.flatnonzero(faults.any(axis=0)):
        label = log.labels[column].replace("column", "Column", 1)
        for fault in np.unique(faults[faults[:, column] > 0, column]):
            where = name_rows(np.flatnonzero(faults[:, column] == fault))
            if fault == Fault.MISSING:
                cure = _FILL if column < log.n_inputs else None
                findings.append((f"{label} is missing at {where}.", cure))
            else:
                findings.append((f"{label} {_SET_ASIDE[fault]} at {where}.", _KEEP))
    return findings


def _gaps_in_words(log: Log, rows: Indices, kept: Mask) -> list[Finding]:
    findings: list[Finding] = []
    if lost := int(log.ticks[-1]) + 1 - len(rows):
        where = name_rows(np.flatnonzero(np.diff(rows) > 1))
        sentence = f"The time stamps of {log.name} skip {count_of(lost, 'lost row')}"
        findings.append((f"{sentence}, in gaps after {where}.", _LOST))
    if not kept.all():
        where = name_rows(np.unique(np.searchsorted(rows, runs_of(~kept)[0])))
        sentence = f"Gaps too long to bridge split {log.name} at {where}"
        dropped = int(np.sum(~kept[rows]))
        left = f", which leaves out {count_of(dropped, 'row')}" if dropped else ""
        findings.append((f"{sentence}{left}.", None))
    return findings
