"""How much wider than its own noise a model's bands must be on a new record."""

from __future__ import annotations

import dataclasses

import numpy as np

from fastgp.dynamics._system import System
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.innovations import free_variances
from fastgp.dynamics._train.iterate import Iterate, Noises
from fastgp.dynamics._train.validation import Score, Validation


def with_drift(
    system: System,
    validation: Validation,
    iterate: Iterate,
    horizon: int,
    score: Score | None = None,
) -> System:
    """`system`, with what its noises leave unexplained of an iterate's free runs on new rows.

    `score` may hold more such runs. A new record is taken to be as hard as the harder ones were,
    and more so if their errors are slow, and so are few to judge by.
    """
    score, expected = score or validation(iterate, horizon), system.noise_variance
    if system.process_covariance.any():
        run, lead = validation.run(iterate, horizon)
        noises = iterate.noises or Noises(system.process_covariance, expected)
        variances = np.fmin(free_variances(run, noises), 1e200)
        expected = np.average(variances, (0, 1), validation.scored(run, lead) + 1e-300)
    (squares, counts), times = score.by_run, score.times
    level = np.sqrt(np.average(squares**2, 0, counts))
    doubt = score.independent**-0.25
    variance = level * (validation.problem.output_spread * (1 + TUNED.inflation * doubt)) ** 2
    drift, pole = np.maximum(variance - expected, 0), np.sqrt((times - 1) / (times + 1))
    return dataclasses.replace(system, drift_variance=drift, drift_pole=pole)
