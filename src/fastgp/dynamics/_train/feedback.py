"""Whether the inputs answer to the outputs, as they do in a closed loop."""

from __future__ import annotations

import dataclasses

import numpy as np

from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import regressors
from fastgp.dynamics._train.arx import arx_lags, fit_arx
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.stability import damped

_LAGS = 30


def feedback_share(records: Records) -> float:
    """The largest share of an input's variance that the outputs' innovations drive; 0 if by chance.

    The innovations are what neither the past nor the present inputs explain. In an open loop they
    say nothing of later inputs (Granger's test, with the evidence in place of a p-value).
    """
    n_inputs, n_outputs = records.u.shape[1], records.y.shape[1]
    if not n_inputs or min(records.lengths) <= 2:
        return 0.0
    lags = arx_lags(records, (0,) * n_inputs, most=_LAGS)
    plant = fit_arx(records, lags)
    rows, innovations = plant.problem.regression_rows, np.zeros(records.y.shape)
    for at in np.array_split(rows, 1 + len(rows) // TUNED.most_rows):
        predicted = plant.mean(regressors(records.filled, records.u, at, lags))
        innovations[at + 1] = np.nan_to_num(records.y[at + 1] - predicted)

    reverse = Records(innovations, records.u, records.lengths, False, pieces=records.pieces)
    lags = lags._replace(delays=(1,) * n_outputs)
    alone = fit_arx(dataclasses.replace(reverse, u=innovations[:, :0]), lags._replace(delays=()))
    loop = fit_arx(reverse, lags)
    gains = len(rows) * np.log(alone.noise / loop.noise) / 2
    is_clear = gains > 2 * TUNED.decisive + lags.n_in * n_outputs / 2

    # The energy of the inputs' response to one innovation of each output.
    n, energy = loop.problem.n, np.zeros(n_inputs)
    slope = damped(loop.mean.slope, n, 1.0)
    points = np.zeros((n_outputs, loop.problem.d))
    points[:, -n_outputs:] = np.diag(np.sqrt(plant.noise))
    for _ in range(3 * lags.n_out):
        response = points @ slope.T
        energy += np.square(response).sum(axis=0)
        points = np.c_[
            points[:, n_inputs:n], response, points[:, n + n_outputs :], 0 * points[:, :n_outputs]
        ]
    return float(np.minimum(is_clear * energy / reverse.spread**2, 1).max())
