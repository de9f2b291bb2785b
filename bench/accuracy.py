"""Score fastgp on public data and print Markdown tables.

examples:
  python -m bench.accuracy
  python -m bench.accuracy tanks drives
  python -m bench.accuracy silverbox --parts one-step plain

The data are read from the folder in FASTGP_DATA. A missed target is only reported; the exit status
is 1 if a model diverges. No choice of a model sees a test record.
"""

from __future__ import annotations

import argparse
import math
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import fastgp
from bench import datasets
from bench.datasets import PLANTS, Plant
from bench.report import Report, duration, outcome
from fastgp import GPNOE, GPSSM, kernels
from fastgp._util.typing import Array

Rows = Iterator[list[str]]

PARTS = ("recipe", "plain", "one-step")
REGRESSIONS = ("concrete", "yacht", "kin40k")
N_SAMPLES = 50

# The most RMSE. Without an entry, a model must beat the linear one on every output.
TARGETS = {
    ("tanks", GPSSM): [0.40],
    ("tanks", GPNOE): [0.55],
    "silverbox": [0.28, 0.60],
    "wiener-hammerstein": [8],
    "drives": [0.11, 0.10],
}
ONE_STEP_TARGET = [0.30, 0.65]


class Fit(NamedTuple):
    model: Any
    seconds: float
    errors: Array  # for each test record, or for each output; inf if a run diverged


def fit(model: Any, plant: Plant) -> Fit:
    """Train, and then simulate each test record."""
    started = clock()
    model.fit(plant.u, plant.y)
    seconds, errors, k = clock() - started, [], plant.n_init
    for u, y in plant.tests:
        try:
            missed = model.simulate(u, y[:k]).mean - y
        except FloatingPointError:
            missed = np.full(y.shape, math.inf)
        errors += np.ravel(np.sqrt(np.mean(missed[k:] ** 2, axis=0))).tolist()
    return Fit(model, seconds, np.array(errors) / plant.unit)


def clock() -> float:
    """Processor time if there is one thread, since other programs then cannot disturb it."""
    return time.process_time() if fastgp.get_num_threads() == 1 else time.perf_counter()


def coverage(model: Any, plant: Plant) -> str:
    """The share of each test record inside the 95% band of sampled, noisy trajectories."""
    shares, k = [], plant.n_init
    for u, y in plant.tests:
        try:
            run = model.simulate(
                u, y[:k], method="sample", include_noise=True, n_samples=N_SAMPLES, random_state=0
            )
            shares.append(f"{np.mean(abs(y - run.mean)[k:] <= 1.96 * run.std[k:]):.1%}")
        except FloatingPointError:
            shares.append("a draw diverged")
    return " / ".join(shares)


def copy_of(model: Any, **changes: Any) -> Any:
    return type(model)(**model.get_params(deep=False) | changes)


def text(numbers: Any) -> str:
    return " / ".join(f"{number:.3g}" for number in numbers)


def recipe(name: str, report: Report) -> Rows:
    """Select the order of both kinds of model by validation, and fit the better kind."""
    plant, started = PLANTS[name](), clock()
    choices = [fastgp.select_order(kind, plant.u, plant.y) for kind in (GPSSM(), GPNOE(delay=0))]
    selecting = clock() - started
    seeds = range(5 if name == "tanks" else 1)
    if name != "tanks":
        choices = [min(choices, key=lambda choice: choice.errors[choice.order])]
    for choice in choices:
        fits = [fit(copy_of(choice.model, random_state=seed), plant) for seed in seeds]
        median = sorted(fits, key=lambda each: each.errors.sum())[len(fits) // 2]
        if len(fits) > 1:
            each = text(each.errors[0] for each in fits)
            report.note(f"{plant.title}, {choice.model}: the median of five seeds, {each}.")
        linear = fit(copy_of(choice.model, kernel=kernels.Linear(ard=True)), plant)
        target = TARGETS.get((name, type(choice.model))) or TARGETS.get(name)
        report.faulty |= not np.isfinite(median.errors).all()
        yield [
            plant.title,
            f"`{choice.model}`",
            text(median.errors),
            text(linear.errors),
            text(target) if target else "below linear",
            outcome(all(median.errors <= target if target else median.errors < linear.errors)),
            coverage(median.model, plant),
            duration(median.seconds),
            duration(selecting),
        ]


def plain(name: str, report: Report) -> Rows:
    plant = PLANTS[name]()
    n_outputs = plant.y[0][0].size
    for model in GPNOE(), GPSSM(n_states=max(2, n_outputs)):
        found = fit(model, plant)
        spreads = np.ravel([y.std(axis=0) for _, y in plant.tests]) / plant.unit
        is_bounded = all(found.errors < 2 * spreads)
        report.faulty |= not is_bounded
        result = [text(found.errors), text(spreads), outcome(is_bounded)]
        yield [plant.title, f"`{model}`", *result, coverage(model, plant), duration(found.seconds)]


def one_step() -> Rows:
    plant = datasets.silverbox()
    model, seconds, errors = fit(GPNOE(8, 8, delay=0, training="one-step"), plant)
    result = [text(errors), text(ONE_STEP_TARGET), outcome(all(errors <= ONE_STEP_TARGET))]
    yield [plant.title, f"`{model}`", *result, duration(seconds)]


def against_scikit_learn(name: str) -> list[str]:
    """Both tune a Matern 5/2 kernel with ARD, a noise and a constant mean by the likelihood."""
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.gaussian_process import GaussianProcessRegressor
    from sklearn.gaussian_process.kernels import ConstantKernel, Matern, WhiteKernel
    from sklearn.pipeline import make_pipeline
    from sklearn.preprocessing import StandardScaler

    X, y, Z, truth = datasets.regression(name)
    kernel = ConstantKernel() * Matern(np.ones(X.shape[1]), nu=2.5) + WhiteKernel(0.1, (1e-10, 1e2))
    theirs = make_pipeline(StandardScaler(), GaussianProcessRegressor(kernel, normalize_y=True))
    errors, seconds = [], []
    for model in fastgp.GPRegressor(), theirs:
        started = clock()
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            model.fit(X, y)
        seconds.append(duration(clock() - started))
        errors.append(math.sqrt(np.mean((model.predict(Z) - truth) ** 2)))
    return [name, *(f"{e:.4g}" for e in errors), outcome(errors[0] <= 1.03 * errors[1]), *seconds]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    known = [*PLANTS, *REGRESSIONS]
    parser.add_argument("sets", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS, help="for the plants")
    options = parser.parse_args()
    if unknown := set(options.sets) - set(known):
        parser.error(f"unknown sets {sorted(unknown)}; choose from {known}")
    if not datasets.folder().is_dir():
        print(f"Skipped: there is no folder {datasets.folder()}. Set FASTGP_DATA to the data.")
        return 0
    sets, report = options.sets or known, Report()
    plants = [name for name in sets if name in PLANTS]
    print(f"fastgp {fastgp.__version__}, threads: {fastgp.get_num_threads()}")

    if "kin40k" in sets:  # first, as a child's peak memory starts from its parent's
        print("\n## Large data\n", flush=True)
        alone = subprocess.run([sys.executable, "-m", "bench.large_data"], check=False)
        report.faulty |= alone.returncode != 0
    report.table(
        "Regression",
        "Test RMSE with the same kernel. The target is at most 3% above scikit-learn's.",
        ["Set", "fastgp", "scikit-learn", "Result", "Fit", "Its fit"],
        (against_scikit_learn(name) for name in sets if name in REGRESSIONS[:2]),
    )
    report.table(
        "One-step training",
        "Free-run test RMSE.",
        ["Set", "Model", "RMSE", "Target", "Result", "Fit"],
        one_step() if "one-step" in options.parts and "silverbox" in sets else [],
    )
    report.table(
        "Simulation training",
        "Free-run test RMSE. Linear is the same model with a linear kernel.",
        ["Set", "Model", "RMSE", "Linear", "Target", "Result", "In band", "Fit", "Selection"],
        (row for name in plants if "recipe" in options.parts for row in recipe(name, report)),
    )
    report.table(
        "Plain constructors",
        "None may diverge: the RMSE must be below twice the test output's standard deviation.",
        ["Set", "Model", "RMSE", "Deviation", "Result", "In band", "Fit"],
        (row for name in plants if "plain" in options.parts for row in plain(name, report)),
    )
    return int(report.faulty)


if __name__ == "__main__":
    sys.exit(main())
