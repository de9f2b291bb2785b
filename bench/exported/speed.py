"""Times a step of exported C beside the library. Run: python -m bench.exported.speed [--help]"""

import ctypes
import functools
import os
import shlex
import subprocess
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import numpy as np

import fastgp
from bench.exported import models, spring

OPTIONS = ("-O2", "-O3 -march=native")
STEPS, ROUNDS = 3000, 40
DRIVER = """\
#include "plant.h"
void run(const double *x0, const double *u, double *y, int steps)
{
    plant_state state;
    plant_init(&state, x0, 0);
    for (int t = 0; t < steps; t++) plant_step(&state, u + t, y + t);
}
"""


def compiled(source: Path, options: str) -> Callable[..., None]:
    driver, library = source.with_name("driver.c"), source.with_name(f"{options[1:3]}.so")
    driver.write_text(DRIVER)
    command = shlex.split(f"{os.environ.get('CC', 'gcc')} {options} -shared -fPIC -Wl,-Bsymbolic")
    subprocess.run([*command, driver, source, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library)).run


def main() -> None:
    trained, u = models(__doc__), spring(STEPS, 1)[0]
    print(f"| Nanoseconds a step | Library | {' | '.join(f'C, `{o}`' for o in OPTIONS)} | Gap |")
    for name, model in trained.items():
        x0, y = np.zeros(model._fitted.n_out * model._fitted.q), np.empty((2, STEPS))
        calls = [functools.partial(model.simulate, u, x0=x0)]
        with tempfile.TemporaryDirectory() as folder:
            source, _ = fastgp.export.to_c(model, folder, mean_only=True)
            for options, out in zip(OPTIONS, y, strict=True):
                arguments = x0.ctypes, u.ctypes, out.ctypes, STEPS
                calls.append(functools.partial(compiled(source, options), *arguments))
        timers = [timeit.Timer(call, timer=time.thread_time) for call in calls]
        best = np.min([[timer.timeit(1) for timer in timers] for _ in range(ROUNDS)], axis=0)
        gap = abs(y - calls[0]().mean).max()
        print(f"| `{name}` | {' | '.join(f'{1e9 * t / STEPS:.0f}' for t in best)} | {gap:.0e} |")


if __name__ == "__main__":
    main()
