"""The picture of a model's free run against a record."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fastgp._util.errors import warn
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count
from fastgp.dynamics import GPNOE, GPSSM
from fastgp.dynamics._models.verbs import DynamicalModel
from fastgp.dynamics._records.gaps import Mask, runs_of
from fastgp.dynamics._records.reading import read_records
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.tables import read_table
from fastgp.dynamics._run.outputs import gaps_between
from fastgp.dynamics._run.prediction import read_test_records
from fastgp.dynamics._run.scoring import rows_of_start
from fastgp.plot._axes import as_axes, check_index, draw_band, new_axes, quantile
from fastgp.plot._series import broken, name_output, timeline_of, wraps_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ALERT = "tab:red"
_ABOVE_TITLE: dict[str, Any] = {
    "loc": "lower center",
    "bbox_to_anchor": (0.5, 1),
    "borderaxespad": 3,
}
_MARGIN = 0.05  # of the range that is shown


def validation(
    model: GPNOE | GPSSM,
    u: Any,
    y: Any,
    ax: Axes | Sequence[Axes] | None = None,
    *,
    confidence: float = 0.95,
    n_samples: int = 100,
    output: int | None = None,
    random_state: Seed = 0,
) -> Axes | list[Axes]:
    """A model's free run and its band against a record, with a panel for each output.

    The run starts from the shaded first rows, as in ``score``. Samples that a fit with this model's
    ``bad_data`` would set aside are marked in red, and count neither for the start nor for the
    error in the title. Frames give the names and the time axis.

    Parameters
    ----------
    model : GPNOE or GPSSM
        Fitted.
    u, y : array_like or data frame
        A record, as in ``fit``; best one that the model has not seen. Lists of records are drawn
        end to end.
    ax : matplotlib.axes.Axes or a sequence of them, optional
        One for each output that is drawn.
    confidence : float
        The share of the measurements that the band should hold.
    n_samples : int
        The sampled runs whose deviation gives the band, noise included. With 0 there is no band.
    output : int, optional
        The only output to draw; by default all.
    random_state : int, Generator or None
        Seeds those runs.

    Returns
    -------
    matplotlib.axes.Axes, or a list of them if several outputs are drawn

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> u = np.sin(np.arange(120.0) ** 2)
    >>> y = np.convolve(u, [0, 1, 0.5, 0.25, 0.125])[:120]
    >>> model = fastgp.GPNOE(1, 1, training="one-step").fit(u[:60], y[:60])
    >>> fastgp.plot.validation(model, u[60:], y[60:]).figure.savefig("validation.png")
    """
    if not isinstance(model, DynamicalModel):
        raise TypeError(f"model is {model!r}, but must be a fitted GPNOE or GPSSM.")
    system, width, count = model._fitted, quantile(confidence), as_count(n_samples, "n_samples", 0)
    n = system.n_outputs
    outputs = range(n) if output is None else [check_index(output, "output", n)]
    read_test_records(system, u, y, "validation")  # It refuses other signals than the model's.
    records = read_records(u, y, system.angles, getattr(model, "bad_data", "skip"))
    rows = np.concatenate([source.rows for source in records.sources])
    runs = _run(model, records, count, random_state).at(rows)
    logged, ignored = _joined(y, records), _joined(records.ignored_y, records) > 0
    used = np.where(ignored, np.nan, logged)
    errors = np.where(runs.is_start[:, None], np.nan, gaps_between(system, used, runs.mean))
    offsets = gaps_between(system, runs.center, runs.mean)
    index = records.sources[0].index if len(records.sources) == 1 else None
    timeline = timeline_of(index, len(rows), system.dt)
    x, firsts = timeline.x, np.diff(runs.stretch, prepend=runs.stretch[0]) != 0

    panels = new_axes(rows=len(outputs)) if ax is None else as_axes(ax, len(outputs))
    for panel, o in zip(panels, outputs, strict=True):
        mean, reach = runs.mean[:, o], width * runs.std[:, o]
        edges = [mean + offsets[:, o] + sign * reach if count else None for sign in (-1, 1)]
        panel.plot(x, used[:, o], ".", color="0.15", ms=2.5, label="measured")
        breaks = firsts | (wraps_of(mean) & (o in system.angles))
        at, mean, lower, upper = broken(x, breaks, mean, *edges)
        draw_band(panel, at, mean, lower, upper, f"{100 * confidence:g}% band")
        for k, (start, stop) in enumerate(zip(*runs_of(runs.is_start), strict=True)):
            panel.axvspan(x[start], x[stop - 1], color="0.9", zorder=0, label="_" * k + "start")
        _mark_ignored(panel, x, np.where(ignored[:, o], logged[:, o], np.nan))
        if records.ignored_u is not None:
            _mark_inputs(panel, x, _joined(records.ignored_u, records).sum(axis=1) > 0)
        name_output(panel, records.output_names or system.output_names, o, system.flat)
        panel.set_title(_verdict(errors[:, o], offsets[:, o], reach), fontsize="medium")
    handles = {
        name: handle
        for panel in panels
        for handle, name in zip(*panel.get_legend_handles_labels(), strict=True)
    }
    panels[0].legend(handles.values(), handles, fontsize="x-small", ncols=6, **_ABOVE_TITLE)
    timeline.mark(panels)
    return panels[0] if len(panels) == 1 else panels


def _joined(given: Any, records: Records) -> Array:
    """What is shaped like the user's u or y, as one table."""
    tables = [read_table(part, "y").values for part in (given if records.several else [given])]
    return np.vstack([table.reshape(len(table), -1) for table in tables])


class _Runs(NamedTuple):
    """The runs of all stretches, end to end. They are NaN where there is none."""

    mean: Array  # (T, outputs)
    center: Array  # the mean of the sampled runs
    std: Array
    is_start: Mask  # (T,)
    stretch: np.ndarray  # the number of each row's stretch

    def at(self, rows: np.ndarray) -> _Runs:
        return _Runs(*(part[rows] for part in self))


def _run(model: GPNOE | GPSSM, records: Records, n_samples: int, random_state: Seed) -> _Runs:
    """With one blank row at the end, which stands for the rows in long gaps of u."""
    system, total = model._fitted, len(records.y) + 1
    mean, center, std = np.full((3, total, system.n_outputs), np.nan)
    is_start, ends = np.zeros(total, bool), np.cumsum(records.lengths)
    for end, length in zip(ends, records.lengths, strict=True):
        rows = slice(end - length, end)
        u, y = records.u[rows] if system.n_inputs else None, records.y[rows]
        k = rows_of_start(system, y)
        if np.isnan(y[k:]).all():
            continue
        is_start[rows][:k] = True
        mean[rows] = model.simulate(u, y[:k], steps=length).mean.reshape(y.shape)
        if not n_samples:
            continue
        settings: dict[str, Any] = {"n_samples": n_samples, "random_state": random_state}
        try:
            run = model.simulate(
                u, y[:k], steps=length, method="sample", include_noise=True, **settings
            )
        except FloatingPointError as error:
            warn(f"The band is left out, since the sampled runs diverge. {error}")
        else:
            center[rows], std[rows] = np.array([run.mean, run.std]).reshape(2, *y.shape)
    return _Runs(mean, center, std, is_start, np.searchsorted(ends, np.arange(total), "right"))


def _mark_ignored(panel: Axes, x: np.ndarray, values: Array) -> None:
    """A value such as -999 stands at the edge, so that it does not flatten the picture."""
    if len(rows := np.flatnonzero(~np.isnan(values))):
        low, high = panel.set_ylim(panel.get_ylim())
        inset = _MARGIN * (high - low) / 2
        shown = np.clip(values[rows], low + inset, high - inset)
        panel.plot(x[rows], shown, "x", color=_ALERT, ms=3.5, mew=0.7, label="set aside")


def _mark_inputs(panel: Axes, x: np.ndarray, ignored: Mask) -> None:
    if ignored.any():
        floor, place = np.zeros(np.count_nonzero(ignored)), panel.get_xaxis_transform()
        panel.plot(x[ignored], floor, "|", color=_ALERT, ms=10, transform=place, label="gap in u")


def _verdict(errors: Array, offsets: Array, reach: Array) -> str:
    """`offsets` are those of the band's middle from the run."""
    if np.isnan(errors).all():
        return "No measured sample follows the start"
    words = f"RMSE {np.sqrt(np.nanmean(errors**2)):.3g}"
    banded = ~np.isnan(errors + reach)
    if banded.any():
        words += f", {np.mean(abs(errors - offsets)[banded] <= reach[banded]):.0%} in the band"
    return words
