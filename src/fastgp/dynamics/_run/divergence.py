"""Errors that say where a run failed."""

from collections.abc import Callable

import numpy as np

from fastgp._core._rollout import Rollout
from fastgp._util.errors import UndefinedMeanError


def explain(error: Exception, rollout: Rollout, place: Callable[[int], str]) -> None:
    """Raise in place of a rollout's error if it diverged; else add its place to the error.

    `place` words the failed step for a row of the rollout, or for all of them (-1).
    """
    if rollout.failed_row >= 0:
        raise FloatingPointError(
            f"The simulation diverged at {place(rollout.failed_row)}: the state or its standard "
            "deviation passed 1e150. The model is unstable there. Keep the input and the initial "
            "state within the training range, or train on simulation error."
        ) from None
    if isinstance(error, UndefinedMeanError):
        raise FloatingPointError(
            f"The simulation diverged at {place(-1)}: the mean function gave no finite number "
            "there. Make it defined for every state that the model can reach."
        ) from error
    error.add_note(f"This happened at {place(-1)} of the simulation.")


def check_observed(values: np.ndarray, place: Callable[[int, int], str]) -> None:
    """Refuse outputs (..., steps, outputs) that are not finite. `place` takes a row and a step."""
    if not np.isfinite(values).all():
        step, row = np.argwhere(~np.isfinite(values).all(axis=-1).reshape(-1, values.shape[-2]).T)[
            0
        ]
        raise FloatingPointError(
            f"The simulation diverged at {place(row, step)}: the observation of the state is not "
            "finite. Make it defined for every state that the model can reach."
        )
