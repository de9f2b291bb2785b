"""The posterior of the weights of a simulation-trained model."""

import numpy as np

from fastgp._core._shooting import gram
from fastgp._core._triangular import Triangular
from fastgp.dynamics._train.descent import Loss, Quadratic
from fastgp.dynamics._train.draft import solid_cholesky
from fastgp.dynamics._train.iterate import Iterate
from fastgp.dynamics._train.shooting import Tangent

_ANCHOR = 0.03  # enough to hold the draws together, and little beside what the data say
_ROWS_AT_A_TIME = 4096


def precision(loss: Loss, iterate: Iterate, rng: np.random.Generator) -> Triangular:
    """The factor of the Gauss-Newton curvature, given the states that the model passed through.

    Many functions give the same outputs: hidden states can be transformed, and spare lags can
    cancel. They lie on a curved ridge, along whose tangent a plain Laplace approximation would
    draw models that fit nothing. So f counts as also measured along the run, but roughly: with
    several times the error that would cause the outputs' if it were independent at each step.
    """
    draft, run = iterate.draft, iterate.ran
    curvature = Quadratic(loss, draft, run).curvature
    gains = Tangent(run, loss.weight, loss.belief).gains(rng)
    points = run.points[run.segments.used[..., 0] > 0]
    for part, block, gain in zip(draft.features, draft.blocks, gains, strict=True):
        for first in range(0, len(points), _ROWS_AT_A_TIME):
            curvature[block, block] += (
                _ANCHOR * gain * gram(part(points[first : first + _ROWS_AT_A_TIME]))
            )
    return solid_cholesky(curvature)
