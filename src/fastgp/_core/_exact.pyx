"""The likelihood of an exact GP, with A = K + noise = L L' and alpha = A^-1 residual.

Its gradient is sum_ij W_ij dA_ij, with W = (alpha alpha' - A^-1) / 2. Rows of A^-1 are used as
they are solved, so no n x n matrix is held. They come from LAPACK and BLAS, or, where that is
measured to be faster, from C loops that have the kernel fused into them.
"""

cimport cython
cimport numpy as cnp
from libc.math cimport log, pi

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
    cdef fgp_int n = factor.n
    cdef double fit = dot(doubles(residual, n), doubles(alpha, n), n)
    return -(fit + factor.log_determinant() + n * log(2 * pi)) / 2


def likelihoods_and_gradients(Basis basis not None, noise, list residuals, Triangular known=None,
                              fused=None, diagonals=None):
    """For each residual: ln p(y | X), and its gradient in ln(values) and then in the noise.

    A is factorised afresh. If rounding makes that fail, the `known` factor serves; without one
    the result is None. `fused` forces a route, for tests and benchmarks. `diagonals`, an array
    (residuals, n), receives each W_ii: the derivative in that point's noise.
    """
    cdef fgp_int n = basis.c.n
    cdef bint by_loops = n <= loops().most_fused if fused is None else fused
    cdef Triangular factor
    factor = Bundles(basis, noise).factorize() if by_loops else factorize(basis, noise)
    if factor is None:
        factor = known
    if factor is None:
        return None
    if factor.n != n:
        raise ValueError(f"The factor has {factor.n} rows, but there are {n} centres.")
    cdef double *diagonal = NULL if diagonals is None else doubles(diagonals, len(residuals) * n)
    found = []
    for residual in residuals:
        alpha = fused_weights(factor, residual) if by_loops else factor.solve_product(residual)
        gradient = (fused_gradient if by_loops else blas_gradient)(basis, factor, alpha, diagonal)
        if diagonal:
            diagonal += n
        found.append((log_likelihood(factor, residual, alpha), gradient))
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


cdef fused_weights(Triangular factor, residual):
    cdef fgp_int n = factor.n
    alpha = np.array(residual, dtype=float)
    cdef double *b = doubles(alpha, n)
    cdef list scratch = []
    cdef double *work = new_doubles(scratch, fgp_round_up(n, FGP_BLOCK))
    with nogil:
        loops().solve(factor.data, n, False, b, 1, n, work)
        loops().solve(factor.data, n, True, b, 1, n, work)
    return alpha


cdef fused_gradient(Basis basis, Triangular factor, weights, double *diagonal):
    cdef fgp_int n = factor.n, ld = fgp_round_up(n, FGP_BLOCK)
    cdef const double *alpha = doubles(weights, n)

    def part(fgp_int start, fgp_int stop):
        sums = np.zeros(basis.n_values + 1)
        cdef double *out = doubles(sums, basis.n_values + 1)
        cdef list scratch = []
        cdef double *rows = new_doubles(scratch, 2 * fgp_strip_work(n) + basis.work_size)
        cdef double *work = rows + fgp_strip_work(n)
        with nogil:
            while start < stop:
                loops().inverse_rows(factor.data, n, start, rows, ld, work)
                add_rows(basis, alpha, start, min(n, start + fgp_bundle(n)), rows, ld, out,
                         diagonal, work)
                start += fgp_bundle(n)
        return sums

    if n <= 4 * FGP_STRIP:
        return part(0, n)
    return sum(spread(part, n, 0.7 * solve_seconds(n) + basis.seconds_per_row, fgp_bundle(n)))


@cython.final
@cython.internal
cdef class Bundles:
    """The fused factorisation. Threads take successive bundles of rows. A bundle needs all before
    it, but the latest ones only at its very end, so that they seldom wait."""

    cdef fgp_matrix a
    cdef fgp_int work_size
    cdef Triangular factor
    cdef Turns turns
    cdef list memory

    def __cinit__(self, Basis basis not None, noise):
        cdef fgp_int n = basis.c.n
        self.factor, self.memory = Triangular(n), [basis]
        self.a = fgp_matrix(n, pivot_tolerance(n), &basis.c, basis.center_data,
                            broadcast(self.memory, noise, n))
        self.work_size = fgp_strip_work(n) + basis.work_size

    def factorize(self):
        """The factor, or None."""
        cdef fgp_int first = 0, n = self.a.n, size = fgp_bundle(n)
        if n >= LEAST_FOR_THREADS:
            self.turns = Turns((n - 1) // size + 1)
            each(self.advance, range(self.turns.count))
            return None if self.turns.failed else self.factor
        cdef double *work = new_doubles(self.memory, self.work_size)
        with nogil:
            while first < n and loops().cholesky_rows(&self.a, self.factor.data, first, NULL, NULL,
                                                      work):
                first += size
        return self.factor if first >= n else None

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
