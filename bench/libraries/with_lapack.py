"""fastgp's own kernel values with its LAPACK and BLAS route: what its fused loops must beat."""

from functools import partial

import numpy as np

from bench import workloads as w
from bench.libraries import Call, Calls, root_of_variance
from bench.libraries.with_fastgp import make_kernel
from fastgp._core._cholesky import factorize
from fastgp._core._exact import likelihoods_and_gradients
from fastgp.kernels._program import bind


def likelihood(p: w.Problem) -> Calls:
    run = partial(likelihoods_and_gradients, bind(make_kernel(p), p.X), w.NOISE, [p.y], fused=False)
    yield Call(run, lambda found: (found[0][0], found[0][1][:-1]))


def point_mean_var(p: w.Problem) -> Calls:
    basis = bind(make_kernel(p), p.X)
    factor = factorize(basis, w.NOISE)
    assert factor is not None
    whitened = factor.solve(p.y)

    def run() -> w.Array:
        parts = []
        for first in range(0, len(p.Z), 2048):
            Z = p.Z[first : first + 2048]
            a = factor.solve(basis.cross(Z), overwrite=True)
            variance = basis.diagonal(Z) - np.einsum("ij,ij->i", a, a)
            parts.append((np.einsum("ij,j->i", a, whitened), variance))
        return np.hstack(parts)

    yield Call(run, tuple)


def batch_std(p: w.Problem) -> Calls:
    for call in point_mean_var(p):
        yield Call(call.run, root_of_variance)
