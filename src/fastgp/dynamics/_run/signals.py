"""Reads the inputs and the measured outputs of a run: arrays, series, frames and batches."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastgp._core._rows import is_complete
from fastgp._util.errors import DataWarning, warn
from fastgp._util.typing import Array, Indices
from fastgp._util.validation import Names, as_count, as_floats, check_names
from fastgp.dynamics._records import tables
from fastgp.dynamics._records.clock import check_dt
from fastgp.dynamics._records.gaps import unbroken_inputs
from fastgp.dynamics._system import System

MOST_STEPS = 2**36  # Their outputs alone would take half a terabyte.


class Inputs(NamedTuple):
    """u on its regular grid, with its gaps bridged."""

    values: Array  # (runs, T, inputs)
    batched: bool = False
    rows: Indices | None = None  # on the grid, of each of the user's rows, if some were lost
    labels: Any = None  # a frame's index or time column


def read_inputs(system: System, u: Any, steps: Any = None, name: str = "u") -> Inputs:
    """One record or a batch of them; or for a model without input, so many `steps`."""
    if steps is not None:
        steps = as_count(steps, "steps", 0, MOST_STEPS)
    if u is None:
        if system.n_inputs:
            raise ValueError(f"u is None, but this model has {system.n_inputs} input(s). Pass u.")
        if steps is None:
            raise ValueError("This model has no input, so pass steps=, the number of rows.")
        return Inputs(np.empty((1, steps, 0)))
    if is_complete(u):
        inputs = Inputs(*_shaped(u, name, system.n_inputs))
    elif _lists_arrays(u, name):
        inputs = _read_list(system, u, name)
    else:
        inputs = _read_table(system, u, name)
    if steps is not None and steps != inputs.values.shape[1]:
        raise ValueError(
            f"steps is {steps}, but u has {inputs.values.shape[1]} rows. Leave steps out."
        )
    return inputs


def read_measured(system: System, y_init: Any, rows: Indices | None = None) -> tuple[Array, bool]:
    """`y_init` as (runs, k, outputs) with NaN in its gaps, and whether it is a batch.

    A single row may be 1-D. Its rows are those of the inputs, whose `rows` put it on the grid.
    """
    width, listed = system.n_outputs, False
    if is_complete(y_init):
        values = y_init
    elif listed := _lists_arrays(y_init, "y_init"):
        values = np.array([_untimed(item, "y_init", system.output_names) for item in y_init])
    else:
        values = _untimed(y_init, "y_init", system.output_names)
    if width > 1 and values.shape == (width,):
        values = values[None]
    y, batched = _shaped(values, "y_init", width, listed)
    if rows is None or not y.shape[1]:
        return y, batched
    check_within(y.shape[1], len(rows))
    grid = np.full((len(y), rows[y.shape[1] - 1] + 1, width), np.nan)
    grid[:, rows[: y.shape[1]]] = y
    return grid, batched


def read_past(system: System, y_init: Any, u_init: Any) -> tuple[Array, Array]:
    """The inputs (k, inputs) and outputs (k, outputs) that a stepper or a filter has behind it."""
    y, batched = read_measured(system, y_init)
    k = y.shape[1]
    if u_init is None:
        reads_none = system.state_mean is None or (k == 1 and system.feedthrough is None)
        if system.n_inputs and (system.input_history or not reads_none):
            raise ValueError(f"Pass u_init too: the {k} row(s) of input that go with y_init.")
        past = Inputs(np.zeros((1, k, system.n_inputs)))
    else:
        past = read_inputs(system, u_init, name="u_init")
    given = past.values.shape[1] if past.rows is None else len(past.rows)
    if given != k:
        raise ValueError(
            f"u_init has {given} rows, but y_init has {k}. Pass the same rows of u and y."
        )
    check_single(batched or past.batched)
    check_same_start(y_init, past.labels, "u_init")
    return past.values[0], (y if past.rows is None else read_measured(system, y, past.rows)[0])[0]


def read_row(value: Any, name: str, width: int, names: Names, gaps: bool) -> Array:
    """The inputs or outputs of one tick, as a plain array."""
    is_frame = hasattr(value, "columns")
    row = _untimed(value, name, names) if gaps or is_frame else None
    if row is None:
        check_names(value, name, names)
    if row is None or not gaps:
        row = as_floats(value if row is None else row, name)
    if row.size != width or row.ndim > 1 + is_frame:
        raise ValueError(
            f"{name} has shape {row.shape}, but this model has {width} "
            f"{'output' if gaps else 'input'}(s). Pass those of one tick, with shape ({width},)."
        )
    return row.reshape(width).copy()


def check_same_start(y_init: Any, stamps: Any, name: str) -> None:
    """Warn if the time indices of `y_init` and of the inputs show that they begin apart."""
    if stamps is None:
        return
    own = getattr(y_init, "index", None)
    kinds = {getattr(getattr(index, "dtype", None), "kind", None) for index in (own, stamps)}
    if kinds in ({"M"}, {"m"}) and own is not None and len(own) and own[0] != stamps[0]:
        warn(
            f"y_init begins at {own[0]}, but {name} at {stamps[0]}. They are taken as the same "
            f"rows. Let {name} begin with the rows of y_init.",
            DataWarning,
        )


def check_single(batched: bool) -> None:
    if batched:
        raise ValueError("A stepper or a filter follows one run. Make one for each of the batch.")


def check_within(k: int, steps: int) -> None:
    if k > steps:
        raise ValueError(
            f"y_init has {k} rows, but the run has only {steps}. It holds the outputs measured "
            "during the first rows of u, so pass those rows of u too."
        )


def _lists_arrays(value: Any, name: str) -> bool:
    first = value[0] if isinstance(value, list | tuple) and value else None
    if getattr(first, "shape", ()) == ():
        return False
    if len(shapes := {np.shape(table) for table in value}) > 1:
        raise ValueError(
            f"{name} lists arrays of the shapes {sorted(shapes)}, but the runs of a batch must be "
            "alike. Simulate records of different lengths one by one."
        )
    return True


def _read_list(system: System, items: Any, name: str) -> Inputs:
    """A list of rows, or of the runs of a batch."""
    if all(type(item) is np.ndarray for item in items):
        values, batched = _shaped(tables.as_signal(items, name), name, system.n_inputs, True)
        return _read_table(system, values if batched else values[0], name)
    found = [tables.read_table(item, name, system.input_names) for item in items]
    for table in found:
        check_dt(table.clock, system.dt, name)
        if table.clock is not None and table.clock.rows[-1] >= len(table.values):
            raise ValueError(f"A run of {name} has lost rows. Simulate such records one by one.")
    return _read_list(system, [table.values for table in found], name)


def _read_table(system: System, value: Any, name: str) -> Inputs:
    table = tables.read_table(value, name, system.input_names)
    check_dt(table.clock, system.dt, name)
    values, batched = _shaped(table.values, name, system.n_inputs)
    rows = None if table.clock is None else table.clock.rows
    if rows is not None and rows[-1] < len(rows):
        rows = None
    if rows is not None or np.isnan(values).any():
        values = np.array([unbroken_inputs(table._replace(values=run), name) for run in values])
    return Inputs(values, batched, rows, table.index)


def _untimed(value: Any, name: str, names: Names) -> Array:
    """The values of an array, series or frame, whose time stamps are too few to be judged."""
    if hasattr(value, "columns") and hasattr(value, "dtypes"):
        value, _ = tables._without_time_column(value, name, getattr(value, "index", None))
    check_names(value, name, names)
    return tables.as_signal(value, name)


def _shaped(array: Array, name: str, width: int, listed: bool = False) -> tuple[Array, bool]:
    """One record, or a batch of equally long ones, as (runs, T, width); and whether a batch."""
    if width == 1 and array.ndim < 2:
        return array.reshape(1, array.size, 1), False
    if width == 1 and listed and array.ndim == 2 and array.shape[1] > 1:
        array = array[..., None]
    if array.ndim in (2, 3) and array.shape[-1] == width:
        return (array, True) if array.ndim == 3 else (array[None], False)
    if width == 0:
        raise ValueError(f"This model has no input. Leave {name} out.")
    raise ValueError(
        f"{name} has shape {array.shape}, but this model was fitted on {width} column(s) of it. "
        f"Pass one row for each time step, with shape (T, {width}), or a batch (runs, T, {width})."
    )
