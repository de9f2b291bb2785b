"""What a fitted regressor holds, and which of its rows count for each output."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from fastgp._gp.posterior import Posterior
from fastgp._tuning.search import Tuning
from fastgp._tuning.space import Noise
from fastgp._util.frozen import Frozen
from fastgp._util.typing import Array, Indices

Mask = NDArray[np.bool_]


class Observed(NamedTuple):
    """The rows that count for one output."""

    rows: Indices | slice  # among all rows; a slice stands for every one
    X: Array
    residual: Array
    noise: Noise  # at a weight of 1
    weights: Array | None

    @property
    def variance(self) -> Noise:
        """The noise variance of each row."""
        return self.noise if self.weights is None else self.noise / self.weights

    @property
    def key(self) -> tuple[bytes, bytes]:
        """Equal for outputs that can share a factor, if they have the same kernel."""
        rows = b"" if isinstance(self.rows, slice) else self.rows.tobytes()
        return rows, np.asarray(self.noise).tobytes()


class Data(NamedTuple):
    """All rows. One counts for an output unless it is missing, an outlier or of weight 0."""

    X: Array  # (n, d)
    targets: Array  # (outputs, n); NaN where missing
    residuals: Array  # (outputs, n): the targets less the mean function
    noise: tuple[Noise, ...]  # for each output, at a weight of 1
    weights: Array | None = None  # (n,); they divide the noise variance
    outliers: Array | None = None  # (outputs, n) of 0 and 1; None unless the fit is robust

    def used(self, output: int) -> Mask:
        used = usable(self.targets[output], self.weights)
        return used if self.outliers is None else used & (self.outliers[output] == 0)

    def observed(self, output: int) -> Observed:
        used, noise, weights = self.used(output), self.noise[output], self.weights
        if np.count_nonzero(used) == len(used):
            return Observed(slice(None), self.X, self.residuals[output], noise, weights)
        rows = np.flatnonzero(used)
        return Observed(
            rows,
            self.X[rows],
            self.residuals[output, rows],
            at_rows(noise, rows),
            None if weights is None else weights[rows],
        )


@dataclass(frozen=True, eq=False)
class Fit(Frozen):
    """A regressor's whole fitted state. It is replaced at once, so a failed call changes nothing.

    The tuples have an entry for each output, and `Data` describes the rows.
    """

    posterior: Posterior
    noise: tuple[Noise, ...]
    jitter: tuple[float, ...]
    tuning: tuple[Tuning | None, ...]
    targets: Array
    residuals: Array
    learned_noise: bool
    X: Array
    weights: Array | None = None
    outliers: Array | None = None

    @property
    def data(self) -> Data:
        return Data(self.X, self.targets, self.residuals, self.noise, self.weights, self.outliers)

    def changed(self, posterior: Posterior, jitter: tuple[float, ...], data: Data) -> Self:
        """The same tuning, on other rows."""
        return type(self)(
            posterior,
            jitter=jitter,
            tuning=self.tuning,
            learned_noise=self.learned_noise,
            **data._asdict(),
        )


def usable(target: Array, weights: Array | None) -> Mask:
    """The rows that have a value and a weight."""
    present = target == target  # false for NaN
    return present if weights is None else present & (weights > 0)


def at_rows(noise: Noise, rows: Indices | slice) -> Noise:
    """The noise of some rows."""
    return noise[rows] if isinstance(noise, np.ndarray) else noise
