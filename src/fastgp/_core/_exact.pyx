"""The likelihood of an exact GP, with A = K + noise = L L' and alpha = A^-1 residual.

Its gradient is sum_ij W_ij dA_ij, with W = (alpha alpha' - A^-1) / 2. Rows of A^-1 are used as
they are solved, so no n x n matrix is held. They come from LAPACK and BLAS, or, where that is
measured to be faster, from C loops that have the kernel fused into them.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport log, pi
from libc.string cimport memcpy

from fastgp._core._arrays cimport broadcast, doubles, new_doubles
from fastgp._core._basis cimport Basis
from fastgp._core._c cimport (
    FGP_BLOCK,
    FGP_STRIP,
    fgp_bundle,
    fgp_int,
    fgp_matrix,
    fgp_round_up,
    fgp_strip_work,
)
from fastgp._core._loops cimport loops
from fastgp._core._triangular cimport Triangular, dot, pivot_tolerance, solve_seconds
from fastgp._core._turns cimport Turns

import numpy as np

from fastgp._core._cholesky import factorize
from fastgp._util.threads import each, spread

cnp.import_array()

cdef enum:
    LEAST_FOR_THREADS = 640
    INVERSE_ROWS_AT_A_TIME = 1536


def log_likelihood(Triangular factor not None, residual, alpha):
    """ln p(y | X)."""
    return likelihood(factor, doubles(residual, factor.n), doubles(alpha, factor.n))


cdef double likelihood(Triangular factor, const double *residual, const double *alpha) noexcept:
    return -(dot(residual, alpha, factor.n) + factor.log_determinant() + factor.n * log(2 * pi)) / 2


def likelihoods_and_gradients(Basis basis not None, noise, list residuals, Triangular known=None,
                              fused=None, diagonals=None):
    """For each residual: ln p(y | X), and its gradient in ln(values) and then in the noise.

    A is factorised afresh. If rounding makes that fail, the `known` factor serves; without one
    the result is None. `fused` forces a route, for tests and benchmarks. `diagonals`, an array
    (residuals, n), receives each W_ii: the derivative in that point's noise.
    """
    cdef fgp_int n = basis.c.n
    cdef bint by_loops = n <= loops().most_fused if fused is None else fused
    cdef list scratch = []
    cdef double *work = new_doubles(scratch, fused_work(basis)) if by_loops else NULL
    cdef Triangular factor
    factor = fused_factor(basis, noise, work) if by_loops else factorize(basis, noise)
    if factor is None:
        factor = known
    if factor is None:
        return None
    if factor.n != n:
        raise ValueError(f"The factor has {factor.n} rows, but there are {n} centres.")
    cdef double *diagonal = NULL if diagonals is None else doubles(diagonals, len(residuals) * n)
    found = []
    for residual in residuals:
        if by_loops:
            found.append(fused_likelihood(basis, factor, doubles(residual, n), diagonal, work))
        else:
            alpha = factor.solve_product(residual)
            gradient = blas_gradient(basis, factor, alpha, diagonal)
            found.append((log_likelihood(factor, residual, alpha), gradient))
        if diagonal:
            diagonal += n
    return found


cdef void add_rows(Basis basis, const double *alpha, fgp_int first, fgp_int end, double *rows,
                   fgp_int ld, double *out, double *diagonal, double *work) noexcept nogil:
    """Add to the gradient the share of rows [first, end) of A^-1, from their diagonal on."""
    cdef fgp_int r, m, block
    while first < end:
        m, block = min(<fgp_int>FGP_STRIP, end - first), first - first % FGP_BLOCK
        for r in range(m):
            out[basis.n_values] += weigh_row(rows + r * ld, first + r, block, basis.c.n, alpha)
            if diagonal:
                diagonal[first + r] = rows[r * ld + first + r]
        loops().value_gradient(&basis.c, basis.center_data + first * basis.c.d, m, block, rows, ld,
                               out, work)
        first += m
        rows += m * ld


cdef double weigh_row(double *row, fgp_int i, fgp_int start, fgp_int n,
                      const double *alpha) noexcept nogil:
    """Turn row i of A^-1, from column `start` on, into weights for the upper triangle of K.

    They are 2 W_ij right of the diagonal, W_ii on it and 0 left of it. Returns W_ii.
    """
    cdef fgp_int j
    cdef double alpha_i = alpha[i]
    for j in range(start, i):
        row[j] = 0
    for j in range(i, n):
        row[j] = alpha_i * alpha[j] - row[j]
    row[i] /= 2
    return row[i]


cdef blas_gradient(Basis basis, Triangular factor, weights, double *diagonal):
    cdef fgp_int n = factor.n, first = 0, count = min(n, <fgp_int>INVERSE_ROWS_AT_A_TIME)
    cdef const double *alpha = doubles(weights, n)
    cdef list memory = []
    cdef double *rows = new_doubles(memory, count * n)

    def part(fgp_int start, fgp_int stop):
        sums = np.zeros(basis.n_values + 1)
        cdef double *out = doubles(sums, basis.n_values + 1)
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, basis.work_size)
        with nogil:
            add_rows(basis, alpha, first + start, first + stop, rows + start * n, n, out,
                     diagonal, work)
        return sums

    total = np.zeros(basis.n_values + 1)
    while first < n:
        count = min(count, n - first)
        factor.inverse_rows(first, count, rows)
        total += sum(spread(part, count, 2 * basis.seconds_per_row, FGP_STRIP))
        first += count
    return total


cdef fgp_int fused_work(Basis basis) noexcept:
    """Doubles of scratch memory: alpha, a bundle of rows of A^-1, and what the loops need."""
    return fgp_round_up(basis.c.n, FGP_BLOCK) + 2 * fgp_strip_work(basis.c.n) + basis.work_size


cdef tuple fused_likelihood(Basis basis, Triangular factor, const double *residual,
                            double *diagonal, double *alpha):
    """The value and the gradient. The scratch memory starts with `alpha`."""
    cdef fgp_int n = factor.n
    cdef double *work = alpha + fgp_round_up(n, FGP_BLOCK)
    memcpy(alpha, residual, n * sizeof(double))
    loops().solve(factor.data, n, False, alpha, 1, n, work)
    loops().solve(factor.data, n, True, alpha, 1, n, work)
    if n <= 4 * FGP_STRIP:
        gradient = fused_share(basis, factor, alpha, 0, n, diagonal, work)
    else:
        gradient = fused_gradient(basis, factor, alpha, diagonal)
    return likelihood(factor, residual, alpha), gradient


cdef fused_gradient(Basis basis, Triangular factor, const double *alpha, double *diagonal):
    def part(fgp_int start, fgp_int stop):
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, fused_work(basis))
        return fused_share(basis, factor, alpha, start, stop, diagonal, work)

    cdef fgp_int n = factor.n
    return sum(spread(part, n, 0.7 * solve_seconds(n) + basis.seconds_per_row, fgp_bundle(n)))


cdef fused_share(Basis basis, Triangular factor, const double *alpha, fgp_int start, fgp_int stop,
                 double *diagonal, double *rows):
    """What the rows [start, stop) of A^-1 add to the gradient."""
    cdef fgp_int n = factor.n, ld = fgp_round_up(n, FGP_BLOCK)
    cdef cnp.npy_intp size = basis.n_values + 1
    sums = cnp.PyArray_ZEROS(1, &size, cnp.NPY_DOUBLE, 0)
    cdef double *out = doubles(sums, size)
    cdef double *work = rows + fgp_strip_work(n)
    with nogil:
        while start < stop:
            loops().inverse_rows(factor.data, n, start, rows, ld, work)
            add_rows(basis, alpha, start, min(n, start + fgp_bundle(n)), rows, ld, out, diagonal,
                     work)
            start += fgp_bundle(n)
    return sums


cdef Triangular fused_factor(Basis basis, noise, double *work):
    """The factor of A, or None."""
    cdef fgp_int first = 0, n = basis.c.n
    cdef Triangular factor = Triangular.__new__(Triangular, n)
    cdef list scratch = []
    cdef fgp_matrix a = fgp_matrix(n, pivot_tolerance(n), &basis.c, basis.center_data,
                                   broadcast(scratch, noise, n))
    cdef Bundles bundles
    if n >= LEAST_FOR_THREADS:
        bundles = Bundles(factor, fgp_strip_work(n) + basis.work_size)
        bundles.a = a
        each(bundles.advance, range(bundles.turns.count))
        return None if bundles.turns.failed else factor
    with nogil:
        while first < n and loops().cholesky_rows(&a, factor.data, first, NULL, NULL, work):
            first += fgp_bundle(n)
    return factor if first >= n else None


@cython.final
@cython.internal
cdef class Bundles:
    """Threads take successive bundles of a factor's rows. A bundle needs all before it, but the
    latest ones only at its very end, so that they seldom wait."""

    cdef fgp_matrix a
    cdef fgp_int work_size
    cdef Triangular factor
    cdef Turns turns

    def __cinit__(self, Triangular factor not None, fgp_int work_size):
        self.factor, self.work_size = factor, work_size
        self.turns = Turns((factor.n - 1) // fgp_bundle(factor.n) + 1)

    def advance(self, _):
        """Compute the next bundle."""
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, self.work_size)
        cdef Waiter waiter = Waiter(<void *>self.turns, fgp_bundle(self.a.n), self.turns.claim())
        if waiter.own < 0:
            return
        with nogil:
            self.turns.finish(waiter.own, loops().cholesky_rows(
                &self.a, self.factor.data, waiter.own * waiter.size, wait_for_rows, &waiter, work
            ))


cdef struct Waiter:
    void *turns
    fgp_int size  # rows in a bundle
    fgp_int own  # the waiting thread's bundle


cdef fgp_int wait_for_rows(void *context, fgp_int rows) noexcept nogil:
    """Block until the bundle after `rows` is done; then count the rows of all that are."""
    cdef Waiter *waiter = <Waiter *>context
    cdef fgp_int done = rows // waiter.size + 1
    if not (<Turns>waiter.turns).wait(done - 1):
        return 0
    while done < waiter.own and (<Turns>waiter.turns).is_finished(done):
        done += 1
    return done * waiter.size
