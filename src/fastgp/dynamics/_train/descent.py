"""Levenberg-Marquardt on the simulation error, with the GP prior as the penalty."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fastgp._core._blas import matmul
from fastgp._core._shooting import gram
from fastgp._util.typing import Array
from fastgp.dynamics._train.draft import Draft, solid_cholesky
from fastgp.dynamics._train.shooting import Belief, Run, Tangent
from fastgp.dynamics._train.stability import stabilized

_TILE = 2**20  # entries of the Jacobian that are held at once
_MOST_REJECTIONS = 10
_CORRECTIONS = 2
_TOLERANCE = 1e-3  # a gain that is next to nothing, as a share of the loss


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


class Trial(NamedTuple):
    value: float
    draft: Draft
    run: Run


class Quadratic:
    """The Gauss-Newton model of a loss around a draft, with the initial states eliminated."""

    def __init__(self, loss: Loss, draft: Draft, run: Run) -> None:
        self._loss, self._draft, self._run = loss, draft, run
        size = len(draft.weights)
        step = max(1, _TILE // (run.errors[0].size * size))
        self._tangents = [
            Tangent(run, loss.weight, loss.belief, slice(first, first + step))
            for first in range(0, len(run.points), step)
        ]
        self.curvature, self.descent = np.eye(size), -draft.weights
        couplings, initials = [], []
        for tangent in self._tangents:
            response, coupling = tangent.forward(draft.forcing(tangent.points), draft.widths)
            errors, initial = tangent.errors(run)
            self.curvature += gram(response)
            self.descent = self.descent + matmul(errors.T, response)[0]
            initials.append(initial)
            couplings += [] if coupling is None else [coupling]
        self._initial = np.concatenate(initials)
        self._coupling = np.concatenate(couplings) if couplings else None

    def expected_gain(self, trial: Trial) -> float:
        step = trial.draft.weights - self._draft.weights
        return float(step @ self.descent - np.einsum("i,ij,j", step, self.curvature, step) / 2)

    def step(self, damping: float, reach: float, value: float) -> Trial | None:
        """The damped step from a loss of `value`. Initial states go `reach` of their own way.

        The loss has narrow, curved valleys, which a straight step soon leaves. If it falls short,
        the errors where it ended lead back through the same Jacobian, at little cost.
        """
        factor = solid_cholesky(self.curvature + damping * np.eye(len(self.curvature)))
        draft, run, descent, initial = self._draft, self._run, self.descent, self._initial
        best = None
        for corrections in range(_CORRECTIONS + 1):
            moved = draft.with_weights(draft.weights + factor.solve_product(descent))
            stable = stabilized(moved, run.segments.plant.n, self._loss.limit, factor)
            if stable is None:
                break
            initial = run.initial + reach * (initial - run.initial)
            if self._coupling is not None:
                initial -= np.einsum("snp,p->sn", self._coupling, stable.weights - draft.weights)
            if not (np.isfinite(initial).all() and np.isfinite(stable.weights).all()):
                break
            draft, run = stable, run.segments.run(stable.predictor, initial)
            trial = Trial(self._loss(draft, run), draft, run)
            if best is not None and trial.value >= best.value:
                break
            best = trial
            if corrections == _CORRECTIONS or value - best.value > 0.6 * self.expected_gain(best):
                break
            descent, initial = self._pull(run)
            descent -= draft.weights + damping * (draft.weights - self._draft.weights)
        return best

    def _pull(self, run: Run) -> tuple[Array, Array]:
        """The Jacobian's transpose times another run's errors, and its best initial states."""
        features, initials = self._draft.features, []
        sums = [np.zeros(len(part.centers)) for part in features]
        for tangent in self._tangents:
            errors, initial = tangent.errors(run)
            initials.append(initial)
            pulled = tangent.backward(np.tile(errors, len(features)), [1] * len(features))
            points = tangent.points.reshape(-1, tangent.points.shape[-1])
            for total, part, row in zip(
                sums, features, pulled.reshape(len(points), -1).T, strict=True
            ):
                total += matmul(row[None], part.basis.cross(points))[0]
        whitened = [part.factor.solve(total) for part, total in zip(features, sums, strict=True)]
        return np.concatenate(whitened), np.concatenate(initials)


def descend(loss: Loss, draft: Draft, run: Run) -> Iterator[tuple[Draft, Run]]:
    """Ever better drafts, until two steps in a row gain next to nothing."""
    value, damping, stalls = loss(draft, run), None, 0
    while stalls < 2:
        model = Quadratic(loss, draft, run)
        if damping is None:
            damping = min(1e-6 * model.curvature.diagonal().mean(), 10.0)
        for rejections in range(_MOST_REJECTIONS):
            trial = model.step(damping, 0.5**rejections, value)
            if trial is not None and trial.value < value:
                break
            damping = max(damping, 0.1) * 4 * 2**rejections
        else:
            return
        gain, expected = value - trial.value, model.expected_gain(trial)
        damping *= 0.2 if gain > 0.6 * expected else 1 if gain > 0.25 * expected else 2
        value, draft, run = trial
        stalls = stalls + 1 if gain < _TOLERANCE * value else 0
        yield draft, run
