"""The score of predictions, as scikit-learn defines it."""

import math

import numpy as np

from fastgp._util.errors import warn_undefined
from fastgp._util.typing import Array


def r_squared(measured: Array, predicted: Array, weights: Array | None = None) -> float:
    """R^2 over the rows, averaged over the outputs. A NaN in `measured` does not count.

    An output that does not vary scores 1 if it is met exactly, and else 0. One with fewer than
    two rows that count has no R^2, so the result is NaN, with a warning.
    """
    scores, n = [], len(measured)
    weights = np.ones(n) if weights is None else weights
    for truth, guess in zip(measured.reshape(n, -1).T, predicted.reshape(n, -1).T, strict=True):
        counts = ~np.isnan(truth) & (weights != 0)
        if (count := np.count_nonzero(counts)) < 2:
            warn_undefined(
                f"R^2 needs two rows or more, but has {count}, so the score is NaN. For single "
                "rows use an error instead, such as scoring='neg_mean_squared_error'."
            )
            return math.nan
        truth, guess, shares = truth[counts], guess[counts], weights[counts]
        shifted = truth - truth[0]  # exactly 0 if nothing varies
        total = np.average((shifted - np.average(shifted, weights=shares)) ** 2, weights=shares)
        error = np.average((truth - guess) ** 2, weights=shares)
        scores.append(1 - (error / total if total > 0 else np.sign(error)))
    return float(np.mean(scores))
