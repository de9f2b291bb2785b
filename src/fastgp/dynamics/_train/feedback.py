"""Whether the inputs answer to the outputs, as they do in a closed loop."""

from __future__ import annotations

import dataclasses

import numpy as np
import scipy

from fastgp.dynamics._records.records import Records
from fastgp.dynamics._records.spans import regressors
from fastgp.dynamics._train.arx import arx_lags, fit_arx, impulse_response
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.least_squares import standardized

_LAGS = 30
_SOON = 3  # rows in which a plant shows the sign of its response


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
    is_clear = loop.evidence - alone.evidence > TUNED.decisive

    # What the loop's model makes of the innovations, and how much of the inputs that explains.
    response = impulse_response(loop, 3 * lags.n_out)
    size = scipy.fft.next_fast_len(len(innovations) + len(response))
    spectra = (scipy.fft.rfft(signal, size, axis=0) for signal in (response, innovations))
    driven = scipy.fft.irfft(np.einsum("fij,fj->fi", *spectra), size, axis=0)
    driven, later = driven[: len(records.u) - 1], standardized(records.u)[1:]
    explained = np.mean(standardized(driven) * later, axis=0).clip(0) ** 2
    shares = np.minimum(explained, driven.var(axis=0) / reverse.spread**2)
    return float((is_clear * shares).max())


def causal_delays(records: Records, delays: tuple[int, ...]) -> tuple[int, ...]:
    """`delays`, with 1 in place of 0 where the effect at once may be a controller's.

    A controller opposes the plant, so that effect has the other sign than the plant's response.
    """
    if 0 not in delays or min(records.lengths) <= max(delays) + 2:
        return tuple(max(delay, 1) for delay in delays)
    later = tuple(max(delay, 1) for delay in delays)
    direct, causal = (fit_arx(records, arx_lags(records, d, most=_LAGS)) for d in (delays, later))
    products = impulse_response(direct, 1)[0] * impulse_response(causal, _SOON).sum(axis=0)
    agrees = records.spread**-2 @ products > 0
    return tuple(np.where(agrees, delays, later).tolist())
