"""Trains a dynamical model. This page lists the stages; `constants` holds every tuned number.

1. `initialize`: guess the states from linear regressions, fit the linear start to them,
   and take one round under the GP's prior. A round cuts the records into segments (`shooting`),
   tunes the kernels (`evidence`) and descends (`gauss_newton`), with stable poles (`stability`).
2. `refine`: more rounds, while they pay on the validation rows (`validation`).
3. `start_again`: a second start, from a one-step fit; and `bridge_gaps`, a third.
4. `grow`: more rows and centres for the best iterate.
5. `finish`: train that on the validation rows too.
6. The posterior of the weights (`laplace`), and what else a new record will bring (`bands`).

The errors are those of free runs, or for training="prediction" a filter's (`innovations`).
One-step training is a regression (`one_step`).
"""

from __future__ import annotations

from fastgp.dynamics._records.records import Records
from fastgp.dynamics._report import Training
from fastgp.dynamics._train import stages
from fastgp.dynamics._train.assembly import Outcome, with_uncertainty
from fastgp.dynamics._train.bands import with_drift
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.one_step import train_one_step
from fastgp.dynamics._train.problem import Structure
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.stages import Search
from fastgp.dynamics._train.validation import FAR, Score, hold_out


def train(records: Records, structure: Structure, settings: Settings) -> Outcome:
    if settings.training == "one-step":
        return train_one_step(records, structure.lags, settings)
    held = hold_out(records, settings.validation)
    search = stages.grow(deepen(stages.initialize(records, structure, settings, held)))
    return complete(search, stages.finish(search))


def deepen(search: Search) -> Search:
    """The rest of the search for the best basin."""
    if search.is_linear:
        return search
    return stages.bridge_gaps(stages.start_again(stages.refine(search)))


def complete(search: Search, final: Iterate, free_runs: Score | None = None) -> Outcome:
    """The uncertainty of a search's `final` model. `free_runs` may hold more validation runs."""
    system = with_uncertainty(final, search.settings)

    problem, leaders, validation = search.problem, search.leaders, search.leaders.validation
    scores = [validation(each, leaders.horizon) for each in (search.start, leaders.best, final)]
    start, kept, last = (score.rmse for score in scores)
    training = Training(start, kept, last, validation.steps(leaders.horizon), leaders.iterations)

    horizon = FAR if problem.filtered else leaders.horizon
    if not (problem.filtered and problem.is_unstable):  # Such a plant has no free run.
        score = free_runs if horizon == FAR else None
        system = with_drift(system, validation, leaders.best, horizon, score)
    return Outcome(system, scores[1], scores[0], leaders.horizon, validation.is_held_out, training)
