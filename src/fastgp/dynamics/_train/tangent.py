"""The loss of a run, and the linearisation of its errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastgp._core import _shooting
from fastgp._util.typing import Array
from fastgp.dynamics._train.shooting import InitialPrior, Run

_PROBES = 4  # random vectors that measure a gain


@dataclass(frozen=True, eq=False)
class Loss:
    """Half the sum of squares of the weighted errors, the weights and the whitened initial states.

    Without an `initial` prior, the initial states stay as they are.
    """

    weight: Array  # (S, L, outputs); 0 where an error does not count
    initial: InitialPrior | None

    def __call__(self, run: Run) -> float:
        total = np.square(run.misses * self.weight).sum() + np.square(run.transition.weights).sum()
        if self.initial is not None:
            total += np.square(self.initial.whiten(run.initial)).sum()
        return float(total) / 2


class Tangent:
    """The weighted errors of some segments as a linear function of changes to f.

    Initial states with a prior are integrated out. Their effect J on a segment's outputs adds
    J J' to the covariance of its errors, so everything here is multiplied by (I + J J')^-1/2.
    """

    def __init__(self, run: Run, loss: Loss, which: slice = slice(None)) -> None:
        self.points, self.used = run.points[which], run.segments.used[which]
        self._sensitivity = run.sensitivity(loss.weight, which)
        self._loss, self._which = loss, which
        self._n_errors, self._q = run.misses[which].size, run.values.shape[2]

        # What each weight of the feedthrough adds to its output, (S, L, outputs, direct inputs).
        self.direct = run.segments.direct[which, :, None] * run.transition.direct_scale
        self._directions = None
        if loss.initial is not None:
            std = loss.initial.std[which]
            self._effect = _bounded(self._sensitivity.to_initial()) * std[:, None]
            directions, sizes, axes = np.linalg.svd(self._effect, full_matrices=False)
            self._directions = np.ascontiguousarray(directions)
            self._shares = 1 - 1 / np.hypot(1, sizes)
            self._gain = std[..., None] * axes.swapaxes(1, 2) * (sizes / (1 + sizes**2))[:, None]

    def errors(self, run: Run) -> tuple[Array, Array]:
        """The whitened errors (rows, 1) of a run of these segments, and its best initial states."""
        which, prior = self._which, self._loss.initial
        errors = (run.misses[which] * self._loss.weight[which]).reshape(len(self.points), -1, 1)
        if prior is None:
            return errors.reshape(-1, 1), run.initial[which]
        errors += self._effect @ prior.whiten(run.initial)[which, :, None]
        whitened, shift = self._whiten(errors)
        assert shift is not None
        return whitened, prior.mean[which] + shift[..., 0]

    def _whiten(self, blocks: Array) -> tuple[Array, Array | None]:
        """Columns (rows, k), and the initial states (S, n, k) that would best mimic them."""
        if self._directions is None:
            return blocks.reshape(-1, blocks.shape[-1]), None
        along = _shooting.deflate(blocks, self._directions, self._shares)
        return blocks.reshape(-1, blocks.shape[-1]), self._gain @ along

    def forward(self, features: Sequence[Array]) -> tuple[Array, Array | None]:
        """The response to each value's features (S L, k) and to the feedthrough, as `_whiten`."""
        parts = [
            *features,
            *np.moveaxis(self.direct, 2, 0).reshape(self.direct.shape[2], len(features[0]), -1),
        ]
        forcing = np.concatenate(parts, axis=1)
        return self._whiten(
            _bounded(self._sensitivity.forward(forcing, [p.shape[1] for p in parts]))
        )

    def backward(self, weights: Array, widths: Sequence[int]) -> Array:
        """The adjoint of `forward`, to (S L, columns). It overwrites `weights` (rows, columns)."""
        blocks = weights.reshape(len(self.points), -1, weights.shape[-1])
        if self._directions is not None:
            _shooting.deflate(blocks, self._directions, self._shares)
        return _bounded(self._sensitivity.backward(blocks, widths)).reshape(-1, weights.shape[-1])

    def gains(self, rng: np.random.Generator) -> Array:
        """For each value of f, the squared response to a unit change at one step, on average."""
        probes = rng.choice([-1.0, 1.0], (self._n_errors, self._q * _PROBES))
        pulled = self.backward(probes, [_PROBES] * self._q).reshape(-1, self._q, _PROBES)
        return np.asarray(np.square(pulled).sum(axis=(0, 2)) / (_PROBES * self.used.sum()))


def _bounded(derivatives: Array) -> Array:
    """Derivatives of a chaotic run can overflow. Their squares must still be finite."""
    if not -1e100 < derivatives.min() <= derivatives.max() < 1e100:
        return np.nan_to_num(derivatives).clip(-1e100, 1e100)
    return derivatives
