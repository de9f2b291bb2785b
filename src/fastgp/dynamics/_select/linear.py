"""The candidate that is always there: the ARX model of high order, as a GPNOE."""

from __future__ import annotations

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy

from fastgp._core._blas import gram
from fastgp._gp.jitter import factorize_definite
from fastgp._util.typing import Array
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, Span, regressors
from fastgp.dynamics._system import System
from fastgp.dynamics._train.arx import arx_lags, fit_arx
from fastgp.dynamics._train.assembly import bare_system
from fastgp.dynamics._train.iterate import Noises
from fastgp.dynamics._train.laplace import keeping_stable
from fastgp.dynamics._train.problem import Problem
from fastgp.dynamics._train.stability import stabilized
from fastgp.dynamics._train.transition import Features, Transition
from fastgp.kernels import Linear

_ROWS_AT_A_TIME = 4096
_NEGLIGIBLE = 0.01  # a prior variance, over that which the data alone would leave


class LinearFit(NamedTuple):
    problem: Problem
    transition: Transition
    curvature: Array
    noise: Array
    was_stabilized: bool

    def system(self) -> System:
        factor = keeping_stable(self.curvature, self.transition, self.problem)
        noises = Noises(np.diag(self.noise), 0 * self.noise)
        return bare_system(self.problem, self.transition.posterior(factor), noises)


def needed_lags(records: Records, delays: tuple[int, ...]) -> Lags:
    """As far back as the prior that the evidence has chosen lets a coefficient matter."""
    lags = arx_lags(records, delays)
    arx = fit_arx(records, lags)
    assert arx.mean.spread is not None
    shares = (arx.variances * arx.mean.spread**2 / arx.noise[:, None]).max(axis=0)
    counts = []
    for part in np.split(shares > _NEGLIGIBLE / len(records.y), [arx.problem.n]):
        matters = np.any(part.reshape(lags.n_out, -1)[:-1], axis=1)  # by age, oldest first
        counts.append(lags.n_out - int(np.argmax(np.r_[matters, True])))
    n_out, n_in = counts
    return Lags(n_out, n_in, delays)


def fit_linear(records: Records, lags: Lags, held: tuple[Span, ...], is_stable: bool) -> LinearFit:
    """The ARX model, or if it must be stable the most probable one that is."""
    arx = fit_arx(records, lags, held)
    limit = 1 - 0.01 / max(*records.lengths, 100) if is_stable else math.inf
    problem, mean = dataclasses.replace(arx.problem, limit=limit), arx.mean
    rows = problem.regression_rows
    assert mean.spread is not None
    features, blocks = [], []
    for variances, noise, size in zip(arx.variances, arx.noise, records.spread, strict=True):
        variances = np.maximum(variances, 1e-3 * noise / len(rows) / mean.spread**2)
        kernel = Linear(variances, size**2, center=mean.origin)
        part = Features(
            kernel, mean.origin + np.vstack([np.diag(size / np.sqrt(variances)), 0 * variances])
        )
        pieces = np.array_split(rows, 1 + len(rows) // _ROWS_AT_A_TIME)
        products = sum(gram(part(regressors(records.filled, records.u, at, lags))) for at in pieces)
        features.append(part)
        blocks.append(products / noise + np.eye(problem.d + 1))
    transition = Transition.of(mean, tuple(features), np.zeros((problem.q, 0)))
    curvature = scipy.linalg.block_diag(*blocks)
    if grows := arx.radius > limit:
        shrunk = dataclasses.replace(mean, slope=arx.damped(limit))
        stable = stabilized(transition, problem.n, limit, factorize_definite(curvature))
        transition = stable or transition.reset(shrunk, transition.features)
    return LinearFit(problem, transition, curvature, arx.noise, grows)
