"""Lays a posterior out for exact moment matching; see src/csrc/loops/moments.h."""

from __future__ import annotations

from weakref import WeakKeyDictionary

import numpy as np

from fastgp._core._blas import matmul
from fastgp._gp.features import coefficient_of
from fastgp._gp.posterior import Expansion, Posterior
from fastgp._util.typing import Array
from fastgp.kernels._program import flatten

_BLOCK = 32  # FGP_BLOCK

_laid_out: WeakKeyDictionary[Expansion, dict[int, list[Array]]] = WeakKeyDictionary()


def has_exact_moments(posterior: Posterior) -> bool:
    """Whether every term is affine, or a product of squared exponentials."""
    return posterior.mean.function is None and all(
        term.is_affine or {factor.profile for factor in term.factors} == {"squared_exponential"}
        for expansion in posterior.expansions
        for term in flatten(expansion.kernel, posterior.d)[0].terms
    )


def bumps_of(expansion: Expansion, size: int) -> list[Array]:
    """The arrays of ``fgp_bumps``, where the first `size` columns are uncertain."""
    by_size = _laid_out.setdefault(expansion, {})
    if size not in by_size:
        by_size[size] = _lay_out(expansion, size)
    return by_size[size]


def _lay_out(expansion: Expansion, size: int) -> list[Array]:
    centers = expansion.centers
    (n, d), padding = centers.shape, (0, -len(centers) % _BLOCK)
    program, values = flatten(expansion.kernel, d)
    coefficients = np.array([coefficient_of(term, values) for term in program.terms])
    rates = np.zeros((program.n_curved, d))
    slopes, curvature = np.zeros((d, n)), np.zeros(d)
    for index, term in enumerate(program.terms):
        for factor in term.factors:
            dims, scales = list(factor.dims), values[list(factor.scale_at)]
            if term.is_affine:
                scales = coefficients[index] * scales
                slopes[dims] += (scales * (centers[:, dims] - (factor.origin or 0))).T
                curvature[dims] += scales
            else:
                rates[index, dims] = np.hypot(rates[index, dims], 1 / scales)

    solved = _explain(expansion, slopes[:size])
    explained = matmul(solved, slopes[:size].T) if n else 0
    inverse = _explain(expansion, np.eye(n))
    return [
        coefficients[: program.n_curved].copy(),
        rates,
        np.ascontiguousarray(np.pad(centers.T, ((0, 0), padding), mode="edge")),
        np.pad(inverse, padding),
        np.pad(solved, ((0, 0), padding)),
        np.diag(curvature[:size]) - explained,
    ]


def _explain(expansion: Expansion, rows: Array) -> Array:
    """B b for each row b, where the variance is k(z, z) - k'B k."""
    whitened = expansion.factor.solve(rows)
    if expansion.correction is not None:
        whitened -= expansion.correction.solve_product(whitened)
    return expansion.factor.solve(whitened, transposed=True, overwrite=True)
