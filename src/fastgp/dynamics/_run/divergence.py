"""Errors that say where a run failed."""

from collections.abc import Callable

import numpy as np

from fastgp._core._rollout import TOO_LARGE, UNDEFINED_MEAN, UNDEFINED_OBSERVATION
from fastgp._util.errors import UndefinedMeanError

_CAUSES = {
    TOO_LARGE: "the state or its standard deviation passed 1e150. The model is unstable there. "
    "Keep the input and the initial state within the training range, or train on simulation error.",
    UNDEFINED_MEAN: "the mean function gave no finite number there. Make it defined for every "
    "state that the model can reach.",
    UNDEFINED_OBSERVATION: "the observation of the state is not finite. Make it defined for every "
    "state that the model can reach.",
}


def diverged(place: str, cause: int) -> FloatingPointError:
    """The error of a run that cannot go on."""
    return FloatingPointError(f"The simulation diverged at {place}: {_CAUSES[cause]}")


def explain(error: Exception, failed_row: int, place: Callable[[int], str]) -> None:
    """Raise in place of a rollout's error if it diverged; else add its place to the error.

    `place` words the failed step for a row of the rollout, or for all of them (-1).
    """
    if failed_row >= 0:
        raise diverged(place(failed_row), TOO_LARGE) from None
    if isinstance(error, UndefinedMeanError):
        raise diverged(place(-1), UNDEFINED_MEAN) from error
    error.add_note(f"This happened at {place(-1)} of the simulation.")


def check_observed(values: np.ndarray, place: Callable[[int, int], str]) -> None:
    """Refuse outputs (..., steps, outputs) that are not finite. `place` takes a row and a step."""
    if not np.isfinite(values).all():
        undefined = ~np.isfinite(values).all(axis=-1).reshape(-1, values.shape[-2])
        step, row = np.argwhere(undefined.T)[0]
        raise diverged(place(row, step), UNDEFINED_OBSERVATION)
