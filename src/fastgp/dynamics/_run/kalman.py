"""Sets up the compiled filter, and takes it through many rows."""

from __future__ import annotations

import numpy as np

from fastgp._core._filter import KalmanFilter
from fastgp._util.typing import Array
from fastgp.dynamics._run.gaussian import prior_of
from fastgp.dynamics._run.host import Host
from fastgp.dynamics._system import System

_SECONDS_AT_A_TIME = 0.1  # between looks at Ctrl-C


def blind_rows(system: System, knows_earlier: bool = False) -> int:
    """The steps into rows before this one read inputs, or lags, of which nothing is known."""
    lags = system.n_out if system.state_mean is None else 0
    return max(lags, 0 if knows_earlier else system.input_history)


def at_prior(host: Host, earlier: Array | None, exact: bool) -> KalmanFilter:
    """A filter at row 0 that has seen nothing. With `exact` it only fills the gaps of y."""
    blind = blind_rows(host.system, earlier is not None)
    return KalmanFilter(host, *prior_of(host.system), earlier, blind, False, exact)


def take_in(
    kalman: KalmanFilter, u: Array, y: Array, kept: int, uncertain: bool
) -> tuple[Array, Array | None]:
    """The last `kept` numbers of the register after each row, and their covariances if asked."""
    system = kalman._host.system
    u, y = np.ascontiguousarray(u), np.ascontiguousarray(y)
    squares = sum(len(expansion.centers) ** 2 for expansion in system.posterior.expansions)
    products = (system.n_out * system.q) ** 2 * (2 + system.q + system.n_outputs)
    length = max(1, int(_SECONDS_AT_A_TIME / (1e-6 + 5e-10 * (squares + products))))
    if len(y) <= length:
        return kalman._run(u, y, kept, uncertain)
    states = np.empty((len(y), kept))
    covariances = np.empty((len(y), kept, kept)) if uncertain else None
    for first in range(0, len(y), length):
        rows = slice(first, first + length)
        states[rows], found = kalman._run(u[rows], y[rows], kept, uncertain)
        if covariances is not None:
            covariances[rows] = found
    return states, covariances
