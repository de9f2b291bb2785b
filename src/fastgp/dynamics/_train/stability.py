"""Keeps the linear part of a model stable.

Far from its centres a stationary kernel fades, and a bounded term is all that it adds anywhere.
So a model whose linear part is stable cannot run away, whatever the input.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from fastgp._core._triangular import Triangular
from fastgp._util.typing import Array
from fastgp.dynamics._system import companion
from fastgp.dynamics._train.transition import Transition

_MOST_CORRECTIONS = 16


def radius(slope: Array, n: int) -> float:
    """The size of the largest pole."""
    return float(abs(np.linalg.eigvals(companion(slope, n))).max())


def damped(slope: Array, n: int, limit: float, size: float | None = None) -> Array:
    """`slope`, whose radius is `size`, with all its poles shrunk by one factor to reach `limit`."""
    q, shrink = len(slope), limit / max(size or radius(slope, n), limit)
    ages = np.repeat(np.arange(n // q, 0, -1), q)
    return np.hstack([slope[:, :n] * shrink**ages, slope[:, n:]])


def poles(transition: Transition, n: int, least: float = 0) -> Iterator[tuple[float, Array]]:
    """The size of each pole above `least` far from the data, and its gradient in the weights."""
    slope = transition.far_slope
    if slope is None:
        return
    found, lefts, rights = scipy.linalg.eig(companion(slope, n), left=True, check_finite=False)
    for at in np.flatnonzero((abs(found) > least) & (found.imag >= 0)):
        size, gradient = abs(found[at]), np.zeros(len(transition.weights))
        left, right = lefts[:, at].conj(), rights[:, at]
        overlap = left @ right if abs(left @ right) > 1e-15 else 1e-15  # 0 at a repeated pole
        by_slope = (np.outer(left[n - len(slope) :], right) * found[at].conj() / overlap).real
        for row, part, block in zip(by_slope, transition.features, transition.blocks, strict=True):
            assert part.far_slopes is not None
            gradient[block] = row @ part.far_slopes[:n] / size
        yield size, gradient


def stabilized(
    transition: Transition, n: int, limit: float, metric: Triangular
) -> Transition | None:
    """A transition nearby, in the norm of ``metric metric'``, whose poles lie within `limit`.

    Each correction adds the tangents of the sizes of those outside to a set of linear constraints.
    None if a few corrections do not suffice.
    """
    wanted, normals, excesses = transition.weights, [], []
    for attempt in range(_MOST_CORRECTIONS):
        slope = transition.far_slope
        if slope is None or limit == np.inf:
            return transition
        if not np.isfinite(slope).all():
            return None
        if not (outside := list(poles(transition, n, limit))):
            return transition
        for size, normal in outside:
            whitened = metric.solve(normal)
            if not 0 < (length := np.linalg.norm(whitened)) < np.inf:
                return None
            excess = (size - limit) * (1.1 + attempt / 4) + 1e-9
            normals.append(whitened / length)
            excesses.append((excess + normal @ (wanted - transition.weights)) / length)

        # The shortest x with normals x >= excesses (Lawson and Hanson's least-distance problem).
        unit = max(excesses)
        system = np.column_stack([normals, np.divide(excesses, unit)]).T
        goal = np.eye(1, len(system), len(system) - 1)[0]
        miss = system @ scipy.optimize.nnls(system, goal, maxiter=1000)[0] - goal
        if miss[-1] > -1e-12:
            return None
        transition = transition.with_weights(
            wanted + metric.solve(unit * miss[:-1] / miss[-1], True)
        )
    return None
