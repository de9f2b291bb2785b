"""Cholesky factors by LAPACK and BLAS, a tile at a time. A Gram matrix is never held whole."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs, sqrt
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport broadcast, doubles, new_doubles
from fastgp._core._basis cimport Basis
from fastgp._core._blas cimport add_square, gemm, gemv, potrf, run, solve_columns, syrk
from fastgp._core._c cimport FGP_BLOCK, FGP_PANEL, fgp_entry_at, fgp_int, fgp_round_up
from fastgp._core._loops cimport loops
from fastgp._core._triangular cimport Triangular, pivot_tolerance
from fastgp._core._turns cimport Turns

import numpy as np

from fastgp._core._blas_threads import one_blas_thread

cnp.import_array()

cdef enum:
    # BLAS copies the operands of every call, which favours large tiles, but threads need several.
    TILES_ACROSS = 6
    SHORTEST_SIDE = 192
    LONGEST_SIDE = 960
    PIVOTS_AT_A_TIME = 96

cdef double MOST_IN_A_TILE = 6e9  # products; Ctrl-C waits some 0.3 s for them


def cholesky(matrix, bint overwrite=False, shift=0.0):
    """The Cholesky factor of matrix + diag(shift), or None if that is not positive definite.

    Only the lower triangle is read. `shift` is a float or an array (n,).
    """
    matrix = np.ascontiguousarray(matrix, dtype=float)
    cdef Tiles tiles = Tiles(len(matrix), shift)
    tiles.dense = doubles(matrix, tiles.n * tiles.n)
    return tiles.factorize()


def factorize(Basis basis not None, noise):
    """The Cholesky factor of K + diag(noise), or None. `noise` is a float or an array (n,)."""
    cdef Tiles tiles = Tiles(basis.c.n, noise)
    tiles.basis = basis
    return tiles.factorize()


@cython.final
@cython.internal
cdef class Tiles:
    """A = U'U in square tiles: U_ji = U_jj^-T (A_ji - sum_(k < j) U_kj' U_ki), row after row.

    The tiles above a diagonal one form a row-major matrix. It lies in the memory of the same rows
    of the packed factor L = U', and is rearranged at the end.
    """

    cdef fgp_int n, side, count
    cdef const double *dense  # A less the shift; NULL for the Gram matrix of the basis
    cdef Basis basis
    cdef const double *shift
    cdef double *corners  # the diagonal tiles
    cdef double *least  # that each squared pivot must exceed
    cdef Triangular factor
    cdef Turns turns
    cdef list memory

    def __cinit__(self, fgp_int n, shift):
        self.n, self.factor, self.memory = n, Triangular(n), []
        self.side = min(n // TILES_ACROSS, <fgp_int>sqrt(MOST_IN_A_TILE / (n + 1)))
        self.side = min(max(self.side, <fgp_int>SHORTEST_SIDE), <fgp_int>LONGEST_SIDE)
        self.side = fgp_round_up(self.side, FGP_BLOCK)
        self.count = (n + self.side - 1) // self.side
        self.shift = broadcast(self.memory, shift, n)
        self.corners = new_doubles(self.memory, fgp_round_up(n, FGP_PANEL) * self.ld(0))
        self.least = new_doubles(self.memory, n)
        self.turns = Turns(self.step_of(self.count, self.count))

    cdef factorize(self):
        cdef double n = self.n
        run(self.advance, range(self.turns.count), n * n * n / 6)
        if self.turns.failed:
            return None
        run(self.pack, range(self.count - 1, -1, -1), 10 * n * n if self.count > 1 else 0)
        self.factor.finish_diagonal()
        return self.factor

    cdef fgp_int step_of(self, fgp_int j, fgp_int i) noexcept nogil:
        return j * self.count - j * (j + 1) // 2 + i

    cdef fgp_int width(self, fgp_int i) noexcept nogil:
        return min(self.side, self.n - i * self.side)

    cdef fgp_int ld(self, fgp_int i) noexcept nogil:
        return fgp_round_up(self.width(i), FGP_PANEL)

    cdef double *above(self, fgp_int i) noexcept nogil:
        return self.factor.data + fgp_entry_at(i * self.side, 0)

    cdef double *tile(self, fgp_int j, fgp_int i) noexcept nogil:
        if i == j:
            return self.corners + i * self.side * self.side
        return self.above(i) + j * self.side * self.ld(i)

    def advance(self, _):
        """Compute the next tile."""
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, 0 if self.dense else self.basis.work_size)
        cdef fgp_int j = 0, step = self.turns.claim()
        cdef unsigned mode
        if step < 0:
            return
        with nogil:
            while step >= self.step_of(j + 1, j + 1):
                j += 1
            self.load(j, step - self.step_of(j, 0), work)
            mode = loops().flush_subnormals()
            self.turns.finish(step, self.eliminate(j, step - self.step_of(j, 0)))
            loops().restore_subnormals(mode)

    cdef void load(self, fgp_int j, fgp_int i, double *work) noexcept nogil:
        """Write A_ji; of a diagonal tile, the upper triangle."""
        cdef fgp_int r, c, m, first, top = j * self.side, left = i * self.side, ld = self.ld(i)
        cdef fgp_int row = 0
        cdef double *out = self.tile(j, i)
        while row < self.width(j):
            m, first = min(<fgp_int>FGP_BLOCK, self.width(j) - row), row if i == j else 0
            if self.dense:
                for c in range(first, self.width(i)):
                    for r in range(row, row + m):
                        out[r * ld + c] = self.dense[(left + c) * self.n + top + r]
            else:
                loops().rows(&self.basis.c, self.basis.center_data + (top + row) * self.basis.c.d,
                             m, left + first, self.width(i) - first, out + row * ld + first, ld,
                             work)
            row += m
        for r in range(self.width(j) if i == j else 0):
            out[r * ld + r] += self.shift[top + r]
            self.least[top + r] = pivot_tolerance(self.n) * fabs(out[r * ld + r])

    cdef bint eliminate(self, fgp_int j, fgp_int i) noexcept nogil:
        """Turn A_ji into U_ji. False if A is not positive definite."""
        cdef fgp_int r, top = j * self.side, ld = self.ld(i)
        cdef double *out = self.tile(j, i)
        if j and not (self.turns.wait(self.step_of(j - 1, j))
                      and self.turns.wait(self.step_of(j - 1, i))):
            return False
        if i > j:
            if j:
                gemm(True, False, self.side, self.width(i), top, -1, self.above(j), self.side,
                     self.above(i), ld, 1, out, ld)
            if not self.turns.wait(self.step_of(j, j)):
                return False
            solve_columns(self.side, self.width(i), self.tile(j, j), self.side, out, ld)
            return True
        if j:
            syrk(True, self.width(j), top, -1, self.above(j), ld, 1, out, ld, True)
        if not potrf(self.width(j), out, ld):
            return False
        for r in range(self.width(j)):
            if not out[r * ld + r] * out[r * ld + r] > self.least[top + r]:
                return False
        return True

    def pack(self, fgp_int i):
        """Bring a column of tiles into the factor's layout."""
        cdef fgp_int top = i * self.side, ld = self.ld(i)
        cdef list scratch = []
        cdef double *above = new_doubles(scratch, top * ld)
        with nogil:
            memcpy(above, self.above(i), top * ld * sizeof(double))
            self.factor.exchange(True, top, ld, 0, top, above, ld)
            self.factor.exchange(True, top, ld, top, self.width(i), self.tile(i, i), ld)


def pivoted_cholesky(matrix, double least):
    """Factorise a semidefinite matrix in place, as dpstrf does, while a pivot exceeds `least`.

    Returns the order of the rows and the rank. The first `rank` columns then hold the factor of
    the matrix in that order. Only the lower triangle is read, and the upper one is cleared.
    """
    cdef fgp_int i, best, n = len(matrix), rank = 0, done = 0
    cdef double *a = doubles(matrix, n * n)
    variances, order = matrix.diagonal().copy(), np.arange(n)
    cdef double *left = doubles(variances, n)
    cdef double pivot
    with one_blas_thread:
        while rank < n:
            best = rank + variances[rank:].argmax()
            if not left[best] > least:
                break
            if rank - done == PIVOTS_AT_A_TIME:
                add_square(False, n - rank, rank - done, -1, a + rank * n + done, n,
                           a + rank * (n + 1), n)
                done = rank
            order[rank], order[best] = order[best], order[rank]
            with nogil:
                pivot, left[best] = sqrt(left[best]), left[rank]
                swap_rows_and_columns(a, n, rank, best)
                gemv(False, n - rank, rank - done, -1, a + rank * n + done, n,
                     a + rank * n + done, a + rank * (n + 1), n)
                a[rank * (n + 1)] = pivot
                memset(a + rank * (n + 1) + 1, 0, (n - rank - 1) * sizeof(double))
                for i in range(rank + 1, n):
                    a[i * n + rank] /= pivot
                    left[i] -= a[i * n + rank] * a[i * n + rank]
            rank += 1
            PyErr_CheckSignals()
    return order, rank


cdef void swap_rows_and_columns(double *a, fgp_int n, fgp_int i, fgp_int j) noexcept nogil:
    """Of a symmetric matrix, below its diagonal, for i <= j."""
    cdef fgp_int k, p, q
    for k in range(n):
        if k != i and k != j:
            p, q = max(i, k) * n + min(i, k), max(j, k) * n + min(j, k)
            a[p], a[q] = a[q], a[p]
