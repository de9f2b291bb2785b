"""A posterior as a Gaussian over whitened weights, whose centres can come and go."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from fastgp._core._basis import Basis
from fastgp._core._blas import add_gram, gram, matmul, mirror
from fastgp._core._cholesky import pivoted_cholesky
from fastgp._core._draws import squared_row_norms
from fastgp._core._triangular import Triangular, from_dense
from fastgp._gp.jitter import factorize_definite
from fastgp._gp.mean import Mean
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._util.typing import Array, Indices
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind

_ROUNDING = 1e-11  # A centre must have this share of the prior variance to itself.
_NEGLIGIBLE = 1e-3  # a variance that no centre need explain, over the noise's
_POOL = 4  # candidates for each new centre
_ROWS_AT_A_TIME = 2048
_IDLE = 0.2  # nats: what a centre must be worth to stay when the budget has room


@dataclass(frozen=True, eq=False)
class Features:
    """``factor^-1 k(centers, z)``, whose weights are standard normal before any data."""

    kernel: Kernel
    centers: Array
    factor: Triangular

    @classmethod
    def none(cls, kernel: Kernel, d: int) -> Features:
        return cls(kernel, np.empty((0, d)), from_dense(np.empty((0, 0))))

    def __len__(self) -> int:
        return len(self.centers)

    @cached_property
    def basis(self) -> Basis:
        return bind(self.kernel, self.centers)

    def __call__(self, points: Array) -> Array:
        return self.factor.whiten(self.basis, points)

    def unexplained(self, points: Array, values: Array) -> Array:
        """The prior variance at points that their features' `values` do not carry."""
        return np.maximum(self.basis.diagonal(points) - np.einsum("ij,ij->i", values, values), 0)

    def extended(
        self, points: Array, count: int, least: float = 0.0, among: Array | None = None
    ) -> Features:
        """With up to `count` more centres, each at the point where most variance is unexplained.

        The choice ends where that is below `least`. The present features stay as they are. The
        points of `among` are all candidates too.
        """
        pool = points[self._candidates(points, count)]
        pool = np.ascontiguousarray(pool if among is None else np.vstack([pool, among]))
        left, known = bind(self.kernel, pool).gram(), self(pool)
        least = max(least, _ROUNDING * left.diagonal().max())
        add_gram(left, known.T, -1)
        mirror(left)
        if count < 1 or not left.diagonal().max() > least:
            return self
        order, rank = pivoted_cholesky(left.copy(), least)
        new = order[: min(rank, count)]
        corner = factorize_definite(
            left[np.ix_(new, new)] + 0.01 * least * np.eye(len(new))
        ).dense()
        lower = scipy.linalg.block_diag(self.factor.dense(), corner)
        lower[len(self) :, : len(self)] = known[new]
        return Features(self.kernel, np.vstack([self.centers, pool[new]]), from_dense(lower))

    def _candidates(self, points: Array, count: int) -> Indices | slice:
        """Points all along the record, and those that are explained worst."""
        size = _POOL * max(count, 32)
        if len(points) <= size:
            return slice(None)
        if not len(self):
            return np.linspace(0, len(points) - 1, size).astype(np.intp)
        left = [self.unexplained(piece, self(piece)) for piece in pieces_of(points)]
        even = np.linspace(0, len(points) - 1, size // 2).astype(np.intp)
        return np.union1d(even, np.argsort(np.concatenate(left))[-size // 2 :])


def pieces_of(rows: Array) -> list[Array]:
    return np.array_split(rows, 1 + len(rows) // _ROWS_AT_A_TIME)


@dataclass(frozen=True, eq=False)
class Belief:
    """Some values of f, each with its features, and the Gaussian of all their weights."""

    features: tuple[Features, ...]
    weights: Array
    precision: Array

    @classmethod
    def joined(cls, beliefs: Sequence[Belief]) -> Belief:
        """Of independent values."""
        return cls(
            tuple(part for belief in beliefs for part in belief.features),
            np.concatenate([belief.weights for belief in beliefs]),
            scipy.linalg.block_diag(*(belief.precision for belief in beliefs)),
        )

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each value's weights lie."""
        ends = np.cumsum([0, *map(len, self.features)]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    def on(self, features: Sequence[Features]) -> Belief:
        """The same belief on extended features, of whose new weights nothing is known."""
        size = sum(map(len, features))
        wider = Belief(tuple(features), np.zeros(size), np.eye(size))
        pairs = zip(wider.blocks, self.features, strict=True)
        old = np.concatenate([block.start + np.arange(len(part)) for block, part in pairs])
        wider.weights[old], wider.precision[np.ix_(old, old)] = self.weights, self.precision
        return wider

    def observing(self, points: Array, targets: Array, noise: Array) -> Belief:
        """Of one value, after it was measured. What the features cannot carry counts as noise."""
        (part,), precision = self.features, self.precision.copy()
        pull = np.zeros(len(part))
        for at, target, variance in zip(*map(pieces_of, (points, targets, noise)), strict=True):
            values = part(at)
            rounding = 1e-4 * _ROUNDING * part.basis.diagonal(at) + 1e-300
            std = np.sqrt(variance + part.unexplained(at, values) + rounding)
            values /= std[:, None]
            precision += gram(values)
            pull += (target / std - values @ self.weights) @ values
        weights = self.weights + factorize_definite(precision).solve_product(pull)
        return Belief(self.features, weights, precision)

    def pruned(self, fewest: Sequence[int], most: Sequence[int]) -> Belief:
        """Without the centres that matter least, as if the data had been fitted on the others."""
        features, spans = [], []
        for part, block, *limits in zip(self.features, self.blocks, fewest, most, strict=True):
            kept = _centers_to_keep(
                part, self.weights[block], self.precision[block, block], *limits
            )
            span = np.eye(len(part))
            if len(kept) < len(part):
                span, upper = scipy.linalg.qr(part.factor.dense()[kept].T, mode="economic")
                signs = np.where(upper.diagonal() < 0, -1.0, 1.0)
                span, lower = span * signs, np.ascontiguousarray(upper.T * signs)
                part = Features(part.kernel, part.centers[kept], from_dense(lower))
            features.append(part)
            spans.append(span)
        if sum(map(len, features)) == len(self.weights):
            return self

        def narrowed(rows: Array) -> Array:
            return np.hstack(
                [matmul(rows[:, at], s) for at, s in zip(self.blocks, spans, strict=True)]
            )

        weights = narrowed(self.weights[None])[0]
        lost = self.weights - scipy.linalg.block_diag(*spans) @ weights
        half = narrowed(self.precision)
        precision = narrowed(half.T)
        weights += factorize_definite(precision).solve_product(lost @ half)
        return Belief(tuple(features), weights, precision)

    def expansions(self, first: int = 0, corrections: Sequence[Triangular] = ()) -> list[Expansion]:
        """Those of the values from `first` on. Without `corrections`, only their mean is right."""
        found = []
        for i, (part, block) in enumerate(zip(self.features, self.blocks, strict=True)):
            weights = part.factor.solve(self.weights[block], transposed=True)[None]
            factors = part.factor, corrections[i] if corrections else None
            found.append(Expansion(part.kernel, part.centers, weights, (first + i,), *factors))
        return found

    def posterior(self, mean: Mean) -> Posterior:
        """Of all values of f."""
        joint = factorize_definite(self.precision)
        if len(self.features) == 1:
            return Posterior(mean, tuple(self.expansions(0, [joint])), False)
        covariance = joint.inverse_product()
        marginals = [
            factorize_definite(factorize_definite(covariance[b, b]).inverse_product())
            for b in self.blocks
        ]
        return Posterior(mean, tuple(self.expansions(0, marginals)), False, None, joint)


def belief_of(posterior: Posterior) -> Belief:
    """Of all values together."""
    belief = Belief.joined([_belief_of_value(posterior, i) for i in range(posterior.n_outputs)])
    if posterior.coupling is None:
        return belief
    return dataclasses.replace(belief, precision=gram(posterior.coupling.dense().T))


def _belief_of_value(posterior: Posterior, value: int) -> Belief:
    """Of one value. An exact GP's rows are read back from it, and learned on those that matter."""
    expansion = posterior.expansion_of(value)
    kernel, centers, lower = expansion.kernel, expansion.centers, expansion.factor.dense()
    weights = posterior.weights_of(value) @ lower
    if expansion.correction is not None:
        features = Features(kernel, centers, expansion.factor)
        return Belief((features,), weights, gram(expansion.correction.dense().T))
    none = Features.none(kernel, posterior.d)
    belief = Belief((none,), np.empty(0), np.empty((0, 0)))
    if not len(centers):
        return belief
    noise = np.maximum(squared_row_norms(expansion.factor) - expansion.basis.diagonal(centers), 0)
    least = _NEGLIGIBLE * min(noise.min(), expansion.basis.diagonal(centers).max() / 100)
    features = none.extended(centers, len(centers), least)
    return belief.on([features]).observing(centers, lower @ weights, noise)


def _centers_to_keep(
    part: Features, weights: Array, precision: Array, fewest: int, most: int
) -> Indices:
    """Backward elimination. Without a centre the weights lose one direction b.

    That costs the data's information along b, times the prior variance and the squared weight
    which go unexplained, and that weight's own prior term.
    """
    fewest, kept = max(1, min(fewest, most)), np.ones(len(part), dtype=bool)
    if len(part) <= fewest:
        return np.flatnonzero(kept)
    duals = part.factor.solve(np.eye(len(part)))  # Row j is orthogonal to all centres but j.
    pulls = matmul(duals, precision)

    def costs() -> Array:
        sizes = np.einsum("ij,ij->i", duals, duals) + 1e-300
        return (
            np.einsum("ij,ij->i", duals, pulls) / sizes * (1 + (duals @ weights) ** 2 / sizes) - 1
        )

    cheapest = np.argsort(costs())[: 2 * (len(part) - fewest) + 8]
    duals, pulls = duals[cheapest], pulls[cheapest]
    for count in range(len(part), fewest, -1):
        left = np.where(kept[cheapest], costs(), np.inf)
        j = int(left.argmin())
        if count <= most and left[j] > 2 * _IDLE:
            break
        kept[cheapest[j]] = False
        shares = duals @ duals[j] / (duals[j] @ duals[j] + 1e-300)
        duals -= np.outer(shares, duals[j])
        pulls -= np.outer(shares, pulls[j])
    return np.flatnonzero(kept)
