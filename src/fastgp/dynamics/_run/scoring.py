"""How well a free run follows measured records."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgp._gp.score import r_squared
from fastgp._util.typing import Array
from fastgp.dynamics._records.angles import wrap
from fastgp.dynamics._records.reading import warn_of_codes
from fastgp.dynamics._run.delays import held_before
from fastgp.dynamics._run.free_run import free_run
from fastgp.dynamics._run.outputs import gaps_between
from fastgp.dynamics._run.prediction import read_test_records
from fastgp.dynamics._run.signals import Inputs
from fastgp.dynamics._run.start import from_outputs
from fastgp.dynamics._system import System

_START_ROWS, _START_SHARE = 50, 5


def rows_of_start(system: System, y: Array) -> int:
    """How many first rows of a stretch y (T, outputs) set the start, and are not scored.

    They are the same for most models, so that their scores can be compared.
    """
    blank = int(np.isnan(y).all(axis=1).argmin())
    length = len(y) - blank
    wanted = system.history + (0 if system.observation is None else system.q)
    rows = max(min(_START_ROWS, length // _START_SHARE), min(wanted, length // 2))
    return blank + max(rows, system.least_past)


def score_free_run(system: System, u: Any, y: Any) -> float:
    """R squared over all stretches of the records, each of which has a start of its own."""
    records, stretches = read_test_records(system, u, y, "score")
    warn_of_codes(records, "score")
    errors = np.full(records.y.shape, np.nan)
    for rows in stretches:
        inputs, outputs = records.u[None, rows], records.y[rows]
        k = rows_of_start(system, outputs)
        if np.isnan(outputs[k:]).all():
            continue
        earlier = held_before(inputs, system.input_history)
        start = from_outputs(system, inputs, outputs[None, :k], earlier, False, False)
        run = free_run(system, Inputs(inputs), start, {}).mean.reshape(outputs.shape)
        errors[rows][k:] = gaps_between(system, outputs[k:], run[k:])
    measured = np.where(np.isnan(errors), np.nan, records.y)
    for angle in (measured[:, column] for column in system.angles):
        angle[:] = wrap(angle - np.arctan2(np.nansum(np.sin(angle)), np.nansum(np.cos(angle))))
    return r_squared(measured, np.nan_to_num(measured - errors))
