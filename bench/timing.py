"""Timing in worker processes: one per library and thread count, and one at work at a time.

Separate processes keep the libraries' thread pools, allocators and settings apart.
"""

from __future__ import annotations

import contextlib
import functools
import math
import multiprocessing
import os
import time
import timeit
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

from bench.libraries import Call, prepare
from bench.workloads import SAMPLED, Array, Case, make_data

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
LONG = 1.0  # seconds; a longer call dwarfs its warm-up, so its first run counts

_THREAD_VARIABLES = [
    *(f"{pool}_NUM_THREADS" for pool in ("FASTGP", "OMP", "OPENBLAS", "MKL", "NUMBA")),
    "VECLIB_MAXIMUM_THREADS",
    "PJRT_NPROC",  # JAX
]

# What holds each library to AVX2 on a CPU that has AVX-512.
ONLY_AVX2 = {
    "FASTGP_ISA": "avx2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
    "XLA_FLAGS": "--xla_cpu_max_isa=AVX2",
}
CPU_TIME = "BENCH_CPU_TIME"  # If this variable is set, workers count CPU time.


class Setup(NamedTuple):
    """What one worker process runs."""

    library: str
    threads: int = CORES
    isa: str | None = None

    def environment(self) -> dict[str, str]:
        variables = dict.fromkeys(_THREAD_VARIABLES, str(self.threads))
        return variables | ({"FASTGP_ISA": self.isa} if self.isa else {})


@dataclass
class Result:
    """The best time of one call, which is infinite if there is none."""

    seconds: float = math.inf
    outputs: list[Array] = field(default_factory=list)
    status: str = ""  # "", "skipped", "failed" or "differs"
    reason: str = ""
    peak_bytes: float = math.nan


class Workers(contextlib.ExitStack):
    """The worker processes, each started on first use."""

    def __init__(self) -> None:
        super().__init__()
        self._pools: dict[Setup, ProcessPoolExecutor] = {}

    def time(self, setup: Setup, case: Case, budget: float) -> Result:
        """Return the best time seen in about `budget` seconds, after a warm-up."""
        return self._run(setup, _time, case, budget)

    def time_and_memory(self, setup: Setup, case: Case, budget: float) -> Result:
        """Also measure the peak memory of set-up and calls; use a new worker for each case."""
        return self._run(setup, _time_and_memory, case, budget)

    def _run(self, setup: Setup, task: Any, case: Case, budget: float) -> Result:
        if setup not in self._pools:
            pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
            self._pools[setup] = self.enter_context(pool)
        try:
            # The first task starts the process, which inherits the environment.
            with mock.patch.dict(os.environ, setup.environment()):
                result: Result = (
                    self._pools[setup].submit(task, setup.library, case, budget).result()
                )
        except (ModuleNotFoundError, FileNotFoundError) as error:
            return Result(status="skipped", reason=str(error))
        except Exception as error:  # One library's fault should not cost the whole report.
            return Result(status="failed", reason=f"{case}: {error!r}")
        return result


def digest(case: Case, outputs: Any) -> list[Array]:
    """Reduce a call's outputs to a few small arrays that can be compared between libraries."""
    if case.work in SAMPLED:
        samples = np.asarray(outputs)
        outputs = samples.mean(axis=0), np.sqrt(samples.var(axis=0).mean(axis=0))
    parts = [np.asarray(part) for part in (outputs if isinstance(outputs, tuple) else [outputs])]
    # An odd stride visits every column of a matrix whose width is a power of two.
    return [part.flat[:: part.size // 20_000 | 1] for part in parts]


def agree(case: Case, outputs: list[Array], expected: list[Array]) -> bool:
    """Tell whether every output is within a tolerance of the expected one's largest value."""
    # Sampled means and spreads carry the Monte Carlo error of 256 draws.
    tolerances = [0.1, 0.1] if case.work in SAMPLED else [1e-6] * len(expected)
    return len(outputs) == len(expected) and all(
        a.shape == b.shape and np.max(np.abs(a - b)) <= tolerance * np.max(np.abs(b))
        for a, b, tolerance in zip(outputs, expected, tolerances, strict=True)
    )


# What follows runs in the workers.


_clock = time.process_time if os.environ.get(CPU_TIME) else time.perf_counter


@functools.lru_cache(maxsize=1)
def _warm_up(library: str, case: Case) -> list[tuple[Call, Result]]:
    """Run each of the library's ways once. Later rounds on the same case reuse them."""
    ready = []
    for call in prepare(library, case):
        start = _clock()
        output = call.run()
        seconds = _clock() - start
        outputs = [] if library == "limit" else digest(case, call.read(output))
        ready.append((call, Result(seconds, outputs)))
    return ready


def _time(library: str, case: Case, budget: float) -> Result:
    misses = _warm_up.cache_info().misses
    ready = _warm_up(library, case)
    is_new = _warm_up.cache_info().misses > misses
    results = [
        first if is_new and first.seconds > LONG else replace(first, seconds=_best(call, budget))
        for call, first in ready
    ]
    _wait_until_idle()
    return min(results, key=lambda result: result.seconds, default=Result())


def _best(call: Call, budget: float) -> float:
    """Return the least time per call over batches of a millisecond or so.

    Interference only ever adds time, and a short batch has the best chance to escape it.
    """
    timer, number, best = timeit.Timer(call.run, timer=_clock), 1, math.inf
    deadline = _clock() + budget
    while best == math.inf or _clock() < deadline:
        best = min(best, timer.timeit(number) / number)
        number = math.ceil(1e-3 / max(best, 1e-8))
    return best


def _wait_until_idle() -> None:
    """Wait until this process's threads stop spinning, or they would slow the next worker."""
    for _ in range(50):
        used = time.process_time()
        time.sleep(0.01)
        if time.process_time() - used < 0.002:
            return


def _time_and_memory(library: str, case: Case, budget: float) -> Result:
    _warm_up(library, replace(case, n=50, m=min(case.m, 10)))  # loads all the code
    status = Path("/proc/self/status")
    if not status.exists():
        return _time(library, case, budget)

    def resident(name: str) -> int:
        return 1024 * int(status.read_text().split(f"{name}:")[1].split()[0])

    make_data(case)  # It stays in the cache, so that the inputs do not count.
    before = resident("VmRSS")
    return replace(_time(library, case, budget), peak_bytes=resident("VmHWM") - before)
