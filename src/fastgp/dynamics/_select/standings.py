"""How the candidates of `identify` rank, and which of them wins."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fastgp.dynamics._select.candidates import Candidate, Contest, beats
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.validation import FAR


@dataclass(eq=False)
class Standings:
    """Where `is_causal`, only training that a closed loop cannot mislead takes part."""

    contest: Contest
    delays: tuple[int, ...]
    is_causal: bool = False
    tried: list[Candidate] = field(default_factory=list)

    @property
    def horizon(self) -> int:
        """That of the comparison: a free run, unless none has any skill."""
        has_skill = min(each.error() for each in self._eligible()) < TUNED.unpredictable
        return FAR if has_skill or (self.delays and not self.is_causal) else 1

    @property
    def least(self) -> float:
        """The best candidate's error."""
        return self.ranked()[0].error(self.horizon)

    def _eligible(self) -> list[Candidate]:
        """In a closed loop, a free run can favour a wrong model. Its innovations give it away."""
        if not self.is_causal:
            return self.tried
        least = min(each.error(1) for each in self.tried)
        return [each for each in self.tried if each.error(1) <= TUNED.far_behind * least]

    def ranked(self, which: Callable[[Candidate], bool] = lambda _: True) -> list[Candidate]:
        horizon, eligible = self.horizon, self._eligible()
        return sorted(
            filter(which, self.tried), key=lambda each: (each not in eligible, each.error(horizon))
        )

    def winner(self) -> Candidate:
        """The best of each kind must beat the simpler kinds."""
        linear: list[Callable[[Candidate], bool]] = [
            lambda each: each.is_arx and each.is_stable,
            lambda each: each.is_linear,
        ]
        leaders = [self._simplest(kind) for kind in linear if self.ranked(kind)]
        leaders += self.ranked(is_gp)[:1]  # A GP's prior has already charged it for its size.
        holder, *others = [each for each in leaders if each in self._eligible()]
        for challenger in others:
            holder = challenger if beats(challenger, holder, self.horizon) else holder
        return holder

    def panel(self, winner: Candidate) -> list[Candidate]:
        """The winner and those close to it; or none, if they are too few for a median."""
        records, eligible = self.contest.records, self._eligible()
        if not self.delays or self.horizon != FAR or records.angles:
            return []
        doubt = TUNED.deviations / np.sqrt(winner.score().independent.mean())
        reach = min(1 + doubt, TUNED.close) * self.least
        others = self.ranked(lambda each: each in eligible and each.error() < reach)
        close = [each for each in dict.fromkeys([winner, *others]) if each.has_free_run]
        votes = np.cumsum([len(each.searches) or 1 for each in close[: TUNED.panel]])
        votes = votes[votes * len(records.y) <= TUNED.panel_rows]
        if winner not in close or votes.max(initial=0) < 3:
            return []
        return close[: len(votes)]

    def lead_of_gps(self) -> float:
        """The best linear model's error over the best GP's."""
        linear, gp = (self.ranked(which)[0] for which in (lambda each: each.is_linear, is_gp))
        return linear.error(self.horizon) / gp.error(self.horizon)

    def _simplest(self, which: Callable[[Candidate], bool]) -> Candidate:
        """The smallest of some that their best does not clearly beat."""
        best, *others = self.ranked(which)
        reach, eligible = TUNED.far_behind * best.error(self.horizon), self._eligible()
        close = [each for each in others if each in eligible and each.error(self.horizon) < reach]
        return min([best, *(c for c in close if not beats(best, c, self.horizon))], key=size_of)


def is_gp(candidate: Candidate) -> bool:
    return not candidate.is_linear


def size_of(candidate: Candidate) -> tuple[int, float]:
    return candidate.problem.q * candidate.problem.d, candidate.error()
