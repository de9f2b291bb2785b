"""Measure how fastgp copes with spoiled logs, and print Markdown tables.

examples:
  python -m bench.logs
  python -m bench.logs faults --models GPNOE identify
  python -m bench.logs alarms --logs 200

faults   free-run error after a fit on a spoiled log, for each model and kind of training
angles   error of a pendulum's wrapped angle, 20 steps ahead
alarms   how often sound logs lose samples, and how many spoiled samples are found
public   what is set aside in the public records (FASTGP_DATA), and what that does to the score
cost     the share of a clean fit's processor time that goes to looking for faults
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import fastgp
from bench import datasets, odd_logs
from bench.report import Report, duration
from fastgp import GPNOE, GPSSM
from fastgp._util.typing import Array
from fastgp.dynamics._records.angles import wrap
from fastgp.dynamics._records.reading import read_records

Rows = Iterator[list[str]]
Fit = Callable[..., Any]

PARTS = ("faults", "angles", "alarms", "public", "cost")
N_INIT = 50


def _fit(kind: Any, u: Any, y: Any, **arguments: Any) -> Any:
    return kind(progress=False, **arguments).fit(u, y)


MODELS: dict[str, Fit] = {
    "GPNOE": partial(_fit, GPNOE),
    "GPNOE, prediction": partial(_fit, GPNOE, training="prediction"),
    "GPNOE, one-step": partial(_fit, GPNOE, training="one-step"),
    "GPSSM": partial(_fit, GPSSM, n_states=2),
    "GPSSM, prediction": partial(_fit, GPSSM, n_states=2, training="prediction"),
    "identify": partial(fastgp.identify, progress=False),
}


def spoil(fault: str, rng: np.random.Generator, u: Array, y: Array) -> tuple[Any, Any]:
    """Copies of a log of 1,200 rows with one kind of fault."""
    u, y = u.copy(), y.copy()
    x, kind = u if fault.endswith(" in u") else y, fault.removesuffix(" in u")
    if kind == "gaps":
        x[rng.random(len(x)) < 0.05] = x[500:560] = np.nan
    elif kind == "spikes":
        odd_logs.spike(rng, x)
    elif kind == "filler values":
        x[rng.choice(len(x), 3, replace=False)] = -999
    elif kind == "frozen sensor":
        x[300:380], x[800:850] = x[300], x[800]
    elif kind == "slow sensor":
        x[:] = np.repeat(x[::4], 4)
    elif kind == "lost rows":
        log = pd.DataFrame({"u": u, "y": y}, pd.date_range("2024-01-01", periods=len(u), freq="s"))
        log = log[rng.random(len(u)) >= 0.1]
        return log["u"], log["y"]
    return u, y


FAULTS = ["none", "gaps", "spikes", "filler values", "frozen sensor", "slow sensor", "lost rows"]
FAULTS += [f"{fault} in u" for fault in FAULTS[1:5]]


def free_run_error(model: Any, u: Array, y: Array, spread: Any, k: int = N_INIT) -> float:
    """The RMSE after k rows over `spread`, averaged over the outputs."""
    try:
        missed = model.simulate(u, y[:k]).mean - y
    except FloatingPointError:
        return np.inf
    return float(np.mean(np.sqrt(np.mean(missed[k:] ** 2, axis=0)) / spread))


def faults(models: list[str], kinds: list[str], seed: int) -> Rows:
    rng = np.random.default_rng(seed)
    u, new_u = odd_logs.held(rng, 1200), odd_logs.held(rng, 600)
    y, new_y = odd_logs.noisy(rng, odd_logs.spring(u), (0.03,)), odd_logs.spring(new_u)
    for fault in kinds:
        log = spoil(fault, np.random.default_rng(seed + 1), u, y)
        errors = [free_run_error(MODELS[name](*log), new_u, new_y, new_y.std()) for name in models]
        yield [fault, *(f"{error:.3f}" for error in errors)]


def angles(models: list[str], seed: int) -> Rows:
    rng = np.random.default_rng(seed)
    u, new_u = (odd_logs.held(rng, rows, 20) / 1.5 for rows in (1500, 600))
    y, new_y = odd_logs.pendulum(u) + 0.003 * rng.normal(size=(1500, 2)), odd_logs.pendulum(new_u)
    for name, floor in ("[-pi, pi)", -np.pi), ("[0, 2 pi)", 0.0):
        y[:, 0], new_y[:, 0], cells = wrap(y[:, 0], floor), wrap(new_y[:, 0], floor), []
        for model in models:
            ahead = MODELS[model](u, y, angles=[0]).predict(new_u, new_y, 20)
            cells.append(f"{np.sqrt(np.mean(wrap(ahead - new_y)[N_INIT:, 0] ** 2)):.3f}")
        yield [name, *cells]


def set_aside(u: Any, y: Any) -> np.ndarray:
    """The mask of ``[u, y]``."""
    records = read_records(u, y, bad_data="skip")
    return np.column_stack([records.ignored_u, records.ignored_y])


def _seeded(count: int, seed: int) -> Iterator[tuple[np.random.Generator, int]]:
    for index in range(count):
        rng = np.random.default_rng([seed, index])
        yield rng, int(rng.choice([200, 600, 1200, 3000]))


def false_alarms(count: int, seed: int) -> Rows:
    for name, make in odd_logs.SOUND.items():
        shares = np.array([set_aside(*make(*each)).mean() for each in _seeded(count, seed)])
        yield [name, f"{np.count_nonzero(shares)} of {count}", f"{shares.mean():.3%}"]


def recall(count: int, seed: int) -> Rows:
    for fault in odd_logs.FAULTS:
        found, others = [], []
        for rng, rows in _seeded(count, seed):
            u, y, wrong = odd_logs.spoiled(rng, rows, fault)
            mask = set_aside(u, y)
            found.append(mask[wrong].mean())
            others.append(mask[~wrong.any(axis=1)].mean())
        yield [fault, f"{np.mean(found):.1%}", f"{np.mean(others):.3%}"]


def public_plants() -> Iterator[tuple[str, datasets.Plant]]:
    for name, load in datasets.PLANTS.items():
        yield name, load()
    for path in sorted(datasets.folder().glob("plants/*.csv")):
        if path.stem != "peers":
            log = pd.read_csv(path)
            u, y = (log.filter(regex=f"^{signal}").to_numpy() for signal in "uy")
            test = log["test"].to_numpy() == 1
            k = min(N_INIT, test.sum() // 10)
            yield (
                path.stem,
                datasets.Plant(path.stem, [u[~test]], [y[~test]], [(u[test], y[test])], k),
            )


def public(report: Report, models: list[str]) -> Rows:
    for name, plant in public_plants():
        records = read_records(plant.u, plant.y, bad_data="skip")
        masks = [*records.ignored_u, *records.ignored_y]
        count, total = sum(map(np.count_nonzero, masks)), sum(map(np.size, masks))
        cells = ["the same fit"] * len(models)
        if count:
            report.note(f"{name}: {' '.join(records.findings)}")
            cells = [_skip_and_keep(MODELS[model], plant) for model in models]
        yield [name, f"{count} of {total:,}", *cells]


def _skip_and_keep(fit: Fit, plant: datasets.Plant) -> str:
    spread, errors = np.concatenate(plant.y).std(axis=0), []
    for choice in "skip", "keep":
        model = fit(plant.u, plant.y, bad_data=choice)
        errors.append(
            np.mean([free_run_error(model, *t, spread, plant.n_init) for t in plant.tests])
        )
    return " / ".join(f"{error:.4f}" for error in errors)


def _least_seconds(call: Callable[[], Any], repeats: int) -> float:
    times = []
    for _ in range(repeats):
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    return min(times)


def cost(models: list[str], seed: int) -> Rows:
    """A clean log gives the same fit either way, so the search is all the difference."""
    for rows in 200, 1200, 10_000:
        rng = np.random.default_rng(seed)
        y = odd_logs.noisy(rng, odd_logs.spring(u := odd_logs.held(rng, rows)), (0.03,))
        search = _least_seconds(partial(read_records, u, y, bad_data="skip"), 5)
        fits = [_least_seconds(partial(MODELS[name], u, y, bad_data="keep"), 1) for name in models]
        yield [f"{rows:,}", duration(search), *(f"{search / fit:.1%}" for fit in fits)]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", default=PARTS, metavar="part")
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS), metavar="NAME")
    parser.add_argument("--faults", nargs="+", choices=FAULTS, default=FAULTS, metavar="FAULT")
    parser.add_argument("--logs", type=int, default=100, help="made-up logs of each kind")
    parser.add_argument("--seed", type=int, default=0)
    given = parser.parse_args()
    if unknown := set(given.parts) - set(PARTS):
        parser.error(f"There is no part {unknown.pop()!r}. Choose from {', '.join(PARTS)}.")
    fastgp.set_num_threads(1)
    warnings.simplefilter("ignore", fastgp.FastGPWarning)
    report, models, seed = Report(), given.models, given.seed
    if "faults" in given.parts:
        text = "Free-run RMSE on a clean record, over its deviation."
        report.table("Faults", text, ["Fault", *models], faults(models, given.faults, seed))
    if "angles" in given.parts:
        text = "RMSE 20 steps ahead, in radians."
        report.table("Angles", text, ["Logged in", *models], angles(models, seed))
    if "alarms" in given.parts:
        header = ["Kind of log", "Logs that lose a sample", "Samples set aside"]
        report.table("False alarms", "On sound logs.", header, false_alarms(given.logs, seed))
        header = ["Fault", "Spoiled samples found", "Set aside in other rows"]
        report.table("Faults found", "With one spoiled column.", header, recall(given.logs, seed))
    if "public" in given.parts and not datasets.folder().is_dir():
        print(f"\nThere is no folder {datasets.folder()}. Set FASTGP_DATA to score public data.")
    elif "public" in given.parts:
        text = 'Free-run RMSE over deviation, with bad_data="skip" / "keep".'
        report.table("Public plants", text, ["Plant", "Set aside", *models], public(report, models))
    if "cost" in given.parts:
        text = "The search for faults, and its share of the processor time of a fit without it."
        report.table("Cost", text, ["Rows", "Search", *models], cost(models, seed))


if __name__ == "__main__":
    main()
