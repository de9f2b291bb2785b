"""Sets up a compiled stepper."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgp._core._stepper import Stepper
from fastgp._util.typing import Seed
from fastgp._util.validation import check_choice
from fastgp.dynamics._run.delays import held_before
from fastgp.dynamics._run.host import Host
from fastgp.dynamics._run.job import Job
from fastgp.dynamics._run.signals import Inputs, check_single, read_past
from fastgp.dynamics._run.start import check_start, from_outputs, read_start
from fastgp.dynamics._run.streams import new_seed
from fastgp.dynamics._system import System


def start_stepper(
    system: System, y_init: Any, u_init: Any, x0: Any, method: str, random_state: Seed
) -> Stepper:
    """A stepper at the row after `y_init`, or at the row of the initial state."""
    check_choice(method, "method", ("mean", "sample"))
    check_start(y_init, x0, None)
    drawn, history = method == "sample", system.input_history
    if y_init is None:
        u = np.zeros((0, system.n_inputs))
        start, batches = read_start(system, Inputs(u[None]), None, x0, None, u_init, drawn)
        check_single(bool(batches))
    else:
        u, y = read_past(system, y_init, u_init)
        start = from_outputs(system, u[None], y[None], held_before(u[None], history), False, drawn)
    host = Host(system, new_seed(random_state) if drawn else None)
    register = Job(system, u[None], start, range(1), method, seed=host.seed).registers()[0, 0]
    if y_init is None:
        return host.new_stepper(register, None if u_init is None else start.earlier[0], 0, True)
    k = start.known.shape[1]
    stepper = host.new_stepper(register, np.vstack([start.earlier[0], u[:k]])[k:], k, False)
    for row in u[k:]:
        stepper.step(row)
    return stepper
