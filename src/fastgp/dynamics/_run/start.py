"""Reads the inputs and the initial condition of a simulation."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastgp._util.typing import Array
from fastgp._util.validation import Names, as_count, as_floats, check_names
from fastgp.dynamics._system import System


class Start(NamedTuple):
    """Where some runs begin. Each array's first axis has an entry for each run, or one for all."""

    known: Array  # (runs, k, q) the first rows of the result; the first step gives row k
    registers: Array  # (runs, n_out q) the values up to row k - 1
    covariance: Array | None  # (runs, n_out q, n_out q) of the registers; then k is 1
    earlier: Array  # (runs, input_history, inputs) the inputs before row 0


def read_inputs(system: System, u: Any, steps: Any) -> tuple[Array, bool]:
    """u as (runs, T, inputs), and whether it is a batch."""
    if steps is not None:
        steps = as_count(steps, "steps", least=0)
    if u is None:
        if system.n_inputs:
            raise ValueError(f"u is None, but this model has {system.n_inputs} input(s). Pass u.")
        if steps is None:
            raise ValueError("This model has no input, so pass steps=, the number of rows.")
        return np.empty((1, steps, 0)), False
    inputs, batched = as_signal(u, "u", system.n_inputs, system.input_names)
    if steps not in (None, inputs.shape[1]):
        raise ValueError(f"steps is {steps}, but u has {inputs.shape[1]} rows. Leave steps out.")
    return inputs, batched


def as_signal(value: Any, name: str, width: int, names: Names) -> tuple[Array, bool]:
    """One record, or a batch of equally long ones, as (runs, T, width); and whether a batch."""
    listed = isinstance(value, list | tuple) and len(value) and hasattr(value[0], "shape")
    for table in value if listed and names else [value]:
        check_names(table, name, names)
    if listed and len(shapes := {np.shape(table) for table in value}) > 1:
        raise ValueError(
            f"{name} lists arrays of the shapes {sorted(shapes)}, but the runs of a batch must be "
            "alike. Simulate records of different lengths one by one."
        )
    array = as_floats(value, name)
    if width == 1 and (array.ndim < 2 or (listed and array.ndim == 2 and array.shape[1] > 1)):
        array = np.atleast_1d(array)[..., None]
    if array.ndim in (2, 3) and array.shape[-1] == width:
        return (array, True) if array.ndim == 3 else (array[None], False)
    if width == 0:
        raise ValueError(f"This model has no input. Leave {name} out.")
    raise ValueError(
        f"{name} has shape {array.shape}, but this model was fitted on {width} column(s) of it. "
        f"Pass one row for each time step, with shape (T, {width}), or a batch (runs, T, {width})."
    )


def read_start(
    system: System, u: Array, y_init: Any, x0: Any, x0_cov: Any, u_init: Any
) -> tuple[Start, dict[str, int]]:
    """The start for inputs u (runs, T, inputs), and the length of each argument that is a batch."""
    if y_init is not None and x0 is not None:
        raise ValueError("Pass y_init or x0, not both.")
    if x0_cov is not None and x0 is None:
        raise ValueError("x0_cov is the covariance of x0. Pass x0 too.")
    batches: dict[str, int] = {}

    def noted(name: str, array: Array, batched: bool) -> Array:
        if batched:
            batches[name] = len(array)
        return array

    if u_init is None:
        held = u[:, :1] if u.shape[1] else np.zeros((1, 1, system.n_inputs))
        earlier = np.repeat(held, system.input_history, axis=1)
    else:
        earlier = noted("u_init", *as_signal(u_init, "u_init", system.n_inputs, system.input_names))
        _check_rows("u_init", earlier, system.input_history, "inputs")
        earlier = earlier[:, earlier.shape[1] - system.input_history :]

    covariance = None
    if y_init is not None:
        y = noted("y_init", *read_measured(system, y_init))
        if y.shape[1] > u.shape[1]:
            raise ValueError(
                f"y_init has {y.shape[1]} rows, but the run has only {u.shape[1]}. It holds the "
                "outputs measured during the first rows of u, so pass those rows of u too."
            )
        if system.state_mean is None:
            _check_rows("y_init", y, system.history if u_init is None else system.n_out, "rows")
            registers = y[:, -system.n_out :].reshape(len(y), system.n_out * system.q)
            return Start(y, registers, None, earlier), batches
        _check_rows("y_init", y, 1, "row")
        registers, covariance = _estimate_states(system, u[:, : y.shape[1]], y)
    elif x0 is not None:
        registers = noted("x0", *_as_registers(system, x0))
        if x0_cov is not None:
            covariance = noted("x0_cov", *_as_covariance(x0_cov, registers.shape[1]))
    elif system.state_mean is not None and system.state_covariance is not None:
        registers, covariance = system.state_mean[None], system.state_covariance[None]
    else:
        raise ValueError(
            f"A run needs a start. Pass y_init, at least {system.history} measured row(s) of y, "
            "or the initial state x0."
        )
    return Start(registers[:, None, -system.q :], registers, covariance, earlier), batches


def read_measured(system: System, y_init: Any) -> tuple[Array, bool]:
    """`y_init` as (runs, k, outputs), and whether it is a batch. A single row may be 1-D."""
    if system.n_outputs > 1 and as_floats(y_init, "y_init").shape == (system.n_outputs,):
        check_names(y_init, "y_init", system.output_names)
        y_init = np.asarray(y_init)[None]
    return as_signal(y_init, "y_init", system.n_outputs, system.output_names)


def count_runs(batches: dict[str, int]) -> int:
    """The length that the batches share. One of length 1 serves all runs."""
    lengths = set(batches.values()) - {1}
    if len(lengths) > 1:
        found = " and ".join(f"{name} holds {length}" for name, length in batches.items())
        raise ValueError(f"The batches differ in their number of runs: {found}. Make them equal.")
    return lengths.pop() if lengths else 1


def _check_rows(name: str, signal: Array, least: int, unit: str) -> None:
    if signal.shape[1] < least:
        raise ValueError(
            f"{name} is too short: it has {signal.shape[1]} row(s), but this model reads {least} "
            f"earlier {unit} to take a step. Pass at least {least}."
        )


def _estimate_states(system: System, u: Array, y: Array) -> tuple[Array, Array]:
    from fastgp.dynamics._train.initial import estimate_state

    if len(u) and (u == u[:1]).all():  # Candidates of a controller share their past.
        u = u[:1]
    runs = count_runs({"u": len(u), "y_init": len(y)})
    means, covariances = np.empty((runs, system.q)), np.empty((runs, system.q, system.q))
    for run in range(runs):
        means[run], covariances[run] = estimate_state(system, u[run % len(u)], y[run % len(y)])
    return means, covariances


def _as_registers(system: System, x0: Any) -> tuple[Array, bool]:
    n_out, q = system.n_out, system.q
    if system.observation is None:
        check_names(x0, "x0", system.output_names)
    state, size = as_floats(x0, "x0"), n_out * q
    if n_out > 1 and state.shape[-2:] == (n_out, q):
        state = state.reshape(*state.shape[:-2], size)
    if state.ndim > 2 or np.atleast_1d(state).shape[-1] != size:
        lags = f": its {n_out} latest outputs, oldest first" if n_out > 1 else ""
        raise ValueError(
            f"x0 has shape {state.shape}, but this model's state is {size} number(s){lags}. "
            f"Pass shape ({size},), or a batch (runs, {size})."
        )
    return state.reshape(-1, size), state.ndim == 2


def _as_covariance(x0_cov: Any, size: int) -> tuple[Array, bool]:
    given = as_floats(x0_cov, "x0_cov")
    if given.shape in ((), (size,)):
        given = given * np.eye(size)
    if given.ndim > 3 or given.shape[-2:] != (size, size):
        raise ValueError(
            f"x0_cov has shape {given.shape}. Pass one variance, {size} of them, a matrix "
            f"({size}, {size}), or a batch (runs, {size}, {size})."
        )
    matrices = given.reshape(-1, size, size)
    correlation, _ = _standardize(matrices)
    skew = abs(correlation - correlation.swapaxes(1, 2))
    if (skew > 1e-8).any() or (np.linalg.eigvalsh(correlation) < -1e-8).any():
        raise ValueError("x0_cov is no covariance: it must be symmetric and positive semidefinite.")
    return matrices / 2 + matrices.swapaxes(1, 2) / 2, given.ndim == 3


def root_of(covariances: Array) -> Array:
    """F with F F' equal to each of the covariances (..., n, n), which may be singular.

    It comes from the symmetric root of the correlations, so it follows a change of units.
    """
    correlation, scale = _standardize(covariances)
    values, vectors = np.linalg.eigh(correlation)
    stretched = vectors * np.sqrt(np.maximum(values, 0))[..., None, :]
    return np.asarray(scale * (stretched @ vectors.swapaxes(-1, -2)))


def _standardize(covariances: Array) -> tuple[Array, Array]:
    """The correlations, and the standard deviations as a column."""
    scale = np.sqrt(abs(covariances.diagonal(axis1=-2, axis2=-1)))[..., None]
    divisor = np.where(scale > 0, scale, 1)
    return covariances / divisor / divisor.swapaxes(-1, -2), scale
