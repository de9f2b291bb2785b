"""Where a run begins: at a given state, at measured outputs, or at an estimate from them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from fastgp._core._filter import KalmanFilter
from fastgp._core._rows import is_complete
from fastgp._util.resources import check_memory
from fastgp._util.typing import Array
from fastgp._util.validation import as_floats, check_names
from fastgp.dynamics._run.delays import held_before
from fastgp.dynamics._run.estimation import most_probable_state
from fastgp.dynamics._run.gaussian import as_covariance
from fastgp.dynamics._run.host import Host
from fastgp.dynamics._run.kalman import at_prior, take_in
from fastgp.dynamics._run.outputs import unwrapped
from fastgp.dynamics._run.signals import (
    Inputs,
    check_same_start,
    check_within,
    read_inputs,
    read_measured,
)
from fastgp.dynamics._system import System


class Start(NamedTuple):
    """Where some runs begin. Each array's first axis has an entry for each run, or one for all."""

    known: Array  # (runs, k, q) the first rows of the result; the first step gives row k
    registers: Array  # (runs, n_out q) the values up to row k - 1
    earlier: Array  # (runs, input_history, inputs) the inputs before row 0
    covariance: Array | None = None  # (runs, n_out q, n_out q) of the registers
    known_covariance: Array | None = None  # (runs, k, q, q)
    state_offset: Array | None = None  # (1, n_out q) added to the register after every step
    output_offset: Array | None = None  # (1, outputs)


def at_state(system: System, registers: Array, covariance: Array | None, earlier: Array) -> Start:
    """The start whose only known row is the newest value of its registers."""
    q = system.q
    newest = None if covariance is None else covariance[:, None, -q:, -q:]
    return Start(registers[:, None, -q:], registers, earlier, covariance, newest)


def read_start(
    system: System, u: Inputs, y_init: Any, x0: Any, x0_cov: Any, u_init: Any, uncertain: bool
) -> tuple[Start, dict[str, int]]:
    """The start for the inputs u, and the length of each argument that is a batch.

    Unless it has to be `uncertain`, it may leave out covariances.
    """
    check_start(y_init, x0, x0_cov)
    batches = {"u": len(u.values)} if u.batched else {}
    if u_init is None:
        earlier = held_before(u.values, system.input_history)
    else:
        earlier, batched, _, _ = read_inputs(system, u_init, name="u_init")
        batches |= {"u_init": len(earlier)} if batched else {}
        _check_rows("u_init", earlier, system.input_history, "inputs")
        earlier = earlier[:, earlier.shape[1] - system.input_history :]

    if y_init is not None:
        y, batched = read_measured(system, y_init, u.rows)
        check_same_start(y_init, u.labels, "u")
        if batched:
            batches["y_init"] = len(y)
            count_runs(batches)
        check_within(y.shape[1], u.values.shape[1])
        return from_outputs(system, u.values, y, earlier, u_init is not None, uncertain), batches
    covariance = None
    if x0 is not None:
        registers, batched = as_registers(system, x0)
        if batched:
            batches["x0"] = len(registers)
        if x0_cov is not None:
            covariance, batched = as_covariance(x0_cov, registers.shape[1])
            batches |= {"x0_cov": len(covariance)} if batched else {}
    elif system.state_mean is not None and system.state_covariance is not None:
        registers, covariance = system.state_mean[None], system.state_covariance[None]
    else:
        raise ValueError(
            f"A run needs a start. Pass y_init, at least {system.history} measured row(s) of y, "
            "or the initial state x0."
        )
    return at_state(system, registers, covariance, earlier), batches


def check_start(y_init: Any, x0: Any, x0_cov: Any) -> None:
    if y_init is not None and x0 is not None:
        raise ValueError("Pass y_init or x0, not both.")
    if x0_cov is not None and x0 is None:
        raise ValueError("x0_cov is the covariance of x0. Pass x0 too.")


def from_outputs(
    system: System, u: Array, y: Array, earlier: Array, knows_earlier: bool, uncertain: bool
) -> Start:
    """The start from outputs y (runs, k, outputs), measured during the first rows of u."""
    k, q = y.shape[1], system.q
    if system.state_mean is None:
        _check_rows("y_init", y, system.n_out if knows_earlier else system.history, "rows")
        if is_complete(y) or not np.isnan(y).any():
            y = unwrapped(system, y)
            return Start(y, y[:, -system.n_out :].reshape(len(y), system.n_out * q), earlier)
    _check_rows("y_init", y, 1, "row")
    if np.isnan(y).all(axis=(1, 2)).any():
        raise ValueError("y_init holds no measured value. Pass rows in which y was measured.")

    past, before = _shared(u[:, :k]), _shared(earlier)
    runs = count_runs({"u": len(past), "u_init": len(before), "y_init": len(y)})
    size, rows = system.n_out * q, _filtered_rows(system, k, knows_earlier)
    check_memory(
        8 * runs * (rows * q + size + uncertain * (rows * q * q + size * size)),
        f"A start from {runs} x {k} rows of y_init",
        "Pass fewer rows, or a smaller batch.",
    )
    start = Start(np.empty((runs, rows, q)), np.empty((runs, size)), earlier)
    if uncertain:
        covariances = np.empty((runs, size, size)), np.empty((runs, rows, q, q))
        start = Start(*start[:3], *covariances)
    host = Host(system)
    for run in range(runs):
        inputs, outputs, given = (part[run % len(part)] for part in (past, y, before))
        kalman = at_prior(host, given if knows_earlier else None, exact=system.state_mean is None)
        _estimate(start, run, kalman, inputs, outputs, given)
    return start


def _filtered_rows(system: System, k: int, knows_earlier: bool) -> int:
    """How many of k measured rows the start covers; the run goes on from the last of them.

    Hidden states without process noise run free from the first row whose future reads no input
    that is unknown.
    """
    if system.observation is None or system.n_out > 1 or system.process_covariance.any():
        return k
    return 1 if knows_earlier else min(k, max(1, system.input_history))


def _estimate(
    start: Start, run: int, kalman: KalmanFilter, u: Array, y: Array, earlier: Array
) -> None:
    """Fill in one run of a start: by the filter, and its last row by all outputs from there on."""
    system, rows = kalman._host.system, start.known.shape[1]
    known, covariances = take_in(kalman, u[:rows], y[:rows], system.q, start.covariance is not None)
    register, covariance = kalman._belief()
    if rows < len(y):
        register, covariance = most_probable_state(system, u, y, earlier, rows - 1)
    start.known[run], start.registers[run] = known, register
    start.known[run, -1] = register[-system.q :]
    if start.covariance is not None and start.known_covariance is not None:
        start.covariance[run], start.known_covariance[run] = covariance, covariances
        start.known_covariance[run, -1] = covariance[-system.q :, -system.q :]


def _shared(batch: Array) -> Array:
    """Candidates of a controller share their past, which is then estimated once."""
    return batch[:1] if len(batch) > 1 and (batch == batch[:1]).all() else batch


def count_runs(batches: dict[str, int]) -> int:
    """The length that the batches share. One of length 1 serves all runs."""
    lengths = set(batches.values()) - {1}
    if len(lengths) > 1:
        found = " and ".join(f"{name} holds {length}" for name, length in reversed(batches.items()))
        raise ValueError(f"The batches differ in their number of runs: {found}. Make them equal.")
    return lengths.pop() if lengths else 1


def _check_rows(name: str, signal: Array, least: int, unit: str) -> None:
    if signal.shape[1] < least:
        raise ValueError(
            f"{name} is too short: it has {signal.shape[1]} row(s), but this model reads {least} "
            f"earlier {unit} to take a step. Pass at least {least}."
        )


def as_registers(system: System, x0: Any, name: str = "x0") -> tuple[Array, bool]:
    """A state as (runs, n_out q), and whether it is a batch."""
    n_out, q = system.n_out, system.q
    if system.observation is None:
        check_names(x0, name, system.output_names)
    state, size = x0 if is_complete(x0) else as_floats(x0, name), n_out * q
    if n_out > 1 and state.shape[-2:] == (n_out, q):
        state = state.reshape(*state.shape[:-2], size)
    if state.ndim > 2 or (state.shape[-1] if state.ndim else 1) != size:
        lags = f": its {n_out} latest outputs, oldest first" if n_out > 1 else ""
        raise ValueError(
            f"{name} has shape {state.shape}, but this model's state is {size} number(s){lags}. "
            f"Pass shape ({size},), or a batch (runs, {size})."
        )
    registers = state.reshape(-1, size)
    if system.angles and n_out > 1:
        registers = unwrapped(system, registers.reshape(-1, n_out, q)).reshape(-1, size)
    return registers, state.ndim == 2
