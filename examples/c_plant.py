"""Learns a motor, exports it as C, and runs the controller of c_plant.c on it without Python.

It needs a C compiler with GCC's options: ``cc``, or the one in the variable CC.
"""

import os
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np

import fastgp


def measure(steps: int = 300) -> tuple[np.ndarray, np.ndarray]:
    """Voltage and speed of a motor with a saturating amplifier and quadratic drag."""
    rng = np.random.default_rng(0)
    voltage, speed = rng.uniform(-1.5, 1.5, steps // 5).repeat(5), np.zeros(steps)
    for t in range(1, steps):
        drag = 0.15 * speed[t - 1] + 0.1 * speed[t - 1] * abs(speed[t - 1])
        speed[t] = speed[t - 1] + 0.3 * np.tanh(voltage[t - 1]) - drag
    return voltage, speed + 0.005 * rng.standard_normal(steps)


def main() -> None:
    compiler = shlex.split(os.environ.get("CC", "cc"))
    if not shutil.which(compiler[0]):
        raise SystemExit(f"This example needs a C compiler, and found no {compiler[0]}. Set CC.")
    model = fastgp.GPNOE(n_out=1, n_in=1, training="one-step").fit(*measure())

    with tempfile.TemporaryDirectory() as folder:
        source, _ = fastgp.export.to_c(model, folder, name="motor", mean_only=True)
        controller, program = Path(__file__).with_suffix(".c"), Path(folder, "controller.exe")
        options = ["-std=c99", "-O2", f"-I{folder}", "-o", program]
        subprocess.run([*compiler, *options, controller, source, "-lm"], check=True)
        printed = subprocess.check_output([program], text=True)

    voltage, speed = np.loadtxt(printed.splitlines(), unpack=True)
    gap = abs(speed - model.simulate(voltage, x0=[0.0]).mean).max()
    print(f"After {len(speed)} ticks in C the speed is {speed[-1]:.4f}; the target is 0.6.")
    print(f"Python's simulation of the same voltages differs by at most {gap:.1e}.")
    if gap > 1e-8 or abs(speed[-1] - 0.6) > 1e-3:
        raise SystemExit("The loop should settle, and C should agree with Python.")


if __name__ == "__main__":
    main()
