"""The course of a fit, exact or sparse: tune each output, set outliers aside, and condition."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgp._gp.posterior import Posterior
from fastgp._util.errors import DataWarning, FastGPWarning, warn
from fastgp._util.typing import Indices
from fastgp.regression._method import Method, search_plainly
from fastgp.regression._outliers import gross_rows
from fastgp.regression._problem import Problem
from fastgp.regression._robust import search_robustly
from fastgp.regression._state import Data, Fit

_SLIGHT_JITTER = 1e-4  # as a share of the residuals' mean square
_ROWS_NAMED = 12


class Fitted(NamedTuple):
    """A fit of which nobody has been warned yet."""

    fit: Fit
    doubts: list[list[str]]  # clauses, for each output
    method: Method

    def announced(self) -> Fit:
        """The fit, after one warning for its doubts and any gross outliers that it took in."""
        screened = range(len(self.doubts) if self.fit.outliers is None else 0)
        warn_of(self.doubts, [_gross_rows(self.method, self.fit, output) for output in screened])
        return self.fit


def fit_with(method: Method, problem: Problem, kind: type[Fit], robust: bool) -> Fitted:
    """Search for each output's hyperparameters, and condition on the rows that count."""
    n_outputs, search = len(problem.kernels), search_robustly if robust else search_plainly
    samples, found, outliers = zip(
        *(search(method, problem, output) for output in range(n_outputs)), strict=True
    )
    mean, residuals = problem.mean_and_residuals(samples)
    pairs = zip(problem.noises, found, strict=True)
    noise = tuple(each.tuned.noise if given is None else given for given, each in pairs)
    aside = np.array(outliers, dtype=float) if robust else None
    data = Data(problem.X, problem.targets, residuals, noise, problem.weights, aside)
    expansions, jitters = method.condition(found, data)
    fit = kind(
        Posterior(mean, expansions, problem.flat, problem.names),
        jitter=jitters,
        tuning=tuple(each.tuned.tuning for each in found),
        learned_noise=problem.learned_noise,
        **data._asdict(),
    )
    doubts = [list(each.tuned.doubts) for each in found]
    for listed, jitter, sample in zip(doubts, jitters, samples, strict=True):
        # To a noise that was tuned down to nothing, a slight jitter is only a floor.
        if jitter and not (problem.tunes_noise and jitter < _SLIGHT_JITTER * sample.residual.var()):
            listed.append(jitter_doubt(jitter))
    return Fitted(fit, doubts, method)


def _gross_rows(method: Method, fit: Fit, output: int) -> Indices:
    seen = fit.data.observed(output)
    if (errors := method.suspect_errors(fit, output, seen)) is None:
        return np.empty(0, dtype=np.intp)
    rows = np.arange(len(fit.X))[seen.rows]
    return rows[gross_rows(seen.X, fit.targets[output, rows], *errors)]


def jitter_doubt(jitter: float) -> str:
    return f"the noise variance needed a jitter of {jitter:.1e}"


def labelled(by_output: Sequence[Sequence[str]]) -> list[str]:
    """The clauses of all outputs. If there are several outputs, each names its own."""
    return [
        f"{clause} (output {output})" if len(by_output) > 1 else clause
        for output, clauses in enumerate(by_output)
        for clause in clauses
    ]


def warn_of(doubts: Sequence[Sequence[str]], gross: Sequence[Indices] = ()) -> None:
    """One warning for all of a fit's doubts and gross outliers, which are listed by output."""
    sentences = []
    places = labelled([[_named(rows)] if len(rows) else [] for rows in gross])
    if places:
        sentences.append(
            f"y has gross outliers, which spoil the fit: {'; '.join(places)}. Correct them, or "
            "pass robust=True to set them aside."
        )
    if texts := labelled(doubts):
        sentences.append(
            f"The fit stands, but {', and '.join(texts)}. Check the kernel, its limits and "
            "noise_variance; tuning_ has the details."
        )
    if sentences:
        warn(" ".join(sentences), DataWarning if places else FastGPWarning)


def _named(rows: Indices) -> str:
    more = f" and {len(rows) - _ROWS_NAMED} more" if len(rows) > _ROWS_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_ROWS_NAMED]))}{more}"
