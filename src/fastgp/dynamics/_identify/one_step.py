"""NARX training: a regression of each output on the measured past."""

import numpy as np

from fastgp.dynamics._identify.records import Lags, Records, regressors, rows_of
from fastgp.dynamics._identify.settings import Settings
from fastgp.regression import GPRegressor
from fastgp.regression._base import Regressor

_MOST_EXACT = 1000


def regress(records: Records, lags: Lags, settings: Settings) -> Regressor:
    """An exact GP, on evenly spaced rows if the record is long."""
    rows = rows_of(records.spans(lags.history(records.u.shape[1])))
    rows = rows[np.unique(np.linspace(0, len(rows) - 1, _MOST_EXACT).astype(int))]
    X, Y = regressors(records.y, records.u, rows, lags), records.y[rows + 1]
    return GPRegressor(
        settings.kernels_for(X),
        settings.noise,
        settings.mean,
        settings.optimize,
        progress=settings.progress,
    ).fit(X, Y)
