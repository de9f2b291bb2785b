"""Score fastgp on public data and print Markdown tables.

examples:
  python -m bench.accuracy
  python -m bench.accuracy tanks robot_arm
  python -m bench.accuracy arena --seeds 3
  python -m bench.accuracy --made-up 0 20

The data are read from the folder in FASTGP_DATA. A missed target is only reported; the exit status
is 1 if a model diverges. No choice of a model sees a test record.
"""

from __future__ import annotations

import argparse
import math
import subprocess
import sys
import warnings

import numpy as np

import fastgp
from bench import datasets, identification
from bench.datasets import ARENA, PLANTS
from bench.identification import clock
from bench.report import Report, duration, outcome

REGRESSIONS = ("concrete", "yacht", "kin40k")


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
    known = ["arena", *ARENA, *PLANTS, *REGRESSIONS]
    parser.add_argument("sets", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--seeds", type=int, default=1, help="for each plant of the arena")
    parser.add_argument(
        "--parts",
        nargs="+",
        choices=("identify", "plain"),
        default=("identify", "plain"),
        help="for the nonlinear benchmarks",
    )
    parser.add_argument(
        "--made-up", nargs=2, type=int, metavar=("FIRST", "STOP"), help="these seeds, and no data"
    )
    options, report = parser.parse_args(), Report()
    if options.made_up:
        identification.family(range(*options.made_up), report)
        return 0
    if unknown := set(options.sets) - set(known):
        parser.error(f"unknown sets {sorted(unknown)}; choose from {known}")
    if not datasets.folder().is_dir():
        print(f"Skipped: there is no folder {datasets.folder()}. Set FASTGP_DATA to the data.")
        return 0
    sets = options.sets or known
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
    identification.arena([n for n in ARENA if {n, "arena"} & set(sets)], options.seeds, report)
    identification.benchmarks(plants if "identify" in options.parts else [], report)
    identification.plain(plants if "plain" in options.parts else [], report)
    return int(report.faulty)


if __name__ == "__main__":
    sys.exit(main())
