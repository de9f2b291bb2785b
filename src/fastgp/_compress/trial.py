"""What the search for a cheaper model asks of the kind of model that it serves."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple, Protocol

import numpy as np

from fastgp._gp.mean import Mean
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._util.typing import Array


class Errors(NamedTuple):
    """The two figures of `Compression`."""

    mean: float
    std: float


class Trial(Protocol):
    """Three sets of points or runs: one chooses centres, one their number, and one measures."""

    original: Posterior
    points: Array  # (N, d) the first set
    seconds: float  # that may go into moving each expansion's centres; a share of a fit's time
    feeds_back: bool  # whether the errors of all expansions meet in every output

    def spare_points(self) -> Array:
        """More points like the first set; none if they are dear."""

    def scales(self, index: int, points: Array | None = None) -> Array:
        """In proportion to the error allowed an expansion at each point, or in the first set."""

    def mean_error(self, candidate: Posterior, index: int) -> float:
        """On the second set, for a candidate whose expansions up to `index` have changed."""

    def std_error(self, candidate: Posterior, index: int) -> float:
        """Likewise."""

    def measure(self, candidate: Posterior) -> Errors | None:
        """On the third set; None if float32 cannot hold the model's own inputs and outputs."""


def regression_seconds(n: int, rows: int) -> float:
    """`Trial.seconds` for n centres that were fitted to so many rows by their likelihood."""
    return n * max(n, min(rows, 8 * n)) * (1e-7 + 2e-10 * n)


def worst_rms(ratios: Array) -> float:
    """The largest RMS of a column, for ratios of shape (rows, outputs); inf if there is a NaN."""
    with np.errstate(over="ignore"):
        rms = float(np.sqrt(np.square(ratios).mean(axis=0)).max())
    return math.inf if math.isnan(rms) else rms


def alone(expansion: Expansion, origin: Array) -> Posterior:
    """The posterior of one expansion's outputs, with a prior mean of 0."""
    q = len(expansion.outputs)
    mean = Mean(origin, np.zeros(q), np.zeros((q, len(origin))))
    return Posterior(mean, (dataclasses.replace(expansion, outputs=tuple(range(q))),), False)
