"""The tables of `bench.accuracy` on dynamical models. No choice of a model sees a test record."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import fastgp
from bench import datasets, made_up
from bench.datasets import PLANTS, Plant
from bench.report import Report, duration, outcome
from fastgp import GPNOE, GPSSM
from fastgp._util.typing import Array

Rows = Iterator[list[str]]

N_SAMPLES = 50
WORST = 10.0  # the cap on an arena score

# The most RMSE on each test record.
TARGETS = {"tanks": [0.35], "silverbox": [0.22, 0.30], "wiener-hammerstein": [1.5]}


class Fit(NamedTuple):
    model: Any
    seconds: float
    errors: Array  # for each test record, or for each output; inf if a run diverged

    @property
    def name(self) -> str:
        return str(self.model.report_.candidates[0][0])

    @property
    def score(self) -> float:
        return min(float(self.errors.mean()), WORST)


def clock() -> float:
    """Processor time if there is one thread, since other programs then cannot disturb it."""
    return time.process_time() if fastgp.get_num_threads() == 1 else time.perf_counter()


def fit(learn: Callable[..., Any], plant: Plant) -> Fit:
    """Train, and then simulate each test record."""
    started = clock()
    with warnings.catch_warnings(action="ignore", category=fastgp.FastGPWarning):
        model = learn(plant.u, plant.y)
    seconds, errors, k = clock() - started, [], plant.n_init
    for u, y in plant.tests:
        try:
            missed = model.simulate(u, y[:k]).mean - y
        except FloatingPointError:
            missed = np.full(y.shape, math.inf)
        errors += np.ravel(np.sqrt(np.mean(missed[k:] ** 2, axis=0)) / plant.unit).tolist()
    return Fit(model, seconds, np.array(errors))


def identified(plant: Plant, seeds: int) -> list[Fit]:
    return [fit(partial(fastgp.identify, random_state=seed), plant) for seed in range(seeds)]


def bands(model: Any, plant: Plant) -> tuple[float, float]:
    """The share of test outputs within 1.96 std of noisy sampled runs, and RMS std over RMSE."""
    shares, widths, k = [], [], plant.n_init
    for u, y in plant.tests:
        try:
            run = model.simulate(
                u, y[:k], method="sample", include_noise=True, n_samples=N_SAMPLES, random_state=0
            )
        except FloatingPointError:
            return 0.0, math.inf
        missed, std = (y - run.mean)[k:], run.std[k:]
        shares.append(np.mean(abs(missed) <= 1.96 * std))
        widths.append(np.mean(np.sqrt(np.mean(std**2, axis=0) / np.mean(missed**2, axis=0))))
    return float(np.mean(shares)), float(np.mean(widths))


def text(numbers: Any) -> str:
    return " / ".join(f"{number:.3g}" for number in numbers)


def arena(names: Sequence[str], seeds: int, report: Report) -> None:
    figures = []

    def row(name: str) -> list[str]:
        fits, peer = identified(plant := datasets.arena(name), seeds), datasets.best_peer(name)
        first, scores = fits[0], [each.score for each in fits]
        covered, width = bands(first.model, plant)
        spread = max(scores) / min(scores)
        figures.append([first.score / peer, spread, covered, width, first.seconds])
        errors = [text(scores), f"{peer:.3g}", f"{first.score / peer:.2f}"]
        return [
            name,
            first.name,
            *errors,
            f"{covered:.0%}",
            f"{width:.2f}",
            duration(first.seconds),
        ]

    def summary() -> Rows:
        ratios, spreads, shares, widths, seconds = np.transpose(figures)
        most = [
            ("Geometric mean of error over the best peer's", np.exp(np.log(ratios).mean()), 0.8),
            ("The worst plant's", ratios.max(), 1.25),
            *[("Plants whose seeds differ by over 1.25 times", sum(spreads > 1.25), 2)]
            * (seeds > 1),
            ("Plants whose bands cover less than 85%", sum(shares < 0.85), 1),
            ("Median of RMS std over RMSE", np.median(widths), 1.6),
            ("Seconds for all", seconds.sum(), 600),
        ]
        return ([name, f"{found:.3g}", f"{t:g}", outcome(found <= t)] for name, found, t in most)

    report.table(
        "The arena",
        "Free-run test RMSE of `identify` over the output's deviation, for each seed.",
        ["Plant", "Model", "Error", "Best peer", "Ratio", "In band", "Std over RMSE", "Time"],
        map(row, names),
    )
    if len(names) == len(datasets.ARENA):
        header = ["Figure", "Measured", "At most", "Result"]
        report.table("The arena in all", "Of the first seed.", header, summary())


def benchmarks(names: Sequence[str], report: Report) -> None:
    def row(name: str) -> list[str]:
        fits = identified(plant := PLANTS[name](), 5 if name == "tanks" else 1)
        median = sorted(fits, key=lambda each: each.errors.sum())[len(fits) // 2]
        if len(fits) > 1:
            each = text(each.errors[0] for each in fits)
            report.note(f"{plant.title}: the median of five seeds, {each}. None should pass 0.42.")
        report.faulty |= not np.isfinite(median.errors).all()
        target = TARGETS.get(name)
        result = [text(target), outcome(all(median.errors <= target))] if target else ["-", "-"]
        cost = [f"{bands(median.model, plant)[0]:.0%}", duration(median.seconds)]
        return [plant.title, median.name, text(median.errors), *result, *cost]

    report.table(
        "Nonlinear benchmarks",
        "Free-run test RMSE of `identify`.",
        ["Set", "Model", "RMSE", "Target", "Result", "In band", "Time"],
        map(row, names),
    )


def plain(names: Sequence[str], report: Report) -> None:
    def rows(name: str) -> Rows:
        plant = PLANTS[name]()
        spreads = np.ravel([y.std(axis=0) for _, y in plant.tests]) / plant.unit
        for model in GPNOE(), GPSSM(n_states=max(2, plant.y[0][0].size)):
            found = fit(model.fit, plant)
            is_bounded = all(found.errors < 2 * spreads)
            report.faulty |= not is_bounded
            result = [text(found.errors), text(spreads), outcome(is_bounded)]
            cost = [f"{bands(model, plant)[0]:.0%}", duration(found.seconds)]
            yield [plant.title, f"`{model}`", *result, *cost]

    report.table(
        "Plain constructors",
        "None may diverge: the RMSE must be below twice the test output's standard deviation.",
        ["Set", "Model", "RMSE", "Deviation", "Result", "In band", "Time"],
        (row for name in names for row in rows(name)),
    )


def family(seeds: Sequence[int], report: Report) -> None:
    def row(seed: int) -> list[str]:
        case = made_up.case(seed)
        spread = np.vstack([case.y, case.new_y]).std(axis=0)
        plant = Plant(case.words, [case.u], [case.y], [(case.new_u, case.new_y)], 40, spread)
        found, noise = identified(plant, 1)[0], (case.new_y - case.truth).std(axis=0) / spread
        errors = [f"{found.score:.3g}", f"{noise.mean():.3g}"]
        cost = [f"{bands(found.model, plant)[0]:.0%}", duration(found.seconds)]
        return [f"{seed}: {case.words}", found.name, *errors, *cost]

    report.table(
        "Made-up plants",
        "Free-run RMSE of `identify` on a new record, and of the plant itself, over the deviation.",
        ["Plant", "Model", "Error", "Noise", "In band", "Time"],
        map(row, seeds),
    )
