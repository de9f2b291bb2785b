"""Prior mean functions."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastgp._core._blas import least_squares, matmul
from fastgp._util.errors import UndefinedMeanError
from fastgp._util.frozen import Frozen
from fastgp._util.typing import Array
from fastgp._util.validation import as_floats, check_choice

# Steps of the central differences, as shares of a column's spread. They balance truncation
# against rounding, for first and for second derivatives.
_STEPS = {1: 6e-6, 2: 1e-4}

ROUNDING = 8 * np.finfo(float).eps  # A column that varies by less of its size is constant.


@dataclass(frozen=True, eq=False)
class Mean(Frozen):
    """``offset + slope (z - origin) + function(z)``.

    `function` maps points (m, d) to (m, outputs), or to (m,) for one output. Its derivatives are
    central differences, with steps in proportion to `spread`.
    """

    origin: Array  # (d,)
    offset: Array  # (outputs,)
    slope: Array  # (outputs, d)
    function: Callable[[Array], Any] | None = None
    spread: Array | None = None  # (d,); 1 if None

    def __call__(self, points: Array) -> Array:
        """The values at points (m, d), of shape (m, outputs)."""
        values = self.offset[None].repeat(len(points), axis=0)
        if np.count_nonzero(self.slope):
            values += matmul(points - self.origin, self.slope.T)
        if self.function is not None and len(points):
            values += self.call_function(points, 0)
        return values

    def call_function(self, points: Array, order: int) -> Array:
        """The function's values (m, outputs), with one more axis of d for each derivative."""
        return self._differentiate(points, order, _STEPS[order]) if order else self._call(points)

    def _differentiate(self, points: Array, order: int, share: float) -> Array:
        if order == 0:
            return self._call(points)
        m, d = points.shape
        here = points[:, None]
        wanted = share * (1 if self.spread is None else self.spread)
        steps = np.maximum(wanted, 4 * np.spacing(abs(here))) * np.eye(d)
        ends = np.stack([here + steps, here - steps])
        widths = (ends[0] - ends[1]).diagonal(axis1=1, axis2=2)
        values = self._differentiate(ends.reshape(-1, d), order - 1, share)
        ahead, behind = values.reshape(2, m, d, *values.shape[1:])
        slopes = (ahead - behind) / widths.reshape(m, d, *[1] * order)
        return np.ascontiguousarray(np.moveaxis(slopes, 1, -1))

    def _call(self, points: Array) -> Array:
        assert self.function is not None
        m, n_outputs = len(points), len(self.offset)
        found = self.function(points.copy())
        try:
            values = as_floats(found, "mean(X)")
        except ValueError as error:
            raise UndefinedMeanError(*error.args) from None
        if values.shape not in ((m, n_outputs), (m, 1), (m,), ()):
            raise ValueError(
                f"The mean function returned shape {values.shape} for {m} points. It must take "
                f"points of shape (m, {len(self.origin)}) and return (m,) or (m, {n_outputs})."
            )
        return np.broadcast_to(
            values.reshape(-1, 1) if values.ndim < 2 else values, (m, n_outputs)
        ).copy()


def fit_mean(choice: Any, X: Array, Y: Array, weights: Array | None = None) -> Mean:
    """The mean that a model's ``mean`` argument asks for, given X (n, d) and Y (n, outputs)."""
    origin, n_outputs = average(X, weights), Y.shape[1]
    offset, slope = np.zeros(n_outputs), np.zeros((n_outputs, X.shape[1]))
    if callable(choice):
        return Mean(origin, offset, slope, choice, spread_of(X))
    if choice is None or isinstance(choice, str):
        check_choice(choice, "mean", ("zero", "constant", "linear"))
        if choice != "zero":
            offset = average(Y, weights)
        if choice == "linear":
            counted = X if weights is None else X[weights > 0]
            spread = spread_of(counted)
            scaled, centered = (X - origin) / spread * (deviation(counted) > 0), Y - offset
            if weights is not None:
                roots = np.sqrt(weights / weights.max())[:, None]
                scaled, centered = roots * scaled, roots * centered
            slope = least_squares(scaled, centered).T / spread
        return Mean(origin, offset, slope)
    level = as_floats(choice, "mean")
    if level.shape not in ((), (n_outputs,)):
        raise ValueError(f"mean has shape {level.shape}. Pass one number, or {n_outputs} of them.")
    return Mean(origin, offset + level, slope)


def average(columns: Array, weights: Array | None = None) -> Array:
    """The mean of each column; exact for a constant one."""
    if weights is None:
        return np.asarray(columns[0] + (columns - columns[0]).mean(axis=0))
    base = columns[weights.argmax()]
    return np.asarray(base + np.average(columns - base, axis=0, weights=weights / weights.max()))


def deviation(columns: Array) -> Array:
    """The standard deviation of each column, or 0 if that is no more than rounding."""
    spread = (columns - columns[0]).std(axis=0)
    return np.where(spread > ROUNDING * abs(columns[0]), spread, 0)


def spread_of(columns: Array) -> Array:
    """The `deviation` of each column; for a constant one its size, or else 1."""
    spread = deviation(columns)
    return np.where(spread > 0, spread, np.where(columns[0] == 0, 1.0, abs(columns[0])))
