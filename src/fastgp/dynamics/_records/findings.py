"""Words for what was found in a record."""

from __future__ import annotations

import numpy as np

from fastgp._util.typing import Indices
from fastgp._util.validation import Names

_MOST_NAMED = 20


def label_of(signal: str, column: int, names: Names, width: int) -> str:
    """A column as a user would call it: ``y``, ``column 1 of y`` or ``column 'level' of y``."""
    if names is not None:
        return f"column {names[column]!r} of {signal}"
    return signal if width == 1 else f"column {column} of {signal}"


def name_rows(rows: Indices) -> str:
    """Sorted rows as ``rows 3, 10 to 19 and 40``. Of very many, only the first are named."""
    runs = np.split(rows, np.flatnonzero(np.diff(rows) > 1)[:_MOST_NAMED] + 1)
    words = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs]
    if len(runs) > _MOST_NAMED:
        words[-1] = f"{len(runs[-1])} more"
    listed = f"{', '.join(words[:-1])} and {words[-1]}" if len(words) > 1 else words[0]
    return f"row{'s' * (len(rows) > 1)} {listed}"


def count_of(count: int, noun: str) -> str:
    """``1 row`` or ``2 rows``."""
    return f"{count} {noun}{'s' * (count != 1)}"
