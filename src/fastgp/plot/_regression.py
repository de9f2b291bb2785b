"""Pictures of regression models."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy

from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count, as_floats, as_number, as_points
from fastgp.bounds import Band
from fastgp.plot._axes import (
    as_axes,
    check_index,
    draw_band,
    draw_samples,
    new_axes,
    pick,
    quantile,
)
from fastgp.regression import GPRegressor
from fastgp.regression._base import Regressor, as_regressor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike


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

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> x = np.linspace(0, 3, 12)
    >>> X, y = x[:, None], np.sin(2 * x) + 0.1 * np.cos(40 * x)
    >>> gp = fastgp.GPRegressor().fit(X, y)
    >>> fastgp.plot.posterior(gp, n_samples=5).figure.savefig("posterior.png")
    """
    width, count = quantile(confidence), as_count(n_samples, "n_samples", 0)
    prior = prior or as_regressor(gp)._fit is None
    points = _line(as_regressor(gp), Z, column)
    shown = gp._distribution(points.shape[1], prior)
    check_index(output, "output", shown.n_outputs)
    mean, variance = (pick(part, output) for part in shown.predictor.mean_var(points))
    if include_noise:
        variance += gp._new_noise()[output]
    draws = gp.sample(points, count, random_state, prior=prior) if count else np.empty(0)

    ax, x, reach = ax or new_axes()[0], points[:, column], width * np.sqrt(variance)
    color = draw_band(ax, x, mean, mean - reach, mean + reach, f"{100 * confidence:g}% band")
    draw_samples(ax, [(x, pick(draw, output)) for draw in draws], color)
    if not prior:
        _draw_data(ax, gp, output)
    ax.set_xlabel(_input_name(gp, column), parse_math=False)
    ax.set_ylabel("y" if shown.flat else f"y[{output}]")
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

    Returns
    -------
    list of matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> x = np.linspace(0, 3, 12)
    >>> X, y = x[:, None], np.sin(2 * x) + 0.1 * np.cos(40 * x)
    >>> gp = fastgp.GPRegressor().fit(X, y)
    >>> Z = np.linspace(0, 4, 50)[:, None]
    >>> (ax,) = fastgp.plot.bounds(gp, Z, {"robust": fastgp.bounds.robust(gp, Z)})
    >>> ax.get_title()
    'robust, β = 1.96'
    """
    points = as_regressor(gp)._as_points(Z, "Z")
    check_index(column, "column", points.shape[1])
    check_index(output, "output", gp._fitted.posterior.n_outputs)
    listed = list(bands.values()) if isinstance(bands, Mapping) else []
    if not listed or not all(isinstance(b, Band) and len(b.center) == len(points) for b in listed):
        raise ValueError(
            f"bands must map titles to bands at the {len(points)} rows of Z, "
            'such as {"robust": fastgp.bounds.robust(gp, Z)}.'
        )
    panels = new_axes(columns=len(listed)) if axes is None else as_axes(axes, len(listed))
    order = np.argsort(points[:, column])
    for ax, (title, band) in zip(panels, bands.items(), strict=True):
        center, lower, upper = (
            pick(curve, output)[order] for curve in (band.center, band.lower, band.upper)
        )
        draw_band(ax, points[order, column], center, lower, upper, "band")
        _draw_data(ax, gp, output)
        beta = np.ravel(band.beta)[output]
        ax.set_title(f"{title}, β = {beta:.4g}")
        ax.set_xlabel(_input_name(gp, column), parse_math=False)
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

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> x = np.linspace(0, 3, 12)
    >>> X, y = x[:, None], np.sin(2 * x) + 0.1 * np.cos(40 * x)
    >>> gp = fastgp.GPRegressor(fastgp.kernels.SquaredExponential()).fit(X, y)
    >>> grid = {"lengthscale": np.geomspace(0.1, 9, 9), "noise_variance": np.geomspace(1e-4, 1, 9)}
    >>> fastgp.plot.landscape(gp, grid).get_xlabel()
    'lengthscale'
    """
    if not isinstance(grid, Mapping) or [np.size(axis) > 1 for axis in grid.values()] != [True] * 2:
        raise ValueError("grid must map two hyperparameters to two or more values each.")
    ticks = {name: np.sort(as_floats(axis, name)) for name, axis in grid.items()}
    reach = as_number(depth, "depth")
    if not isinstance(gp, GPRegressor):
        raise TypeError(f"gp is {gp!r}, but must be a GPRegressor.")
    heights = gp.objective_grid(ticks, objective, output).T
    if not np.isfinite(top := heights.max()):
        raise ValueError("The Gram matrix is singular all over the grid. Try larger noises.")

    ax, (across, up) = ax or new_axes()[0], ticks.values()
    levels = top - reach * np.linspace(1, 0, 21) ** 2  # closer near the top, to part its peaks
    filled = ax.contourf(across, up, np.maximum(heights, top - 2 * reach), levels, extend="min")
    ax.figure.colorbar(filled, ax=ax, label="log probability", format="%.1f")
    ring = np.arange(9).reshape(3, 3) != 4
    peaks = heights > np.maximum(scipy.ndimage.maximum_filter(heights, footprint=ring), top - reach)
    for marker, size, chosen in (("o", 6, peaks & (heights < top)), ("*", 12, heights == top)):
        rows, columns = np.nonzero(chosen)
        ax.plot(across[columns], up[rows], marker, ms=size, mfc="white", mec="black")
    xlabel, ylabel = ticks
    ax.set(xscale="log", yscale="log", xlabel=xlabel, ylabel=ylabel)
    return ax


def _line(gp: Regressor, Z: Any, column: int) -> Array:
    """The points at which to draw, in the order of their `column`."""
    if gp._fit is None and Z is not None:
        points = as_points(Z, "Z")
    elif np.ndim(Z) == 2:
        points = gp._as_points(Z, "Z")
    else:
        X = gp.X_train_
        values = X[:, check_index(column, "column", X.shape[1])]
        if Z is None:
            margin = 0.1 * np.ptp(values) or 1
            Z = np.linspace(values.min() - margin, values.max() + margin, _GRID_POINTS)
        values = as_points(Z, "Z", 1)[:, 0]
        points = np.tile(X.mean(axis=0), (len(values), 1))
        points[:, column] = values
    return points[np.argsort(points[:, check_index(column, "column", points.shape[1])])]


def _draw_data(ax: Axes, gp: Regressor, output: int) -> None:
    X, y = gp.X_train_, pick(gp.y_train_, output)
    if X.shape[1] == 1:
        marker, size, layer = ("+", 8, 4) if len(X) <= 100 else (".", 1.5, 2)
        ax.plot(X[:, 0], y, marker, color="black", ms=size, zorder=layer, label="data")


def _input_name(gp: Regressor, column: int) -> str:
    if gp._fit is None:
        return "z"
    names, d = gp._fitted.posterior.feature_names, gp._fitted.posterior.d
    return names[column] if names else "z" if d == 1 else f"z[{column}]"
