"""Cuts a simulation into pieces, and runs each through a compiled rollout.

A piece advances a few hundredths of a second at a time. That bounds its scratch memory, and lets
it see Ctrl-C. The cuts depend on the job alone, and so do the results.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np

from fastgp._util.progress import Progress
from fastgp._util.threads import each, each_on
from fastgp._util.typing import Array
from fastgp.dynamics._run.divergence import check_observed, explain
from fastgp.dynamics._run.job import MEASUREMENT_NOISE, PROCESS_NOISE, Job
from fastgp.dynamics._run.outputs import observation_of, output_moments

_SECONDS_AT_A_TIME = 0.02
_SHORTEST_PIECE = 1e-3  # seconds
_SECONDS_A_CALLBACK = 3e-5
_DOUBLES_AT_A_TIME = 2**16
_PIECES = 16  # of a large job, unless they would pass a limit on size
_MOST_ROWS = 4096  # that one rollout holds
_MOST_SUBMISSIONS = 32  # to an executor; each carries a copy of the model
_STRIP = 24  # rows whose variances the C loops solve together


class Results(NamedTuple):
    """Arrays with the axes (draws, runs, T, columns). `outputs` may be `states` itself."""

    states: Array
    outputs: Array
    std: Array | None


def run_job(job: Job, executor: Executor | None, progress: Progress) -> Results:
    """All of a whole job's rows."""
    results, pieces = _allocate(job), _cut(job)

    def share_of(piece: Job) -> Results:
        at = slice(piece.draws.start, piece.draws.stop), slice(piece.runs.start, piece.runs.stop)
        std = None if results.std is None else results.std[at]
        return Results(results.states[at], results.outputs[at], std)

    if executor is None:
        _fill_all(pieces, [share_of(piece) for piece in pieces], progress)
        return results
    size = max(1, math.ceil(len(pieces) / _MOST_SUBMISSIONS))
    groups = [pieces[first : first + size] for first in range(0, len(pieces), size)]
    found = [part for group in each_on(executor, _compute, groups) for part in group]
    for piece, part in zip(pieces, found, strict=True):
        for target, source in zip(share_of(piece), part, strict=True):
            if target is not None:
                target[...] = source
    return results


def _compute(pieces: Sequence[Job]) -> list[Results]:
    """What an executor's worker runs."""
    results = [_allocate(piece) for piece in pieces]
    _fill_all(pieces, results, Progress(False, ""))
    return results


def _allocate(job: Job) -> Results:
    def new(columns: int) -> Array:  # A run's draws lie together, as in a Trajectory.
        return np.empty((len(job.runs), len(job.draws), job.u.shape[1], columns)).swapaxes(0, 1)

    system = job.system
    states = new(system.q)
    noisy = job.method == "sample" and job.include_noise and system.noise_variance.any()
    differ = system.observation is not None or noisy
    outputs = new(system.n_outputs) if differ else states
    return Results(states, outputs, new(system.n_outputs) if job.has_covariance else None)


def _cut(job: Job) -> list[Job]:
    n_draws, n_runs, steps = len(job.draws), len(job.runs), job.u.shape[1]
    if n_runs * steps == 0:
        return []
    if n_draws * n_runs == 1:
        return [job]
    # A block of draws shares its random streams, so its size depends on nothing but their number.
    block = min(max(math.ceil(n_draws / _PIECES), min(n_draws // 2, 8)), 2 * _STRIP)
    wanted = 4 if job.calls_python else _PIECES  # Each piece calls Python anew at every step.
    seconds = block * job.seconds_a_step
    count = min(wanted * block / n_draws, n_runs * steps * seconds / _SHORTEST_PIECE)
    size = math.ceil(n_runs / max(count, 1))
    if n_runs >= 2 * _STRIP:
        size = math.ceil(size / _STRIP) * _STRIP
    size = max(1, min(size, _MOST_ROWS // block, int(4 * _SECONDS_AT_A_TIME / seconds)))
    return [
        job.part(job.draws[draw : draw + block], job.runs[run : run + size])
        for draw in range(0, n_draws, block)
        for run in range(0, n_runs, size)
    ]


def _fill_all(pieces: Sequence[Job], shares: Sequence[Results], progress: Progress) -> None:
    if not pieces:
        return
    pieces[0].lay_out_moments()  # once for all, and on the thread that sees Ctrl-C
    failed = threading.Event()

    def proceed(steps: int) -> bool:
        progress.advance(steps)
        return not failed.is_set()

    def fill(index: int) -> None:
        try:
            _Piece(pieces[index], shares[index]).fill(proceed)
        except BaseException:
            failed.set()
            raise

    try:
        if pieces[0].calls_python:  # The user's function need not be thread-safe.
            each_on(None, fill, range(len(pieces)))
        else:
            each(fill, range(len(pieces)))
    finally:
        failed.set()


class _Piece:
    """One rollout, and the share of the results that it fills."""

    def __init__(self, job: Job, results: Results) -> None:
        self.job, self.results = job, results
        self.rows = len(job.draws), len(job.runs)
        self.rollout = job.new_rollout()
        noisy = job.method == "sample" and job.include_noise
        self.streams = {key: job.stream(key) for key in (PROCESS_NOISE, MEASUREMENT_NOISE) if noisy}

    def fill(self, proceed: Callable[[int], bool]) -> None:
        """`proceed` hears of the steps taken, and says whether to go on."""
        job, q, n_rows = self.job, self.job.system.q, math.prod(self.rows)
        seconds = n_rows * job.seconds_a_step + _SECONDS_A_CALLBACK * job.calls_python
        columns = n_rows * max(q * q, job.system.n_inputs, job.system.n_outputs)
        length = max(1, int(min(_SECONDS_AT_A_TIME / seconds, _DOUBLES_AT_A_TIME / columns)))
        k, end = job.start.known.shape[1], job.u.shape[1]
        for take, begin, stop in (self._copy_known, 0, k), (self._step, k, end):
            for first in range(begin, stop, length):
                rows = slice(first, min(first + length, stop))
                self._observe(rows, take(rows))
                if not proceed(n_rows * (rows.stop - first)):
                    return

    def _copy_known(self, rows: slice) -> Array | None:
        """Set the states of rows that the start gives, and return their covariances."""
        job, q, states = self.job, self.job.system.q, self.results.states[:, :, rows]
        if job.start.covariance is None:
            states[...] = job.start.known[:, rows]
            covariance = np.zeros((q, q))
        else:
            states[...] = job.registers()[:, :, None, -q:]
            covariance = job.start.covariance[:, None, -q:, -q:]
        return np.broadcast_to(covariance, (*states.shape, q)) if job.has_covariance else None

    def _step(self, rows: slice) -> Array | None:
        """The same for rows that must be computed."""
        job, q, states = self.job, self.job.system.q, self.results.states[:, :, rows]
        covariances = np.empty((*states.shape[:3], q * q)) if job.has_covariance else None
        disturbances = self._noise(PROCESS_NOISE, job.system.process_variance, rows)
        try:
            self.rollout.run(self._inputs(rows), states, covariances, disturbances)
        except Exception as error:
            step = rows.start + self.rollout.failed_step
            explain(error, self.rollout, partial(job.place, step=step))
            raise
        return None if covariances is None else covariances.reshape(*states.shape, q)

    def _noise(self, purpose: int, variance: Array, rows: slice) -> Array | None:
        """The next rows of a stream. Time is its slowest axis, so the cuts do not show."""
        if purpose not in self.streams or not variance.any():
            return None
        shape = rows.stop - rows.start, self.rows[0], len(variance)
        noise = self.streams[purpose].standard_normal(shape) * np.sqrt(variance)
        return np.broadcast_to(noise.swapaxes(0, 1)[:, None], (*self.rows, shape[0], shape[2]))

    def _inputs(self, rows: slice) -> Array | None:
        """The rows of u that the given rows of the result read."""
        job = self.job
        if not job.n_in:
            return None
        first, stop = rows.start - job.system.input_history, rows.stop - job.system.delay
        u = job.u[:, max(first, 0) : max(stop, 0)]
        if first < 0:
            parts = job.start.earlier[:, first:][:, : stop - first], u
            u = np.hstack([np.broadcast_to(p, (len(job.runs), *p.shape[1:])) for p in parts])
        return np.broadcast_to(u, (*self.rows, *u.shape[1:]))

    def _observe(self, rows: slice, covariances: Array | None) -> None:
        """Set the outputs and their standard deviations from the states."""
        job, system = self.job, self.job.system
        states, outputs = self.results.states[:, :, rows], self.results.outputs[:, :, rows]
        found = [outputs]
        if covariances is not None and self.results.std is not None:
            outputs[...], variance = output_moments(system, states, covariances, job.method)
            variance = np.maximum(variance, 0) + system.noise_variance * job.include_noise
            found.append(np.sqrt(variance, out=self.results.std[:, :, rows]))
        elif system.observation is not None:
            outputs[...] = observation_of(system)(states)
        if (noise := self._noise(MEASUREMENT_NOISE, system.noise_variance, rows)) is not None:
            np.add(states if system.observation is None else outputs, noise, out=outputs)
        for values in found if system.observation is not None else ():
            check_observed(values, lambda row, step: job.place(row, rows.start + step))
