"""What all pictures share."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from fastgp._util.typing import Array
from fastgp._util.validation import as_count, as_probability

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def new_axes(rows: int = 1, columns: int = 1) -> list[Axes]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fastgp.plot needs matplotlib. Run: pip install matplotlib") from error
    size = (max(6.4, 3.2 * columns), max(3.6, 1.8 * rows))
    _, axes = pyplot.subplots(rows, columns, sharex=True, figsize=size, layout="constrained")
    return list(np.ravel(axes))


def as_axes(axes: Any, count: int) -> list[Axes]:
    panels = list(np.ravel(axes))
    if len(panels) != count:
        raise ValueError(f"There are {len(panels)} axes, but {count} panels to draw.")
    return panels


def draw_band(
    ax: Axes, x: np.ndarray, center: Array, lower: Array | None, upper: Array | None, label: str
) -> Any:
    """Returns the colour that the axes gave it."""
    (line,) = ax.plot(x, center, label="mean", zorder=3)
    if lower is not None and upper is not None:
        ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=label)
    return line.get_color()


def draw_samples(ax: Axes, curves: Iterable[Sequence[Any]], color: Any) -> None:
    """Each curve is its x and its y."""
    for index, curve in enumerate(curves):
        ax.plot(*curve, color=color, lw=0.6, alpha=0.7, label="_draws" if index else "draws")


def pick(values: Array, output: int) -> Array:
    return values if values.ndim == 1 else values[:, output]


def check_index(value: int, name: str, count: int) -> int:
    if as_count(value, name, 0) >= count:
        raise ValueError(f"{name} is {value}, but there are {count}, counted from 0.")
    return value


def quantile(confidence: float) -> float:
    return float(scipy.special.ndtri((1 + as_probability(confidence, "confidence")) / 2))
