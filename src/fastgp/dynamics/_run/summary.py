"""The mean and standard deviation of sampled runs, which a few wild ones must not spoil."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from fastgp._util.typing import Array
from fastgp.dynamics._run.outputs import gaps_between, spread_of_outputs, wrap_angles
from fastgp.dynamics._system import System

_DOUBLES_AT_A_TIME = 2**16

# A draw is astray once it is further from the median than so many times the distance within which
# three quarters of the draws lie, plus so many deviations of the output in training. The first is
# 11 deviations of a Gaussian. The second keeps draws that settle at another level of the record.
_QUARTILES, _SPREADS = 10, 3


def mean_and_std(system: System, samples: Array, lost: NDArray[np.bool_]) -> tuple[Array, Array]:
    """Over the draws of samples (runs, draws, T, outputs), with little scratch memory.

    Draws that are `lost` (runs, draws) are left out, and so are those that go astray at any row.
    Angles get their circular mean, and the root mean square of their distance from it.
    """
    runs, draws, steps, columns = samples.shape
    length = max(1, _DOUBLES_AT_A_TIME // max(1, runs * draws * columns))
    chunks = [slice(first, first + length) for first in range(0, steps, length)]
    astray, near = lost.copy(), _SPREADS * spread_of_outputs(system)
    near[list(system.angles)] = np.inf
    for rows in chunks:
        astray |= _is_astray(samples[:, :, rows], near)
    # Where most draws take their turn at straying, none of them is an exception.
    kept = ~np.where(2 * astray.sum(axis=1, keepdims=True) < draws, astray, lost)
    weights = kept / kept.sum(axis=1, keepdims=True)
    anchors, angles = kept.argmax(axis=1), list(system.angles)

    def average(values: Array) -> Array:
        return np.asarray(np.einsum("rd,rdtc->rtc", weights, values))

    mean, std = np.empty((runs, steps, columns)), np.empty((runs, steps, columns))
    for rows in chunks:
        anchor = samples[np.arange(runs), anchors, rows]
        gaps = samples[:, :, rows] - anchor[:, None]  # Equal samples give exactly 0.
        gaps[~kept] = 0
        shift, turned = average(gaps), gaps[..., angles]
        shift[..., angles] = np.arctan2(average(np.sin(turned)), average(np.cos(turned)))
        mean[:, rows] = anchor + shift
        std[:, rows] = np.sqrt(average(gaps_between(system, gaps, shift[:, None]) ** 2))
    wrap_angles(system, mean)
    return mean, std


def _is_astray(samples: Array, near: Array) -> NDArray[np.bool_]:
    if (np.ptp(samples, axis=1) <= near).all():
        return np.zeros(samples.shape[:2], bool)
    distances = abs(samples - np.median(samples, axis=1, keepdims=True))
    usual = np.quantile(distances, 0.75, axis=1, keepdims=True, method="higher")
    return np.asarray((distances > _QUARTILES * usual + near).any(axis=(2, 3)))
