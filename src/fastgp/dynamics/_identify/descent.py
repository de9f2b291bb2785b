"""Levenberg-Marquardt on the simulation error, with the GP prior as the penalty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgp._core._blas import matmul
from fastgp._core._shooting import gram
from fastgp._core._triangular import Triangular
from fastgp._typing import Array
from fastgp.dynamics._identify.draft import Draft, solid_cholesky
from fastgp.dynamics._identify.shooting import Belief, Run, Tangent
from fastgp.dynamics._identify.stability import stabilized

_TILE = 2**21  # entries of the Jacobian that are held at once
_MOST_REJECTIONS = 12
_TOLERANCE = 1e-3  # a gain that is next to nothing, as a share of the loss


class Quadratic(NamedTuple):
    """The Gauss-Newton model of the loss around a draft, with the initial states eliminated.

    After a step s of the weights, the best initial states are ``initial - coupling @ s``.
    """

    curvature: Array  # (P, P)
    descent: Array  # (P,): the negative gradient
    initial: Array  # (S, n)
    coupling: Array | None  # (S, n, P); None if the initial states are fixed


@dataclass(frozen=True, eq=False)
class Loss:
    """Half the sum of squares of the weighted errors, the weights and the whitened initial states.

    `limit` bounds the poles of the model's linear part.
    """

    weight: Array  # (outputs,)
    belief: Belief | None
    limit: float

    def __call__(self, draft: Draft, run: Run) -> float:
        total = np.square(run.errors * self.weight).sum() + np.square(draft.weights).sum()
        if self.belief is not None:
            total += np.square(self.belief.whiten(run.initial)).sum()
        return float(total) / 2

    def expand(self, draft: Draft, run: Run) -> Quadratic:
        size, count = len(draft.weights), len(run.points)
        curvature, descent = np.eye(size), -draft.weights
        shifts, couplings = [], []
        step = max(1, _TILE // (run.errors[0].size * size))
        for first in range(0, count, step):
            tangent = Tangent(run, self.weight, self.belief, slice(first, first + step))
            response, coupling = tangent.forward(draft.forcing(tangent.points), draft.widths)
            curvature += gram(response)
            descent = descent + matmul(tangent.errors.T, response)[0]
            if coupling is not None and tangent.initial_shift is not None:
                shifts.append(tangent.initial_shift[..., 0])
                couplings.append(coupling)
        if self.belief is None:
            return Quadratic(curvature, descent, run.initial, None)
        initial = self.belief.mean + np.concatenate(shifts)
        return Quadratic(curvature, descent, initial, np.concatenate(couplings))


def descend(loss: Loss, draft: Draft, run: Run) -> Iterator[tuple[Draft, Run]]:
    """Ever better drafts, until two steps in a row gain next to nothing."""
    value, damping, stalls = loss(draft, run), None, 0
    identity = np.eye(len(draft.weights))
    while stalls < 2:
        model = loss.expand(draft, run)
        if damping is None:
            damping = 1e-6 * model.curvature.diagonal().mean()
        for rejections in range(_MOST_REJECTIONS):
            factor = solid_cholesky(model.curvature + damping * identity)
            found = _try_step(loss, model, draft, run, factor, 0.5**rejections)
            if found is not None and (gain := value - loss(*found)) > 0:
                break
            damping = max(damping, 0.1) * 4 * 1.5**rejections
        else:
            return
        step = found[0].weights - draft.weights
        expected = step @ model.descent - np.einsum("i,ij,j", step, model.curvature, step) / 2
        damping *= 0.2 if gain > 0.6 * expected else 1 if gain > 0.25 * expected else 2
        (draft, run), value = found, value - gain
        stalls = stalls + 1 if gain < _TOLERANCE * value else 0
        yield draft, run


def _try_step(
    loss: Loss, model: Quadratic, draft: Draft, run: Run, factor: Triangular, reach: float
) -> tuple[Draft, Run] | None:
    """The step for a damped curvature; the initial states go `reach` of their own way."""
    stepped = draft.with_weights(draft.weights + factor.solve_product(model.descent))
    trial = stabilized(stepped, run.segments.plant.n, loss.limit, factor)
    if trial is None or not np.isfinite(trial.weights).all():
        return None
    initial = run.initial + reach * (model.initial - run.initial)
    if model.coupling is not None:
        initial -= np.einsum("snp,p->sn", model.coupling, trial.weights - draft.weights)
    return (
        (trial, run.segments.run(trial.predictor, initial)) if np.isfinite(initial).all() else None
    )
