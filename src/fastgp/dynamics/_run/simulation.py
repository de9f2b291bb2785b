"""Cuts a simulation into pieces, and runs each through a compiled rollout.

A piece advances a few hundredths of a second at a time. That bounds its scratch memory, and lets
it see Ctrl-C. Wherever the cuts could show in the results, they depend on the job alone.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fastgp._core._rollout import UNDEFINED_MEAN, UNDEFINED_OBSERVATION, Rollout
from fastgp._util.errors import warn
from fastgp._util.progress import Progress
from fastgp._util.resources import check_memory
from fastgp._util.threads import each, each_on, get_num_threads
from fastgp._util.typing import Array
from fastgp.dynamics._run.delays import delayed
from fastgp.dynamics._run.divergence import check_observed, diverged, explain
from fastgp.dynamics._run.gaussian import root_of
from fastgp.dynamics._run.job import Job
from fastgp.dynamics._run.noise import Noise
from fastgp.dynamics._run.outputs import fed_through, observed, output_moments, wrap_angles
from fastgp.dynamics._run.start import Start
from fastgp.dynamics._system import System

_SECONDS_AT_A_TIME = 0.02
_SHORTEST_PIECE = 1e-3  # seconds
_SECONDS_A_CALLBACK = 3e-5
_DOUBLES_AT_A_TIME = 2**16
_PIECES = 16  # of a large job, unless they would pass a limit on size
_MOST_ROWS = 4096  # that one rollout holds
_MOST_SUBMISSIONS = 32  # to an executor; each carries a copy of the model
_STRIP = 24  # rows whose variances the C loops solve together
_LANES = 32  # runs of the mean that the C loops take together
_FEW = 0.1  # the share of the draws that may be lost without a warning


class Results(NamedTuple):
    """Arrays with the axes (draws, runs, T, columns). `outputs` may be `states` itself."""

    states: Array
    outputs: Array
    std: Array | None
    lost: NDArray[np.int64]  # (draws, runs, 2) the step at which a draw failed or -1, and why


def is_brief(system: System, runs: int, steps: int) -> bool:
    """Whether runs of the mean would make one piece, which takes all of its steps at once."""
    limit = _SECONDS_AT_A_TIME
    if runs > 1:  # In the vector lanes, a step takes a third of its time.
        limit = 3 * limit if get_num_threads() == 1 else _SHORTEST_PIECE
    return (
        0 < runs * steps * system.seconds_a_step < limit
        and runs <= _MOST_ROWS
        and not callable(system.observation)
    )


def run_briefly(
    system: System, u: Array, start: Start, runs: int, batched: bool
) -> tuple[Array, Array]:
    """The states and outputs (runs, T, columns) of brief runs, without the cost of a `Job`."""
    k, steps, registers = start.known.shape[1], u.shape[1], start.registers
    states = np.empty((runs, steps, system.q))
    states[:, :k] = start.known
    if len(registers) < runs:
        registers = registers.repeat(runs, axis=0)
    rollout = Rollout(system.posterior.predictor, system.input_lags, registers[None])
    if start.state_offset is not None:
        rollout.add_offset(start.state_offset)
    inputs = delayed(system, u, start.earlier, k, steps)[None] if system.input_lags else None
    try:
        rollout.run(inputs, states[None, :, k:])
    except Exception as error:
        job = Job(system, u, start, range(runs), "mean", batched=batched)
        explain(error, rollout.failed_row, partial(job.place, step=k + rollout.failed_step))
        raise
    outputs = observed(system, states)
    if _are_changed(system, start):
        outputs = outputs.copy() if outputs is states else outputs
        _complete(system, outputs, u, start)
    return states, outputs


def _are_changed(system: System, start: Start) -> bool:
    """Whether `_complete` has anything to do."""
    return bool(system.angles) or system.feedthrough is not None or start.output_offset is not None


def _complete(system: System, outputs: Array, u: Array, start: Start) -> None:
    """Add the feedthrough and the offset to what the sensor reads, and wrap it, in place."""
    if system.feedthrough is not None:
        outputs += fed_through(system, u)
    if start.output_offset is not None:
        outputs += start.output_offset
    wrap_angles(system, outputs)


def run_job(job: Job, executor: Executor | None, progress: Progress) -> Results:
    """All of a whole job's rows."""
    results, pieces = _allocate(job), _cut(job)

    def share_of(piece: Job) -> Results:
        at = slice(piece.draws.start, piece.draws.stop), slice(piece.runs.start, piece.runs.stop)
        std = None if results.std is None else results.std[at]
        return Results(results.states[at], results.outputs[at], std, results.lost[at])

    if executor is None:
        _fill_all(pieces, [share_of(piece) for piece in pieces], progress)
        return _settle(job, results)
    size = max(1, math.ceil(len(pieces) / _MOST_SUBMISSIONS))
    groups = [pieces[first : first + size] for first in range(0, len(pieces), size)]
    found = [part for group in each_on(executor, _compute, groups) for part in group]
    for piece, part in zip(pieces, found, strict=True):
        for target, source in zip(share_of(piece), part, strict=True):
            if target is not None and source is not None:
                np.copyto(target, source)
    return _settle(job, results)


def _settle(job: Job, results: Results) -> Results:
    """Raise if half the draws of a run are lost. Else let those keep their last sound row."""
    steps = results.lost[..., 0]
    counts, n_draws = (steps >= 0).sum(axis=0), len(job.draws)
    if not counts.any():
        return results
    if 2 * counts.max() >= n_draws:
        ends, runs = np.where(steps < 0, np.inf, steps), np.arange(len(job.runs))
        middle = np.argsort(ends, axis=0, kind="stable")[(n_draws - 1) // 2]
        run = int(ends[middle, runs].argmin())
        step, cause = results.lost[middle[run], run].tolist()
        row = -1 if cause == UNDEFINED_MEAN else middle[run] * len(runs) + run
        raise diverged(job.place(row, step), cause)
    if counts.max() > _FEW * n_draws:
        warn(
            f"{counts.max()} of {n_draws} samples diverged, and are left out of mean and std, so "
            "the bands may be too narrow. Keep the input within the training range, or train on "
            "more data."
        )
    for draw, run in np.argwhere(steps >= 0):
        step = steps[draw, run]
        for rows in results.states[draw, run], results.outputs[draw, run]:
            rows[step:] = np.nan_to_num(rows[max(step - 1, 0)])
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
    noisy = job.method == "sample" and job.include_noise and system.band_noise.any()
    differ = system.observation is not None or noisy or _are_changed(system, job.start)
    (n_draws, n_runs), steps = (len(job.draws), len(job.runs)), job.u.shape[1]
    columns = n_draws * (system.q + differ * system.n_outputs)
    columns += system.n_outputs * (job.has_covariance + 2 * (job.method == "sample"))
    check_memory(
        8 * n_runs * (steps * columns + 2 * n_draws),
        f"The result of {n_runs} run(s) x {n_draws} sample(s) x {steps} steps",
        "Lower steps or n_samples, or simulate in parts.",
    )
    states = new(system.q)
    outputs = new(system.n_outputs) if differ else states
    std = new(system.n_outputs) if job.has_covariance else None
    return Results(states, outputs, std, np.full((n_draws, n_runs, 2), -1, dtype=np.int64))


def _cut(job: Job) -> list[Job]:
    n_draws, n_runs, steps = len(job.draws), len(job.runs), job.u.shape[1]
    if n_runs * steps == 0:
        return []
    if n_draws * n_runs == 1:
        return [job]
    # A block of draws shares its random streams, so its size depends on nothing but their number.
    block = min(
        max(math.ceil(n_draws / _PIECES), min(n_draws // 4, 25), min(n_draws // 2, 8)), 2 * _STRIP
    )
    wanted = 4 if job.calls_python else _PIECES  # Each piece calls Python anew at every step.
    together = _STRIP
    if job.method == "mean" and not job.calls_python:  # However it is cut, it has the same digits.
        together, wanted = _LANES, min(wanted, 2 * get_num_threads())
    seconds = block * job.seconds_a_step
    count = min(wanted * block / n_draws, n_runs * steps * seconds / _SHORTEST_PIECE)
    size = math.ceil(n_runs / max(count, 1))
    if n_runs >= 2 * together:
        size = math.ceil(size / together) * together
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
        self.registers = job.registers()
        self.rollout = job.new_rollout(self.registers)
        if job.start.state_offset is not None:
            self.rollout.add_offset(job.start.state_offset)
        self.lost = self.rollout.tolerate() if job.method == "sample" else None
        self.noise = Noise(job) if job.method == "sample" and job.include_noise else None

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
                if self.lost is not None:
                    self.results.lost[...] = self.lost
                    if self.lost[..., 0].min() >= 0:
                        return
                if not proceed(n_rows * (rows.stop - first)):
                    return

    def _copy_known(self, rows: slice) -> Array | None:
        """Set the states of rows that the start gives, and return their covariances."""
        job, q, states = self.job, self.job.system.q, self.results.states[:, :, rows]
        given = job.start.known_covariance
        states[...] = job.start.known[:, rows]
        if given is not None and job.method == "sample":
            states += np.einsum("rtij,sj->srti", root_of(given[:, rows]), job.deviates()[:, -q:])
            if rows.stop == given.shape[1]:
                states[:, :, -1] = self.registers[..., -q:]
        if not job.has_covariance:
            return None
        return np.broadcast_to(0.0 if given is None else given[:, rows], (*states.shape, q))

    def _step(self, rows: slice) -> Array | None:
        """The same for rows that must be computed."""
        job, system, states = self.job, self.job.system, self.results.states[:, :, rows]
        covariances = np.empty((*states.shape[:3], system.q**2)) if job.has_covariance else None
        disturbances = None if self.noise is None else self.noise.of_process(states.shape[2])
        inputs = None
        if system.input_lags:
            inputs = delayed(system, job.u, job.start.earlier, rows.start, rows.stop)[None]
        try:
            self.rollout.run(inputs, states, covariances, disturbances, rows.start)
        except Exception as error:
            step = rows.start + self.rollout.failed_step
            explain(error, self.rollout.failed_row, partial(job.place, step=step))
            raise
        return None if covariances is None else covariances.reshape(*states.shape, system.q)

    def _observe(self, rows: slice, covariances: Array | None) -> None:
        """Set the outputs and their standard deviations from the states."""
        job, system = self.job, self.job.system
        states, outputs = self.results.states[:, :, rows], self.results.outputs[:, :, rows]
        found = [outputs]
        if covariances is not None and self.results.std is not None:
            outputs[...], variance = output_moments(system, states, covariances, job.method)
            variance = np.maximum(variance, 0) + system.band_noise * job.include_noise
            found.append(np.sqrt(variance, out=self.results.std[:, :, rows]))
        elif system.observation is not None or not np.may_share_memory(states, outputs):
            outputs[...] = observed(system, states)
        for values in found if system.observation is not None else ():
            self._check(values, rows.start)
        if self.noise is not None and system.band_noise.any():
            outputs += self.noise.of_outputs(states.shape[2])
        _complete(system, outputs, job.u[:, rows], job.start)

    def _check(self, values: Array, first: int) -> None:
        """Where an observation is not finite, a draw is lost and any other run fails."""
        if self.lost is None:
            check_observed(values, lambda row, step: self.job.place(row, first + step))
        elif not (finite := np.isfinite(values)).all():
            values[~finite] = 0
            undefined = ~finite.all(axis=-1)
            steps, before = first + undefined.argmax(axis=-1), self.lost[..., 0]
            failed = undefined.any(axis=-1) & ((before < 0) | (steps < before))
            self.lost[failed, 0], self.lost[failed, 1] = steps[failed], UNDEFINED_OBSERVATION
