"""Checks of the arguments that say what form a dynamical model has."""

from __future__ import annotations

from typing import Any

import numpy as np

from fastgp._util.resources import check_memory
from fastgp._util.validation import as_count
from fastgp.dynamics._records.angles import TURN
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import count_steps
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.problem import Structure
from fastgp.dynamics._train.settings import Settings

MOST_LAGS = 10_000
MOST_STATES = 1000
MOST_DELAY = 10_000_000


def read_delays(delay: Any, n_inputs: int | None) -> tuple[int, ...]:
    """A dead time for each input. If their number is not known, those that are given."""
    if isinstance(delay, str) or not np.iterable(delay):
        return (as_count(delay, "delay", 0, MOST_DELAY),) * (1 if n_inputs is None else n_inputs)
    delays = tuple(as_count(item, f"delay[{i}]", 0, MOST_DELAY) for i, item in enumerate(delay))
    if n_inputs not in (None, len(delays)):
        raise ValueError(
            f"delay lists {len(delays)} dead time(s), but u has {n_inputs} column(s). Pass one "
            "number, or one for each input."
        )
    return delays


def check_plan(records: Records, structure: Structure, settings: Settings) -> None:
    """Refuse, before any work, what the record or the memory cannot hold, or angles rule out."""
    (n_out, n_in, _), q, p = structure.lags, structure.q, records.y.shape[1]
    spans = records.spans(structure.lags.history)
    longest = max(span.steps for span in spans)
    if q > p and not callable(settings.mean) and longest < 2 * -((p - q) // p) + 2:
        raise ValueError(
            f"The longest record gives {longest} steps to train on, which is too few to find {q} "
            "states. Pass a longer record, or lower n_states."
        )
    level = np.tile(np.resize(records.filled.mean(axis=0), q), n_out)
    point = np.concatenate([level, np.tile(records.u.mean(axis=0), n_in)])[None]
    if settings.training != "one-step":
        rows = min(count_steps(spans), TUNED.most_rows)
        weights = q * min(settings.n_inducing or point.size + 17, max(rows, point.size + 1))
        needed = 8 * weights * (4 * weights + (p + 3) * rows)
        check_memory(
            needed, f"Training {weights:,} weights", "Use fewer states, lags or n_inducing."
        )
    if callable(settings.mean) and q > 1:
        _check_width(settings.mean, point, q)
    if records.angles:
        _check_turns(records, structure, settings, point)


def _check_width(mean: Any, point: np.ndarray, n_values: int) -> None:
    """A regressor would share one column among all outputs. In dynamics that is a slip."""
    with np.errstate(all="ignore"):
        shape = np.shape(mean(point.copy()))
    if shape != (1, n_values):
        raise ValueError(
            f"The mean function returned shape {shape} for 1 point. It must take points of shape "
            f"(m, {point.size}) and return (m, {n_values})."
        )


def _check_turns(
    records: Records, structure: Structure, settings: Settings, point: np.ndarray
) -> None:
    """A whole turn of an angle must carry through the mean, and leave every kernel as it is."""
    q, n = structure.q, structure.q * structure.lags.n_out
    for angle in records.angles:
        turned = point.copy()
        turned[0, angle:n:q] += TURN
        carries = settings.has_linear_mean or (
            callable(settings.mean)
            and np.allclose(
                settings.mean(turned.copy()) - settings.mean(point.copy()), TURN * np.eye(q)[angle]
            )
        )
        if not carries:
            raise ValueError(
                f"With angles, the mean must be 'linear', or a function whose value {angle} grows "
                f"by 2 pi when that angle does, and is not wrapped. It is {settings.mean!r}."
            )
        for kernel in filter(None, settings.kernels):
            products = kernel(np.vstack([point, turned]))
            if not np.allclose(products, products[0, 0], rtol=1e-9, atol=0):
                raise ValueError(
                    f"{kernel!r} tells an angle from the same angle a turn later. Read the columns "
                    f"{list(range(angle, n, q))} with Periodic(2 * np.pi, fixed='period', "
                    "dims=...) alone, or leave kernel out."
                )
