"""Keeps the linear part of a model stable.

Far from its centres a stationary kernel fades, and a bounded term is all that it adds anywhere.
So a model whose linear part is stable cannot run away, whatever the input.
"""

from collections.abc import Iterator

import numpy as np
from scipy.optimize import nnls

from fastgp._core._triangular import Triangular
from fastgp._util.typing import Array
from fastgp.dynamics._train.transition import Transition

_MOST_CORRECTIONS = 16


def companion(slope: Array, n: int) -> Array:
    """The matrix (n, n) that moves the shift register, from df/dz (q, d)."""
    return np.vstack([np.eye(n)[len(slope) :], slope[:, :n]])


def radius(slope: Array, n: int) -> float:
    """The size of the largest pole."""
    return float(abs(np.linalg.eigvals(companion(slope, n))).max())


def damped(slope: Array, n: int, limit: float) -> Array:
    """`slope` with all its poles shrunk by one factor, if that is needed to reach `limit`."""
    q, shrink = len(slope), limit / max(radius(slope, n), limit)
    ages = np.repeat(np.arange(n // q, 0, -1), q)
    return np.hstack([slope[:, :n] * shrink**ages, slope[:, n:]])


def poles(transition: Transition, n: int) -> Iterator[tuple[float, Array]]:
    """The size of each pole far from the data and its gradient in the weights, largest first."""
    slope = transition.far_slope()
    if slope is None:
        return
    found, vectors = np.linalg.eig(companion(slope, n))
    lefts = np.linalg.pinv(vectors)[:, n - len(slope) :]
    for at in np.argsort(-abs(found)):
        if found[at].imag < 0 or found[at] == 0:
            continue
        size, gradient = abs(found[at]), np.zeros(len(transition.weights))
        by_slope = (np.outer(lefts[at], vectors[:, at]) * found[at].conj() / size).real
        for row, part, block in zip(by_slope, transition.features, transition.blocks, strict=True):
            assert part.far_slopes is not None
            gradient[block] = row @ part.far_slopes[:n]
        yield size, gradient


def stabilized(
    transition: Transition, n: int, limit: float, metric: Triangular
) -> Transition | None:
    """A transition nearby, in the norm of ``metric metric'``, whose poles lie within `limit`.

    Each correction adds the tangent of the largest pole's size to a set of linear constraints.
    None if a few of them do not suffice.
    """
    wanted, normals, excesses = transition.weights, [], []
    for attempt in range(_MOST_CORRECTIONS):
        slope = transition.far_slope()
        if slope is None or limit == np.inf:
            return transition
        if not np.isfinite(slope).all():
            return None
        if radius(slope, n) <= limit:
            return transition
        size, normal = next(poles(transition, n))
        whitened = metric.solve(normal)
        if not 0 < (length := np.linalg.norm(whitened)) < np.inf:
            return None
        excess = (
            (size - limit) * (1.1 + attempt / 4) + 1e-9 + normal @ (wanted - transition.weights)
        )
        normals.append(whitened / length)
        excesses.append(excess / length)

        # The shortest x with normals x >= excesses (Lawson and Hanson's least-distance problem).
        unit = max(excesses)
        system = np.column_stack([normals, np.divide(excesses, unit)]).T
        goal = np.eye(1, len(system), len(system) - 1)[0]
        miss = system @ nnls(system, goal, maxiter=1000)[0] - goal
        if miss[-1] > -1e-12:
            return None
        transition = transition.with_weights(
            wanted + metric.solve(unit * miss[:-1] / miss[-1], True)
        )
    return None
