"""From inputs and a start to a `Trajectory`."""

from __future__ import annotations

from concurrent.futures import Executor
from typing import Any

import numpy as np

from fastgp._core._rollout import Rollout
from fastgp._core._rows import is_complete, shifted
from fastgp._util.progress import Progress
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import as_count
from fastgp.dynamics._run.guessed_past import widen
from fastgp.dynamics._run.job import Job
from fastgp.dynamics._run.outputs import fed_through, observed
from fastgp.dynamics._run.signals import Inputs
from fastgp.dynamics._run.simulation import is_brief, run_briefly, run_job
from fastgp.dynamics._run.start import Start, count_runs
from fastgp.dynamics._run.streams import new_seed
from fastgp.dynamics._run.summary import mean_and_std
from fastgp.dynamics._run.trajectory import Trajectory
from fastgp.dynamics._system import System

MOST_SAMPLES = 10**7
_ALL = slice(None)


def plain_run(system: System, u: Any, x0: Any) -> Trajectory | None:
    """One brief run of the mean from plain arrays, at a third of `free_run`'s fixed cost.

    It is None if anything is unusual or goes wrong; `free_run` then does the same, and says why.
    """
    q, width = system.q, system.n_inputs
    if not (is_complete(u) and is_complete(x0) and x0.shape == (system.n_out * q,) and u.ndim):
        return None
    steps, posterior = len(u), system.posterior
    if u.ndim > 2 or not 0 < u.size == steps * width or not is_brief(system, 1, steps):
        return None
    if system.angles or posterior.mean.function is not None:
        return None
    rows, states = u.reshape(1, steps, width), np.empty((steps, q))
    inputs = shifted(rows, rows[:, :1], system.delays, 2 - system.n_in, steps)[None]
    states[0] = x0[-q:]
    rollout = Rollout(posterior.predictor, system.n_in, x0[None, None])
    try:
        rollout.run(inputs, states[None, None, 1:])
    except FloatingPointError:
        return None
    mean = observed(system, states)
    if system.feedthrough is not None:
        mean = mean + fed_through(system, rows[0])
    return Trajectory(
        mean[:, 0] if system.flat else mean, None, None, states, None, system.output_names
    )


def allow_for_guess(
    system: System, u: Inputs, start: Start, batches: dict[str, int], std: Array
) -> None:
    """Widen the `std` of a run whose first steps read inputs from before row 0."""

    def run(earlier: Array | None) -> Array:
        other = start if earlier is None else start._replace(earlier=earlier)
        return free_run(system, u, other, batches).mean

    if start.known.shape[1] < system.input_history and std.size:
        widen(system, u.values, std, run)


def free_run(
    system: System,
    u: Inputs,
    start: Start,
    batches: dict[str, int],
    method: str = "mean",
    include_noise: bool = False,
    n_samples: Any = 1,
    random_state: Seed = None,
    progress: bool = False,
    executor: Executor | None = None,
) -> Trajectory:
    """What ``simulate`` returns. `batches` holds the length of each argument that is a batch."""
    runs, steps, batched = count_runs(batches) if batches else 1, u.values.shape[1], bool(batches)
    std = samples = None
    if method == "mean" and executor is None and is_brief(system, runs, steps):
        states, mean = run_briefly(system, u.values, start, runs, batched)
    else:
        draws, seed = 1, None
        if method == "sample":
            draws, seed = as_count(n_samples, "n_samples", 1, MOST_SAMPLES), new_seed(random_state)
        settings = method, bool(include_noise), range(draws), seed, batched
        job = Job(system, u.values, start, range(runs), *settings)
        with Progress(progress, "simulate", draws * runs * steps) as bar:
            found = run_job(job, executor, bar)
        if method == "sample":
            samples, states = found.outputs.swapaxes(0, 1), found.states.swapaxes(0, 1)
            mean, std = mean_and_std(system, samples, found.lost[..., 0].T >= 0)
        else:
            states, mean = found.states[0], found.outputs[0]
            std = None if found.std is None else found.std[0]

    if u.rows is not None:
        mean, states = mean.take(u.rows, axis=-2), states.take(u.rows, axis=-2)
        std = None if std is None else std.take(u.rows, axis=-2)
        samples = None if samples is None else samples.take(u.rows, axis=-2)
    at = _ALL if batched else 0, ..., 0 if system.flat else _ALL
    return Trajectory(
        mean[at],
        None if std is None else std[at],
        None if samples is None else samples[at],
        states[at[0]],
        u.labels,
        system.output_names,
        system.angles,
    )
