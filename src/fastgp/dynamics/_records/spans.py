"""Stretches of records, and the lagged rows that a model reads."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgp._util.typing import Array, Indices


class Lags(NamedTuple):
    """The shape of the regressor; see `System`."""

    n_out: int = 1
    n_in: int = 1
    delays: tuple[int, ...] = ()

    @property
    def history(self) -> int:
        """The rows that come before the first one that can be predicted."""
        return max(self.n_out, max(self.delays) + self.n_in - 1 if self.delays and self.n_in else 0)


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
    ages = np.arange(lags.n_in - 1, -1, -1)[:, None] + np.array(lags.delays, dtype=np.intp)
    picked = u[rows[..., None, None] + 1 - ages, np.arange(u.shape[1])]
    return picked.reshape(*rows.shape, ages.size)


def rows_of(spans: Sequence[Span]) -> Indices:
    """The rows from which the spans take a step."""
    return np.concatenate([np.arange(start, start + steps) for start, steps in spans])


def count_steps(spans: Sequence[Span]) -> int:
    return sum(span.steps for span in spans)


def overlap(spans: Sequence[Span], others: Sequence[Span]) -> list[Span]:
    """The steps that lie in both."""
    ends = [(max(a, b), min(a + m, b + n)) for a, m in spans for b, n in others]
    return [Span(first, last - first) for first, last in ends if first < last]


def cut(spans: Sequence[Span], horizon: int) -> list[Span]:
    """Each span in nearly equal pieces of at most `horizon` steps."""
    pieces = []
    for start, steps in spans:
        count = math.ceil(steps / horizon)
        edges = [start + steps * i // count for i in range(count + 1)]
        pieces += [Span(edges[i], edges[i + 1] - edges[i]) for i in range(count)]
    return pieces


def split(spans: Sequence[Span], rows: Sequence[int]) -> list[Span]:
    """The same steps, with a new span from each of `rows`."""
    pieces = []
    for start, steps in spans:
        edges = sorted({start, start + steps, *(r for r in rows if start < r < start + steps)})
        pieces += [Span(first, last - first) for first, last in itertools.pairwise(edges)]
    return pieces


def thin(spans: Sequence[Span], most_steps: float, rng: np.random.Generator) -> list[Span]:
    """Spans with about `most_steps` in all: one at random from each of equal groups."""
    count = max(1, int(len(spans) * min(1, most_steps / count_steps(spans))))
    if count >= len(spans):
        return list(spans)
    edges = np.arange(count + 1) * len(spans) // count
    return [spans[i] for i in rng.integers(edges[:-1], edges[1:])]
