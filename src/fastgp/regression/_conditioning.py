"""Conditions an exact GP on data: from scratch, or by adding and removing points."""

from __future__ import annotations

import dataclasses
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fastgp._core._basis import Basis
from fastgp._core._exact import factorize
from fastgp._core._triangular import Triangular
from fastgp._posterior import Expansion
from fastgp._tuning.objectives import LEAST_JITTER
from fastgp._tuning.space import Noise
from fastgp._typing import Array, Indices
from fastgp._validation import frozen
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
    diagonal = np.full(len(basis.centers), noise)
    if (factor := factorize(basis, diagonal)) is not None:
        return factor, 0.0
    with np.errstate(over="ignore"):
        size = float(basis.diagonal(basis.centers).mean()) or 1.0
    jitter = LEAST_JITTER * size
    while 0 < jitter < 2 * _MOST_JITTER * size < math.inf:
        if (factor := factorize(basis, diagonal + jitter)) is not None:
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


def with_points(fit: ExactFit, X: Array, Y: Array, noises: Sequence[Noise]) -> ExactFit:
    """The fit with more rows, X (m, d) and Y (m, outputs), by extending its factors."""
    n, m = len(fit.X), len(X)
    centers = np.concatenate([fit.X, X])
    noise = tuple(
        frozen(np.concatenate([np.full(n, old), np.full(m, new)]))
        for old, new in zip(fit.noise, noises, strict=True)
    )
    if all(
        np.ndim(old) == 0 and np.all(new == old) for old, new in zip(fit.noise, noise, strict=True)
    ):
        noise = fit.noise  # type: ignore[assignment]
    grown = dataclasses.replace(
        fit,
        noise=noise,
        targets=np.concatenate([fit.targets, Y.T], axis=1),
        residuals=np.concatenate([fit.residuals, (Y - fit.posterior.mean(X)).T], axis=1),
    )
    factors = []
    for expansion in fit.posterior.expansions:
        first = expansion.outputs[0]
        rows = bind(expansion.kernel, centers).cross(X)
        rows[range(m), range(n, n + m)] += noises[first] + fit.jitter[first]
        still_alike = all(np.array_equal(noises[o], noises[first]) for o in expansion.outputs)
        factors.append(expansion.factor.appended(rows) if still_alike else None)
    return _with_factors(grown, centers, factors)


def without_points(fit: ExactFit, rows: Indices) -> ExactFit:
    """The fit without some rows, which are sorted and distinct, by downdating its factors."""
    kept = np.ones(len(fit.X), dtype=bool)
    kept[rows] = False
    shrunk = dataclasses.replace(
        fit,
        noise=tuple(frozen(s[kept]) if isinstance(s, np.ndarray) else s for s in fit.noise),
        targets=fit.targets[:, kept],
        residuals=fit.residuals[:, kept],
    )
    factors: list[Triangular | None] = []
    for expansion in fit.posterior.expansions:
        factor = expansion.factor
        if len(rows) > 16 + len(kept) // 64:  # Then a new factor costs less.
            factors.append(None)
            continue
        for row in rows[::-1]:
            factor = factor.deleted(row)
        factors.append(factor)
    return _with_factors(shrunk, fit.X[kept], factors)


def _with_factors(fit: ExactFit, X: Array, factors: Sequence[Triangular | None]) -> ExactFit:
    """`fit` on the rows X, with a factor for each expansion. If one is None, all are made anew."""
    posterior, jitter = fit.posterior, fit.jitter
    expansions = tuple(
        Expansion(
            e.kernel, X, factor.solve_product(fit.residuals[list(e.outputs)]), e.outputs, factor
        )
        for e, factor in zip(posterior.expansions, factors, strict=True)
        if factor is not None
    )
    if len(expansions) < len(factors):
        kernels = [posterior.expansion_of(o).kernel for o in range(posterior.n_outputs)]
        expansions, jitter = condition(kernels, fit.noise, X, fit.residuals)
    posterior = dataclasses.replace(posterior, expansions=expansions)
    return dataclasses.replace(fit, posterior=posterior, jitter=jitter)


def check_memory(n: int, n_matrices: float) -> None:
    """Refuse a fit whose n x n matrices cannot be held."""
    needed = 8 * n_matrices * n**2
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
