"""Stretches of records, and the lagged rows that a model reads."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgp._util.typing import Array, Indices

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
