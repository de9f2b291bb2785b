"""The course of a fit, exact or sparse: tune each output, set outliers aside, and condition."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np

from fastgp._core._predictor import Predictor
from fastgp._gp.mean import Mean
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._tuning.search import Tuned
from fastgp._util.errors import DataWarning, FastGPWarning, warn
from fastgp._util.typing import Array, Indices
from fastgp.kernels import Kernel
from fastgp.regression._outliers import Verdict, gross_rows, verdict
from fastgp.regression._problem import Problem, Sample
from fastgp.regression._state import Data, Fit, Mask, Observed, at_rows

_MOST_SEARCHES = 4
_MOST_VERDICTS = 6  # between two searches
_SLIGHT_JITTER = 1e-4  # as a share of the residuals' mean square
_ROWS_NAMED = 12


class Found(NamedTuple):
    """The result of a search. An exact GP has no points."""

    tuned: Tuned
    points: Array | None = None


class Method(Protocol):
    """What differs between the exact and the sparse fit."""

    def search(self, kernel: Kernel, sample: Sample) -> Found:
        """The hyperparameters for a sample."""

    def leave_one_out(self, found: Found, seen: Observed) -> tuple[Expansion, Array, Array]:
        """The expansion of some rows as output 0, and each row's error and variance without it."""

    def condition(
        self, found: Sequence[Found], data: Data
    ) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
        """The expansions, and each output's jitter."""

    def suspect_errors(
        self, fit: Fit, output: int, seen: Observed
    ) -> tuple[Array, Array | float] | None:
        """The errors of a finished fit and their variances, unless none stands out."""


class _Output(NamedTuple):
    sample: Sample
    found: Found
    outliers: Mask


def fit_with(method: Method, problem: Problem, kind: type[Fit], robust: bool, screen: bool) -> Fit:
    """The fit, after one warning for all doubts. `screen` asks for a look at gross outliers."""
    n_outputs, search = len(problem.kernels), _search_robustly if robust else _search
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
    screened = range(n_outputs if screen and not robust else 0)
    warn_of(doubts, [_gross_rows(method, fit, output) for output in screened])
    return fit


def _search(method: Method, problem: Problem, output: int) -> _Output:
    sample = problem.sample(output, problem.usable[output])
    found = method.search(problem.kernels[output], sample)
    return _Output(sample, found, np.zeros(len(problem.X), dtype=bool))


def _search_robustly(method: Method, problem: Problem, output: int) -> _Output:
    """Search and look for outliers in turn, until the search has seen the right rows.

    It starts from the plain fit, so that a sharp feature which many rows bear out is kept.
    """
    usable = problem.usable[output]
    _, found, outliers = _search(method, problem, output)
    for _ in range(_MOST_SEARCHES - 1):
        unseen = outliers[usable]
        for _ in range(_MOST_VERDICTS):
            assumed = outliers[usable]
            judged = _judge(method, problem, output, found, usable & ~outliers)
            outliers[usable] = judged.outliers
            if not judged.upsets(assumed):
                break
        if not judged.upsets(unseen):
            break
        before = found.tuned
        found = method.search(problem.kernels[output], problem.sample(output, usable & ~outliers))
        if found.tuned.tuning is None and found.tuned.kernel == before.kernel:
            break
    return _Output(problem.sample(output, usable & ~outliers), found, outliers)


def _judge(method: Method, problem: Problem, output: int, found: Found, kept: Mask) -> Verdict:
    """Hold every usable row against the other rows that are kept."""
    usable, given = problem.usable[output], problem.noises[output]
    noise = found.tuned.noise if given is None else given
    sample = problem.sample(output, kept, for_tuning=False)
    seen = Observed(
        sample.rows, sample.X, sample.residual, at_rows(noise, sample.rows), sample.weights
    )
    error, variance = np.zeros((2, len(kept)))
    expansion, error[kept], variance[kept] = method.leave_one_out(found, seen)
    if len(others := np.flatnonzero(usable & ~kept)):
        predicted, latent = alone(expansion).mean_var(problem.X[others])
        weights = 1.0 if problem.weights is None else problem.weights[others]
        error[others] = problem.residual(output, sample)[others] - predicted
        variance[others] = latent + at_rows(noise, others) / weights
    target = problem.targets[output, usable]
    return verdict(target, error[usable], variance[usable], problem.learned_noise)


def alone(expansion: Expansion) -> Predictor:
    """The predictor of one output's expansion, without a mean function."""
    d = expansion.centers.shape[1]
    origin = expansion.centers[0] if len(expansion.centers) else np.zeros(d)
    first = dataclasses.replace(expansion, outputs=(0,))
    return Posterior(Mean(origin, np.zeros(1), np.zeros((1, d))), (first,), True).predictor


def _gross_rows(method: Method, fit: Fit, output: int) -> Indices:
    seen = fit.data.observed(output)
    if (errors := method.suspect_errors(fit, output, seen)) is None:
        return np.empty(0, dtype=np.intp)
    rows = np.arange(len(fit.X))[seen.rows]
    return rows[gross_rows(seen.X, fit.targets[output, rows], *errors)]


def jitter_doubt(jitter: float) -> str:
    return f"the noise variance needed a jitter of {jitter:.1e}"


def warn_of(doubts: Sequence[Sequence[str]], gross: Sequence[Indices] = ()) -> None:
    """One warning for all of a fit's doubts and gross outliers, which are listed by output."""

    def of(output: int) -> str:
        return f" (output {output})" if len(doubts) > 1 else ""

    sentences = []
    places = [_named(rows) + of(output) for output, rows in enumerate(gross) if len(rows)]
    if places:
        sentences.append(
            f"y has gross outliers, which spoil the fit: {'; '.join(places)}. Correct them, or "
            "pass robust=True to set them aside."
        )
    if texts := [doubt + of(output) for output, listed in enumerate(doubts) for doubt in listed]:
        sentences.append(
            f"The fit stands, but {', and '.join(texts)}. Check the kernel, its limits and "
            "noise_variance; tuning_ has the details."
        )
    if sentences:
        warn(" ".join(sentences), DataWarning if places else FastGPWarning)


def _named(rows: Indices) -> str:
    more = f" and {len(rows) - _ROWS_NAMED} more" if len(rows) > _ROWS_NAMED else ""
    return f"row{'s' * (len(rows) > 1)} {', '.join(map(str, rows[:_ROWS_NAMED]))}{more}"
