"""Compressed models against exact ones and against peers: ``python -m bench.compression``.

All times are CPU time, on one thread, the best of several rounds. Errors are those of
``compression_``, measured again on the data's own test rows.
"""

from __future__ import annotations

import argparse
import functools
import time
import timeit
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import threadpoolctl

import fastgp
from bench import results
from bench.compression.peers import WAYS, Task
from bench.compression.problems import TRAINED, Problem, plants, problem
from fastgp._util.typing import Array

TOLERANCE, RUN_TOLERANCE = 0.1, 0.3
WORKS = ("batch mean", "batch mean and std")


def best_times(*calls: Callable[[], object]) -> Array:
    """Seconds for one call of each. They take turns, so that all meet the same interference."""
    timers = [timeit.Timer(call, timer=time.process_time) for call in calls]
    counts = [1 + int(2e-3 / max(timer.timeit(1), 2e-5)) for timer in timers]
    rounds = [[t.timeit(n) / n for t, n in zip(timers, counts, strict=True)] for _ in range(5)]
    return np.min(rounds, axis=0)


def errors(old: Sequence[Array], new: Sequence[Array]) -> list[float]:
    """Of a mean, and of a std with noise if there is one."""
    ratios = [(new[0] - old[0]) / old[1], *(std / old[1] - 1 for std in new[1:])]
    return [float(np.sqrt(np.mean(ratio**2))) for ratio in ratios]


@functools.cache
def compressed(name: str, cache: Path | None) -> tuple[Problem, Any, float]:
    """A problem, its compressed model, and the time that took over the tuned fit's."""
    given = problem(name, cache)
    start = time.process_time()
    small = fastgp.compress(given.model, RUN_TOLERANCE if name in TRAINED else TOLERANCE)
    return given, small, (time.process_time() - start) / given.seconds


def show(*cells: object) -> None:
    words = [f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in cells]
    print("|", " | ".join(words), "|", flush=True)


def start_table(*heads: str) -> None:
    print()
    show(*heads)
    print("|---" * len(heads) + "|")


def batches(model: Any, Z: Array) -> list[Callable[[], object]]:
    return [functools.partial(model.predict, Z, return_std=std) for std in (False, True)]


def regressors(names: Sequence[str], cache: Path | None) -> None:
    start_table(
        *("Model", "Rows", "Centres", "Type", "Mean error", "Std error"),
        *("Batch mean, times", "With std, times", "One point, times", "Time over the fit's"),
    )
    maps = []
    for name in names:
        (gp, _, Z), small, cost = compressed(name, cache)
        pair, report = (gp, small), small.compression_
        found = errors(*(m.predict(Z, return_std=True, include_noise=True) for m in pair))
        calls = [[*batches(m, Z), functools.partial(m.predictor().mean_var, Z[0])] for m in pair]
        gains = np.divide(*best_times(*calls[0], *calls[1]).reshape(2, -1))
        show(name, len(gp._fitted.X), report.n_centers, report.dtype, *found, *gains, cost)
        maps += [[*found, *gains, cost]] * (name != "power_plant")
    if maps:
        show(f"Median of {len(maps)} NARX maps", "", "", "", *np.median(maps, axis=0))


def rollouts(cache: Path | None) -> None:
    start_table(
        *("Model", "Centres", "Type", "Mean error", "Std error"),
        *("Exact, ns a step", "Compressed", "Times", "Time over the fit's"),
    )
    inputs = np.random.default_rng(0).uniform(-1.5, 1.5, (1024, 31, 1))
    for name in TRAINED:
        (model, _, (u, y)), small, cost = compressed(name, cache)
        pair, report = (model, small), small.compression_
        runs = [m.simulate(u, y[:50], method="linear", include_noise=True) for m in pair]
        found = errors(*((run.mean[50:], run.std[50:]) for run in runs))
        calls = [functools.partial(m.simulate, inputs, x0=np.zeros(4)) for m in pair]
        old, new = best_times(*calls) / (1024 * 30) * 1e9
        show(name, report.n_centers, report.dtype, *found, old, new, old / new, cost)


def contests(name: str, cache: Path | None) -> Iterator[tuple[str, str, int, float, float]]:
    """For each way and work: the peer, the work, the least size that holds, its time and ours."""
    (gp, _, Z), small, _ = compressed(name, cache)
    task, unit = Task.of(gp, Z), np.sqrt(gp.kernel_.variance)
    exact, own = (m.predict(Z, return_std=True, include_noise=True) for m in (gp, small))
    limit, offset = max(TOLERANCE, *errors(exact, own)), gp._fitted.posterior.mean.offset

    def holds(call: Callable[[], Any]) -> bool:
        mean, *variance = (np.asarray(part, dtype=float).ravel() for part in call())
        std = [unit * np.sqrt(part.clip(0) + task.noise) for part in variance]
        return all(error <= limit for error in errors(exact, [offset + unit * mean, *std]))

    for way in WAYS:
        pending = dict(enumerate(WORKS))
        for size in way.sizes:
            try:
                calls = way.prepare(task, size)
                passed = [index for index in pending if holds(calls[index])]
            except ModuleNotFoundError as error:
                print(f"{way.name} is skipped: {error}")
                break
            except (RuntimeError, np.linalg.LinAlgError):  # a factorisation in too few digits
                break
            for index in passed:
                theirs, ours = best_times(calls[index], batches(small, Z)[index])
                yield way.name, pending.pop(index), size or len(task.X), theirs, ours
            if not pending:
                break


def peers(names: Sequence[str], cache: Path | None) -> list[results.Row]:
    start_table("Model", "Work", "Peer", "Its size", "Its time, ms", "Ours, ms", "Times")
    rows = []
    for name in names:
        found = sorted(contests(name, cache), key=lambda row: row[3])
        for work in WORKS:
            for peer in dict.fromkeys(way.name for way in WAYS):
                best = next((row[2:] for row in found if row[:2] == (peer, work)), None)
                if best is None:
                    show(name, work, peer, "none holds", "", "", "")
                else:
                    size, theirs, ours = best
                    show(name, work, peer, size, 1e3 * theirs, 1e3 * ours, theirs / ours)
            for peer, _, _, theirs, ours in [row for row in found if row[1] == work][:1]:
                setting = "one thread, CPU time; the peers' approximations at the same error"
                title = f"compressed {name}, {work}"
                limit = "the vector units, in float32"
                rows.append(results.Row(title, ours, peer, theirs / ours, setting, limit))
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parts = ["regressors", "rollouts", "peers"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--models", nargs="+", choices=["power_plant", *plants()])
    parser.add_argument("--cache", type=Path, help="a folder that keeps the fitted models")
    parser.add_argument("--save", action="store_true", help="put the peers' rows in bench/measured")
    options = parser.parse_args()
    fastgp.set_num_threads(1)
    warnings.simplefilter("ignore")
    print(results.this_cpu())
    with threadpoolctl.threadpool_limits(1):
        if "regressors" in options.parts:
            regressors(options.models or ["power_plant", *plants()], options.cache)
        if "rollouts" in options.parts:
            rollouts(options.cache)
        if "peers" in options.parts:
            rows = peers(options.models or ["power_plant", "unbalanced_disk"], options.cache)
            if options.save:
                results.save(rows)


if __name__ == "__main__":
    main()
