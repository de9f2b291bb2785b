"""A linear model of high order, whose coefficients are shrunk by the evidence.

Each output is regressed on many past outputs and inputs (ARX). The prior variance of a coefficient
has a size for each signal, and decays with the lag, as impulse responses do (the diagonal kernel of
Chen, Ohlsson and Ljung 2012). With enough lags this is consistent in a closed loop too.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from fastgp._core._blas import gram
from fastgp._core._triangular import Triangular
from fastgp._gp.jitter import factorize_definite
from fastgp._gp.mean import Mean, average, spread_of
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records, remembered
from fastgp.dynamics._records.spans import Lags, Span, regressors
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.stability import damped, radius

_MOST_ROWS = 30_000
_WIDEST_PRIOR = 27.0  # ln of a variance over the noise's, times the rows: more is lost to rounding


@dataclass(frozen=True, eq=False)
class Arx:
    """`variances` (outputs, d) are the prior's, and `noise` (outputs,) the innovations'.

    `evidence` (outputs,) is the logarithm of each one's marginal likelihood, less a constant.
    """

    problem: Problem
    mean: Mean
    variances: Array
    noise: Array
    evidence: Array

    @cached_property
    def radius(self) -> float:
        return radius(self.mean.slope, self.problem.n)

    def damped(self, limit: float) -> Array:
        """The slope, with poles of at most this size."""
        return damped(self.mean.slope, self.problem.n, limit, self.radius)


def arx_lags(
    records: Records, delays: tuple[int, ...], least: int = 1, most: int = TUNED.longest_arx
) -> Lags:
    """As many lags as a record can spare rows for, and as are affordable."""
    signals = records.u.shape[1] + records.y.shape[1]
    rows = np.median(records.lengths) - max(delays, default=0)
    length = min(
        rows // 10,
        most,
        TUNED.widest_arx // signals,
        min(records.lengths) - max(delays, default=0) - 1,
    )
    return Lags(length := max(least, int(length)), length, delays)


@remembered
def fit_arx(records: Records, lags: Lags, held: tuple[Span, ...] = ()) -> Arx:
    problem = Problem.measured(records, lags, held)
    rows = problem.regression_rows
    rows = rows[:: 1 + len(rows) // _MOST_ROWS]
    X, Y = regressors(records.filled, records.u, rows, lags), records.filled[rows + 1]
    origin, level, spread = average(X), average(Y), spread_of(X)
    sums = gram(np.hstack([(X - origin) / spread, (Y - level) / records.spread]))
    design = prior_design(lags, Y.shape[1])
    fits = [
        shrunk(sums, np.r_[: problem.d, at], design, len(X)) for at in range(problem.d, len(sums))
    ]
    slopes, ratios, noise, evidence = (np.array(part) for part in zip(*fits, strict=True))
    scale = records.spread[:, None] / spread
    mean = Mean(origin, level, slopes * scale, None, spread)
    variances = ratios * noise[:, None] * scale**2
    return Arx(problem, mean, variances, noise * records.spread**2, evidence)


def impulse_response(arx: Arx, steps: int) -> Array:
    """(steps, outputs, inputs) from each input's dead time on, with any growth taken out."""
    n, d, p, m = arx.problem.n, arx.problem.d, arx.problem.q, len(arx.problem.lags.delays)
    slope, points, responses = arx.damped(1.0), np.eye(m, d, d - m), []
    for _ in range(steps):
        responses.append(slope @ points.T)
        points = np.c_[points[:, p:n], responses[-1].T, points[:, n + m :], np.zeros((m, m))]
    return np.array(responses)


def prior_design(lags: Lags, n_outputs: int) -> tuple[Array, Array]:
    """For each column of the regressors: which signal it is, one-hot; and its age as y or as u."""
    n_inputs = len(lags.delays)
    signals = np.r_[
        np.tile(np.arange(n_outputs), lags.n_out),
        np.tile(n_outputs + np.arange(n_inputs), lags.n_in),
    ]
    ages = np.zeros((len(signals), 2))
    ages[: n_outputs * lags.n_out, 0] = np.repeat(np.arange(lags.n_out)[::-1], n_outputs)
    ages[n_outputs * lags.n_out :, 1] = np.repeat(np.arange(lags.n_in)[::-1], n_inputs)
    return np.eye(n_outputs + n_inputs)[signals], ages


def posterior(sums: Array, ratios: Array, count: int) -> tuple[float, Array, float, Triangular]:
    """The negative log evidence, the coefficients, the noise variance, and the precision's factor.

    `sums` holds the products of the regressors and, last, the target over `count` rows. `ratios`
    are the coefficients' prior variances over the noise's, which is at its most probable value.
    """
    root = np.sqrt(ratios)
    factor = factorize_definite(sums[:-1, :-1] * np.outer(root, root) + np.eye(len(root)))
    half = factor.solve(sums[-1, :-1] * root)
    noise = max(sums[-1, -1] - half @ half, 0) / count + 1e-12
    value = (count * np.log(noise) + factor.log_determinant()) / 2
    return value, root * factor.solve(half, transposed=True), noise, factor


def shrunk(
    sums: Array, columns: np.ndarray, design: tuple[Array, Array], count: int
) -> tuple[Array, Array, float, float]:
    """The coefficients, `ratios` and noise of `posterior` at the greatest evidence, and that."""
    (signals, ages), sums = design, sums[np.ix_(columns, columns)]
    most = _WIDEST_PRIOR - np.log(count)

    def logs_at(x: Array) -> Array:  # x: each signal's ln size, and the ln of both rates of decay
        return np.maximum(signals @ x[:-2] - ages @ np.exp(x[-2:]), -60)

    def objective(x: Array) -> tuple[float, Array]:
        ratios = np.exp(logs_at(x))
        value, slope, noise, factor = posterior(sums, ratios, count)
        by_log = (1 - factor.inverse_diagonal() - slope**2 / (ratios * noise)) / 2
        gradient = np.r_[by_log @ signals, -(by_log @ ages) * np.exp(x[-2:])]
        return value + gap @ (x - start) ** 2 / 2, gradient + gap * (x - start)

    noise = posterior(sums, np.exp(np.full(len(ages), min(most, 5.0))), count)[2]
    # From too narrow a start, a smooth output is explained by its own past and the input is lost.
    levels = [*np.arange(min(most, -np.log(10 * noise)), most, 4.0), most]
    starts = [np.r_[np.full(signals.shape[1], level), -1.5, -1.5] for level in levels]
    start = min(starts, key=lambda x: posterior(sums, np.exp(logs_at(x)), count)[0])
    gap = np.r_[np.full(signals.shape[1], 1 / TUNED.hyperprior**2 / 4), 0.5, 0.5]
    bounds = [(-20.0, most)] * signals.shape[1] + [(-6.0, 1.5)] * 2
    options = {"maxfun": 40, "ftol": 0, "gtol": 0.05}
    found = scipy.optimize.minimize(
        objective, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    ratios = np.exp(logs_at(found.x))
    value, slope, noise, _ = posterior(sums, ratios, count)
    return slope, ratios, noise, -value
