"""NARX training: a regression of each output on the measured past."""

import numpy as np

from fastgp._util.typing import Indices
from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import Lags, hold_out, regressors, rows_of
from fastgp.dynamics._train.draft import Draft, Features
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.judge import Judge, Scorer
from fastgp.dynamics._train.settings import Settings
from fastgp.dynamics._train.starts import forgiving, measured_plant
from fastgp.regression import GPRegressor, SparseGPRegressor
from fastgp.regression._base import Regressor

_MOST_EXACT = 1500
_TUNING_ROWS = 1000
_INDUCING = 512
_MOST_SCREENED = 800


def regress(records: Records, lags: Lags, rows: Indices, settings: Settings) -> Regressor:
    """A GP for the steps from `rows`: exact if they are few, and else through inducing points.

    Many rows say little more of the hyperparameters than a sample does, so those come from one.
    """
    X, Y = regressors(records.y, records.u, rows, lags), records.y[rows + 1]
    kernels, noise, mean = settings.kernels_for(X), settings.noise, settings.mean
    exact = GPRegressor(kernels, noise, mean, settings.optimize, progress=settings.progress)
    if len(rows) <= min(settings.n_inducing or _MOST_EXACT, 4 * _MOST_EXACT):
        return exact.fit(X, Y)
    if settings.optimize:
        sample = np.sort(settings.rng.permutation(len(rows))[:_TUNING_ROWS])
        exact.fit(X[sample], Y[sample])
        kernels, noise = exact.kernel_, exact.noise_variance_
    count = settings.n_inducing or _INDUCING
    return SparseGPRegressor(
        count, kernels, noise, mean, None, random_state=settings.rng, progress=settings.progress
    ).fit(X, Y)


def validate(records: Records, lags: Lags, settings: Settings) -> Judge:
    """A judge that has seen one fit, on some of the rows outside the validation blocks."""
    plant = measured_plant(records, lags)
    held = hold_out(plant.spans, settings.validation)
    rows = np.setdiff1d(rows_of(plant.spans), rows_of(held) if held else [])
    rows = rows[:: 1 + len(rows) // _MOST_SCREENED]
    posterior = regress(records, lags, rows, settings)._fitted.posterior
    expansions = map(posterior.expansion_of, range(plant.q))
    features = tuple(Features(expansion.kernel, expansion.centers) for expansion in expansions)
    weights = [posterior.weights_of(i) @ part.factor.dense() for i, part in enumerate(features)]
    draft = Draft(forgiving(posterior.mean), features, np.concatenate(weights))
    judge = Judge(Scorer(plant, held or plant.spans))
    judge(Iterate(draft, records.y))
    return judge
