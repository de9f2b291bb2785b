"""The records, and the form of the model that is to explain them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy

from fastgp._gp.mean import average
from fastgp._util.typing import Array, Indices
from fastgp.dynamics._records.angles import TURN
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, Span, rows_of, split
from fastgp.dynamics._run.observation import Observation
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.least_squares import correlation_time, standardized

ROUNDING = 1e-6  # A change of less than this share of a signal's spread is a run's rounding.


class Structure(NamedTuple):
    """A map f with q values; see `System`. `observation` is None if they are the outputs."""

    lags: Lags
    q: int
    observation: Any = None
    feedthrough: bool = False


@dataclass(frozen=True, eq=False)
class Problem:
    """`middle` and `spread` (q,) describe the values of f."""

    records: Records
    structure: Structure
    middle: Array
    spread: Array
    held: tuple[Span, ...] = ()  # validation steps, whose errors do not count
    filtered: bool = False  # whether a Kalman filter corrects the runs
    limit: float = np.inf  # on the size of the poles of f's linear part

    @classmethod
    def measured(cls, records: Records, lags: Lags, held: tuple[Span, ...] = ()) -> Problem:
        """The problem whose states are the outputs."""
        structure = Structure(lags, records.y.shape[1])
        return cls(records, structure, average(records.filled), spread_of_outputs(records), held)

    @property
    def lags(self) -> Lags:
        return self.structure.lags

    @property
    def q(self) -> int:
        return self.structure.q

    @property
    def n(self) -> int:
        """The size of the state."""
        return self.q * self.lags.n_out

    @property
    def d(self) -> int:
        """The columns of f's argument."""
        return self.n + self.lags.n_in * len(self.lags.delays)

    @property
    def hidden(self) -> bool:
        return self.structure.observation is not None

    @property
    def is_unstable(self) -> bool:
        """Whether the record made training lift the limit on the poles. Angles never have one."""
        return self.limit == np.inf and not self.records.angles

    @cached_property
    def sensor(self) -> Observation:
        given = self.structure.observation if self.hidden else np.eye(self.q)
        return Observation(given, self.records.y.shape[1], self.spread)

    @cached_property
    def output_spread(self) -> Array:
        return spread_of_outputs(self.records)

    @cached_property
    def periods(self) -> Array:
        """For each output, a whole turn if it is an angle, and else 0."""
        return np.where(np.isin(np.arange(self.records.y.shape[1]), self.records.angles), TURN, 0.0)

    @cached_property
    def angle_columns(self) -> Indices:
        """Where the lags of each angle stand in f's argument, of shape (angles, n_out)."""
        angles = np.array(self.records.angles, dtype=np.intp)
        return angles[:, None] + self.q * np.arange(self.lags.n_out)

    @cached_property
    def direct(self) -> Array:
        """The standardised inputs if they reach the outputs directly; else no columns."""
        u = self.records.u
        return standardized(u) if self.structure.feedthrough else u[:, :0]

    @cached_property
    def spans(self) -> list[Span]:
        """The whole of each record."""
        return self.records.spans(self.lags.history)

    @cached_property
    def trained_spans(self) -> list[Span]:
        """`spans`, broken after each held block.

        A run that is fitted on both sides of a block could not go far wrong within it.
        """
        return split(self.spans, [start + steps for start, steps in self.held])

    @cached_property
    def counted(self) -> np.ndarray:
        """For each row and output, whether its error counts in the loss."""
        counted = self.records.measured.copy()
        for start, steps in self.held:
            counted[start + 1 : start + 1 + steps] = False
        return counted

    @cached_property
    def regression_rows(self) -> Indices:
        """The rows for a first guess: not held out, and as far as may be clear of long gaps."""
        rows = rows_of(self.spans)
        if self.held and len(kept := np.setdiff1d(rows, rows_of(self.held))):
            rows = kept
        width = self.lags.n_out + 1
        spoiled = scipy.ndimage.maximum_filter1d(
            _in_long_gap(self.records), width, origin=(width - 1) // 2
        )
        clear = rows[~spoiled[rows + 1]]
        return clear if 2 * len(clear) >= len(rows) else rows

    def steadied(self, points: Array) -> Array:
        """Rows of states, or of f's argument, in which a state that barely moves is constant.

        The rounding errors of a run would otherwise pass for such a state's scale.
        """
        width = min(points.shape[1], self.n)
        middle, least = np.resize(self.middle, width), ROUNDING * np.resize(self.spread, width)
        still = np.flatnonzero(abs(points[:, :width] - middle).max(axis=0) < least)
        points = points.copy()
        points[:, still] = middle[still]
        return points


def spread_of_outputs(records: Records) -> Array:
    """Their standard deviations. An angle's is at most that of one that is spread over a turn."""
    spread, angles = records.spread.copy(), list(records.angles)
    spread[angles] = np.minimum(spread[angles], TURN / np.sqrt(12))
    return spread


def memory(records: Records) -> float:
    """The longest correlation time of the outputs, in rows."""
    y, angles = records.filled.copy(), list(records.angles)
    y[:, angles] = np.sin(y[:, angles])
    return float(correlation_time(standardized(y)[None], TUNED.longest_segment).max())


def _in_long_gap(records: Records) -> np.ndarray:
    """True for rows where a straight line is a poor guess at some output."""
    rows, found = np.arange(len(records.y)), np.zeros(len(records.y), dtype=bool)
    for measured in records.measured.T:
        known = np.r_[-1, rows[measured], len(rows)]
        waits = np.diff(known)
        longest = np.median(waits) + TUNED.bridged
        found |= ~measured & (waits[np.searchsorted(known, rows) - 1] > longest)
    return found
