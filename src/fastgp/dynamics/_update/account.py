"""What a new record changes beside f: the bands, the prior of the state, and the report."""

from __future__ import annotations

import dataclasses

import numpy as np

from fastgp._util.typing import Array
from fastgp.dynamics._records.findings import count_of, label_of
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._run.gaussian import root_of
from fastgp.dynamics._system import System
from fastgp.dynamics._update.descent import Iterate

OPENING = "Its last update"
_UNEXPLAINED = 9.0  # a misfit at which the errors are three times the noise
_POOR = 0.2  # an error, as a share of the output's deviation


def widened(system: System, iterate: Iterate) -> System:
    """`system`, whose bands and state prior now hold the run of its own iterate too."""
    segments, none = iterate.segments, np.zeros(system.n_outputs)
    free = np.median(segments.free_variances(iterate.gains)[segments.used], axis=0)
    drift = np.fmin(free * (iterate.misfit - 1), segments.targets[segments.used].var(axis=0))
    pole = np.sqrt((iterate.persistence - 1) / (iterate.persistence + 1))
    old_drift = none if system.drift_variance is None else system.drift_variance
    old_pole = none if system.drift_pole is None else system.drift_pole
    drift, pole = np.where(drift > old_drift, [drift, pole], [old_drift, old_pole])
    system = dataclasses.replace(system, drift_variance=drift, drift_pole=pole)
    if system.state_mean is None or system.state_covariance is None:
        return system
    gaps = iterate.run.points[segments.used][:, : len(system.state_mean)] - system.state_mean
    gaps.reshape(len(gaps), -1, system.q)[..., list(system.angles)] = 0  # Any turn will do.
    covariance = _envelope(system.state_covariance, gaps.T @ gaps / len(gaps))
    return dataclasses.replace(system, state_covariance=covariance)


def _envelope(first: Array, second: Array) -> Array:
    """The covariance that is the larger of two, along each of the axes that they share."""
    root = root_of(first + second)
    inverse = np.linalg.pinv(root)
    shares, axes = np.linalg.eigh(inverse @ first @ inverse.T)
    half = root @ axes * np.sqrt(np.maximum(shares, 1 - shares))
    return np.asarray(half @ half.T)


def sentence_of(system: System, records: Records, before: Iterate, after: Iterate) -> str:
    """For the report. It begins with `OPENING`."""
    old, new = (np.mean(np.sqrt(each.mean_squares) / records.spread) for each in (before, after))
    runs = "one step ahead" if system.process_covariance.any() else "of a free run"
    words = (
        f"{OPENING} was with {count_of(len(records.y), 'row')}, on which the error {runs} went "
        f"from {100 * old:.3g}% to {100 * new:.3g}% of the output's standard deviation."
    )
    if system.has_added_terms:
        words += " Its kernel could not explain all records, so it has gained added_kernel_."
    return words


def doubt_of(records: Records, after: Iterate) -> str | None:
    """A warning, if the model is still far from the record."""
    errors = np.sqrt(after.mean_squares) / records.spread
    for column in np.flatnonzero((errors > _POOR) & (after.misfit > _UNEXPLAINED)).tolist():
        name = label_of("y", column, records.output_names, len(errors))
        return (
            f"The updated model does not explain this record: on {name}, its error is "
            f"{errors[column]:.0%} of the standard deviation, and "
            f"{np.sqrt(after.misfit[column]):.3g} times its noise. The plant may have changed, or "
            "need more centres or another structure. Fit again, on the records that still hold."
        )
    return None
