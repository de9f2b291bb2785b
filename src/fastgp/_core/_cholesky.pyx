"""Cholesky factors, of dense matrices and of Gram matrices that are never held whole."""

cimport cython
cimport numpy as cnp
from cpython.pythread cimport (
    NOWAIT_LOCK,
    WAIT_LOCK,
    PyThread_acquire_lock,
    PyThread_allocate_lock,
    PyThread_free_lock,
    PyThread_release_lock,
    PyThread_type_lock,
)

from fastgp._core._arrays cimport allocate, doubles, new_doubles
from fastgp._core._basis cimport Basis
from fastgp._core._blas cimport potrf
from fastgp._core._c cimport fgp_bundle, fgp_int, fgp_matrix, fgp_strip_work
from fastgp._core._loops cimport loops
from fastgp._core._triangular cimport Triangular, pivot_tolerance

import numpy as np

from fastgp._core._loops import active
from fastgp._core._triangular import from_dense
from fastgp._util.threads import each

cnp.import_array()

cdef enum:
    LEAST_FOR_THREADS = 640
    # Past this size one bundle takes too long between checks for Ctrl-C.
    MOST_WITHOUT_LAPACK = 12288
    # The portable loops are no match for the vector code in LAPACK.
    MOST_WITHOUT_VECTORS = 64


def uses_lapack(fgp_int n):
    """Whether LAPACK factorises this size. It needs the whole n x n matrix beside the factor."""
    return n > MOST_WITHOUT_VECTORS and (n > MOST_WITHOUT_LAPACK or active() == "portable")


def cholesky(matrix, bint overwrite=False):
    """The Cholesky factor of a symmetric matrix, or None if it is not positive definite.

    Only the lower triangle is read.
    """
    matrix = np.ascontiguousarray(matrix, dtype=float)
    cdef fgp_int n = len(matrix)
    if uses_lapack(n):
        return by_lapack(matrix if overwrite else matrix.copy())
    cdef fgp_matrix a = fgp_matrix(n, pivot_tolerance(n), doubles(matrix, n * n), NULL, NULL, NULL)
    return by_bundles(&a, 0)


def factorize(Basis basis not None, noise):
    """The Cholesky factor of K + diag(noise), or None. `noise` is a float or an array (n,)."""
    cdef fgp_int i, n = basis.c.n
    if uses_lapack(n):
        matrix = basis.gram()
        matrix.flat[::n + 1] += noise
        return by_lapack(matrix)
    cdef list scratch = []
    cdef double *diagonal = new_doubles(scratch, n)
    if isinstance(noise, float):
        for i in range(n):
            diagonal[i] = noise
    else:
        diagonal = doubles(noise, n)
    cdef fgp_matrix a = fgp_matrix(n, pivot_tolerance(n), NULL, &basis.c, basis.center_data,
                                   diagonal)
    return by_bundles(&a, basis.work_size)


cdef by_lapack(matrix):
    cdef fgp_int n = len(matrix)
    cdef double *a = doubles(matrix, n * n)
    cdef bint definite
    least = pivot_tolerance(n) * matrix.diagonal()
    with nogil:
        definite = potrf(n, a)
    return from_dense(matrix) if definite and (matrix.diagonal() ** 2 > least).all() else None


cdef by_bundles(const fgp_matrix *a, fgp_int basis_work):
    cdef Triangular factor = Triangular(a.n)
    cdef fgp_int first = 0, size = fgp_bundle(a.n), work_size = fgp_strip_work(a.n) + basis_work
    cdef Pipeline pipeline
    if a.n >= LEAST_FOR_THREADS:
        pipeline = Pipeline(factor, work_size)
        pipeline.a = a[0]
        each(pipeline.advance, range(pipeline.n_bundles))
        return factor if pipeline.definite[pipeline.n_bundles - 1] else None

    cdef list scratch = []
    cdef double *work = new_doubles(scratch, work_size)
    with nogil:
        while first < a.n and loops().cholesky_rows(a, factor.data, first, NULL, NULL, work):
            first += size
    return factor if first >= a.n else None


@cython.final
@cython.internal
cdef class Pipeline:
    """Threads take successive bundles of rows. A bundle needs all before it, but the latest ones
    only at its very end, so that they seldom wait."""

    cdef fgp_matrix a
    cdef Triangular factor
    cdef fgp_int work_size, n_bundles, n_claimed, n_locks
    cdef PyThread_type_lock *unfinished  # for each bundle; held until it is done
    cdef bint *definite  # for each bundle; read once its lock is free
    cdef bint failed
    cdef list memory

    def __cinit__(self, Triangular factor not None, fgp_int work_size):
        self.factor, self.work_size, self.memory = factor, work_size, []
        self.n_bundles = (factor.n - 1) // fgp_bundle(factor.n) + 1
        self.unfinished = <PyThread_type_lock *>allocate(
            self.memory, self.n_bundles * sizeof(PyThread_type_lock)
        )
        self.definite = <bint *>allocate(self.memory, self.n_bundles * sizeof(bint))
        while self.n_locks < self.n_bundles:
            self.definite[self.n_locks] = False
            self.unfinished[self.n_locks] = PyThread_allocate_lock()
            if self.unfinished[self.n_locks] == NULL:
                raise MemoryError("No lock could be allocated.")
            self.n_locks += 1

    def __dealloc__(self):
        cdef fgp_int i
        for i in range(self.n_locks):
            PyThread_free_lock(self.unfinished[i])

    def advance(self, _):
        """Do the next bundle. It is claimed here, where Ctrl-C cannot leave it undone."""
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, self.work_size)
        cdef fgp_int index = self.n_claimed
        if self.failed:
            return
        self.n_claimed += 1
        PyThread_acquire_lock(self.unfinished[index], WAIT_LOCK)
        cdef Waiter waiter = Waiter(self.unfinished, self.definite, fgp_bundle(self.a.n), index)
        with nogil:
            self.definite[index] = loops().cholesky_rows(
                &self.a, self.factor.data, index * waiter.size, wait_for_rows, &waiter, work
            )
            PyThread_release_lock(self.unfinished[index])
        self.failed |= not self.definite[index]


cdef struct Waiter:
    PyThread_type_lock *unfinished
    const bint *definite
    fgp_int size  # rows in a bundle
    fgp_int own  # the waiting thread's bundle


cdef fgp_int wait_for_rows(void *context, fgp_int rows) noexcept nogil:
    """Block until the bundle after `rows` is done; then count the rows of all that are."""
    cdef Waiter *waiter = <Waiter *>context
    cdef fgp_int index = rows // waiter.size
    cdef int patience = WAIT_LOCK
    while index < waiter.own and PyThread_acquire_lock(waiter.unfinished[index], patience):
        PyThread_release_lock(waiter.unfinished[index])
        if not waiter.definite[index]:
            return 0
        index, patience = index + 1, NOWAIT_LOCK
    return index * waiter.size
