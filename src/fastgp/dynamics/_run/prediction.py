"""Predictions some steps ahead of a record: a batch of short runs, one from each row."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastgp._core._propagation import LinearRollout
from fastgp._util.progress import Progress
from fastgp._util.typing import Array
from fastgp._util.validation import check_names
from fastgp.dynamics._run.divergence import check_observed, explain
from fastgp.dynamics._run.job import Job
from fastgp.dynamics._run.outputs import observation_of
from fastgp.dynamics._run.simulation import run_job
from fastgp.dynamics._run.start import Start
from fastgp.dynamics._system import System

_DOUBLES_AT_A_TIME = 2**20
_SECONDS_AT_A_TIME = 0.2


def predict_ahead(
    system: System, u: Any, y: Any, horizon: int, method: str, include_noise: bool, progress: bool
) -> Any:
    """What `DynamicalModel.predict` returns, for the method "mean" or "linear"."""
    from fastgp.dynamics._records.reading import read_records

    if y is None:
        raise ValueError("y is None. predict reads measured outputs; simulate runs without them.")
    records = read_records(u, y)
    several = isinstance(y, list | tuple) and np.shape(y[0])[:1] == records.lengths[:1]
    several = several and len(y) == len(records.lengths)
    for name, given, found, width, names in (
        ("u", u, records.u, system.n_inputs, system.input_names),
        ("y", y, records.y, system.n_outputs, system.output_names),
    ):
        for table in given if several and given is not None else [given]:
            check_names(table, name, names)
        if found.shape[1] != width:
            raise ValueError(
                f"{name} has {found.shape[1]} column(s), but this model was fitted on {width}. "
                "Pass a record of the same signals."
            )
    records.spans(system.history)  # It refuses a record with nothing to predict.

    ends = np.cumsum(records.lengths)[:-1]
    pairs = zip(np.split(records.u, ends), np.split(records.y, ends), strict=True)
    with Progress(progress, "predict") as bar:
        results = [_predict(system, *pair, horizon, method, include_noise, bar) for pair in pairs]
    shaped = [[array[:, 0] if system.flat else array for array in found] for found in results]
    quantities = [list(part) if several else part[0] for part in zip(*shaped, strict=True)]
    return tuple(quantities) if method == "linear" else quantities[0]


def _predict(
    system: System, u: Array, y: Array, horizon: int, method: str, noisy: bool, bar: Progress
) -> list[Array]:
    """The mean and any std for one record. Run r knows rows r to r + k - 1, and takes `horizon`."""
    k = system.history
    horizon = min(horizon, len(y) - k)
    inputs = _windows(u, k + horizon)
    size = max(1, _DOUBLES_AT_A_TIME // ((k + horizon) * system.q + system.q**2))
    starts = _measured_starts if system.state_mean is None else _filtered_starts
    found, first = [np.empty(y.shape) for _ in range(1 + (method == "linear"))], 0
    for start in starts(system, u, y, len(inputs), size):
        stop = first + len(start.known)
        runs = range(stop - first)
        job = Job(system, inputs[first:stop], start, runs, method, noisy, first_row=first)
        for out, part in zip(found, run_job(job, None, bar)[1:], strict=False):
            assert part is not None
            if first == 0:
                out[: k + horizon] = part[0, 0]
            out[first + k + horizon - 1 : stop + k + horizon - 1] = part[0, :, -1]
        first = stop
    return found


def _windows(signal: Array, length: int) -> Array:
    """A view of every stretch of `length` rows, as (stretches, length, columns)."""
    return sliding_window_view(signal, length, axis=0).swapaxes(1, 2)


def _measured_starts(system: System, u: Array, y: Array, count: int, size: int) -> Iterator[Start]:
    """The starts of `count` runs, at most `size` at a time."""
    unread = np.zeros((1, system.input_history, u.shape[1]))
    for first in range(0, count, size):
        known = _windows(y, system.history)[first : min(first + size, count)]
        yield Start(known, known[:, -system.n_out :].reshape(len(known), -1), None, unread)


def _filtered_starts(system: System, u: Array, y: Array, count: int, size: int) -> Iterator[Start]:
    """The same from an extended Kalman filter, whose process noise includes the GP's variance."""
    assert system.state_mean is not None
    assert system.state_covariance is not None
    assert system.observation is not None
    unread, observation = np.zeros((1, system.input_history, u.shape[1])), observation_of(system)
    rollout = LinearRollout(
        *(system.posterior.predictor, system.n_in, system.state_mean[None, None]),
        *(system.state_covariance, system.process_variance),
    )

    def linearize(state: Array) -> tuple[Array, Array]:
        outputs = np.array(observation(state))
        check_observed(outputs[None], place)
        return outputs, np.ascontiguousarray(observation.slopes(state))

    def place(*_: int) -> str:
        return f"step {first + rollout.failed_step} of the filter"

    measure = linearize if callable(system.observation) else system.observation
    squares = sum(len(expansion.centers) ** 2 for expansion in system.posterior.expansions)
    size = max(1, min(size, int(_SECONDS_AT_A_TIME / (1e-6 + 3e-10 * squares))))
    for first in range(0, count, size):
        rows = slice(first, min(first + size, count))
        try:
            states, covariances = rollout.filter(u[rows], y[rows], system.noise_variance, measure)
        except Exception as error:
            explain(error, rollout, place)
            raise
        yield Start(states[:, None], states, covariances, unread)
