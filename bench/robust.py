"""What ``robust=True`` gains and costs: ``python -m bench.robust``."""

import functools
import time
import warnings
from collections.abc import Callable

import numpy as np

from fastgp import DataWarning, GPRegressor, SparseGPRegressor
from fastgp._util.typing import Array

N_ROWS, N_SEEDS = 300, 5
SPOILERS: dict[str, Callable[[Array, np.random.Generator], Array]] = {
    "none": lambda y, rng: y,
    "9 rows moved by 5": lambda y, rng: y + 5 * (np.arange(N_ROWS) < 9),
    "3 rows are -999": lambda y, rng: np.where(np.arange(N_ROWS) < 3, -999, y),
    "60 rows moved by 1 to 8": lambda y, rng: (
        y + rng.choice([-1, 1], N_ROWS) * rng.uniform(1, 8, N_ROWS) * (np.arange(N_ROWS) < 60)
    ),
}


def measure(make: Callable, spoil: Callable, seed: int) -> list[float]:
    """The errors of the plain and the robust fit, and the ratio of their CPU times."""
    rng = np.random.default_rng(seed)
    X, Z = rng.uniform(-3, 3, (N_ROWS, 1)), np.linspace(-3, 3, 200)[:, None]
    y = spoil(np.sin(2 * X[:, 0]) + rng.normal(0, 0.05, N_ROWS), rng)
    errors, seconds = [], []
    for robust in (False, True):
        started = time.process_time()
        gp = make(robust=robust).fit(X, y)
        seconds.append(time.process_time() - started)
        errors.append(np.sqrt(np.mean((gp.predict(Z) - np.sin(2 * Z[:, 0])) ** 2)))
    return [*errors, seconds[1] / seconds[0]]


def main() -> None:
    warnings.simplefilter("ignore", DataWarning)
    print("| Model | Outliers | Plain RMSE | Robust RMSE | Time, robust / plain |")
    print("|---|---|---|---|---|")
    models = {"exact": GPRegressor, "sparse": functools.partial(SparseGPRegressor, 40)}
    for model, make in models.items():
        for name, spoil in SPOILERS.items():
            found = [measure(make, spoil, seed) for seed in range(N_SEEDS)]
            plain, robust, ratio = np.median(found, axis=0)
            print(f"| {model} | {name} | {plain:.3f} | {robust:.3f} | {ratio:.1f} |")


if __name__ == "__main__":
    main()
