"""The one step that bounds each kind of work, alone, as SciPy's BLAS and LAPACK do it.

Except in a fit, the matrix is the identity. These routines take as long for any values, and it
comes back unchanged, so they can be repeated in place.
"""

from functools import partial

import numpy as np
from scipy.linalg import blas, lapack

from bench import workloads as w
from bench.libraries import Call, Calls
from bench.libraries.with_fastgp import make_kernel


def point_mean_var(p: w.Problem) -> Calls:
    L, k = np.eye(len(p.X), order="F"), np.ones(len(p.X))
    yield Call(partial(blas.dtrmv, L, k, lower=True, overwrite_x=True))


def batch_std(p: w.Problem) -> Calls:
    L, K = np.eye(len(p.X), order="F"), np.ones((len(p.X), len(p.Z)), order="F")
    yield Call(partial(blas.dtrmm, 1.0, L, K, lower=True, overwrite_b=True))


def gram(p: w.Problem) -> Calls:
    yield Call(partial(np.full, (len(p.X), len(p.X)), 1.0))


def fit(p: w.Problem) -> Calls:
    kernel = make_kernel(p)

    def run() -> None:
        A = kernel(p.X)
        A.flat[:: len(A) + 1] += w.NOISE
        L = lapack.dpotrf(A.T, lower=True, clean=False, overwrite_a=True)[0]
        lapack.dpotrs(L, p.y, lower=True)

    yield Call(run)


def likelihood(p: w.Problem) -> Calls:
    A = np.eye(len(p.X), order="F")

    def run() -> None:
        lapack.dpotrf(A, lower=True, clean=False, overwrite_a=True)
        lapack.dpotri(A, lower=True, overwrite_c=True)

    yield Call(run)
