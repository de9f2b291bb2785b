"""Pictures of models and simulations. Each function takes matplotlib axes and returns them.

Without axes it makes a new figure. Nothing is shown or saved, and matplotlib loads on first use.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, as_floats, as_number, as_points, as_probability
from fastgp.bounds import Band
from fastgp.dynamics._run.trajectory import Trajectory
from fastgp.regression import GPRegressor
from fastgp.regression._base import Regressor, as_regressor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike


__all__ = ["bounds", "landscape", "posterior", "trajectory"]

_GRID_POINTS = 400


def posterior(
    gp: Regressor,
    Z: ArrayLike | None = None,
    ax: Axes | None = None,
    *,
    confidence: float = 0.95,
    n_samples: int = 3,
    include_noise: bool = False,
    prior: bool = False,
    column: int = 0,
    output: int = 0,
    random_state: Seed = 0,
) -> Axes:
    """The mean along one input, with its pointwise band, some draws and the data.

    Parameters
    ----------
    gp : GPRegressor or SparseGPRegressor
    Z : array_like of shape (m,) or (m, d), optional
        Values of the column, or whole points; by default a little more than the data's range.
        Other columns stay at their training average. The data are drawn only if there are none.
    ax : matplotlib.axes.Axes, optional
    confidence : float
    n_samples : int
        The number of draws, which can be 0.
    include_noise : bool
        Whether the band is that of a new measurement.
    prior : bool
        Whether to draw the prior instead. That of a model which is not fitted needs Z.
    column, output : int
        The input on the horizontal axis, and the output on the vertical one.
    random_state : int, Generator or None
    """
    width, count = _quantile(confidence), as_count(n_samples, "n_samples", 0)
    prior = prior or as_regressor(gp)._fit is None
    points = _line(as_regressor(gp), Z, column)
    shown = gp._distribution(points.shape[1], prior)
    _check_index(output, "output", shown.n_outputs)
    mean, variance = (_pick(part, output) for part in shown.predictor.mean_var(points))
    if include_noise:
        variance += gp._new_noise()[output]
    draws = gp.sample(points, count, random_state, prior=prior) if count else np.empty(0)

    ax, x, reach = ax or _new_axes()[0], points[:, column], width * np.sqrt(variance)
    color = _draw_band(ax, x, mean, mean - reach, mean + reach, f"{100 * confidence:g}% band")
    _draw_samples(ax, x, [_pick(draw, output) for draw in draws], color)
    if not prior:
        _draw_data(ax, gp, output)
    ax.set(xlabel=_input_name(gp, column), ylabel="y" if shown.flat else f"y[{output}]")
    ax.legend(fontsize="small")
    return ax


def bounds(
    gp: Regressor,
    Z: ArrayLike,
    bands: Mapping[str, Band],
    axes: Sequence[Axes] | None = None,
    *,
    column: int = 0,
    output: int = 0,
) -> list[Axes]:
    """Bands side by side, each on its own vertical scale and with its beta in the title.

    Parameters
    ----------
    gp : GPRegressor or SparseGPRegressor
    Z : array_like of shape (m, d)
        The points at which the bands were computed.
    bands : dict of str to Band
        Results of `fastgp.bounds`, by title.
    axes : sequence of matplotlib.axes.Axes, optional
        One for each band.
    column, output : int
        As in `posterior`.
    """
    points = as_regressor(gp)._as_points(Z, "Z")
    _check_index(column, "column", points.shape[1])
    _check_index(output, "output", gp._fitted.posterior.n_outputs)
    listed = list(bands.values()) if isinstance(bands, Mapping) else []
    if not listed or not all(isinstance(b, Band) and len(b.center) == len(points) for b in listed):
        raise ValueError(
            f"bands must map titles to bands at the {len(points)} rows of Z, "
            'such as {"robust": fastgp.bounds.robust(gp, Z)}.'
        )
    panels = _new_axes(columns=len(listed)) if axes is None else _as_axes(axes, len(listed))
    order = np.argsort(points[:, column])
    for ax, (title, band) in zip(panels, bands.items(), strict=True):
        center, lower, upper = (
            _pick(curve, output)[order] for curve in (band.center, band.lower, band.upper)
        )
        _draw_band(ax, points[order, column], center, lower, upper, "band")
        _draw_data(ax, gp, output)
        beta = np.ravel(band.beta)[output]
        ax.set(title=f"{title}, β = {beta:.4g}", xlabel=_input_name(gp, column))
    return panels


def landscape(
    gp: GPRegressor,
    grid: Mapping[str, ArrayLike],
    ax: Axes | None = None,
    *,
    objective: str | None = None,
    output: int = 0,
    depth: float = 10.0,
) -> Axes:
    """Contours of `GPRegressor.objective_grid` over two hyperparameters, on logarithmic axes.

    A star marks the best point of the grid, and rings mark its other local maxima.

    Parameters
    ----------
    gp : GPRegressor
    grid : dict of str to array_like
        The values of the horizontal and of the vertical hyperparameter.
    ax : matplotlib.axes.Axes, optional
    objective, output
        As in `GPRegressor.objective_grid`.
    depth : float
        The contours reach this far below the best log probability.
    """
    from scipy.ndimage import maximum_filter

    if not isinstance(grid, Mapping) or [np.size(axis) > 1 for axis in grid.values()] != [True] * 2:
        raise ValueError("grid must map two hyperparameters to two or more values each.")
    ticks = {name: np.sort(as_floats(axis, name)) for name, axis in grid.items()}
    reach = as_number(depth, "depth")
    if not isinstance(gp, GPRegressor):
        raise TypeError(f"gp is {gp!r}, but must be a GPRegressor.")
    heights = gp.objective_grid(ticks, objective, output).T
    if not np.isfinite(top := heights.max()):
        raise ValueError("The Gram matrix is singular all over the grid. Try larger noises.")

    ax, (across, up) = ax or _new_axes()[0], ticks.values()
    levels = top - reach * np.linspace(1, 0, 21) ** 2  # closer near the top, to part its peaks
    filled = ax.contourf(across, up, np.maximum(heights, top - 2 * reach), levels, extend="min")
    ax.figure.colorbar(filled, ax=ax, label="log probability", format="%.1f")
    ring = np.arange(9).reshape(3, 3) != 4
    peaks = heights > np.maximum(maximum_filter(heights, footprint=ring), top - reach)
    for marker, size, chosen in (("o", 6, peaks & (heights < top)), ("*", 12, heights == top)):
        rows, columns = np.nonzero(chosen)
        ax.plot(across[columns], up[rows], marker, ms=size, mfc="white", mec="black")
    xlabel, ylabel = ticks
    ax.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    return ax


def trajectory(
    run: Trajectory,
    y: ArrayLike | None = None,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    time: ArrayLike | None = None,
    confidence: float = 0.95,
    n_samples: int = 3,
    output: int | None = None,
) -> Any:
    """A simulation's mean, with its band and some of its samples if it has them.

    The band is between quantiles of the samples; without samples it is Gaussian.

    Parameters
    ----------
    run : Trajectory
        Of one run, not of a batch.
    y : array_like shaped like ``run.mean``, optional
        Measured outputs to compare with.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each output that is drawn.
    time : array_like of shape (T,), optional
        The horizontal axis; by default the step.
    confidence : float
    n_samples : int
        The most samples to draw.
    output : int, optional
        The only output to draw; by default all.

    Returns
    -------
    The axes if one output is drawn, or else a list of them.
    """
    if not isinstance(run, Trajectory):
        raise TypeError(f"run is {run!r}, but must be the Trajectory that simulate returns.")
    if run.states.ndim != (2 if run.samples is None else 3):
        raise ValueError("run is a batch. Simulate the one run that you want to draw.")
    width, count = _quantile(confidence), as_count(n_samples, "n_samples", 0)
    steps, n_outputs = len(run.mean), run.mean[0].size
    x = np.arange(steps, dtype=float) if time is None else _shaped(time, "time", (steps,))
    measured = None if y is None else _shaped(y, "y", run.mean.shape)
    outputs = range(n_outputs) if output is None else [_check_index(output, "output", n_outputs)]
    edges = None if run.std is None else run.mean + np.multiply.outer([-width, width], run.std)
    if run.samples is not None:
        edges = np.quantile(run.samples, [(1 - confidence) / 2, (1 + confidence) / 2], axis=0)

    panels = _new_axes(rows=len(outputs)) if ax is None else _as_axes(ax, len(outputs))
    for panel, o in zip(panels, outputs, strict=True):
        if measured is not None:
            panel.plot(x, _pick(measured, o), color="0.15", linewidth=0.7, label="measured")
        lower, upper = (None, None) if edges is None else (_pick(edge, o) for edge in edges)
        color = _draw_band(
            panel, x, _pick(run.mean, o), lower, upper, f"{100 * confidence:g}% band"
        )
        if run.samples is not None:
            _draw_samples(panel, x, [_pick(sample, o) for sample in run.samples[:count]], color)
        panel.set_ylabel("y" if run.mean.ndim == 1 else f"y[{o}]")
    panels[0].legend(fontsize="small", ncols=4)
    panels[-1].set_xlabel("step" if time is None else "time")
    return panels[0] if len(panels) == 1 else panels


def _new_axes(rows: int = 1, columns: int = 1) -> list[Axes]:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("fastgp.plot needs matplotlib. Run: pip install matplotlib") from error
    size = (max(6.4, 3.2 * columns), max(3.6, 1.8 * rows))
    _, axes = pyplot.subplots(rows, columns, sharex=True, figsize=size, layout="constrained")
    return list(np.ravel(axes))


def _as_axes(axes: Any, count: int) -> list[Axes]:
    panels = list(np.ravel(axes))
    if len(panels) != count:
        raise ValueError(f"There are {len(panels)} axes, but {count} panels to draw.")
    return panels


def _line(gp: Regressor, Z: Any, column: int) -> Array:
    """The points at which to draw, in the order of their `column`."""
    if gp._fit is None and Z is not None:
        points = as_points(Z, "Z")
    elif np.ndim(Z) == 2:
        points = gp._as_points(Z, "Z")
    else:
        X = gp.X_train_
        values = X[:, _check_index(column, "column", X.shape[1])]
        if Z is None:
            margin = 0.1 * np.ptp(values) or 1
            Z = np.linspace(values.min() - margin, values.max() + margin, _GRID_POINTS)
        values = as_points(Z, "Z", 1)[:, 0]
        points = np.tile(X.mean(axis=0), (len(values), 1))
        points[:, column] = values
    return points[np.argsort(points[:, _check_index(column, "column", points.shape[1])])]


def _draw_band(
    ax: Axes, x: Array, center: Array, lower: Array | None, upper: Array | None, label: str
) -> Any:
    """Returns the colour that the axes gave it."""
    (line,) = ax.plot(x, center, label="mean", zorder=3)
    if lower is not None and upper is not None:
        ax.fill_between(x, lower, upper, color=line.get_color(), alpha=0.25, lw=0, label=label)
    return line.get_color()


def _draw_samples(ax: Axes, x: Array, samples: Sequence[Array], color: Any) -> None:
    for index, sample in enumerate(samples):
        ax.plot(x, sample, color=color, lw=0.6, alpha=0.7, label="_draws" if index else "draws")


def _draw_data(ax: Axes, gp: Regressor, output: int) -> None:
    X, y = gp.X_train_, _pick(gp.y_train_, output)
    if X.shape[1] == 1:
        marker, size, layer = ("+", 8, 4) if len(X) <= 100 else (".", 1.5, 2)
        ax.plot(X[:, 0], y, marker, color="black", ms=size, zorder=layer, label="data")


def _input_name(gp: Regressor, column: int) -> str:
    if gp._fit is None:
        return "z"
    names, d = gp._fitted.posterior.feature_names, gp._fitted.posterior.d
    return names[column] if names else "z" if d == 1 else f"z[{column}]"


def _pick(values: Array, output: int) -> Array:
    return values if values.ndim == 1 else values[:, output]


def _check_index(value: int, name: str, count: int) -> int:
    if as_count(value, name, 0) >= count:
        raise ValueError(f"{name} is {value}, but there are {count}, counted from 0.")
    return value


def _shaped(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Array:
    values = as_floats(value, name)
    if values.shape[:1] != shape[:1] or values.size != np.prod(shape):
        raise ValueError(f"{name} has shape {values.shape}, but this run needs {shape}.")
    return values.reshape(shape)


def _quantile(confidence: float) -> float:
    from scipy.special import ndtri

    return float(ndtri((1 + as_probability(confidence, "confidence")) / 2))
