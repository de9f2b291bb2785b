"""The models that are compressed, and points that neither they nor `compress` have seen."""

from __future__ import annotations

import pickle
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import fastgp
from bench.control import spring
from bench.datasets import folder, regression
from fastgp._util.typing import Array

ROWS, LAGS = 2048, 4
TRAINED = {"GPNOE()": fastgp.GPNOE(), "GPSSM(n_states=4)": fastgp.GPSSM(n_states=4)}


class Problem(NamedTuple):
    model: Any
    seconds: float  # that the tuned fit took
    new: Any  # points, or a record (u, y)


def plants() -> list[str]:
    return sorted(path.stem for path in (folder() / "plants").glob("*.csv") if path.stem != "peers")


def narx_map(plant: str) -> tuple[Array, Array, Array]:
    """The first output from its last `LAGS` values and those of every input: X, y and new X."""
    data = np.genfromtxt(folder() / "plants" / f"{plant}.csv", delimiter=",", names=True)
    columns = [data[name] for name in data.dtype.names if name == "y1" or name[0] == "u"]
    windows = np.lib.stride_tricks.sliding_window_view
    X = np.hstack([windows(column[:-1], LAGS) for column in columns])
    tested = windows(data["test"], LAGS + 1).mean(axis=1)
    return X[tested == 0], data["y1"][LAGS:][tested == 0], X[tested == 1]


def fitted(name: str) -> Problem:
    if name in TRAINED:
        model, data, new = TRAINED[name], spring(1200), tuple(a[1200:] for a in spring(2400))
    else:
        X, y, new = regression(name)[:3] if name == "power_plant" else narx_map(name)
        model, data = fastgp.GPRegressor(fastgp.kernels.SquaredExponential()), (X[:ROWS], y[:ROWS])
        new = np.resize(new[:: 1 + len(new) // ROWS], (ROWS, X.shape[1]))
    start = time.process_time()
    with warnings.catch_warnings(action="ignore", category=fastgp.FastGPWarning):
        model.set_params(progress=False).fit(*data)
    return Problem(model, time.process_time() - start, new)


def problem(name: str, cache: Path | None = None) -> Problem:
    """Fitted now, unless an earlier run has left it in the cache."""
    if cache is None:
        return fitted(name)
    if not (path := cache / f"{name}.pickle").exists():
        cache.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(fitted(name)))
    return pickle.loads(path.read_bytes())
