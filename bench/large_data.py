"""Scores SparseGPRegressor on kin40k. Run: python -m bench.large_data [--help]"""

import argparse
import os
import resource
import sys
import time
from pathlib import Path

import numpy as np

import fastgp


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
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak *= 1 if sys.platform == "darwin" else 1024

    fastgp.show_config()
    print(f"{gp} on {np.sum(~is_test)} rows")
    print(f"Test RMSE {np.sqrt(np.mean(error**2)):.3f}")
    print(f"Test targets in the 95% band: {np.mean(abs(error) < 1.96 * std):.1%}")
    print(f"Fit in {seconds:.0f} s ({cpu_seconds:.0f} s of CPU); peak memory {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
