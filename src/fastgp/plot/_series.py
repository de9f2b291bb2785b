"""Signals over time: their axis, their names and the breaks in their lines."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import Names
from fastgp.dynamics._records.gaps import Mask
from fastgp.dynamics._records.tables import stamps_of, zone_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Timeline(NamedTuple):
    """The horizontal axis."""

    x: np.ndarray  # numbers, or datetime64; those of a time zone are in UTC
    label: str
    zone: Any = None

    def mark(self, panels: list[Axes]) -> None:
        """Label the last panel, and show dates in the zone of the log."""
        from matplotlib import dates

        panels[-1].set_xlabel(self.label, parse_math=False)
        for panel in panels if self.x.dtype.kind == "M" else ():
            panel.xaxis.set_major_locator(ticks := dates.AutoDateLocator(self.zone))
            panel.xaxis.set_major_formatter(dates.ConciseDateFormatter(ticks, self.zone))


def timeline_of(index: Any, length: int, dt: float | None = None) -> Timeline:
    """From a frame's time stamps or its named, rising index; else from `dt`; else the steps."""
    stamps, name = stamps_of(index), getattr(index, "name", None)
    if stamps is not None and stamps.dtype.kind == "m":
        return Timeline(stamps / np.timedelta64(1, "s"), f"{name or 'time'} (s)")
    if stamps is not None:
        zone = zone_of(index)
        return Timeline(stamps, f"{name or 'time'}" + (f" ({zone})" if zone else ""), zone)
    if name and (x := np.asarray(index)).dtype.kind in "iuf" and np.all(x[1:] > x[:-1]):
        return Timeline(x, str(name))
    steps = np.arange(length, dtype=float)
    return Timeline(steps, "step") if dt is None else Timeline(dt * steps, "time (s)")


def name_output(panel: Axes, names: Names, output: int, flat: bool) -> None:
    """A column's name is text, even if it holds dollar signs."""
    panel.set_ylabel(names[output] if names else "y" if flat else f"y[{output}]", parse_math=False)


def wraps_of(angle: Array) -> Mask:
    """True at each row that an angle reaches across the end of its range."""
    return np.asarray(abs(np.diff(angle, prepend=angle[:1])) > np.pi)


def broken(x: np.ndarray, breaks: Mask, *curves: Array | None) -> list[Any]:
    """x and the curves, with a NaN before each row in `breaks`, at which a line lifts the pen."""
    rows = np.flatnonzero(breaks)
    lifted = [None if curve is None else np.insert(curve, rows, np.nan) for curve in curves]
    return [np.insert(x, rows, x[rows]), *lifted]
