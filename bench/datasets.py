"""The public data sets and their splits. The folder is named by FASTGP_DATA."""

from __future__ import annotations

import csv
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastgp._util.typing import Array


def folder() -> Path:
    return Path(os.environ.get("FASTGP_DATA", "../shared/data"))


def table(name: str) -> Array:
    return np.loadtxt(folder() / f"{name}.csv", delimiter=",", skiprows=1)


@dataclass(frozen=True)
class Plant:
    """Training records, and test records whose first `n_init` outputs may set the state."""

    title: str
    u: list[Array]
    y: list[Array]
    tests: list[tuple[Array, Array]]
    n_init: int = 50
    unit: float | Array = 1.0  # RMSEs are reported in multiples of this


def _one_record(title: str, train: Array, tests: list[Array], unit: float = 1.0) -> Plant:
    return Plant(title, [train[:, 0]], [train[:, 1]], [(t[:, 0], t[:, 1]) for t in tests], 50, unit)


def tanks() -> Plant:
    data = table("cascaded_tanks")
    return _one_record("Cascaded Tanks, V", data[:, :2], [data[:, 2:]])


def silverbox() -> Plant:
    tests = [table(f"silverbox_test_{name}") for name in ("multisine", "arrow")]
    return _one_record("Silverbox multisine / arrow, mV", table("silverbox_train"), tests, 1e-3)


def wiener_hammerstein() -> Plant:
    train, test = table("wiener_hammerstein_train"), table("wiener_hammerstein_test")
    return _one_record("Wiener-Hammerstein, mV", train, [test], 1e-3)


def drives() -> Plant:
    records = np.split(table("coupled_electric_drives"), 2, axis=1)
    u, y = ([record[:400, column] for record in records] for column in (0, 1))
    tests = [(record[400:, 0], record[400:, 1]) for record in records]
    return Plant("Coupled drives low / high", u, y, tests, 10)


def stirred_tank() -> Plant:
    """One test output may set the state. Models with lags read the training rows before it."""
    data = table("cstr")
    train, test = data[: len(data) // 2], data[len(data) // 2 - 49 :]
    title = "Stirred tank, concentration / temperature"
    return Plant(title, [train[:, 1]], [train[:, 2:]], [(test[:, 1], test[:, 2:])])


def steam_generator() -> Plant:
    train, test = np.split(table("steam_generator"), 2)
    title = "Steam generator, pressure / oxygen / level / flow"
    return Plant(title, [train[:, 1:5]], [train[:, 5:]], [(test[:, 1:5], test[:, 5:])])


PLANTS: dict[str, Callable[[], Plant]] = {
    "tanks": tanks,
    "silverbox": silverbox,
    "wiener-hammerstein": wiener_hammerstein,
    "drives": drives,
    "stirred-tank": stirred_tank,
    "steam-generator": steam_generator,
}


ARENA = (
    "ball_and_beam",
    "buck_converter",
    "cd_player_arm",
    "emps",
    "evaporator",
    "f16",
    "heat_exchanger",
    "mr_damper",
    "quarter_drone",
    "robot_arm",
    "unbalanced_disk",
    "wall",
    "winding",
)


def arena(name: str) -> Plant:
    """The column "test" marks the test record. Errors count against the whole file's deviation."""
    data = np.genfromtxt(folder() / "plants" / f"{name}.csv", delimiter=",", names=True)
    u, y = (
        np.column_stack([data[column] for column in data.dtype.names if column[0] == letter])
        for letter in "uy"
    )
    test = data["test"] > 0
    n_init = min(50, int(test.sum()) // 10)
    return Plant(name, [u[~test]], [y[~test]], [(u[test], y[test])], n_init, y.std(axis=0))


def best_peer(name: str) -> float:
    """The lowest of five other methods' scores on a plant of the arena."""
    with (folder() / "plants" / "peers.csv").open(encoding="utf-8") as file:
        return next(min(map(float, row[1:])) for row in csv.reader(file) if row[0] == name)


def regression(name: str) -> tuple[Array, Array, Array, Array]:
    """X and y to train on, and to test on."""
    data = table(name)
    is_test = np.arange(len(data)) % 10 == 0
    return data[~is_test, :-1], data[~is_test, -1], data[is_test, :-1], data[is_test, -1]
