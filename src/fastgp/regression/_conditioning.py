"""Conditions an exact GP on data, with given hyperparameters."""

from __future__ import annotations

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._cholesky import factorize, uses_lapack
from fastgp._core._triangular import Triangular
from fastgp._gp.posterior import Expansion
from fastgp._tuning.objectives import LEAST_JITTER
from fastgp._tuning.space import Noise
from fastgp._util.typing import Array
from fastgp.kernels import Kernel
from fastgp.kernels._program import bind
from fastgp.regression._base import Fit

_MOST_JITTER = 1e-4  # as a share of K's mean diagonal


@dataclass(frozen=True, eq=False)
class ExactFit(Fit):
    """The training inputs are the centres of every expansion."""

    targets: Array  # (outputs, n)
    residuals: Array  # (outputs, n): the targets less the mean function
    learned_noise: bool

    @property
    def X(self) -> Array:
        return self.posterior.expansions[0].centers


def factorize_with_jitter(basis: Basis, noise: Noise) -> tuple[Triangular, float]:
    """The factor of K + noise + jitter, and the least jitter, by decades, that gives one."""
    if (factor := factorize(basis, noise)) is not None:
        return factor, 0.0
    with np.errstate(over="ignore"):
        size = float(basis.diagonal(basis.centers).mean()) or 1.0
    jitter = LEAST_JITTER * size
    while 0 < jitter < 2 * _MOST_JITTER * size < math.inf:
        if (factor := factorize(basis, noise + jitter)) is not None:
            return factor, jitter
        jitter *= 10
    raise np.linalg.LinAlgError(
        f"The Gram matrix, with a mean diagonal of {size:.3g}, is not positive definite even with "
        "jitter. Check that the kernel's hyperparameters suit the units of X."
    )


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
        factor, jitter[outputs] = factorize_with_jitter(bind(kernel, X), noises[outputs[0]])
        weights = factor.solve_product(residuals[outputs])
        expansions.append(Expansion(kernel, X, weights, tuple(outputs), factor))
    return tuple(expansions), tuple(jitter.tolist())


def check_memory(n: int, n_matrices: float) -> None:
    """Refuse a fit whose n x n matrices cannot be held. A factor counts as a half."""
    needed = 8 * (n_matrices + uses_lapack(n)) * n**2
    if needed > 2**28 and needed > (available := _memory_size()):
        raise MemoryError(
            f"An exact GP on {n} points needs {needed / 1e9:.1f} GB, but this machine has "
            f"{available / 1e9:.1f} GB. Use fastgp.SparseGPRegressor, which takes any number."
        )


def _memory_size() -> float:
    """Bytes of physical memory, or the limit of this process's container if that is less."""
    if not hasattr(os, "sysconf"):
        import ctypes

        kibibytes = ctypes.c_ulonglong()
        kernel32 = vars(ctypes)["windll"].kernel32
        known = kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kibibytes))
        return 1024 * kibibytes.value if known else math.inf
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        path = Path("/sys/fs/cgroup", name)
        if os.access(path, os.R_OK) and (limit := path.read_text().strip()).isdecimal():
            sizes.append(int(limit))
    return min(sizes)
