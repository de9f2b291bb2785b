"""Predictions some steps ahead of a record: a batch of short runs, one from each row."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from fastgp._util.progress import Progress
from fastgp._util.typing import Array
from fastgp.dynamics._records.reading import read_records, warn_of_codes
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._run.delays import held_before
from fastgp.dynamics._run.guessed_past import widen
from fastgp.dynamics._run.host import Host
from fastgp.dynamics._run.job import Job
from fastgp.dynamics._run.kalman import at_prior, take_in
from fastgp.dynamics._run.outputs import unwrapped
from fastgp.dynamics._run.simulation import run_job
from fastgp.dynamics._run.start import Start, at_state
from fastgp.dynamics._system import System

_DOUBLES_AT_A_TIME = 2**20


def read_signals(
    system: System, u: Any, y: Any, verb: str, angles: Any = (), bad_data: str = "keep"
) -> Records:
    """Records that must be of the system's signals, at its sample time."""
    if y is None:
        raise ValueError(f"y is None. {verb} reads measured outputs; simulate runs without them.")
    names = system.input_names, system.output_names
    records = read_records(
        u, y, angles, bad_data, input_names=names[0], output_names=names[1], dt=system.dt
    )
    for name, found, width in ("u", records.u, system.n_inputs), ("y", records.y, system.n_outputs):
        if found.shape[1] != width:
            raise ValueError(
                f"{name} has {found.shape[1]} column(s), but this model was fitted on {width}. "
                "Pass a record of the same signals."
            )
    return records


def read_test_records(system: System, u: Any, y: Any, verb: str) -> tuple[Records, list[slice]]:
    """Records of the system's signals, and their unbroken stretches that leave a row to predict."""
    records, k = read_signals(system, u, y, verb), system.least_past
    return records, [slice(row + 1 - k, row + 1 + steps) for row, steps in records.spans(k)]


def predict_ahead(
    system: System, u: Any, y: Any, horizon: int, method: str, include_noise: bool, progress: bool
) -> list[Any]:
    """The mean, and for the method "linear" the std too, each shaped like the user's y."""
    records, stretches = read_test_records(system, u, y, "predict")
    warn_of_codes(records, "predict")
    system = _with_drift_at(system, horizon)
    found = np.full((1 + (method == "linear"), *records.y.shape), np.nan)
    with Progress(progress, "predict") as bar:
        for rows in stretches:
            ahead = _Ahead(system, records.u[rows], horizon, method, include_noise, bar)
            ahead.fill(records.y[rows], found[:, rows])
            if method == "linear" and system.input_history > system.least_past:
                ahead.allow_for_guess(records.y[rows], found[1, rows])
    shaping = dataclasses.replace(records, flat=system.flat)
    return [shaping.as_given(values) for values in found]


def _with_drift_at(system: System, horizon: int) -> System:
    """Drift is what a free run misses. Process noise lets a model follow it, up to the horizon.

    One step ahead, the noises hold all of such a model's error, since they were fitted to that.
    """
    drift, pole = system.drift_variance, system.drift_pole
    if drift is None or pole is None or not system.process_covariance.any():
        return system
    return dataclasses.replace(system, drift_variance=drift * (1 - pole ** (2.0 * (horizon - 1))))


class _Ahead:
    """The runs of one unbroken stretch. Each starts at a row, and knows the outputs up to it."""

    def __init__(
        self, system: System, u: Array, horizon: int, method: str, noisy: bool, bar: Progress
    ) -> None:
        self.system, self.u, self.method, self.noisy, self.bar = system, u, method, noisy, bar
        self.first = system.least_past - 1  # the row of the first run
        self.horizon = min(horizon, len(u) - system.least_past)
        self.earlier = held_before(u[None], system.input_history)

    def fill(self, y: Array, out: Array) -> None:
        """Set the mean and any std, `out` (1 or 2, T, outputs)."""
        system, first, horizon = self.system, self.first, self.horizon
        head = self._head(y)
        out[:, : first + 1] = self._run(self.u[None, : first + 1], head, 0)[:, 0]
        inputs = _windows(self.u, horizon + 1)
        for row, start in self._starts(y):
            runs = self._run(inputs[row : row + len(start.known)], start, row)
            if row == first:
                out[:, row + 1 : row + horizon] = runs[:, 0, 1:-1]
            out[:, row + horizon : row + horizon + len(start.known)] = runs[:, :, -1]
        if system.state_mean is None:  # as they are, to the last digit
            np.copyto(out[0, : first + 1], y[: first + 1], where=~np.isnan(y[: first + 1]))

    def allow_for_guess(self, y: Array, std: Array) -> None:
        """Widen `std` in the rows whose runs read inputs from before row 0."""
        rows = slice(self.system.input_history + self.horizon)

        def run(earlier: Array | None) -> Array:
            ahead = _Ahead(self.system, self.u[rows], self.horizon, "mean", False, self.bar)
            ahead.earlier = self.earlier if earlier is None else earlier
            ahead.fill(y[rows], mean := np.empty((1, *y[rows].shape)))
            return mean

        widen(self.system, self.u[None], std[rows], run)

    def _run(self, u: Array, start: Start, row: int) -> Array:
        job = Job(self.system, u, start, range(len(u)), self.method, self.noisy, first_row=row)
        results = run_job(job, None, self.bar)
        return results.outputs if results.std is None else np.vstack([results.outputs, results.std])

    def _head(self, y: Array) -> Start:
        """The rows up to that of the first run, which have too short a past to be predicted."""
        rows, system = self.first + 1, self.system
        kalman = at_prior(Host(system), None, exact=system.state_mean is None)
        known, covariances = take_in(kalman, self.u[:rows], y[:rows], system.q, True)
        assert covariances is not None
        return Start(known[None], kalman._belief()[0][None], self.earlier, None, covariances[None])

    def _starts(self, y: Array) -> Iterator[tuple[int, Start]]:
        """The starts of all runs, some at a time, each with the row of its first run."""
        system, uncertain, stop = self.system, self.method == "linear", len(y) - self.horizon
        size = system.n_out * system.q
        doubles = (self.horizon + 1) * system.q + size * (size if uncertain else 1)
        count = max(1, _DOUBLES_AT_A_TIME // doubles)
        earlier = _windows(np.vstack([self.earlier[0], self.u]), system.input_history)
        kalman = None
        if system.state_mean is None and not np.isnan(y).any():
            lags = _windows(unwrapped(system, y), system.n_out)
        else:
            kalman = at_prior(Host(system), None, exact=system.state_mean is None)
            take_in(kalman, self.u[: self.first], y[: self.first], 0, False)
        for row in range(self.first, stop, count):
            rows = slice(row, min(row + count, stop))
            if kalman is None:
                registers = lags[row + 1 - system.n_out : rows.stop + 1 - system.n_out]
                registers, covariances = registers.reshape(-1, size), None
            else:
                registers, covariances = take_in(kalman, self.u[rows], y[rows], size, uncertain)
            yield row, at_state(system, registers, covariances, earlier[rows])


def _windows(signal: Array, length: int) -> Array:
    """A view of every stretch of `length` rows, as (stretches, length, columns)."""
    return sliding_window_view(signal, length, axis=0).swapaxes(1, 2)
