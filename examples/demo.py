"""Learn a simulated two-tank plant from noisy records, simulate it in free run, and save a plot.

Only the lower tank's level is measured. `identify` finds the form of the model for itself.
"""

import argparse
import time

import numpy as np
from matplotlib import pyplot as plt

import fastgp

NOISE = 0.05  # the standard deviation of the level sensor


def two_tanks(pump: np.ndarray) -> np.ndarray:
    """The lower tank's level. Each tank drains by Torricelli's law; the pump has a dead zone."""
    upper = lower = 1.0
    levels = []
    for setting in pump:
        levels.append(lower)
        between, out = 0.25 * np.sqrt(upper), 0.25 * np.sqrt(lower)
        upper = max(upper + 0.8 * max(setting - 0.1, 0) - between, 0)
        lower = max(lower + between - out, 0)
    return np.array(levels)


def record(steps: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random pump settings, each held for a while, and the measured levels."""
    pump = np.repeat(rng.uniform(0.1, 1, steps), rng.integers(5, 30, steps))[:steps]
    return pump, two_tanks(pump) + NOISE * rng.standard_normal(steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", nargs="?", default="demo.png", help="where to save the plot")
    picture = parser.parse_args().picture
    rng = np.random.default_rng(0)
    (u, y), (u_test, y_test) = record(1400, rng), record(500, rng)

    started = time.perf_counter()
    model = fastgp.identify(u, y)
    seconds = time.perf_counter() - started
    print(f"Identified in {seconds:.0f} s.\n\n{model.report_}\n")

    known = 20  # These first measurements set the state, and are left out of the scores.
    y_init, unseen = y_test[:known], slice(known, None)
    error = (model.simulate(u_test, y_init).mean - y_test)[unseen]
    print(f"Free-run RMSE on a new record: {np.sqrt(np.mean(error**2)):.3f} (sensor noise {NOISE})")

    run = model.simulate(
        u_test, y_init, method="sample", n_samples=200, include_noise=True, random_state=0
    )
    low, high = np.quantile(run.samples, [0.025, 0.975], axis=0)
    inside = (low <= y_test) & (y_test <= high)
    print(f"Measurements in the 95% band: {inside[unseen].mean():.0%}")

    long_input = np.tile(u_test, 1000)
    started = time.perf_counter()
    model.simulate(long_input, y_init)
    print(f"Speed: {len(long_input) / (time.perf_counter() - started):,.0f} steps per second")

    figure, (level, miss, pump) = plt.subplots(
        3, sharex=True, height_ratios=[4, 2, 1], figsize=(8, 4.2), layout="constrained"
    )
    fastgp.plot.trajectory(run, y_test, level, n_samples=0)
    level.set(title="Two tanks: free run on a new input", xlabel="", ylabel="level")
    miss.fill_between(range(len(low)), low - run.mean, high - run.mean, alpha=0.25, linewidth=0)
    miss.plot(y_test - run.mean, ".", color="0.15", markersize=2)
    miss.set(ylabel="error")
    pump.plot(u_test, color="0.4", drawstyle="steps-post")
    pump.set(xlabel="step", ylabel="pump", xlim=(0, len(u_test)))
    figure.savefig(picture)
    print(f"Saved {picture}")


if __name__ == "__main__":
    main()
