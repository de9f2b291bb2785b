"""Checked records, laid end to end."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fastgp._gp.mean import spread_of
from fastgp._util.typing import Array
from fastgp._util.validation import Names
from fastgp.dynamics._records.spans import Span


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

    def spans(self, history: int) -> list[Span]:
        """All that each record can predict after `history` rows."""
        for index, length in enumerate(self.lengths):
            if length <= history:
                name = f"Record {index}" if len(self.lengths) > 1 else "The record"
                raise ValueError(
                    f"{name} has {length} rows, but this model reads {history} before it predicts "
                    "one. Pass a longer record, or use fewer lags."
                )
        ends = np.cumsum(self.lengths).tolist()
        return [
            Span(end - length + history - 1, length - history)
            for end, length in zip(ends, self.lengths, strict=True)
        ]
