"""Conditions an exact GP on data, with given hyperparameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fastgp._gp.jitter import factorize_gram, mean_variance
from fastgp._gp.posterior import Expansion
from fastgp._tuning.space import Noise
from fastgp._util import resources
from fastgp._util.typing import Array
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind
from fastgp.regression._base import Fit


@dataclass(frozen=True, eq=False)
class ExactFit(Fit):
    """The training inputs are the centres of every expansion."""

    targets: Array  # (outputs, n)
    residuals: Array  # (outputs, n): the targets less the mean function
    learned_noise: bool

    @property
    def X(self) -> Array:
        return self.posterior.expansions[0].centers


def condition(
    kernels: Sequence[Kernel], noises: Sequence[Noise], X: Array, residuals: Array
) -> tuple[tuple[Expansion, ...], tuple[float, ...]]:
    """The expansions, and each output's jitter. Outputs that are alike share one factor."""
    groups: dict[object, list[int]] = {}
    for output, (kernel, noise) in enumerate(zip(kernels, noises, strict=True)):
        groups.setdefault((kernel, np.asarray(noise).tobytes()), []).append(output)
    expansions, jitter = [], np.zeros(len(kernels))
    for outputs in groups.values():
        kernel = kernels[outputs[0]]
        basis = bind(kernel, X)
        factor, share = factorize_gram(basis, noises[outputs[0]])
        jitter[outputs] = share and share * mean_variance(basis, X)
        weights = factor.solve_product(residuals[outputs])
        expansions.append(Expansion(kernel, X, weights, tuple(outputs), factor))
    return tuple(expansions), tuple(jitter.tolist())


def check_memory(n: int, n_matrices: float) -> None:
    """Refuse a fit whose n x n matrices cannot be held. A factor counts as a half."""
    resources.check_memory(
        8 * n_matrices * n**2,
        f"An exact GP on {n} points",
        "Use fastgp.SparseGPRegressor, which takes any number.",
    )
