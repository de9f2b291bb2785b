"""Finds the samples of a record that are no measurements."""

from __future__ import annotations

import numpy as np

from fastgp._util.typing import Array

# Why a sample is not used. 0 is for those that are.
MISSING, FILLER, SPIKE, FROZEN, REPEAT = range(1, 6)
APART = 12  # Across so many empty rows, no sample is judged by another.


def find_faults(u: Array, y: Array, angles: dict[int, float]) -> np.ndarray:
    """The fault of each sample of ``[u, y]``. `angles` has the floor of each angle in y."""
    signals = np.hstack([u, y])
    faults = np.isnan(signals) * np.int8(MISSING)
    for column, found in zip(y.T, faults.T[u.shape[1] :], strict=True):
        low, high = np.nanquantile(column, [0.02, 0.98])
        found[(abs(column - (low + high) / 2) > 50 * (high - low)) & (high > low)] = FILLER
    return faults
