"""Typical values and limits of hyperparameters, from the data.

Each follows the units of X and y, and none changes when the columns of X are shifted, except for
a dot product, which depends on their origin.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastgp._gp.mean import ROUNDING, deviation, spread_of
from fastgp._util.typing import Array
from fastgp.kernels import Kernel, Periodic, Product, Scaled, Sum
from fastgp.kernels._dot import DotProduct
from fastgp.kernels._stationary import Stationary

_N_PEAKS = 3
_CHANCE = 4.0  # standard errors


class Guess(NamedTuple):
    """A typical value, or one per column, and the limits as multiples of it."""

    typical: float | Array
    low: float
    high: float
    role: str  # "amplitude", "length", "period" or "shape"
    others: tuple[Array, ...] = ()  # also worth a try


def guesses(kernel: Kernel, X: Array, residual: Array, power: float) -> list[dict[str, Guess]]:
    """For each leaf, a guess at each hyperparameter. `power` is the mean square to explain."""
    found = []
    seen: list[tuple[int, ...]] = []
    for leaf, amplitude in zip(kernel._leaves(), _amplitudes(kernel, power), strict=True):
        dims = leaf._columns(X.shape[1])
        columns = X[:, dims]
        guess = {"variance": Guess(amplitude, 1e-8, 1e6, "amplitude")}
        if isinstance(leaf, DotProduct):
            guess = _dot_product(leaf, columns, amplitude)
        elif isinstance(leaf, Periodic):
            guess["lengthscale"] = Guess(math.sqrt(len(dims)), 1e-2, 1e3, "shape")
            guess["period"] = _period(leaf, columns, residual)
        elif isinstance(leaf, Stationary):
            # Parts that started alike would stay alike, so each further one starts shorter.
            typical = _lengthscale(leaf, columns) / 4 ** min(seen.count(dims), 3)
            guess["lengthscale"] = Guess(typical, 1e-5, 1e3, "length")
            seen.append(dims)
        found.append(
            {name: Guess(1.0, 1e-3, 1e4, "shape") for name in leaf._hyperparameters} | guess
        )
    return found


def _amplitudes(kernel: Kernel, power: float) -> Iterator[float]:
    """Each leaf's size. A sum shares it out; in a product the first open part carries it."""
    if isinstance(kernel, Scaled):
        yield from _amplitudes(kernel.kernel, power / kernel.scale)
    elif isinstance(kernel, Sum):
        for part in kernel.parts:
            yield from _amplitudes(part, power / len(kernel.parts))
    elif isinstance(kernel, Product):
        sizes = [_given_size(part) for part in kernel.parts]
        carrier = sizes.index(None) if None in sizes else 0
        rest = math.prod(size or 1 for i, size in enumerate(sizes) if i != carrier)
        for i, part in enumerate(kernel.parts):
            yield from _amplitudes(part, power / rest if i == carrier else sizes[i] or 1)
    else:
        yield power


def _given_size(kernel: Kernel) -> float | None:
    """The variance that the user gave a part, or None if some of it is open."""
    if any(vars(leaf)["variance"] is None for leaf in kernel._leaves()):
        return None
    return float(vars(kernel)["variance"]) if isinstance(kernel, Stationary) else 1.0


def _lengthscale(leaf: Stationary, columns: Array) -> float | Array:
    """The value at which two random points lie about 1.4 lengthscales apart."""
    if leaf.ard:
        return spread_of(columns) * math.sqrt(columns.shape[1])
    return math.hypot(*deviation(columns)) or float(spread_of(columns).max())


def _dot_product(leaf: DotProduct, columns: Array, amplitude: float) -> dict[str, Guess]:
    half = amplitude ** (1 / leaf.degree) / 2
    squares = ((columns - leaf.center) ** 2).mean(axis=0)
    squares[squares <= (ROUNDING * columns[0]) ** 2] = 0
    sizes = spread_of(columns) ** 2  # in place of a column that never leaves the centre
    if leaf.ard:
        variance = half / len(squares) / np.where(squares > 0, squares, sizes)
    else:
        variance = half / (squares.sum() or sizes.sum())
    return {
        "variance": Guess(variance, 1e-8, 1e8, "amplitude"),
        "offset": Guess(half, 1e-8, 1e8, "amplitude"),
    }


def _period(leaf: Periodic, columns: Array, residual: Array) -> Guess:
    peaks = np.array([_peaks(column, residual) for column in columns.T]).T
    if not leaf._is_per_column("period"):
        peaks = peaks.reshape(-1, 1)
    # The strongest peak may be a second harmonic.
    return Guess(peaks[0], 1e-3, 1e3, "period", (*peaks[1:], 2 * peaks[0]))


def _peaks(x: Array, y: Array) -> Array:
    """The periods of the highest peaks of a periodogram of y against x, without y's trend."""
    distinct = np.unique(x)
    if len(distinct) < 4:
        return np.full(_N_PEAKS, 4 * spread_of(x[:, None])[0])
    span = distinct[-1] - distinct[0]
    t = (x - distinct[0]) / span
    trend = np.vander(2 * t - 1, 3)
    wiggle = y - trend @ np.linalg.lstsq(trend, y, rcond=None)[0]

    # Samples go to the nearest of 8 bins per typical gap, and padding resolves the peaks.
    gaps = min(round(span / np.median(np.diff(distinct))), 4 * len(distinct), 2**15)
    binned = np.bincount(np.rint(t * 8 * gaps).astype(int), wiggle)
    padding = 16
    height = abs(np.fft.rfft(binned, 8 * gaps * padding))[: gaps * padding // 2]
    bins = np.arange(padding // 2, len(height) - 1)
    is_peak = (height[bins] >= height[bins - 1]) & (height[bins] >= height[bins + 1])
    best = bins[np.argsort(-height[bins] * is_peak, kind="stable")[:_N_PEAKS]]
    return np.asarray(span * padding / best)


class Detail(NamedTuple):
    """Signal that a fit took for noise."""

    column: int
    lengthscale: float
    share: float  # of the errors' variance


def missed_detail(X: Array, errors: Array) -> Detail | None:
    """The column along which the errors of neighbouring points agree most, if beyond chance."""
    errors = errors - errors.mean()
    power = np.mean(errors**2)
    best, found = _CHANCE, None
    for column, x in enumerate(X.T if power > 0 else ()):
        order = np.argsort(x, kind="stable")
        gaps, ordered = np.diff(x[order]), errors[order]
        products = (ordered[1:] * ordered[:-1])[gaps > 0]
        if products.sum() > best * math.sqrt(np.sum(products**2)):
            best, lag = products.sum() / math.sqrt(np.sum(products**2)), 2
            while (
                lag < len(x) / 4 and np.mean(ordered[lag:] * ordered[:-lag]) > products.mean() / 2
            ):
                lag *= 2
            reach = x[order][lag:] - x[order][:-lag]
            share = min(products.mean() / power, 0.99)
            found = Detail(column, float(np.median(reach[reach > 0])), float(share))
    return found
