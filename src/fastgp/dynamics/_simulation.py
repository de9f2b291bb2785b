"""Cuts a simulation into pieces, and runs each through a compiled rollout.

A piece advances a few hundredths of a second at a time. That bounds its scratch memory, and lets
it see Ctrl-C. The cuts depend on the job alone, and so do the results.
"""

from __future__ import annotations

import dataclasses
import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from fastgp._core._rollout import Rollout
from fastgp._parallel import each, each_on
from fastgp._progress import Progress
from fastgp._typing import Array, Seed
from fastgp._validation import as_generator
from fastgp.dynamics._divergence import check_observed, explain
from fastgp.dynamics._outputs import observation_of
from fastgp.dynamics._start import Start
from fastgp.dynamics._system import System

METHODS = ("mean",)

_SECONDS_AT_A_TIME = 0.02
_SHORTEST_PIECE = 1e-3  # seconds
_SECONDS_A_CALLBACK = 3e-5
_DOUBLES_AT_A_TIME = 2**16
_MOST_ROWS = 4096  # that one rollout holds
_MOST_SUBMISSIONS = 32  # to an executor; each carries a copy of the model
_STRIP = 24  # rows whose variances the C loops solve together


class Results(NamedTuple):
    """Arrays with the axes (draws, runs, T, columns). `outputs` may be `states` itself."""

    states: Array
    outputs: Array
    std: Array | None


@dataclass(frozen=True, eq=False)
class Job:
    """Some runs of a system, each under some draws of its function."""

    system: System
    u: Array  # (runs or 1, T, inputs)
    start: Start
    runs: range
    method: str
    include_noise: bool = False
    draws: range = range(1)
    seed: int | None = None
    batched: bool = False
    first_row: int | None = None  # if not None, run r is a record's rows from first_row + r on

    @property
    def has_covariance(self) -> bool:
        return self.method in ("linear", "moments")

    @property
    def calls_python(self) -> bool:
        return self.system.posterior.mean.function is not None or callable(self.system.observation)

    def new_rollout(self) -> Rollout:
        system, size = self.system, self.start.registers.shape[1]
        registers = np.broadcast_to(self.start.registers, (len(self.draws), len(self.runs), size))
        return Rollout(system.posterior.predictor, self.n_in, registers)

    @property
    def n_in(self) -> int:
        return self.system.n_in if self.system.n_inputs else 0

    def part(self, draws: range, runs: range) -> Job:
        """The job for some of the draws and runs of a whole one."""

        def cut(array: Array) -> Array:
            return array if len(array) == 1 else array[runs.start : runs.stop]

        known, registers, covariance, earlier = self.start
        covariance = None if covariance is None else cut(covariance)
        start = Start(cut(known), cut(registers), covariance, cut(earlier))
        return dataclasses.replace(self, u=cut(self.u), start=start, runs=runs, draws=draws)

    def place(self, row: int, step: int) -> str:
        """Words for a step in one row of the rollout, or in all of them (-1)."""
        draw, run = divmod(max(row, 0), len(self.runs))
        if self.first_row is not None:
            origin = f" of the run from row {self.first_row + self.runs[run]}" if row >= 0 else ""
            return f"step {step}{origin}"
        words = [f"step {step}"]
        if row >= 0 and self.method == "sample":
            words.append(f"sample {self.draws[draw]}")
        if row >= 0 and self.batched:
            words.append(f"run {self.runs[run]}")
        return " of ".join(words)


def new_seed(random_state: Seed) -> int:
    """The root of all of a job's random streams."""
    return int.from_bytes(as_generator(random_state).bytes(16))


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
    differ = system.observation is not None or _measures(job)
    outputs = new(system.n_outputs) if differ else states
    return Results(states, outputs, new(system.n_outputs) if job.has_covariance else None)


def _measures(job: Job) -> bool:
    """Whether measurement noise is drawn."""
    return job.method == "sample" and job.include_noise and bool(job.system.noise_variance.any())


def _cut(job: Job) -> list[Job]:
    n_draws, n_runs, steps = len(job.draws), len(job.runs), job.u.shape[1]
    if n_runs * steps == 0:
        return []
    if n_draws * n_runs == 1:
        return [job]
    wanted = 4 if job.calls_python else 16  # pieces; each calls Python anew at every step
    block = min(math.ceil(n_draws / wanted), 2 * _STRIP)
    seconds = block * _seconds_a_step(job)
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


def _seconds_a_step(job: Job) -> float:
    """Roughly, for one row."""
    posterior = job.system.posterior
    seconds = 2e-8 + sum(expansion.basis.seconds_per_row for expansion in posterior.expansions)
    squares = sum(len(expansion.centers) ** 2 for expansion in posterior.expansions)
    if job.method == "linear":
        return 5 * seconds + 2e-10 * squares
    if job.method == "moments":
        return 20 * seconds + 1e-9 * squares * (1 + len(posterior.expansions))
    return seconds + 2e-7 * posterior.n_outputs * (job.method == "sample")


def _fill_all(pieces: Sequence[Job], shares: Sequence[Results], progress: Progress) -> None:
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
        if pieces and pieces[0].calls_python:  # The user's function need not be thread-safe.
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

    def fill(self, proceed: Callable[[int], bool]) -> None:
        """`proceed` hears of the steps taken, and says whether to go on."""
        job, q, n_rows = self.job, self.job.system.q, math.prod(self.rows)
        seconds = n_rows * _seconds_a_step(job) + _SECONDS_A_CALLBACK * job.calls_python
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
        self.results.states[:, :, rows] = self.job.start.known[:, rows]
        return None

    def _step(self, rows: slice) -> Array | None:
        job = self.job
        try:
            self.rollout.run(self._inputs(rows), self.results.states[:, :, rows])
        except Exception as error:
            step = rows.start + self.rollout.failed_step
            explain(error, self.rollout, partial(job.place, step=step))
            raise
        return None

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
        job, system = self.job, self.job.system
        if system.observation is None:
            return
        outputs = self.results.outputs[:, :, rows]
        outputs[...] = observation_of(system)(self.results.states[:, :, rows])
        check_observed(
            outputs.reshape(-1, *outputs.shape[2:]),
            lambda row, step: job.place(row, rows.start + step),
        )
