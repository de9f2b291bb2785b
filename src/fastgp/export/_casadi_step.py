"""A dynamical model's whole step as a CasADi function."""

import math
from typing import Any

import numpy as np

from fastgp.dynamics._system import System
from fastgp.export._parts import acts_at_once


def held_inputs(system: System) -> list[tuple[int, int]]:
    """The age and the column of each earlier input in the step's state, oldest first."""
    reach = system.input_lags - (0 if acts_at_once(system) else 1)
    return [
        (age, j)
        for age in range(system.input_history, 0, -1)
        for j, delay in enumerate(system.delays)
        if age < delay + reach
    ]


def step_function(casadi: Any, system: System, mean: Any) -> Any:
    """(x[t], u[t]) to (x[t + 1], y[t]), for the map `mean`.

    x[t] starts with the register of row t, and the map gives the value of row t + 1. With a dead
    time of 0 that would need u[t + 1], so there both are one row earlier.
    """
    n, q, held = system.n_out * system.q, system.q, held_inputs(system)
    x, u = casadi.MX.sym("x", n + len(held)), casadi.MX.sym("u", system.n_inputs)
    inputs = {key: x[n + place] for place, key in enumerate(held)}
    inputs |= {(0, j): u[j] for j in range(system.n_inputs)}
    lead = 0 if acts_at_once(system) else 1
    read = [
        inputs[delay + lag - lead, j]
        for lag in reversed(range(system.input_lags))
        for j, delay in enumerate(system.delays)
    ]
    value = mean(casadi.vertcat(x[:n], *read))
    following = [*(x[i] for i in range(q, n)), value, *(inputs[age - 1, j] for age, j in held)]

    y = x[n - q : n] if lead else value
    if isinstance(system.observation, np.ndarray):
        y = casadi.DM(system.observation) @ y
    if system.feedthrough is not None and system.n_inputs:
        y += casadi.DM(system.feedthrough) @ (u - casadi.DM(system.input_mean))
    outputs = casadi.vertsplit(y)
    for o, floor in zip(system.angles, system.angle_floors, strict=True):
        outputs[o] -= math.tau * casadi.floor((outputs[o] - floor) / math.tau)
    results = [casadi.vcat(following), casadi.vcat(outputs)]
    return casadi.Function("gp_step", [x, u], results, ["x", "u"], ["x_next", "y"])
