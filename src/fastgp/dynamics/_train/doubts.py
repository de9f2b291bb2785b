"""What to distrust in a fit: sentences that name a cause and its cure."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastgp._core._blas import matmul
from fastgp._util.errors import DataWarning, FastGPWarning
from fastgp.dynamics._records.findings import count_of, label_of
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._train.assembly import Outcome
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.least_squares import correlation_time, ridge, standardized
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.validation import FAR

_POOR = 0.5  # an RMSE, as a share of the output's spread, that leaves a quarter of its variance
_FEW = 10  # independent stretches of a signal, below which its own spread is uncertain by a quarter
_ROWS_A_COLUMN = 10  # the usual least for a regression
_COLLINEAR = 0.01  # the share of an input's variance that the other inputs leave
_QUIETER = 5.0  # the record's noise variance over the given one, at which 95% bands cover 60%


class Doubt(NamedTuple):
    """It stands in the report. With a `category`, the fit also warns of it."""

    words: str
    category: type[FastGPWarning] | None = None


def find_doubts(
    records: Records, settings: Settings, outcome: Outcome, feedback: float
) -> list[Doubt]:
    """`feedback` is the record's `feedback_share`."""
    return [
        *_of_feedback(feedback, settings),
        *_of_errors(records, outcome),
        *_of_noise(records, settings, outcome),
        *_of_inputs(records),
        *_of_length(records, outcome),
    ]


def _output(records: Records, column: int) -> str:
    return label_of("y", column, records.output_names, records.y.shape[1])


def _of_feedback(share: float, settings: Settings) -> Iterator[Doubt]:
    if share <= TUNED.feedback:
        return
    cause = (
        f"The input depends on past output errors, as in a closed loop: they drive {share:.0%} of "
        "its variance."
    )
    if settings.training != "simulation":
        yield Doubt(f"{cause} This kind of training allows for that, but check a step response.")
        return
    yield Doubt(
        f"{cause} Training on the free run can then learn the controller's inverse, even with the "
        "wrong sign. Use training='prediction' or fastgp.identify, and check a step response.",
        DataWarning,
    )


def _of_errors(records: Records, outcome: Outcome) -> Iterator[Doubt]:
    errors = outcome.score.by_output
    if outcome.horizon != FAR and outcome.horizon > 1:
        yield Doubt(
            f"No long run followed the record, so the model was judged {outcome.horizon} steps "
            "ahead. The plant may be chaotic, or disturbed. Trust only short predictions."
        )
    for column in np.flatnonzero(errors > _POOR).tolist():
        yield Doubt(
            f"The fit is poor: on {_output(records, column)}, its error is {errors[column]:.0%} of "
            "the standard deviation. Noise, an input that was not logged, a dead time or too low "
            "an order can cause that. Log longer, with larger and faster changes of the input.",
            FastGPWarning if errors.mean() > TUNED.unpredictable else None,
        )


def _of_noise(records: Records, settings: Settings, outcome: Outcome) -> Iterator[Doubt]:
    """A model's own errors are smooth, so the jumps of the errors show the sensor's noise."""
    if settings.noise is None:
        return
    jumps = np.diff(outcome.score.errors, axis=1) ** 2
    found = np.nansum(jumps, (0, 1)) / np.maximum(2 * np.sum(jumps >= 0, (0, 1)), 1)
    found = np.where(found > TUNED.clean**2 / 100, found * records.spread**2, 0)
    for column in np.flatnonzero(found > _QUIETER * settings.noise).tolist():
        yield Doubt(
            f"noise_variance is {settings.noise[column]:.3g}, but {_output(records, column)} has "
            f"noise of about {found[column]:.3g}. The model may fit that noise, and its bands be "
            "too narrow. Leave noise_variance out, to learn it.",
            FastGPWarning,
        )


def _of_inputs(records: Records) -> Iterator[Doubt]:
    u = standardized(records.u[:: 1 + len(records.u) // TUNED.most_rows])
    for column, values in enumerate(u.T):
        name = f"The input is weak: {label_of('u', column, records.input_names, u.shape[1])}"
        others = np.delete(u, column, axis=1)
        left = values[:, None] - (
            matmul(others, ridge(others, values[:, None])) if others.size else 0
        )
        if values.std() < 0.5:
            yield Doubt(f"{name} never changes, so its effect is unknown. Vary it, or drop it.")
        elif left.var() < _COLLINEAR:
            yield Doubt(f"{name} follows the other inputs, so only their joint effect is known.")
        elif len(u) < _FEW * correlation_time(values[None, :, None], len(u))[0]:
            yield Doubt(f"{name} changes only a few times. Log more steps, and faster ones.")
        elif len(np.unique(values)) == 2:
            yield Doubt(f"{name} takes two levels, so its effect between them is a guess.")


def _of_length(records: Records, outcome: Outcome) -> Iterator[Doubt]:
    rows, y = int(records.measured.any(axis=1).sum()), standardized(records.filled)
    memory = correlation_time(y[None], len(y)).max()
    if rows < max(_ROWS_A_COLUMN * outcome.system.posterior.d, _FEW * memory, 100):
        yield Doubt(
            f"There are few rows: {rows} measured ones, for a map of "
            f"{outcome.system.posterior.d} columns and outputs that remember about "
            f"{count_of(round(memory), 'row')}. The errors above are rough, and a longer record "
            "would help."
        )
