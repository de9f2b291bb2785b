"""The likelihood of an exact GP, with A = K + noise = L L' and alpha = A^-1 residual."""

cimport numpy as cnp
from libc.math cimport log, pi

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._basis cimport Basis
from fastgp._core._c cimport FGP_BLOCK, FGP_STRIP, fgp_bundle, fgp_int, fgp_round_up, fgp_strip_work
from fastgp._core._loops cimport loops
from fastgp._core._triangular cimport Triangular, dot, solve_seconds

import numpy as np

from fastgp._util.threads import spread

cnp.import_array()


def log_likelihood(Triangular factor not None, residual, alpha):
    """ln p(y | X)."""
    cdef fgp_int n = factor.n
    cdef double fit = dot(doubles(residual, n), doubles(alpha, n), n)
    return -(fit + factor.log_determinant() + n * log(2 * pi)) / 2


def likelihood_gradient(Basis basis not None, Triangular factor not None, weights):
    """sum_ij W_ij dK_ij / d ln(values), and then the trace of W = (alpha alpha' - A^-1) / 2.

    Each bundle of rows of A^-1 is used as soon as it is solved, so no n x n matrix is held.
    """
    cdef fgp_int n = basis.c.n
    cdef const double *alpha = doubles(weights, n)
    if factor.n != n:
        raise ValueError(f"The factor has {factor.n} rows, but there are {n} centres.")

    def part(fgp_int start, fgp_int stop):
        sums = np.zeros(basis.n_values + 1)
        cdef double *out = doubles(sums, basis.n_values + 1)
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, 2 * fgp_strip_work(n) + basis.work_size)
        with nogil:
            while start < stop:
                add_bundle(basis, factor, alpha, start, out, work)
                start += fgp_bundle(n)
        return sums

    if n <= 4 * FGP_STRIP:
        return part(0, n)
    return sum(spread(part, n, 0.7 * solve_seconds(n) + basis.seconds_per_row, fgp_bundle(n)))


cdef void add_bundle(Basis basis, Triangular factor, const double *alpha, fgp_int first,
                     double *out, double *work) noexcept nogil:
    cdef fgp_int r, m, block, n = factor.n, ld = fgp_round_up(n, FGP_BLOCK)
    cdef fgp_int end = min(n, first + fgp_bundle(n))
    cdef double *rows = work
    work += fgp_strip_work(n)
    loops().inverse_rows(factor.data, n, first, rows, ld, work)
    while first < end:
        m, block = min(<fgp_int>FGP_STRIP, end - first), first - first % FGP_BLOCK
        for r in range(m):
            out[basis.n_values] += weigh_row(rows + r * ld, first + r, block, n, alpha)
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
