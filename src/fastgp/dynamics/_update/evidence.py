"""The evidence for kernels, from a new record and from what a belief has learned before.

It is the variational bound of the linearised innovations, as in training. The earlier records enter
as measurements of f at the belief's centres, which mean the same under any kernel.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._blas import gram, matmul
from fastgp._gp.jitter import factorize_definite, factorize_gram
from fastgp._util.typing import Array
from fastgp.dynamics._update.belief import Belief, Features
from fastgp.dynamics._update.descent import Iterate
from fastgp.dynamics._update.runs import bounded, responses, sensitivity
from fastgp.kernels import Kernel

_RESOLVED = 1e-12  # the least eigenvalue of a precision that is not rounding, over the largest


class Memory(NamedTuple):
    """What a belief has learned, as rows with noise 1: ``sum_i rows[i] @ f_i(centers[i])``."""

    centers: list[Array]
    rows: list[Array]
    targets: Array

    @classmethod
    def of(cls, belief: Belief) -> Memory:
        learned, axes = np.linalg.eigh(belief.precision - np.eye(len(belief.weights)))
        is_kept = learned >= min(_RESOLVED * (1 + learned[-1]), learned[-1])
        root = (axes[:, is_kept] * np.sqrt(learned[is_kept].clip(0))).T
        rows = [
            part.factor.solve(np.ascontiguousarray(root[:, block]), transposed=True)
            for part, block in zip(belief.features, belief.blocks, strict=True)
        ]
        return cls([part.centers for part in belief.features], rows, root @ belief.weights)

    def response(self, values: Sequence[Array]) -> Array:
        """To each value's features, given at its centres."""
        return np.hstack([matmul(*pair) for pair in zip(self.rows, values, strict=True)])

    def belief(self, features: Sequence[Features]) -> Belief:
        """What it says under other kernels."""
        pairs = zip(features, self.centers, strict=True)
        response = self.response([part(centers) for part, centers in pairs])
        precision = gram(response) + np.eye(response.shape[1])
        weights = factorize_definite(precision).solve_product(self.targets @ response)
        return Belief(tuple(features), weights, precision)


class Evidence:
    """The regression problem for f less its mean: the rows of a run, and then a memory's."""

    def __init__(self, iterate: Iterate, memory: Memory) -> None:
        segments, run = iterate.segments, iterate.run
        weight = segments.measured / np.sqrt(iterate.gains.variances)
        self.memory, self.points = memory, run.points.reshape(-1, run.points.shape[2])
        self.responses = responses(segments, iterate.gains, weight)
        self._sensitivity, self._used = sensitivity(iterate.gains, weight), segments.used.ravel()
        self.count, self._n_rows = segments.measured.sum(), weight.size
        excess = run.values.reshape(len(self.points), -1) - segments.system.posterior.mean(
            self.points
        )
        self.excess = excess * self._used[:, None]
        present = self._forward(list(self.excess.T[..., None])).sum(axis=1)
        self.targets = present + (run.innovations * weight).ravel()

    def _forward(self, features: Sequence[Array]) -> Array:
        widths = [part.shape[1] for part in features]
        response = self._sensitivity.forward(np.hstack(features), widths)
        return bounded(response).reshape(self._n_rows, -1)

    def __call__(
        self, bases: Sequence[Basis], sharpness: float
    ) -> tuple[float, list[Array], float]:
        """The negative bound if the run's noise is ``exp(-sharpness)`` times the filter's.

        Its gradients follow: in the logarithms of each basis's values, and in the sharpness.
        """
        memory, scale, n = self.memory, np.exp(sharpness), self._n_rows
        factors = [factorize_gram(basis) for basis in bases]
        pairs = [(factor, basis) for (factor, _), basis in zip(factors, bases, strict=True)]
        new = [factor.whiten(basis, self.points) * self._used[:, None] for factor, basis in pairs]
        old = [f.whiten(basis, at) for (f, basis), at in zip(pairs, memory.centers, strict=True)]
        response = np.vstack([scale * self._forward(new), memory.response(old)])
        targets = np.r_[scale * self.targets, memory.targets]
        precision = factorize_definite(gram(response) + np.eye(response.shape[1]))
        weights = precision.solve_product(matmul(targets[None], response))
        misfit = targets[:, None] - matmul(response, weights.T)
        value = np.square(misfit).sum() + np.square(weights).sum() + precision.log_determinant()

        by_response = precision.solve(response, overwrite=True)
        by_sharpness = np.square(misfit[:n]).sum() + np.square(by_response[:n]).sum() - self.count
        by_response = precision.solve(by_response, True, True) - misfit * weights
        widths = [part.shape[1] for part in new]
        by_new = scale * bounded(self._sensitivity.backward(by_response[:n], widths))
        by_new, gradients, last = by_new.reshape(len(self.points), -1), [], 0
        for i, (basis, (factor, jitter)) in enumerate(zip(bases, factors, strict=True)):
            block, last = slice(last, last + widths[i]), last + widths[i]
            strength = scale**2 * self.responses[i] * self._used
            missed = basis.diagonal(self.points) - np.einsum("ij,ij->i", new[i], new[i])
            value, by_sharpness = value + strength @ missed, by_sharpness + strength @ missed
            by_old = matmul(memory.rows[i].T, by_response[n:, block])
            pull = np.vstack([by_new[:, block] - strength[:, None] * new[i], by_old])
            products = matmul(np.vstack([new[i], old[i]]).T, pull)
            by_gram = factor.solve(factor.solve(products, True).T, True) / -2
            by_gram[np.diag_indices_from(by_gram)] += jitter * by_gram.diagonal().mean()
            points = np.vstack([self.points, memory.centers[i]])
            gradients.append(
                basis.cross_gradient(points, factor.solve(pull, True, True))
                + basis.cross_gradient(basis.centers, by_gram)
                + basis.diagonal_gradient(self.points, strength / 2)
            )
        return float(value / 2 - self.count * sharpness), gradients, float(by_sharpness)

    def features(self, kernels: Sequence[Kernel], count: int) -> list[Features]:
        """With centres among the earlier ones, and along the run."""
        new = self.points[self._used]
        return [
            Features.none(kernel, new.shape[1]).extended(new, count, among=old)
            for kernel, old in zip(kernels, self.memory.centers, strict=True)
        ]

    def solution(self, prior: Belief, sharpness: float) -> Array:
        """The weights that this linearisation makes most probable."""
        parts = [part(self.points) * self._used[:, None] for part in prior.features]
        response = np.exp(sharpness) * self._forward(parts)
        pull = (np.exp(sharpness) * self.targets - response @ prior.weights) @ response
        return prior.weights + factorize_definite(prior.precision + gram(response)).solve_product(
            pull
        )
