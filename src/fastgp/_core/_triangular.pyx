"""Lower-triangular factors, in the packed layout of the C loops."""

cimport cython
cimport numpy as cnp
from libc.float cimport DBL_EPSILON
from libc.math cimport sqrt
from libc.string cimport memcpy

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._blas cimport potrf
from fastgp._core._c cimport (
    FGP_PANEL,
    FGP_STRIP,
    fgp_entry_at,
    fgp_int,
    fgp_packed_size,
    fgp_reciprocal_at,
    fgp_round_up,
    fgp_strip_work,
)
from fastgp._core._loops cimport loops

import numpy as np

from fastgp._parallel import spread

cnp.import_array()


cdef double pivot_tolerance(fgp_int n) noexcept nogil:
    """A squared pivot below this share of its diagonal entry is rounding noise."""
    return 8 * sqrt(<double>n) * DBL_EPSILON


cdef double solve_seconds(fgp_int n) noexcept nogil:
    """Roughly, for one of many right-hand sides."""
    return 2.5e-11 * n * (n + 64)


@cython.final
cdef class Triangular:
    """An immutable lower-triangular matrix L with a positive diagonal.

    It comes from `cholesky` or `from_dense`. The constructor only reserves memory.
    """

    def __cinit__(self, fgp_int n):
        if not 0 <= n < 2**28:
            raise ValueError(f"A factor cannot have {n} rows.")
        self.n = n
        self.memory = []
        self.data = new_doubles(self.memory, fgp_packed_size(n))

    def __reduce__(self):
        return from_dense, (self.dense(),)

    def __deepcopy__(self, memo):
        return self

    cdef void set_row(self, fgp_int i, const double *row) noexcept nogil:
        """Row i from its first i + 1 entries."""
        cdef fgp_int j
        cdef double *out = self.data + fgp_entry_at(i, 0)
        for j in range(fgp_round_up(i + 1, FGP_PANEL)):
            out[j * FGP_PANEL] = row[j] if j <= i else 0
        self.data[fgp_reciprocal_at(i)] = 1 / row[i]

    cdef void set_padding(self) noexcept nogil:
        cdef fgp_int i, j, size = fgp_round_up(self.n, FGP_PANEL)
        for i in range(self.n, size):
            for j in range(size):
                self.data[fgp_entry_at(i, j)] = i == j
            self.data[fgp_reciprocal_at(i)] = 1

    def dense(self):
        """L as an (n, n) array."""
        cdef fgp_int i, j, n = self.n
        matrix = np.zeros((n, n))
        cdef double *out = doubles(matrix, n * n)
        cdef const double *row
        with nogil:
            for i in range(n):
                row = self.data + fgp_entry_at(i, 0)
                for j in range(i + 1):
                    out[i * n + j] = row[j * FGP_PANEL]
        return matrix

    def diagonal(self):
        """The diagonal of L."""
        cdef fgp_int i
        diagonal = np.empty(self.n)
        cdef double *out = doubles(diagonal, self.n)
        for i in range(self.n):
            out[i] = self.data[fgp_entry_at(i, i)]
        return diagonal

    def log_determinant(self):
        """ln det(L L')."""
        return 2 * float(np.log(self.diagonal()).sum())

    def solve(self, rows, bint transposed=False, bint overwrite=False):
        """L^-1 b, or L^-T b, for a vector b (n,) or for each row b of a matrix (m, n)."""
        solved = rows if overwrite else np.array(rows, dtype=float, order="C")
        cdef fgp_int n = self.n, m = len(solved) if solved.ndim == 2 else 1
        cdef double *b = doubles(solved, m * n)

        def part(fgp_int start, fgp_int stop):
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, fgp_strip_work(n))
            with nogil:
                loops().solve(self.data, n, transposed, b + start * n, stop - start, n, work)

        spread(part, m, solve_seconds(n), FGP_STRIP)
        return solved

    def solve_product(self, rows):
        """(L L')^-1 b, with b as in `solve`."""
        return self.solve(self.solve(rows), True, True)

    def inverse_product(self):
        """(L L')^-1 as an (n, n) array."""
        cdef fgp_int n = self.n
        inverse = np.empty((n, n))
        cdef double *out = doubles(inverse, n * n)

        def part(fgp_int start, fgp_int stop):
            cdef fgp_int strip, first, i, j, last
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, fgp_strip_work(n))
            with nogil:
                for strip in range(count_strips(start), count_strips(stop)):
                    first = strip * FGP_STRIP
                    loops().inverse_rows(self.data, n, first, out + first * n, n, work)
                    last = min(n, first + FGP_STRIP)
                    for j in range(first, n):
                        for i in range(first, min(j, last)):
                            out[j * n + i] = out[i * n + j]

        spread(part, n, solve_seconds(n), FGP_STRIP)
        return inverse

    def appended(self, rows):
        """The factor of L L' grown by `rows` (m, n + m), or None if that is not definite."""
        cdef fgp_int i, j, n = self.n + len(rows)
        cdef Triangular grown = Triangular(n)
        cdef const double *source = doubles(rows, len(rows) * n)
        cdef list scratch = []
        cdef double *row = new_doubles(scratch, n)
        cdef double *work = new_doubles(scratch, fgp_strip_work(n))
        cdef double rest
        memcpy(grown.data, self.data, fgp_packed_size(self.n) * sizeof(double))
        for i in range(self.n, n):
            with nogil:
                memcpy(row, source + (i - self.n) * n, (i + 1) * sizeof(double))
                loops().solve(grown.data, i, False, row, 1, n, work)
                rest = row[i]
                for j in range(i):
                    rest -= row[j] * row[j]
            if not rest > pivot_tolerance(n) * row[i]:
                return None
            row[i] = sqrt(rest)
            grown.set_row(i, row)
            if i % FGP_PANEL == 0:
                grown.n = i + 1
                grown.set_padding()
        grown.n = n
        return grown

    def deleted(self, fgp_int index):
        """The factor of L L' without one row and column."""
        if not 0 <= index < self.n:
            raise IndexError(f"Row {index} is not among the {self.n} rows of the factor.")
        cdef Triangular shrunk = Triangular(self.n - 1)
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, fgp_strip_work(self.n))
        with nogil:
            loops().delete_row(self.data, self.n, index, shrunk.data, work)
        return shrunk


def from_dense(matrix):
    """The lower triangle of a square array."""
    matrix = np.ascontiguousarray(matrix, dtype=float)
    cdef fgp_int i, n = len(matrix)
    cdef const double *rows = doubles(matrix, n * n)
    cdef Triangular factor = Triangular(n)
    with nogil:
        for i in range(n):
            factor.set_row(i, rows + i * n)
        factor.set_padding()
    return factor


# Up to this size the strips of src/csrc/loops/cholesky.h, on one thread, beat LAPACK on all.
LARGEST_WITHOUT_LAPACK = 768


def cholesky(matrix, bint overwrite=False):
    """The Cholesky factor of a symmetric matrix, or None if it is not positive definite.

    Only the lower triangle is read.
    """
    cdef fgp_int strip, first, n = len(matrix)
    cdef bint definite = True, by_lapack = n > LARGEST_WITHOUT_LAPACK
    matrix = np.ascontiguousarray(matrix, dtype=float)
    if by_lapack and not overwrite:
        matrix = matrix.copy()
    cdef double *a = doubles(matrix, n * n)
    if by_lapack:
        least = pivot_tolerance(n) * matrix.diagonal()
        with nogil:
            definite = potrf(n, a)
        return from_dense(matrix) if definite and (matrix.diagonal() ** 2 > least).all() else None

    cdef Triangular factor = Triangular(n)
    cdef list scratch = []
    cdef double *work = new_doubles(scratch, fgp_strip_work(n))
    with nogil:
        for strip in range(count_strips(n)):
            first = strip * FGP_STRIP
            definite = definite and loops().cholesky_rows(factor.data, n, first, a + first * n, n,
                                                          pivot_tolerance(n), work)
    return factor if definite else None
