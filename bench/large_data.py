"""Scores SparseGPRegressor on kin40k. Run: python -m bench.large_data [--help]"""

import argparse
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np

import fastgp
from bench.report import outcome

MOST_RMSE, MOST_SECONDS, MOST_BYTES = 0.27, 180, 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--n-inducing", type=int, default=512)
    parser.add_argument("--max-moves", type=int, default=fastgp.SparseGPRegressor().max_moves)
    options = vars(parser.parse_args())
    path = Path(os.environ.get("FASTGP_DATA", "../shared/data"), "kin40k.csv")
    if not path.exists():
        sys.exit(f"{path} is missing. Set FASTGP_DATA to the folder of public data.")
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    is_test, X, y = table[:, 0] == 0, table[:, 1:-1], table[:, -1]

    started, cpu_started = time.perf_counter(), time.process_time()
    gp = fastgp.SparseGPRegressor(**options).fit(X[~is_test], y[~is_test])
    seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
    mean, std = gp.predict(X[is_test], return_std=True, include_noise=True)
    error = mean - y[is_test]
    rmse = np.sqrt(np.mean(error**2))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024

    fastgp.show_config()
    print(f"{gp} on {np.sum(~is_test)} rows")
    print(f"Test RMSE {rmse:.3f}, target {MOST_RMSE}: {outcome(rmse <= MOST_RMSE)}")
    print(f"Test targets in the 95% band: {np.mean(abs(error) < 1.96 * std):.1%}")
    took = f"Fit in {seconds:.0f} s ({cpu_seconds:.0f} s of CPU)"
    print(f"{took}, target {MOST_SECONDS} s: {outcome(seconds <= MOST_SECONDS)}")
    held = f"Peak memory {peak / 1e6:.0f} MB"
    print(f"{held}, target {MOST_BYTES / 1e6:.0f} MB: {outcome(peak <= MOST_BYTES)}")


if __name__ == "__main__":
    main()
