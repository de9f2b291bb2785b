"""The two cubic steps of an exact GP, with A = K + diag(noise). Both work in strips of rows."""

cimport numpy as cnp

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._basis cimport Basis
from fastgp._core._c cimport FGP_BLOCK, FGP_STRIP, fgp_int, fgp_round_up, fgp_strip_work
from fastgp._core._loops cimport loops
from fastgp._core._triangular cimport Triangular, count_strips, pivot_tolerance, solve_seconds

import numpy as np

from fastgp._core import _triangular
from fastgp._parallel import spread

cnp.import_array()


cdef void noisy_rows(Basis basis, const double *noise, fgp_int first, double *out, fgp_int ld,
                     double *work) noexcept nogil:
    """A strip of rows of A, up to the last one's diagonal."""
    cdef fgp_int r, m = min(<fgp_int>FGP_STRIP, basis.c.n - first)
    loops().rows(&basis.c, basis.center_data + first * basis.c.d, m, 0, first + m, out, ld, work)
    for r in range(m):
        out[r * ld + first + r] += noise[first + r]


cdef lower_gram(Basis basis, const double *noise):
    """An (n, n) array whose lower triangle is that of A."""
    cdef fgp_int n = basis.c.n
    matrix = np.empty((n, n))
    cdef double *out = doubles(matrix, n * n)

    def fill(fgp_int start, fgp_int stop):
        cdef fgp_int strip, first
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, basis.work_size)
        with nogil:
            for strip in range(count_strips(start), count_strips(stop)):
                first = strip * FGP_STRIP
                noisy_rows(basis, noise, first, out + first * n, n, work)

    spread(fill, n, basis.seconds_per_row, FGP_STRIP)
    return matrix


def factorize(Basis basis not None, noise):
    """The Cholesky factor of A, or None if it is not positive definite. `noise` is (n,)."""
    cdef fgp_int strip, first, n = basis.c.n, ld = fgp_round_up(n, FGP_BLOCK)
    cdef const double *diagonal = doubles(noise, n)
    if n > _triangular.LARGEST_WITHOUT_LAPACK:
        return _triangular.cholesky(lower_gram(basis, diagonal), overwrite=True)

    cdef Triangular factor = Triangular(n)
    cdef list scratch = []
    cdef double *rows = new_doubles(scratch, 2 * fgp_strip_work(n) + basis.work_size)
    cdef double *work = rows + fgp_strip_work(n)
    cdef bint definite = True
    with nogil:
        for strip in range(count_strips(n)):
            first = strip * FGP_STRIP
            noisy_rows(basis, diagonal, first, rows, ld, work)
            definite = loops().cholesky_rows(factor.data, n, first, rows, ld, pivot_tolerance(n),
                                             work)
            if not definite:
                break
    return factor if definite else None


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


def likelihood_gradient(Basis basis not None, Triangular factor not None, weights):
    """sum_ij W_ij dK_ij / d ln(values) and the trace of W = (alpha alpha' - A^-1) / 2.

    Each strip of A^-1 is used as soon as it is solved, so no n x n matrix is held.
    """
    cdef fgp_int n = basis.c.n, ld = fgp_round_up(n, FGP_BLOCK)
    cdef const double *alpha = doubles(weights, n)
    if factor.n != n:
        raise ValueError(f"The factor has {factor.n} rows, but there are {n} centres.")

    def part(fgp_int start, fgp_int stop):
        sums = np.zeros(basis.n_values + 1)
        cdef double *out = doubles(sums, basis.n_values + 1)
        cdef list scratch = []
        cdef double *rows = new_doubles(scratch, 2 * fgp_strip_work(n) + basis.work_size)
        cdef double *work = rows + fgp_strip_work(n)
        cdef fgp_int strip, first, block, r, m
        with nogil:
            for strip in range(count_strips(start), count_strips(stop)):
                first = strip * FGP_STRIP
                m, block = min(<fgp_int>FGP_STRIP, n - first), first - first % FGP_BLOCK
                loops().inverse_rows(factor.data, n, first, rows, ld, work)
                for r in range(m):
                    out[basis.n_values] += weigh_row(rows + r * ld, first + r, block, n, alpha)
                loops().value_gradient(&basis.c, basis.center_data + first * basis.c.d, m, block,
                                       rows, ld, out, work)
        return sums

    parts = spread(part, n, 0.7 * solve_seconds(n) + basis.seconds_per_row, FGP_STRIP)
    total = sum(parts[1:], parts[0])
    return total[:-1], float(total[-1])
