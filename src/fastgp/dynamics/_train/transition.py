"""A transition function while it is being trained."""

from __future__ import annotations

import dataclasses
import itertools
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._predictor import Predictor
from fastgp._core._triangular import Triangular
from fastgp._gp.jitter import factorize_definite, factorize_gram
from fastgp._gp.mean import Mean
from fastgp._gp.posterior import Expansion, Posterior, no_data
from fastgp._util.frozen import Frozen
from fastgp._util.typing import Array
from fastgp.kernels import Constant, Kernel
from fastgp.kernels._program import bind, flatten


@dataclass(frozen=True, eq=False)
class Features(Frozen):
    """``L^-1 k(centers, z)``. With standard normal weights they carry the kernel's prior."""

    kernel: Kernel
    centers: Array

    @cached_property
    def basis(self) -> Basis:
        return bind(self.kernel, self.centers)

    @cached_property
    def factor(self) -> Triangular:
        return factorize_gram(self.basis)[0]

    def __call__(self, points: Array) -> Array:
        return self.factor.whiten(self.basis, points)

    @cached_property
    def is_affine(self) -> bool:
        return not flatten(self.kernel, self.centers.shape[1])[0].n_curved

    @cached_property
    def at_last_center(self) -> Array:
        return np.asarray(self(self.centers[-1:])[0])

    @cached_property
    def far_slopes(self) -> Array | None:
        """The features' slopes (d, centres) far from the data; None if they have no limit."""
        program, values = flatten(self.kernel, self.centers.shape[1])
        curved = program.terms[: program.n_curved]
        if any(factor.profile == "dot" for term in curved for factor in term.factors):
            return None
        slopes = np.zeros(self.centers.shape[::-1])
        for term in program.terms[program.n_curved :]:
            for factor in term.factors:
                size = term.constant * values[list(term.variance_at)].prod()
                offsets = self.centers[:, factor.dims] - factor.origin
                slopes[list(factor.dims)] += size * (offsets * values[list(factor.scale_at)]).T
        return self.factor.solve(slopes, overwrite=True)


@dataclass(frozen=True, eq=False)
class Transition:
    """A mean plus, for each value of f, its features times its share of the `weights`.

    The last weights, times `direct_scale` (outputs, direct inputs), are the feedthrough.
    """

    mean: Mean
    features: tuple[Features, ...]
    weights: Array
    direct_scale: Array

    @classmethod
    def of(cls, mean: Mean, features: tuple[Features, ...], direct_scale: Array) -> Transition:
        """The one that equals its mean."""
        size = sum(len(part.centers) for part in features) + direct_scale.size
        return cls(mean, features, np.zeros(size), direct_scale)

    @classmethod
    def affine(cls, mean: Mean) -> Transition:
        """One that can be run, but has nothing to learn."""
        features = (Features(Constant(1.0), mean.origin[None]),) * len(mean.offset)
        return cls.of(mean, features, np.zeros((len(mean.offset), 0)))

    def with_weights(self, weights: Array) -> Transition:
        return Transition(self.mean, self.features, weights, self.direct_scale)

    def reset(self, mean: Mean, features: tuple[Features, ...]) -> Transition:
        """The one that equals another mean, and has the same feedthrough."""
        fresh = Transition.of(mean, features, self.direct_scale)
        fresh.weights[fresh.size :] = self.weights[self.size :]
        return fresh

    @cached_property
    def blocks(self) -> list[slice]:
        """Where each value's weights lie."""
        ends = np.cumsum([0, *(len(part.centers) for part in self.features)]).tolist()
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def size(self) -> int:
        """The number of weights of f."""
        return self.blocks[-1].stop

    @property
    def feedthrough(self) -> Array:
        return self.weights[self.size :].reshape(self.direct_scale.shape) * self.direct_scale

    @cached_property
    def predictor(self) -> Predictor:
        if self.mean.function is None and all(part.is_affine for part in self.features):
            return Predictor(Posterior(self.as_mean(), _nothing(*self.mean.slope.shape), False))
        return Predictor(self.posterior())

    def posterior(self, precision: Triangular | None = None) -> Posterior:
        """The kernel expansion; with a variance, given the factor of the weights' precision."""
        corrections: list[Triangular | None] = [precision] * len(self.features)
        coupled = precision is not None and len(self.features) > 1
        if precision is not None and coupled:
            covariance = precision.inverse_product()
            corrections = [
                factorize_definite(factorize_definite(covariance[block, block]).inverse_product())
                for block in self.blocks
            ]
        expansions = []
        for i, (part, block) in enumerate(zip(self.features, self.blocks, strict=True)):
            weights = part.factor.solve(self.weights[block], transposed=True)[None]
            expansions.append(
                Expansion(part.kernel, part.centers, weights, (i,), part.factor, corrections[i])
            )
        return Posterior(self.mean, tuple(expansions), False, None, precision if coupled else None)

    @cached_property
    def far_slope(self) -> Array | None:
        """df/dz (q, d) far from the data, where only the linear parts are left; None if unknown."""
        slopes = [part.far_slopes for part in self.features if part.far_slopes is not None]
        if self.mean.function is not None or len(slopes) < len(self.features):
            return None
        rows = [slope @ self.weights[at] for slope, at in zip(slopes, self.blocks, strict=True)]
        return np.asarray(self.mean.slope + rows)

    def as_mean(self) -> Mean:
        """A transition whose kernels are linear, as a mean function."""
        slope, pairs = self.far_slope, zip(self.features, self.blocks, strict=True)
        assert slope is not None
        levels = [part.at_last_center @ self.weights[at] for part, at in pairs]
        back = self.mean.origin - [part.centers[-1] for part in self.features]
        offset = self.mean.offset + levels + ((slope - self.mean.slope) * back).sum(axis=1)
        return dataclasses.replace(self.mean, offset=offset, slope=slope)


@lru_cache(maxsize=32)
def _nothing(q: int, d: int) -> tuple[Expansion, ...]:
    """Expansions that add nothing to a mean."""
    return (no_data(Constant(1.0), d, tuple(range(q))),)


def defined_everywhere(mean: Mean) -> Mean:
    """`mean`, but huge and not an error outside its function's domain, where a trial may stray."""
    if (function := mean.function) is None:
        return mean

    def total(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = np.asarray(function(points), dtype=float)
        return np.where(abs(values) < 1e100, values, 1e100)

    return dataclasses.replace(mean, function=total)
