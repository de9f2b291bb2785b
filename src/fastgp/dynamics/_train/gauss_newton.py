"""Levenberg-Marquardt on the errors of a run, with the GP prior as the penalty."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fastgp._core._blas import gram, matmul
from fastgp._gp.jitter import factorize_definite
from fastgp._util.typing import Array
from fastgp.dynamics._train.constants import TUNED
from fastgp.dynamics._train.shooting import Run
from fastgp.dynamics._train.stability import stabilized
from fastgp.dynamics._train.tangent import Loss, Tangent

_TILE = 2**20  # entries of the Jacobian that are held at once
_MOST_REJECTIONS = 10
_CORRECTIONS = 2


class Trial(NamedTuple):
    value: float
    run: Run


class Quadratic:
    """The Gauss-Newton model of a loss around a run, with the initial states eliminated."""

    def __init__(self, loss: Loss, run: Run) -> None:
        self._loss, self._run, weights = loss, run, run.transition.weights
        step = max(1, _TILE // (run.misses[0].size * len(weights)))
        self._tangents = [
            Tangent(run, loss, slice(first, first + step))
            for first in range(0, len(run.points), step)
        ]
        self.curvature, self.descent = np.eye(len(weights)), -weights
        couplings, initials = [], []
        for tangent in self._tangents:
            points = tangent.points.reshape(-1, tangent.points.shape[-1])
            response, coupling = tangent.forward([f(points) for f in run.transition.features])
            errors, initial = tangent.errors(run)
            self.curvature += gram(response)
            self.descent = self.descent + matmul(errors.T, response)[0]
            initials.append(initial)
            couplings += [] if coupling is None else [coupling]
        self._initial = np.concatenate(initials)
        self._coupling = np.concatenate(couplings) if couplings else None

    def _moved(self, run: Run) -> Array:
        return run.transition.weights - self._run.transition.weights

    def expected_gain(self, trial: Trial) -> float:
        step = self._moved(trial.run)
        return float(step @ (self.descent - matmul(step[None], self.curvature)[0] / 2))

    def step(self, damping: float, reach: float, value: float) -> Trial | None:
        """The damped step from a loss of `value`. Initial states go `reach` of their own way.

        The loss has narrow, curved valleys, which a straight step soon leaves. If it falls short,
        the errors where it ended lead back through the same Jacobian, at little cost.
        """
        factor = factorize_definite(self.curvature + damping * np.eye(len(self.curvature)))
        run, descent, initial, best = self._run, self.descent, self._initial, None
        problem = run.segments.problem
        for corrections in range(_CORRECTIONS + 1):
            weights = run.transition.weights
            moved = run.transition.with_weights(weights + factor.solve_product(descent))
            if (stable := stabilized(moved, problem.n, problem.limit, factor)) is None:
                break
            initial = run.initial + reach * (initial - run.initial)
            if self._coupling is not None:
                initial -= np.einsum("snp,p->sn", self._coupling, stable.weights - weights)
            if not (np.isfinite(initial).all() and np.isfinite(stable.weights).all()):
                break
            run = run.segments.run(stable, initial)
            trial = Trial(self._loss(run), run)
            if best is not None and trial.value >= best.value:
                break
            best = trial
            if corrections == _CORRECTIONS or value - best.value > 0.6 * self.expected_gain(best):
                break
            descent, initial = self._pull(run)
            descent -= stable.weights + damping * self._moved(run)
        return best

    def _pull(self, run: Run) -> tuple[Array, Array]:
        """The Jacobian's transpose times another run's errors, and its best initial states."""
        features, scale = run.transition.features, run.transition.direct_scale
        sums, initials = [np.zeros(len(part.centers)) for part in features], []
        direct, groups = np.zeros(scale.shape), len(features) + len(scale)
        for tangent in self._tangents:
            errors, initial = tangent.errors(run)
            initials.append(initial)
            pulled = tangent.backward(np.tile(errors, groups), [1] * groups).T
            points = tangent.points.reshape(-1, tangent.points.shape[-1])
            for total, part, row in zip(sums, features, pulled, strict=False):
                total += matmul(row[None], part.basis.cross(points))[0]
            inputs = tangent.direct.reshape(len(points), *scale.shape)
            direct += np.einsum("pt,tpm->pm", pulled[len(features) :], inputs)
        whitened = [part.factor.solve(total) for part, total in zip(features, sums, strict=True)]
        return np.concatenate([*whitened, direct.ravel()]), np.concatenate(initials)


def descend(loss: Loss, run: Run, tolerance: float = TUNED.stall) -> Iterator[Run]:
    """Ever better runs, until two steps in a row gain less than a share `tolerance` of the loss."""
    value, damping, stalls = loss(run), None, 0
    while stalls < 2:
        model = Quadratic(loss, run)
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
        value, run = trial
        stalls = stalls + 1 if gain < tolerance * value else 0
        yield run
