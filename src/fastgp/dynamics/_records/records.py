"""Checked records, laid end to end."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, wraps
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np

from fastgp._gp.mean import spread_of
from fastgp._util.errors import DataWarning, warn
from fastgp._util.typing import Array, Indices
from fastgp._util.validation import Names
from fastgp.dynamics._records.spans import Span

T = TypeVar("T")


class Source(NamedTuple):
    """One record as the user passed it."""

    rows: Indices  # in `Records`, of each of its rows; -1 for those in a long gap of u
    index: Any = None  # as in `Table`


@dataclass(frozen=True, eq=False)
class Records:
    """Records end to end: u (T, inputs) and y (T, outputs). `flat` says that y was 1-D.

    u is finite. y is NaN where a sample is missing or set aside, and its angles are unwrapped.
    `lengths` are those of the unbroken stretches, of which a long gap in u makes two.
    """

    u: Array
    y: Array
    lengths: tuple[int, ...]
    flat: bool
    input_names: Names = None
    output_names: Names = None
    dt: float | None = None  # seconds a row, from a time index
    angles: tuple[int, ...] = ()  # columns of y
    angle_floors: tuple[float, ...] = ()  # each was logged in [floor, floor + 2 pi)
    sources: tuple[Source, ...] = ()
    several: bool = False  # whether the user passed lists of records
    pieces: tuple[int, ...] = ()  # the stretches that a split made, by their place in `lengths`
    ignored_u: Any = None  # True where missing or set aside; shaped like the user's u, or a list
    ignored_y: Any = None
    findings: tuple[str, ...] = ()  # sentences that name the user's columns and rows
    cures: tuple[str, ...] = ()  # of those findings that are reason for doubt

    @cached_property
    def measured(self) -> np.ndarray:
        """True where y has a value."""
        return np.asarray(~np.isnan(self.y))

    @cached_property
    def filled(self) -> Array:
        """y with straight lines across its gaps, for first guesses."""
        filled, rows = self.y.copy(), np.arange(len(self.y))
        for column, known in zip(filled.T, self.measured.T, strict=True):
            column[~known] = np.interp(rows[~known], rows[known], column[known])
        return filled

    @cached_property
    def spread(self) -> Array:
        return spread_of(self.filled)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_memo"}

    @cached_property
    def _memo(self) -> dict[Any, Any]:
        return {}

    def spans(self, history: int) -> list[Span]:
        """All that the records can predict after `history` rows. Short `pieces` are left out."""
        ends, spans = np.cumsum(self.lengths).tolist(), []
        for stretch, (end, length) in enumerate(zip(ends, self.lengths, strict=True)):
            if length > history:
                spans.append(Span(end - length + history - 1, length - history))
            elif stretch not in self.pieces:
                earlier = sum(source.rows.max() < end - 1 for source in self.sources)
                index = earlier if self.sources else stretch
                name = f"Record {index}" if len(self.lengths) > 1 else "The record"
                raise ValueError(
                    f"{name} has {length} rows, but this model reads {history} before it predicts "
                    "one. Pass a longer record, or use fewer lags."
                )
        if not spans:
            raise ValueError(
                f"The longest stretch between the gaps has {max(self.lengths)} rows, but this "
                f"model reads {history} before it predicts one. Fill the gaps of u, or use fewer "
                "lags."
            )
        return spans

    def as_given(self, values: Array) -> Any:
        """`values` (T, outputs) in the shape of the user's y, and NaN in long gaps of u."""
        padded = np.vstack([values, np.full(values.shape[1], np.nan)])
        parts = [padded[rows, 0] if self.flat else padded[rows] for rows, _ in self.sources]
        return parts if self.several else parts[0]


def remembered(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of some records, whose results last as long as they do. Many models share them."""

    @wraps(function)
    def recall(records: Records, *arguments: Any) -> T:
        key = (
            function.__name__,
            *(a.tobytes() if isinstance(a, np.ndarray) else a for a in arguments),
        )
        if key not in records._memo:
            records._memo[key] = function(records, *arguments)
        return cast(T, records._memo[key])

    return recall


def warn_of(records: Records) -> None:
    """Issue the one `DataWarning` of a fit, if there is reason for doubt."""
    if records.cures:
        warn(" ".join(records.findings + records.cures), DataWarning)
