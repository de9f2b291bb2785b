"""Learns from one more record: the present posterior is the prior of a Laplace posterior.

1. Cut the record into segments, and follow it with the model's filter (`runs`).
2. If it is far off, approach it in rounds. Extra process noise keeps the runs near the record, and
   a term is added to a kernel that cannot explain it (`added`).
3. Add centres along the run (`belief`), and descend on the model's own innovations (`descent`).
4. Drop the centres that matter least, and widen what the record has outgrown (`account`).

Nothing reads an earlier record, so the time depends on the new one and on the number of centres.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple

from fastgp.dynamics._records.records import Records
from fastgp.dynamics._system import System
from fastgp.dynamics._update.account import widened
from fastgp.dynamics._update.added import retuned
from fastgp.dynamics._update.belief import belief_of
from fastgp.dynamics._update.descent import Function, Iterate, descend, laplace_belief
from fastgp.dynamics._update.evidence import Evidence, Memory
from fastgp.dynamics._update.runs import Segments

# The default budget of centres for each value of f, unless it has more already.
_MOST_CENTERS, _MOST_WEIGHTS = 192, 768  # The second is shared by the values.
_NEW_CENTERS = 24  # at a time

_SEARCH_ROWS = 2000  # A longer record is read in full only by the last steps.
_STRAINED = 1.3  # the misfit beyond which a record is far off, apart from chance
_ROUNDS, _STEPS, _LAST_STEPS = 4, 8, 3
_SETTLED = 0.3  # the logarithm of a round's gain in precision, below which no other follows


class Updated(NamedTuple):
    """The new system, and the runs of the old and the new one along the record."""

    system: System
    before: Iterate
    after: Iterate


def updated(
    system: System, records: Records, budget: int | None, may_add: bool, advance: Callable[[], None]
) -> Updated:
    """The system that has seen the records too, with at most `budget` centres for each value.

    `may_add` allows new terms in the kernels.
    """
    everything, first = Segments.along(system, records)
    segments, run = everything.thinned(first, _SEARCH_ROWS)
    prior = belief_of(system.posterior)
    present = [len(part) for part in prior.features]
    most = [budget or max(n, min(_MOST_CENTERS, _MOST_WEIGHTS // system.q)) for n in present]

    start = Function(segments, prior, prior.weights, segments.no_change)
    iterate = before = start.along(start.along(run).run)
    if before.misfit.max() > _STRAINED + 3 * math.sqrt(2 / segments.used.sum()):
        guided = start.on(segments.guided()).along(run)
        iterate, system = _approach(guided, system, may_add, advance)
    iterate = descend(iterate.extended(_NEW_CENTERS), _STEPS, advance)
    if len(segments.used) < len(everything.used):
        function = iterate.function.on(everything.with_noises_of(iterate.segments))
        iterate = function.along(function.along(first).run).extended(_NEW_CENTERS)
        iterate = descend(iterate, _LAST_STEPS, advance)

    belief, change = laplace_belief(iterate).pruned(present, most), iterate.function.change
    final = Function(segments, belief, belief.weights, change)
    after = final.along(final.along(run).run)
    system = dataclasses.replace(system, posterior=belief.posterior(system.posterior.mean))
    if system.feedthrough is not None:
        system = dataclasses.replace(system, feedthrough=system.feedthrough + change)
    return Updated(widened(system, after), before, after)


def _approach(
    iterate: Iterate, system: System, may_add: bool, advance: Callable[[], None]
) -> tuple[Iterate, System]:
    """An iterate that is near the record, and `system`, which notes any added terms."""
    memory, terms = Memory.of(iterate.function.prior), None
    for _ in range(_ROUNDS):
        iterate = iterate.with_learned_noises()
        squares, found = iterate.mean_squares, None
        if may_add:
            found = retuned(iterate, Evidence(iterate, memory), terms, advance)
        iterate, terms = found or (iterate.extended(_NEW_CENTERS), terms)
        iterate = descend(iterate, 1, advance)
        if (iterate.mean_squares > math.exp(-2 * _SETTLED) * squares).all():
            break
    iterate = iterate.with_learned_noises()
    if not system.process_covariance.any():  # It was trained on its free run, and is so again.
        iterate = iterate.function.on(iterate.segments.unguided()).along(iterate.run)
    return iterate, dataclasses.replace(
        system, has_added_terms=system.has_added_terms or bool(terms)
    )
