"""The steps in which an exact and a sparse fit differ."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fastgp._core._predictor import Predictor
from fastgp._gp.mean import Mean
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._tuning.search import Tuned
from fastgp._util.typing import Array
from fastgp.kernels import Kernel
from fastgp.regression._problem import Problem, Sample
from fastgp.regression._state import Data, Fit, Mask, Observed


class Found(NamedTuple):
    """The result of a search. An exact GP has no points."""

    tuned: Tuned
    points: Array | None = None


class Method(Protocol):
    """What differs between the exact and the sparse fit."""

    def search(self, kernel: Kernel, sample: Sample) -> Found:
        """The hyperparameters for a sample."""

    def start(self, kernel: Kernel, sample: Sample) -> Found:
        """Those that the data suggest before a search, which make a stiff model."""

    def leave_one_out(self, found: Found, seen: Observed) -> tuple[Expansion, Array, Array]:
        """The expansion of some rows as output 0, and each row's error and variance without it."""

    def condition(
        self, found: Sequence[Found], data: Data
    ) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
        """The expansions, and each output's jitter."""

    def suspect_errors(
        self, fit: Fit, output: int, seen: Observed
    ) -> tuple[Array, Array | float] | None:
        """The errors of a finished fit and their variances, unless none stands out."""


class Searched(NamedTuple):
    """One output's hyperparameters, and the rows to condition on."""

    sample: Sample
    found: Found
    outliers: Mask


def search_plainly(method: Method, problem: Problem, output: int) -> Searched:
    """One search, on all rows that have a value and a weight."""
    sample = problem.sample(output, problem.usable[output])
    found = method.search(problem.kernels[output], sample)
    return Searched(sample, found, np.zeros(len(problem.X), dtype=bool))


def alone(expansion: Expansion) -> Predictor:
    """The predictor of one output's expansion, without a mean function."""
    d = expansion.centers.shape[1]
    origin = expansion.centers[0] if len(expansion.centers) else np.zeros(d)
    first = dataclasses.replace(expansion, outputs=(0,))
    return Posterior(Mean(origin, np.zeros(1), np.zeros((1, d))), (first,), True).predictor
