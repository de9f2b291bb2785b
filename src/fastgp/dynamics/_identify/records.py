"""Reads records, lays them end to end, and cuts them into segments."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from fastgp._mean import spread_of
from fastgp._typing import Array, Indices
from fastgp._validation import Names, as_floats, check_names, column_names

_WIDEST_ROW = 12  # Longer items of a list are records, not rows.
_BLOCKS = 8
_SHORTEST_BLOCK = 8


class Lags(NamedTuple):
    """The shape of the regressor; see `System`."""

    n_out: int = 1
    n_in: int = 1
    delay: int = 1

    def history(self, n_inputs: int) -> int:
        """The rows that come before the first one that can be predicted."""
        return max(self.n_out, self.delay + self.n_in - 1 if n_inputs and self.n_in else 0)


class Span(NamedTuple):
    """A stretch whose state is set at row `start`, and which predicts the next `steps` rows."""

    start: int
    steps: int


@dataclass(frozen=True, eq=False)
class Records:
    """Records end to end: u (T, inputs) and y (T, outputs). `flat` says that y was 1-D."""

    u: Array
    y: Array
    lengths: tuple[int, ...]
    flat: bool
    input_names: Names = None
    output_names: Names = None

    @cached_property
    def spread(self) -> Array:
        return spread_of(self.y)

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


def read_records(u: Any, y: Any) -> Records:
    """Own copies of one record, or of lists of them."""
    if y is None:
        raise ValueError("y is None. Call fit(u, y), or fit(None, y) if there is no input.")
    several = _is_list_of_records(y, u)
    if several and u is not None and not (isinstance(u, list | tuple) and len(u) == len(y)):
        raise ValueError(f"y is a list of {len(y)} records, so u must be one of {len(y)} too.")
    outputs = list(y) if several else [y]
    inputs = list(u) if several and u is not None else [u] * len(outputs)
    us, ys, names = [], [], (column_names(inputs[0]), column_names(outputs[0]))
    for index, (given_u, given_y) in enumerate(zip(inputs, outputs, strict=True)):
        place = f"[{index}]" if several else ""
        check_names(given_u, f"u{place}", names[0])
        check_names(given_y, f"y{place}", names[1])
        ys.append(_as_columns(given_y, f"y{place}"))
        none = np.empty((len(ys[-1]), 0))
        us.append(none if given_u is None else _as_columns(given_u, f"u{place}"))
        if len(us[-1]) != len(ys[-1]):
            raise ValueError(
                f"u{place} has {len(us[-1])} rows, but y{place} has {len(ys[-1])}. "
                "Pass both with one row for each time step."
            )
        for name, found in ("u", us), ("y", ys):
            if found[-1].shape[1] != found[0].shape[1]:
                raise ValueError(
                    f"{name}{place} has {found[-1].shape[1]} columns, but {name}[0] has "
                    f"{found[0].shape[1]}. All records must have the same signals."
                )
    if ys[0].shape[1] == 0:
        raise ValueError("y has 0 columns. Pass at least one output.")
    flat = np.ndim(outputs[0]) == 1
    return Records(np.concatenate(us), np.concatenate(ys), tuple(map(len, ys)), flat, *names)


def _is_list_of_records(y: Any, u: Any) -> bool:
    """A list of rows is one record. It is told from a list of 1-D records by being tall."""
    if not isinstance(y, list | tuple) or len(y) == 0 or not hasattr(y[0], "__len__"):
        return False
    if isinstance(y[0], str) or getattr(y[0], "ndim", 1) == 0:
        return False
    if len({len(item) for item in y if hasattr(item, "__len__")}) > 1 or np.ndim(y[0]) > 1:
        return True
    if u is not None and not (isinstance(u, list | tuple) and len(u) and np.ndim(u[0])):
        return len(y) < len(y[0])
    as_long = u is None or len(u[0]) == len(y[0])
    widest = _WIDEST_ROW if isinstance(y[0], list | tuple) or u is None else _WIDEST_ROW // 3
    return as_long and len(y[0]) > min(len(y), widest)


def _as_columns(value: Any, name: str) -> Array:
    array = as_floats(value, name)
    if array.ndim not in (1, 2) or len(array) == 0:
        raise ValueError(
            f"{name} has shape {array.shape}. Pass one row for each time step, with shape (T,) "
            "or (T, signals), or a list of such records."
        )
    return array.reshape(len(array), array[0].size)


def lagged(signal: Array, rows: Indices, count: int) -> Array:
    """``signal[row - count + 1 .. row]``, oldest first and flattened, for each of `rows`."""
    picked = signal[rows[..., None] + np.arange(1 - count, 1)]
    return picked.reshape(*rows.shape, count * signal.shape[1])


def regressors(w: Array, u: Array, rows: Indices, lags: Lags) -> Array:
    """The arguments of f from which it predicts the row after each of `rows`."""
    return np.concatenate([lagged(w, rows, lags.n_out), windows(u, rows, lags)], axis=-1)


def windows(u: Array, rows: Indices, lags: Lags) -> Array:
    """The inputs' share of `regressors`."""
    return lagged(u, rows + 1 - lags.delay, lags.n_in if u.shape[1] else 0)


def rows_of(spans: Sequence[Span]) -> Indices:
    """The rows from which the spans take a step."""
    return np.concatenate([np.arange(start, start + steps) for start, steps in spans])


def count_steps(spans: Sequence[Span]) -> int:
    return sum(span.steps for span in spans)


def cut(spans: Sequence[Span], horizon: int) -> list[Span]:
    """Each span in nearly equal pieces of at most `horizon` steps."""
    pieces = []
    for start, steps in spans:
        count = math.ceil(steps / horizon)
        edges = [start + steps * i // count for i in range(count + 1)]
        pieces += [Span(edges[i], edges[i + 1] - edges[i]) for i in range(count)]
    return pieces


def overlapping(spans: Sequence[Span], stride: int, horizon: int) -> list[Span]:
    """Pieces that start where those of ``cut(spans, stride)`` do, but go on for `horizon` steps."""
    return [
        Span(piece.start, min(horizon, span.start + span.steps - piece.start))
        for span in spans
        for piece in cut([span], stride)
    ]


def thin(spans: Sequence[Span], most_steps: float, rng: np.random.Generator) -> list[Span]:
    """Spans with about `most_steps` in all: one at random from each of equal groups."""
    count = max(1, int(len(spans) * min(1, most_steps / count_steps(spans))))
    if count >= len(spans):
        return list(spans)
    edges = np.arange(count + 1) * len(spans) // count
    return [spans[i] for i in rng.integers(edges[:-1], edges[1:])]


def hold_out(spans: Sequence[Span], share: float) -> list[Span]:
    """Stretches to validate on: the ends of equal parts of all the steps.

    Spread over the records, they see more of the plant's range than one stretch would. Where
    there is too little to spare, there are none.
    """
    total = count_steps(spans)
    n_blocks = min(_BLOCKS, int(share * total) // _SHORTEST_BLOCK)
    held, passed = [], 0
    for start, steps in spans:
        for block in range(1, n_blocks + 1):
            end = total * block // n_blocks - passed
            first, last = max(0, end - int(share * total / n_blocks)), min(steps, end)
            if first < last:
                held.append(Span(start + first, last - first))
        passed += steps
    return held
