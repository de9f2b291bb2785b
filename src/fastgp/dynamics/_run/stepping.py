"""Sets up a compiled stepper."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgp._core._rollout import Rollout
from fastgp._core._stepper import Stepper
from fastgp._util.typing import Array, Seed
from fastgp._util.validation import check_choice
from fastgp.dynamics._run.divergence import check_observed, explain
from fastgp.dynamics._run.job import Job, new_seed
from fastgp.dynamics._run.outputs import observation_of
from fastgp.dynamics._run.start import as_signal, read_measured, read_start
from fastgp.dynamics._system import System


class Host:
    """The parts of a stepper that need Python: a callable observation, and errors."""

    def __init__(self, system: System) -> None:
        self.system = system
        if callable(system.observation):
            self._observation = observation_of(system)

    def observe(self, state: Array, row: int) -> Array:
        output = np.array(self._observation(state))
        check_observed(output[None], lambda *_: f"step {row}")
        return output

    def explain(self, error: Exception, rollout: Rollout, row: int) -> None:
        explain(error, rollout, lambda _: f"step {row}")


def start_stepper(
    system: System, y_init: Any, u_init: Any, x0: Any, method: str, random_state: Seed
) -> Stepper:
    """A stepper at the row after `y_init`, or at the row of the initial state."""
    check_choice(method, "method", ("mean", "sample"))
    past = np.zeros((1, 0, system.n_inputs))
    if y_init is not None and x0 is None:
        past = _read_past(system, read_measured(system, y_init)[0].shape[1], u_init)
        u_init = None
    start, batches = read_start(system, past, y_init, x0, None, u_init)
    if batches or len(past) != 1:
        raise ValueError("A stepper follows one run. Pass no batch, or make a stepper for each.")
    seed = new_seed(random_state) if method == "sample" else None
    rollout = Job(system, past, start, range(1), method, seed=seed).new_rollout()
    if y_init is None:
        earlier = None if u_init is None else start.earlier[0]
        return Stepper(rollout, Host(system), earlier, 0, True)
    k = past.shape[1]
    if system.state_mean is None:
        return Stepper(rollout, Host(system), past[0, k - system.input_history :], k, False)
    stepper = Stepper(rollout, Host(system), None, 0, True)
    for row in past[0]:
        stepper.step(row)
    return stepper


def _read_past(system: System, k: int, u_init: Any) -> Array:
    """The inputs that go with k measured rows."""
    if u_init is None:
        if system.input_history:
            raise ValueError(f"Pass u_init too: the {k} row(s) of input that go with y_init.")
        return np.zeros((1, k, system.n_inputs))
    past, _ = as_signal(u_init, "u_init", system.n_inputs, system.input_names)
    if past.shape[1] != k:
        raise ValueError(
            f"u_init has {past.shape[1]} rows, but y_init has {k}. Pass the same rows of u and y."
        )
    return past
