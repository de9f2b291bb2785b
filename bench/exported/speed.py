"""Times a step of exported C beside the library. Run: python -m bench.exported.speed

With ``--against DIR``, the fastgp in that directory trains the models and exports them too, and
its C is timed beside ours.
"""

import argparse
import ctypes
import functools
import os
import shlex
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastgp
from bench.exported import MODELS
from bench.hardening import spring

OPTIONS = ("-O2", "-O3 -march=native")
STEPS, ROUNDS = 1000, 100
DRIVER = """\
#include "plant.h"
void run(const double *x0, const double *u, double *y, int steps)
{
    plant_state state;
    plant_init(&state, x0, 0);
    for (int t = 0; t < steps; t++) plant_step(&state, u + t, y + t);
}
"""
TRAIN = """\
import sys, fastgp, bench.exported
model = bench.exported.trained(sys.argv[1])
fastgp.save(model, sys.argv[2] + "/plant.zip")
fastgp.export.to_c(model, sys.argv[2], mean_only=True)
"""


def compiled(source: Path, options: str) -> Callable[..., None]:
    driver, library = source.with_name("driver.c"), source.with_name(f"{options[1:3]}.so")
    driver.write_text(DRIVER)
    command = shlex.split(f"{os.environ.get('CC', 'gcc')} {options} -shared -fPIC -Wl,-Bsymbolic")
    subprocess.run([*command, driver, source, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library)).run


def step_times(model: fastgp.GPNOE | fastgp.GPSSM, sources: list[Path]) -> np.ndarray:
    """Nanoseconds a step: of the library, and then for each option of each source."""
    u, x0 = spring(STEPS, 1)[0], np.zeros(model._fitted.n_out * model._fitted.q)
    runs = [compiled(source, options) for source in sources for options in OPTIONS]
    calls, y = [functools.partial(model.simulate, u, x0=x0)], np.empty((len(runs), STEPS))
    for run, out in zip(runs, y, strict=True):
        calls.append(functools.partial(run, x0.ctypes, u.ctypes, out.ctypes, STEPS))
    timers = [timeit.Timer(call, timer=time.thread_time) for call in calls]
    best = np.min([[timer.timeit(1) for timer in timers] for _ in range(ROUNDS)], axis=0)
    if not abs(y - calls[0]().mean).max() < 1e-8:
        sys.exit("The exported run should agree with the library's.")
    return 1e9 * best / STEPS


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--against", type=Path, metavar="DIR")
    against = parser.parse_args().against
    heads = [f"{who}, `{o}`" for who in ["C", "Their C"][: 1 + bool(against)] for o in OPTIONS]
    print(f"| Nanoseconds a step | Centres | Library | {' | '.join(heads)} |")
    for name in MODELS:
        with tempfile.TemporaryDirectory() as folder:
            path = os.pathsep.join(map(str, [against, *sys.path] if against else sys.path))
            command = [sys.executable, "-c", TRAIN, name, folder]
            subprocess.run(command, env=os.environ | {"PYTHONPATH": path}, check=True)
            model = fastgp.load(Path(folder, "plant.zip"))
            ours, _ = fastgp.export.to_c(model, Path(folder, "ours"), mean_only=True)
            times = step_times(model, [ours, Path(folder, "plant.c")] if against else [ours])
        centers = sum(len(e.centers) for e in model._fitted.posterior.expansions)
        print(f"| `{name}` | {centers} | {' | '.join(f'{t:.0f}' for t in times)} |", flush=True)


if __name__ == "__main__":
    main()
