"""What is timed: the cases, their seeded data, and the targets."""

from __future__ import annotations

import functools
import os
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

VARIANCE = 1.3
NOISE = 0.01
ALPHA = 1.5  # of the rational quadratic kernel
SLOPE, OFFSET = 0.2, 0.5  # the linear kernel's variance and offset
STATES = 4  # a rollout's other d - STATES columns are inputs
TRAJECTORIES = 256
FEATURES = 256  # random features in the function draw of one trajectory and state

SE, MATERN, RQ, LINEAR_SE = "SE", "Matern 5/2", "rational quadratic", "linear + SE"

# Each kind of work is a function of this name in the modules of bench.libraries.
WORK = {
    "point_mean": "one-point mean",
    "point_mean_var": "one-point mean and variance",
    "batch_mean": "batch mean",
    "batch_std": "batch mean and std",
    "gram": "Gram matrix",
    "likelihood": "likelihood and gradient",
    "tune": "whole fit on concrete",
    "rollout": "mean rollout",
    "sampled_rollouts": f"{TRAJECTORIES} sampled rollouts",
    "trained_runs": "runs",
    "trained_samples": f"{TRAJECTORIES} samples",
    "fit": "fit without tuning",
    "refit": "fit without tuning and one prediction",
    "replace_oldest": "replace the oldest point",
}

# What bounds each kind of work. bench.libraries.with_limit times those that are one call.
LIMITS = {
    "point_mean": "the vector units, and the call from Python",
    "point_mean_var": "reading the factor: `dtrmv`",
    "batch_mean": "the vector units",
    "batch_std": "arithmetic: `dtrmm`",
    "gram": "the vector units and new memory: `numpy.full`",
    "likelihood": "arithmetic: `dpotrf` and `dpotri`",
    "tune": "the likelihood and its gradient",
    "fit": "the Gram matrix, `dpotrf` and `dpotrs`",
    "rollout": "the vector units, one step after another",
    "sampled_rollouts": "the vector units",
    "trained_runs": "the vector units",
    "trained_samples": "the sines of the random features",
}
SAMPLED = {"sampled_rollouts", "trained_samples"}
BOUND_BY_BLAS = {"point_mean_var", "batch_std", "likelihood", "fit"}
NEAR_LIMIT = 1.15  # Work that takes at most this share of its bare BLAS calls is at its limit.


@dataclass(frozen=True)
class Case:
    """Work on `n` training points with `d` inputs, at `m` queries or for `m` steps."""

    work: str
    n: int
    m: int = 1
    d: int = 6
    kernel: str = SE
    model: str = ""  # one of bench.spring.UNTRAINED, in place of the data and the kernel
    runs: int = 1

    @property
    def limit(self) -> str:
        if self.work == "trained_runs" and self.runs == 1:
            return "the call from Python" if self.m < 100 else "each step's wait for the last"
        return LIMITS[self.work]

    def __str__(self) -> str:
        if self.model:
            runs = f"{self.runs:,} runs" if self.runs > 1 else "one run"
            runs = WORK[self.work] if self.work == "trained_samples" else runs
            return f"trained {self.model}, {runs} of {self.m:,} steps"
        parts = [WORK[self.work], f"n = {self.n}"]
        if self.m > 1:
            parts.append(f"{self.m:,} steps" if "rollout" in self.work else f"m = {self.m:,}")
        if self.d != Case.d:
            parts.append(f"d = {self.d}")
        if self.kernel != SE:
            parts.append(self.kernel)
        return ", ".join(parts)


@dataclass(frozen=True)
class Problem:
    """One output's data and kernel. The prior mean is zero and the noise variance is NOISE."""

    kernel: str
    X: Array  # (n, d)
    y: Array  # (n,)
    lengthscale: Array  # (d,)
    Z: Array  # (m, d) queries


@dataclass(frozen=True)
class Plant:
    """One problem per state, on the same points, with the start and inputs of a rollout."""

    states: list[Problem]
    x0: Array  # (STATES,)
    u: Array  # (steps, d - STATES)


@dataclass(frozen=True)
class Runs:
    """The inputs for one of bench.spring's models, which starts at rest."""

    model: str
    u: Array  # (runs, steps)


@functools.lru_cache(maxsize=1)
def make_data(case: Case) -> Any:
    """Return the `Runs`, `Plant` or `Problem` of some work, the same in every process."""
    if case.model:
        levels = np.random.default_rng(0).uniform(-1.5, 1.5, (case.runs, case.m // 6 + 1))
        return Runs(case.model, levels.repeat(6, axis=1)[:, : case.m].copy())
    if case.work == "tune":
        return _concrete()
    rng = np.random.default_rng(0)
    X, Z = rng.uniform(-1, 1, (case.n, case.d)), rng.uniform(-1, 1, (case.m, case.d))

    def output() -> Problem:
        # The gain is below 1, so a rollout stays among the data and forgets rounding errors.
        signal = 0.6 * np.sin(X @ rng.normal(size=case.d) / np.sqrt(case.d) + 0.3)
        y = signal + np.sqrt(NOISE) * rng.normal(size=case.n)
        return Problem(case.kernel, X, y, np.sqrt(case.d) * rng.uniform(0.4, 0.8, case.d), Z)

    if "rollout" in case.work:
        return Plant([output() for _ in range(STATES)], Z[0, :STATES].copy(), Z[:, STATES:].copy())
    return output()


def _concrete() -> Problem:
    """Return the training rows, standardised: the peers' starts and limits assume unit scales."""
    path = Path(os.environ.get("FASTGP_DATA", "../shared/data")) / "concrete.csv"
    if not path.exists():
        raise FileNotFoundError(f"{path} is missing; set FASTGP_DATA to its folder")
    rows = np.delete(np.loadtxt(path, delimiter=",", skiprows=1), np.s_[::10], axis=0)
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0)
    X, y = rows[:, :-1].copy(), rows[:, -1].copy()
    return Problem(SE, X, y, np.ones(X.shape[1]), X[:1])


class Target(NamedTuple):
    """The least ratio of a peer's time to ours. With no `peer` named, it is the fastest."""

    ratio: float
    peer: str | None = None


HEADLINE = {
    Case("point_mean", 512): [Target(12), Target(200, "sklearn"), Target(8, "reference")],
    Case("point_mean_var", 128): [Target(3)],
    Case("point_mean_var", 512): [Target(2.5)],
    Case("batch_mean", 2048, 10_000): [Target(11), Target(7)],
    Case("batch_std", 512, 20_000): [Target(3), Target(2)],
    Case("batch_std", 2048, 10_000): [Target(1.5)],
    Case("gram", 2048): [Target(5), Target(3, "reference")],
    Case("gram", 2048, kernel=MATERN): [Target(5)],
    Case("likelihood", 128): [Target(1.5)],
    Case("likelihood", 512): [Target(1.3), Target(8, "sklearn")],
    Case("likelihood", 2048): [Target(1.3)],
    Case("tune", 927, d=8): [Target(1.3)],
    Case("rollout", 512, 1000): [Target(6), Target(10, "reference")],
    Case("sampled_rollouts", 512, 1000): [Target(5)],
}

TRAINED = {
    Case(work, 1200, steps, model=model, runs=runs): [Target(1.3)]
    for work, runs, steps in [
        ("trained_runs", 1024, 30),
        ("trained_runs", 1, 30),
        ("trained_runs", 1, 10_000),
        ("trained_samples", 1, 100),
    ]
    for model in ("GPNOE()", "GPSSM(n_states=4)")
}

_PLAIN = [
    Case("point_mean", 512),
    Case("point_mean_var", 512),
    Case("batch_mean", 512, 2000),
    Case("batch_std", 512, 2000),
    Case("gram", 512),
    Case("likelihood", 512),
]
_CHANGES: list[dict[str, Any]] = [
    *({"kernel": kernel} for kernel in (MATERN, RQ, LINEAR_SE)),
    *({"d": d} for d in (1, 3, 20, 50)),
    {"n": 30},
    {"n": 333, "d": 7},
]
_ROLLOUT = Case("rollout", 512, 1000)
GENERALITY = {
    replace(case, **change): [Target(1.1)]
    for case in [*_PLAIN, _ROLLOUT]
    for change in _CHANGES
    if case != _ROLLOUT or change.get("d", Case.d) > STATES
}

FITS = [Case("fit", n) for n in (512, 2048, 6000)]

# Where the kernel is fused into loops of our own, they must be this much faster than LAPACK's.
FUSED_GAIN = 1.3
FUSED = [
    *(Case("likelihood", n) for n in (30, 128, 512, 1024, 2048)),
    *(Case("point_mean_var", n) for n in (128, 512)),
    *(Case("batch_std", n, 2000) for n in (128, 512, 2048)),
]

# The work that our vector loops dominate, which a narrower instruction set slows the most.
VECTOR_BOUND = [*_PLAIN, Case("gram", 512, kernel=MATERN), _ROLLOUT]

SMALL = [replace(case, n=100) for case in _PLAIN] + [Case("refit", 100)]

# A case, the size that grows tenfold, and the growth of time and memory that the algorithm needs.
SCALING = {
    Case("fit", 400): ("n", "n^3, n^2"),
    Case("likelihood", 400): ("n", "n^3, n^2"),
    Case("batch_mean", 400, 10_000): ("n", "n, n^2 (the fit)"),
    Case("batch_mean", 1000, 100_000): ("m", "m, the outputs"),
    Case("batch_std", 1000, 100_000): ("m", "m, the outputs"),
    Case("rollout", 512, 100_000): ("m", "steps, the outputs"),
    Case("sampled_rollouts", 512, 100): ("m", "steps, the outputs"),
}

LARGE_GRADIENT = Case("likelihood", 4000, d=30)
