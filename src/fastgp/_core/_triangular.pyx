"""Lower-triangular factors, in the packed layout of the C loops."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport log, sqrt
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._c cimport (
    FGP_PANEL,
    FGP_STRIP,
    fgp_bundle,
    fgp_entry_at,
    fgp_int,
    fgp_packed_size,
    fgp_reciprocal_at,
    fgp_round_up,
    fgp_strip_work,
)
from fastgp._core._loops cimport loops

import numpy as np

from fastgp._util.threads import spread

cnp.import_array()


cdef double pivot_tolerance(fgp_int n) noexcept nogil:
    """A squared pivot below this share of its diagonal entry is rounding noise."""
    return 8 * sqrt(<double>n) * DBL_EPSILON


cdef double solve_seconds(fgp_int n) noexcept nogil:
    """Roughly, for one of many right-hand sides."""
    return 2.5e-11 * n * (n + 64)


cdef double dot(const double *x, const double *y, fgp_int n) noexcept nogil:
    cdef fgp_int j
    cdef double even = 0, odd = x[n - 1] * y[n - 1] if n % 2 else 0
    for j in range(n // 2):
        even += x[2 * j] * y[2 * j]
        odd += x[2 * j + 1] * y[2 * j + 1]
    return even + odd


@cython.final
cdef class Triangular:
    """An immutable lower-triangular matrix L with a positive diagonal.

    It comes from `_cholesky` or `from_dense`. The constructor only reserves memory.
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
        cdef fgp_int i
        cdef double total = 0
        for i in range(self.n):
            total += log(self.data[fgp_entry_at(i, i)])
        return 2 * total

    cdef int solve_rows(self, fgp_int n, bint transposed, double *b, fgp_int m,
                        fgp_int ld) except -1:
        """Solve with the first n rows of L, for m right-hand sides that lie `ld` apart."""
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, fgp_strip_work(n))
        with nogil:
            loops().solve(self.data, n, transposed, b, m, ld, work)
        return 0

    cdef int solve_spread(self, fgp_int n, bint transposed, double *b, fgp_int m,
                          fgp_int ld) except -1:
        def part(fgp_int start, fgp_int stop):
            self.solve_rows(n, transposed, b + start * ld, stop - start, ld)

        spread(part, m, solve_seconds(n), fgp_bundle(n))
        return 0

    def solve(self, rows, bint transposed=False, bint overwrite=False):
        """L^-1 b, or L^-T b, for a vector b (n,) or for each row b of a matrix (m, n)."""
        solved = rows if overwrite else np.array(rows, dtype=float, order="C")
        cdef fgp_int m = len(solved) if solved.ndim == 2 else 1
        if m <= FGP_STRIP:
            self.solve_rows(self.n, transposed, doubles(solved, m * self.n), m, self.n)
        else:
            self.solve_spread(self.n, transposed, doubles(solved, m * self.n), m, self.n)
        return solved

    def solve_product(self, rows):
        """(L L')^-1 b, with b as in `solve`."""
        return self.solve(self.solve(rows), True, True)

    def inverse_product(self):
        """(L L')^-1 as an (n, n) array."""
        cdef fgp_int n = self.n
        inverse = np.empty((n, n))
        cdef double *out = doubles(inverse, n * n)

        def part(fgp_int first, fgp_int stop):
            cdef fgp_int i, j, end
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, fgp_strip_work(n))
            with nogil:
                while first < stop:
                    loops().inverse_rows(self.data, n, first, out + first * n, n, work)
                    end = min(n, first + fgp_bundle(n))
                    for j in range(first, n):
                        for i in range(first, min(j, end)):
                            out[j * n + i] = out[i * n + j]
                    first = end

        spread(part, n, solve_seconds(n), fgp_bundle(n))
        return inverse

    def updated(self, fgp_int index, rows, sides):
        """Change A = L L', and solve with the new A, in two passes over the factor.

        Row and column `index` go, unless it is n. Then A grows by the m `rows`. They and `sides`
        have the new A's columns. Returns its factor and A^-1 b for each row b of `sides`, or None
        if it is not positive definite.
        """
        if not 0 <= index <= self.n:
            raise IndexError(f"Row {index} is not among the {self.n} rows of the factor.")
        cdef fgp_int i, j, m = len(rows), count = m + len(sides)
        cdef fgp_int kept = self.n - (index < self.n), n = kept + m
        cdef fgp_int ld = fgp_round_up(n, FGP_PANEL), fused = count if count < FGP_PANEL else 0
        cdef const double *new = doubles(rows, m * n)
        cdef const double *old = doubles(sides, (count - m) * n)
        cdef Triangular factor = Triangular(n)
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, fgp_strip_work(n + 1))
        cdef double *b = new_doubles(scratch, count * ld)
        cdef double *row
        cdef double rest
        solved = np.empty((count - m, n))
        cdef double *out = doubles(solved, (count - m) * n)

        with nogil:
            memset(b, 0, count * ld * sizeof(double))
            for i in range(count):
                memcpy(b + i * ld, new + i * n if i < m else old + (i - m) * n, n * sizeof(double))
            loops().delete_row(self.data, self.n, index, factor.data, b, fused, ld, work)
            if count > FGP_STRIP:
                with gil:
                    factor.solve_spread(kept, False, b, count, ld)
            else:
                loops().solve(factor.data, kept, False, b, count - fused, ld, work)
            for i in range(count):  # Each is solved with the kept rows; go on with the new ones.
                if i % FGP_STRIP == FGP_STRIP - 1:
                    with gil:
                        PyErr_CheckSignals()
                row = b + i * ld
                for j in range(min(i, m)):
                    row[kept + j] -= dot(b + j * ld, row, kept + j)
                    row[kept + j] /= b[j * ld + kept + j]
                if i >= m:
                    memcpy(out + (i - m) * n, row, n * sizeof(double))
                    continue
                rest = row[kept + i] - dot(row, row, kept + i)
                if not rest > pivot_tolerance(n) * row[kept + i]:
                    with gil:
                        return None
                row[kept + i] = sqrt(rest)
                factor.set_row(kept + i, row)
            factor.set_padding()
        return factor, factor.solve(solved, True, True)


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
