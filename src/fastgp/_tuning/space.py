"""The free hyperparameters as a point x, in coordinates that have no units."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from fastgp._core._basis import Basis
from fastgp._tuning.starts import Detail, guesses
from fastgp._util.typing import Array
from fastgp.kernels import Kernel
from fastgp.kernels._program import flatten, free_values, with_values

Noise = float | Array

# As shares of the power of y: the noise's start and limits, and the other level that is tried.
_NOISE, _LEAST_NOISE, _MOST_NOISE, _HIGH_NOISE = 0.03, 1e-10, 1e2, 0.5


class Hit(NamedTuple):
    """A hyperparameter that sits on a limit."""

    label: str
    at: int  # among the kernel's values and the noise
    role: str
    side: str  # "lower" or "upper"
    asked: bool  # The limit is the user's.


class Space:
    """``x = ln(value / typical value)`` for the kernel's free values, then for a learned noise.

    Parameters
    ----------
    kernel : Kernel
    X : ndarray of shape (n, d)
    residual : ndarray of shape (n,)
        One output, less its mean function.
    noise : float, ndarray or None
        The fixed noise variance, or None to learn it.
    level : float
        The size of the output, which stands in if the residual is nothing but rounding.
    weights : ndarray of shape (n,), optional
        Positive. They divide a learned noise variance; a fixed one has been divided already.
    """

    def __init__(
        self,
        kernel: Kernel,
        X: Array,
        residual: Array,
        noise: Noise | None,
        level: float = 0.0,
        weights: Array | None = None,
    ) -> None:
        self.kernel, self.fixed_noise = kernel, noise
        self.n, d = X.shape
        self._X, self._d, self._weights = X, d, weights
        usual_weight = 1.0 if weights is None else float(np.median(weights))
        if (
            weights is not None
        ):  # A row of little weight may be far off, and must not set the scale.
            residual = residual * np.sqrt(np.minimum(weights / usual_weight, 1))
        self.power = _power(residual, level)
        if (largest := max(X.max(), -X.min())) > 1e150:
            raise ValueError(f"X reaches {largest:.1e}, where sums of squares overflow. Rescale X.")
        self.program, given = flatten(kernel, d)
        self.labels = [*self.program.labels(), "noise_variance"]

        size = self.program.n_values + 1
        noise_unit = self.power * usual_weight
        self._typical = np.full(size, _NOISE * noise_unit)
        self._values = self._typical.copy()
        self._limits = np.tile([_LEAST_NOISE * noise_unit, _MOST_NOISE * noise_unit], (size, 1))
        self._roles = np.full(size, "noise", dtype=object)
        self._open = np.ones(size, dtype=bool)  # left as None
        self._asked = np.zeros((size, 2), dtype=bool)  # the limits that the user set
        self._other_periods: list[tuple[range, Array]] = []

        leaves, found = kernel._leaves(), guesses(kernel, X, residual, self.power)
        for index, name, at, _ in self.program.slots:
            leaf, guess = leaves[index], found[index][name]
            is_open = getattr(leaf, name) is None
            self._typical[at], self._roles[at], self._open[at] = guess.typical, guess.role, is_open
            self._values[at] = guess.typical if is_open else given[at]
            self._set_limits(at, guess.low, guess.high, leaf.limits.get(name))
            if is_open:
                self._other_periods += [(at, other) for other in guess.others]
                self._values[at] = self._values[at].clip(*self._limits[at].T)
        self.free = np.array(free_values(kernel, d) + [size - 1] * (noise is None), dtype=int)
        self.bounds = np.log(self._limits[self.free] / self._typical[self.free, None])
        self.start = self._coordinates(self._values)
        self._widest = max(len(leaf._columns(d)) for leaf in leaves)

    def _set_limits(
        self, at: range, low: float, high: float, asked: tuple[float, float] | None
    ) -> None:
        """The default limits make room for given values; 0 and inf ask for the default."""
        typical, values = self._typical[at], np.where(self._values[at], self._values[at], np.nan)
        lows, highs = np.fmin(typical * low, values / 100), np.fmax(typical * high, values * 100)
        if asked is not None:
            self._asked[at] = asked[0] > 0, asked[1] < math.inf
            lows = asked[0] or np.minimum(lows, asked[1] / 100)
            highs = asked[1] if asked[1] < math.inf else np.maximum(highs, asked[0] * 100)
        self._limits[at, 0], self._limits[at, 1] = lows, highs

    def _coordinates(self, values: Array) -> Array:
        return np.log(values[self.free] / self._typical[self.free]).clip(*self.bounds.T)

    def _values_at(self, x: Array | None) -> Array:
        values = self._values.copy()
        if x is not None:
            values[self.free] = (self._typical[self.free] * np.exp(x)).clip(
                *self._limits[self.free].T
            )
        return values

    def unpack(self, x: Array | None) -> tuple[Array, Noise]:
        """The kernel's values and the rows' noise at x; for None, as they would start."""
        values = self._values_at(x)
        if self.fixed_noise is not None:
            return values[:-1], self.fixed_noise
        noise = float(values[-1])
        return values[:-1], noise if self._weights is None else noise / self._weights

    def kernel_at(self, x: Array | None) -> tuple[Kernel, Noise]:
        """`unpack`, with the values in a copy of the kernel, and a learned noise at weight 1."""
        values = self._values_at(x)
        noise = float(values[-1]) if self.fixed_noise is None else self.fixed_noise
        return with_values(self.kernel, self.program, values[:-1]), noise

    def prior_variance(self, values: Array) -> float:
        """The kernel's, averaged over the rows."""
        return float(Basis(self.program, values, self._X[:0]).diagonal(self._X).mean())

    def variance_through(self, values: Array, at: int) -> float:
        """What the single kernel that owns value `at` adds to the `prior_variance`."""
        slots, without = self.program.slots, values.copy()
        owner = next(index for index, _, places, _ in slots if at in places)
        for index, name, places, _ in slots:
            if index == owner and name == "variance":
                without[places] = 0
        return self.prior_variance(values) - self.prior_variance(without)

    def point_of(self, kernel: Kernel, noise: float | None) -> Array:
        """The inverse of `kernel_at`. None stands for the noise at the start."""
        _, values = flatten(kernel, self._d)
        return self._coordinates(np.append(values, noise or self._values[-1]))

    def other_periods(self) -> list[Array]:
        """The start, with each of the other periods that the data suggest."""
        starts = []
        for at, period in self._other_periods:
            values = self._values.copy()
            values[at] = period
            starts.append(self._coordinates(values))
        return starts

    def other_scales(self, x: Array) -> list[Array]:
        """x with the open lengthscales shortened towards the points' spacing, at two noises."""
        lengths, noise = [((self._roles == r) & self._open)[self.free] for r in ("length", "noise")]
        shortenings = max(1, int(math.log(self.n, 3) / self._widest - 0.6)) if lengths.any() else 0
        raises = [0, math.log(_HIGH_NOISE / _NOISE)] if noise.any() else [0]
        return [
            (x - k * math.log(3) * lengths + up * noise).clip(*self.bounds.T)
            for k, up in itertools.product(range(shortenings + 1), raises)
        ][1:]

    def with_detail(self, x: Array, detail: Detail) -> Array | None:
        """A start with room for detail in the last open lengthscale on its column, if any is."""
        values = self._values_at(x)
        values[-1] *= 1 - detail.share
        values = np.where(np.isin(self._roles, ["period", "noise"]), values, self._values)
        leaves = self.kernel._leaves()
        for index, _, at, per_column in reversed(self.program.slots):
            columns = leaves[index]._columns(self._d)
            if detail.column in columns:
                place = at[columns.index(detail.column) if per_column else 0]
                if self._roles[place] == "length" and self._open[place] and place in self.free:
                    values[place] = detail.lengthscale
                    return self._coordinates(values)
        return None

    def random_start(self, rng: np.random.Generator) -> Array:
        """A start within a few decades of the typical values, and within the limits."""
        reach = {"length": (-3.5, 1.0), "noise": (-7.0, 3.5), "period": (-1.0, 1.0)}
        lows, highs = np.array([reach.get(role, (-2.0, 2.0)) for role in self._roles[self.free]]).T
        lows, highs = lows.clip(*self.bounds.T), highs.clip(*self.bounds.T)
        apart = lows < highs  # If the limits lie elsewhere, take all that they allow.
        return np.asarray(rng.uniform(*np.where(apart, [lows, highs], self.bounds.T)))

    def limits_hit(self, x: Array) -> list[Hit]:
        """The limits that x sits on."""
        return [
            Hit(self.labels[at], at, self._roles[at], side, self._asked[at, end])
            for at, value, bounds in zip(self.free, x, self.bounds, strict=True)
            for end, side in enumerate(("lower", "upper"))
            if abs(value - bounds[end]) < 1e-3
        ]


def _power(residual: Array, level: float) -> float:
    """The mean square of the residual."""
    largest = float(abs(residual).max())
    is_rounding = largest <= 1e-14 * level
    size = (level or 1.0) if is_rounding else largest
    if not 1e-140 < size < 1e140:
        raise ValueError(f"y is of size {size:.1e}, and float64 cannot hold its square. Rescale y.")
    return size**2 if is_rounding else float(np.mean(residual**2))
