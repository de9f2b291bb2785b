"""The picture of a simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import as_count, as_floats
from fastgp.dynamics._records.angles import wrap
from fastgp.dynamics._records.tables import read_table, stamps_of
from fastgp.dynamics._run.trajectory import Trajectory
from fastgp.plot._axes import (
    as_axes,
    check_index,
    draw_band,
    draw_samples,
    new_axes,
    pick,
    quantile,
)
from fastgp.plot._series import Timeline, broken, name_output, timeline_of, wraps_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike


def trajectory(
    run: Trajectory,
    y: ArrayLike | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    time: ArrayLike | None = None,
    confidence: float = 0.95,
    n_samples: int = 3,
    output: int | None = None,
) -> Axes | list[Axes]:
    """A simulation's mean, with its band and some of its samples if it has them.

    The band is between quantiles of the samples; without samples it is Gaussian.

    Parameters
    ----------
    run : Trajectory
        Of one run, not of a batch.
    y : array_like or data frame shaped like ``run.mean``, optional
        Measured outputs to compare with. They may have gaps.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each output that is drawn.
    time : array_like of shape (T,), optional
        The horizontal axis, in numbers or time stamps; by default those of u, or else the step.
    confidence : float
        The share that the band holds.
    n_samples : int
        The most samples to draw.
    output : int, optional
        The only output to draw; by default all.

    Returns
    -------
    matplotlib.axes.Axes, or a list of them if several outputs are drawn

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u = np.sin(np.arange(60.0) ** 2)
    >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:60]
    >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u, y)
    >>> run = model.simulate(u, y[:1], method="linear")
    >>> fastgp.plot.trajectory(run, y).figure.savefig("run.png")
    """
    if not isinstance(run, Trajectory):
        raise TypeError(f"run is {run!r}, but must be the Trajectory that simulate returns.")
    if run.states.ndim != (2 if run.samples is None else 3):
        raise ValueError("run is a batch. Simulate the one run that you want to draw.")
    width, count = quantile(confidence), as_count(n_samples, "n_samples", 0)
    steps, n_outputs = len(run.mean), run.mean[0].size
    timeline = timeline_of(run._index, steps) if time is None else _given_time(time, steps)
    measured = None if y is None else read_table(y, "y", run._names).values
    measured = None if measured is None else _shaped(measured, "y", run.mean.shape)
    outputs = range(n_outputs) if output is None else [check_index(output, "output", n_outputs)]
    samples = np.empty((0, *run.mean.shape)) if run.samples is None else run.samples

    panels = new_axes(rows=len(outputs)) if ax is None else as_axes(ax, len(outputs))
    for panel, o in zip(panels, outputs, strict=True):
        mean, is_angle = pick(run.mean, o), o in run._angles
        draws = samples.reshape(len(samples), steps, n_outputs)[..., o]
        lower = upper = None
        if len(draws):
            gaps = wrap(draws - mean) if is_angle else draws - mean
            gaps = gaps[np.isfinite(gaps).all(axis=1)]
            lower, upper = mean + np.quantile(gaps, (1 + np.r_[-1, 1] * confidence) / 2, axis=0)
        elif run.std is not None:
            lower, upper = mean + np.multiply.outer([-width, width], pick(run.std, o))
        if measured is not None:
            _draw_measured(panel, timeline.x, pick(measured, o), is_angle)
        x, mean, lower, upper = broken(timeline.x, wraps_of(mean) & is_angle, mean, lower, upper)
        color = draw_band(panel, x, mean, lower, upper, f"{100 * confidence:g}% band")
        curves = [broken(timeline.x, wraps_of(draw) & is_angle, draw) for draw in draws[:count]]
        draw_samples(panel, curves, color)
        name_output(panel, run._names, o, run.mean.ndim == 1)
    panels[0].legend(fontsize="small", ncols=4)
    timeline.mark(panels)
    return panels[0] if len(panels) == 1 else panels


def _draw_measured(panel: Axes, x: np.ndarray, y: Array, is_angle: bool) -> None:
    """A sample between two gaps makes no line, so a record with gaps gets dots too."""
    style: dict[str, Any] = {"marker": ".", "ms": 2} if np.isnan(y).any() else {}
    curve = broken(x, wraps_of(y) & is_angle, y)
    panel.plot(*curve, color="0.15", linewidth=0.7, label="measured", **style)


def _given_time(time: Any, steps: int) -> Timeline:
    if (stamps := stamps_of(time)) is None:
        return Timeline(_shaped(as_floats(time, "time"), "time", (steps,)), "time")
    _shaped(stamps, "time", (steps,))
    return timeline_of(time, steps)


def _shaped(values: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if values.shape[:1] != shape[:1] or values.size != np.prod(shape):
        raise ValueError(f"{name} has shape {values.shape}, but this run needs {shape}.")
    return values.reshape(shape)
