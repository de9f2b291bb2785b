"""The robust search: tune, and set aside the rows that the others contradict, in turn.

The fit of all rows but the obvious outliers is one start, so that a sharp feature which many rows
bear out is kept. But it may have bent itself through a burst of outliers, so a stiff model is a
second start. The result is the one that gives the targets the highest leave-one-out probability.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from fastgp.regression._method import Found, Method, Searched, alone
from fastgp.regression._outliers import (
    Neighbours,
    Verdict,
    locally,
    log_probability,
    obvious_rows,
    verdict,
)
from fastgp.regression._problem import Problem
from fastgp.regression._state import Mask, Observed, at_rows

_MOST_VERDICTS = 6  # after each search


class _Candidate(NamedTuple):
    """Its masks are over the usable rows."""

    found: Found
    unseen: Mask  # by its search
    outliers: Mask
    verdict: Verdict
    value: float  # the leave-one-out log probability


def search_robustly(method: Method, problem: Problem, output: int) -> Searched:
    """As `search_plainly`, on the rows that are no outliers. It takes one to four searches."""
    rows = _Rows(method, problem, output)
    obvious = rows.obvious()
    found = rows.tune(obvious)
    first = rows.judge(found, obvious)
    is_tuned = found.tuned.tuning is not None
    is_open = is_tuned or not problem.is_given(output)
    if is_open and not is_tuned:  # What was left open is taken anew, for the price of a verdict.
        best = _candidate(found, obvious, first.outliers, first)
    else:
        best = rows.settle(found, obvious, first)
    is_upset = is_open and best.verdict.upsets(obvious)
    best = rows.search(best.outliers) if is_upset else rows.excusing(best)
    if is_tuned:
        rivals = [_candidate(found, obvious, obvious, first)] if is_upset else []
        stiff = rows.judge_stiffly(best.outliers)
        if stiff.is_harmed_by(stiff.outliers & ~best.outliers):
            rivals.append(rows.search(stiff.outliers | best.outliers))
        best = max([best, *rivals], key=lambda candidate: candidate.value)
    if is_open and (best.outliers | best.unseen).any() and best.verdict.upsets(best.unseen):
        best = rows.search(best.outliers)
    kept = rows.without(best.outliers)
    return Searched(problem.sample(output, kept), best.found, rows.usable & ~kept)


def _candidate(found: Found, unseen: Mask, outliers: Mask, judged: Verdict) -> _Candidate:
    value = log_probability(judged.error, judged.variance, outliers)
    return _Candidate(found, unseen, outliers, judged, value)


class _Rows:
    """The usable rows of one output."""

    def __init__(self, method: Method, problem: Problem, output: int) -> None:
        self._method, self._problem, self._output = method, problem, output
        self.usable: Mask = problem.usable[output]
        self._target = problem.targets[output, self.usable]
        self._places = Neighbours(problem.X[self.usable])

    def without(self, outliers: Mask) -> Mask:
        """The others, among all rows."""
        kept = self.usable.copy()
        kept[self.usable] = ~outliers
        return kept

    def obvious(self) -> Mask:
        """The rows that would spoil even a first search."""
        outliers = np.zeros(len(self._target), dtype=bool)
        outliers[obvious_rows(self._places, self._target)] = True
        return outliers

    def tune(self, outliers: Mask) -> Found:
        sample = self._problem.sample(self._output, self.without(outliers))
        return self._method.search(self._problem.kernels[self._output], sample)

    def search(self, outliers: Mask) -> _Candidate:
        found = self.tune(outliers)
        return self.excusing(self.settle(found, outliers, self.judge(found, outliers)))

    def excusing(self, old: _Candidate) -> _Candidate:
        """With the rows back that are no outliers where they lie."""
        judged = locally(self._places, self._target, old.verdict)
        return old._replace(outliers=old.outliers & judged.outliers, verdict=judged)

    def settle(self, found: Found, unseen: Mask, judged: Verdict) -> _Candidate:
        """Judge again without the outliers, until that changes little."""
        assumed = unseen
        for _ in range(_MOST_VERDICTS - 1):
            if not judged.upsets(assumed):
                break
            assumed = judged.outliers
            judged = self.judge(found, assumed)
        outliers = assumed if judged.confirms(assumed) else judged.outliers
        return _candidate(found, unseen, outliers, judged)

    def judge_stiffly(self, outliers: Mask) -> Verdict:
        """`judge`, with the hyperparameters that a search would start from."""
        sample = self._problem.sample(self._output, self.without(outliers))
        return self.judge(self._method.start(self._problem.kernels[self._output], sample), outliers)

    def judge(self, found: Found, outliers: Mask) -> Verdict:
        """Hold every row against the other rows that are no outliers."""
        problem, output, kept = self._problem, self._output, self.without(outliers)
        noise = found.tuned.noise if (given := problem.noises[output]) is None else given
        sample = problem.sample(output, kept, for_tuning=False)
        seen = Observed(
            sample.rows, sample.X, sample.residual, at_rows(noise, sample.rows), sample.weights
        )
        error, variance = np.zeros((2, len(outliers)))
        expansion, error[~outliers], variance[~outliers] = self._method.leave_one_out(found, seen)
        if len(others := np.flatnonzero(self.usable & ~kept)):
            predicted, latent = alone(expansion).mean_var(problem.X[others])
            weights = 1.0 if problem.weights is None else problem.weights[others]
            error[outliers] = problem.residual(output, sample)[others] - predicted
            variance[outliers] = latent + at_rows(noise, others) / weights
        return verdict(self._target, error, variance, problem.learned_noise)
