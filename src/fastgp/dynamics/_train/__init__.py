"""Trains a dynamical model on its free run, or on the innovations of its filter.

This page lists the stages. `constants` holds every tuned number.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Span
from fastgp.dynamics._report import Training
from fastgp.dynamics._system import System
from fastgp.dynamics._train import stages
from fastgp.dynamics._train.assembly import with_uncertainty
from fastgp.dynamics._train.bands import with_drift
from fastgp.dynamics._train.innovations import free_variances
from fastgp.dynamics._train.problem import Structure
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.stages import Search
from fastgp.dynamics._train.validation import FAR, Score, hold_out


def train(records: Records, structure: Structure, settings: Settings) -> tuple[System, Training]:
    held = hold_out(records, settings.validation)
    return complete(deepen(screen(records, structure, settings, held)))


def screen(
    records: Records, structure: Structure, settings: Settings, held: tuple[Span, ...]
) -> Search:
    """Enough training to compare structures: the linear start and one round."""
    return stages.initialize(records, structure, settings, held)


def deepen(search: Search) -> Search:
    """All other training that the validation rows judge."""
    if search.settings.is_linear(search.problem.d):
        return search
    search = stages.refine(search)
    search = stages.start_again(search)
    search = stages.align(search)
    return stages.grow(search)


def complete(search: Search, score: Score | None = None) -> tuple[System, Training]:
    """Train on all rows, and find the uncertainty. `score` may hold more validation runs."""
    final = stages.finish(search)
    system = with_uncertainty(final, search.settings)
    leaders, validation = search.leaders, search.leaders.validation
    horizon = leaders.horizon
    errors = [validation(it, horizon).rmse for it in (search.start, leaders.best, final)]
    training = Training(*errors, validation.steps(horizon), leaders.iterations)
    if not search.problem.filtered:
        return with_drift(system, validation, leaders.best, horizon, score if horizon == FAR else None), training
    if search.problem.limit < np.inf or search.problem.records.angles:  # An unstable plant has no free run.
        system = with_drift(system, validation, leaders.best, FAR, score)
    return system, training
