"""Lower-triangular factors, in the packed layout of the C loops, and solves with them by BLAS."""

cimport cython
cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.float cimport DBL_EPSILON
from libc.math cimport log, sqrt
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._basis cimport Basis
from fastgp._core._blas cimport gemm, gemv, run, solve_rows, trsv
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

from fastgp._core._blas import mirror
from fastgp._util.threads import spread

cnp.import_array()

cdef enum:
    TILE = 256  # the side of the squares of L that are unpacked for BLAS
    FEWEST_FOR_TILES = 4  # fewer right-hand sides are faster one by one, on the packed panels
    UNITS_AT_A_TIME = 768  # columns of L^-1 that are held for the diagonal of the inverse
    MOST_SIDES = 384  # in one call
    MOST_IN_A_PIECE = 1_000_000_000  # products; Ctrl-C is seen between pieces


cdef double pivot_tolerance(fgp_int n) noexcept nogil:
    """A squared pivot below this share of its diagonal entry is rounding noise."""
    return 8 * sqrt(<double>n) * DBL_EPSILON


cdef double solve_seconds(fgp_int n) noexcept nogil:
    """Roughly, for one of many right-hand sides."""
    return 2.5e-11 * n * (n + 64)


cdef inline int check_signals(fgp_int row) except -1 nogil:
    """See Ctrl-C now and then in a pass over a factor's rows."""
    if row % TILE == TILE - 1:
        with gil:
            PyErr_CheckSignals()
    return 0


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

    cdef void finish_diagonal(self) noexcept nogil:
        """Complete a factor of which just the lower triangle is written."""
        cdef fgp_int i, j
        for i in range(self.n):
            for j in range(i + 1, fgp_round_up(i + 1, FGP_PANEL)):
                self.data[fgp_entry_at(i, j)] = 0
            self.data[fgp_reciprocal_at(i)] = 1 / self.data[fgp_entry_at(i, i)]
        self.set_padding()

    cdef void set_padding(self) noexcept nogil:
        cdef fgp_int i, j, size = fgp_round_up(self.n, FGP_PANEL)
        for i in range(self.n, size):
            for j in range(size):
                self.data[fgp_entry_at(i, j)] = i == j
            self.data[fgp_reciprocal_at(i)] = 1

    cdef void exchange(self, bint store, fgp_int top, fgp_int height, fgp_int left, fgp_int width,
                       double *tile, fgp_int ld) noexcept nogil:
        """Copy L[top + r, left + c] to tile[c, r], or back if `store`, up to the diagonal blocks.

        `top` and `left` are multiples of a panel, and `height` is rounded up to one.
        """
        cdef fgp_int r, c, first = 0
        cdef double *packed
        while first < width:  # A few rows of the tile at a time stay in cache.
            r = max(left + first - top, 0)
            while r < height:
                packed = self.data + fgp_entry_at(top + r, left)
                for c in range(first, min(first + FGP_PANEL, width)):
                    if store:
                        memcpy(packed + c * FGP_PANEL, tile + c * ld + r, FGP_PANEL * 8)
                    else:
                        memcpy(tile + c * ld + r, packed + c * FGP_PANEL, FGP_PANEL * 8)
                r += FGP_PANEL
            first += FGP_PANEL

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
                check_signals(i)
        return matrix

    def diagonal(self):
        """The diagonal of L."""
        cdef fgp_int i
        diagonal = np.empty(self.n)
        cdef double *out = doubles(diagonal, self.n)
        for i in range(self.n):
            out[i] = self.data[fgp_entry_at(i, i)]
        return diagonal

    cpdef double log_determinant(self) noexcept:
        """ln det(L L')."""
        cdef fgp_int i
        cdef double total = 0
        for i in range(self.n):
            total += log(self.data[fgp_entry_at(i, i)])
        return 2 * total

    cdef void substitute(self, bint transposed, fgp_int start, fgp_int low, fgp_int high,
                         double *b, fgp_int m, fgp_int ld, double *tile) noexcept nogil:
        """The part of a solve with L[start:, start:] that reads its rows [low, high)."""
        cdef fgp_int step, top, height, left, width, tile_ld, count = (high - low - 1) // TILE + 1
        for step in range(count):
            top = low + TILE * (count - 1 - step if transposed else step)
            height = min(<fgp_int>TILE, high - top)
            tile_ld = fgp_round_up(height, FGP_PANEL) | FGP_PANEL  # no power of 2, for the cache
            if transposed:
                self.exchange(False, top, height, top, height, tile, tile_ld)
                solve_rows(True, m, height, tile, tile_ld, b + top, ld)
            left = start
            while left < top:
                width = min(<fgp_int>TILE, top - left)
                self.exchange(False, top, height, left, width, tile, tile_ld)
                if transposed:
                    gemm(False, True, m, width, height, -1, b + top, ld, tile, tile_ld, 1,
                         b + left, ld)
                else:
                    gemm(False, False, m, height, width, -1, b + left, ld, tile, tile_ld, 1,
                         b + top, ld)
                left += width
            if not transposed:
                self.exchange(False, top, height, top, height, tile, tile_ld)
                solve_rows(False, m, height, tile, tile_ld, b + top, ld)

    cdef void substitute_one(self, bint transposed, fgp_int low, fgp_int high,
                             double *x) noexcept nogil:
        """The same for one vector and all of L. BLAS reads a panel where it lies."""
        cdef fgp_int step, top, height, count = (high - low - 1) // FGP_PANEL + 1
        cdef const double *panel
        for step in range(count):
            top = low + FGP_PANEL * (count - 1 - step if transposed else step)
            height, panel = min(<fgp_int>FGP_PANEL, high - top), self.data + fgp_entry_at(top, 0)
            if not transposed:
                gemv(True, top, height, -1, panel, FGP_PANEL, x, x + top, 1)
            trsv(transposed, height, panel + top * FGP_PANEL, FGP_PANEL, x + top)
            if transposed:
                gemv(False, top, height, -1, panel, FGP_PANEL, x + top, x, 1)

    cdef int solve_many(self, fgp_int n, bint transposed, double *b, fgp_int m, fgp_int ld,
                        fgp_int first_unit=-1) except -1:
        """Solve with the first n rows of L, for m right-hand sides that lie `ld` apart.

        Given `first_unit`, side r takes part only from about column `first_unit + r` on.
        """
        if m == 0 or n == 0:
            return 0
        cdef bint one_by_one = m < FEWEST_FOR_TILES and first_unit < 0
        cdef fgp_int sides = min(fgp_round_up(m // 8 + 1, 48), <fgp_int>MOST_SIDES)
        if first_unit < 0:
            sides = 1 if one_by_one else max(sides, 96)
        cdef fgp_int rows = TILE * (MOST_IN_A_PIECE // (TILE * n * max(sides, 48)) + 1)
        cdef fgp_int stage, low, high, n_stages = (n - 1) // rows + 1
        cdef fgp_int side = min(n, <fgp_int>TILE)

        def part(fgp_int first):
            cdef fgp_int start = 0 if first_unit < 0 else first_unit + first
            cdef list scratch = []
            cdef double *tile = NULL if one_by_one else new_doubles(scratch, side * (side + 16))
            cdef unsigned mode
            with nogil:
                mode = loops().flush_subnormals()
                if one_by_one:
                    self.substitute_one(transposed, low, high, b + first * ld)
                elif start < high:
                    self.substitute(transposed, start, max(low, start), high, b + first * ld,
                                    min(sides, m - first), ld, tile)
                loops().restore_subnormals(mode)

        for stage in range(n_stages):
            low = rows * (n_stages - 1 - stage if transposed else stage)
            high = min(low + rows, n)
            run(part, range(0, m, sides), 0.5 * m * n * n)
        return 0

    cdef int inverse_rows(self, fgp_int first, fgp_int count, double *rows) except -1:
        """Rows of (L L')^-1 from their diagonal on, which takes the trailing block of L alone.

        `first` is a multiple of a panel.
        """
        cdef fgp_int r, n = self.n
        for r in range(count):
            memset(rows + r * n, 0, n * sizeof(double))
            rows[r * n + first + r] = 1
            PyErr_CheckSignals()
        self.solve_many(n, False, rows, count, n, first)
        return self.solve_many(n, True, rows, count, n, first)

    def solve(self, rows, bint transposed=False, bint overwrite=False):
        """L^-1 b, or L^-T b, for a vector b (n,) or for each row b of a matrix (m, n)."""
        solved = rows if overwrite else np.array(rows, dtype=float, order="C")
        cdef fgp_int m = len(solved) if solved.ndim == 2 else 1
        self.solve_many(self.n, transposed, doubles(solved, m * self.n), m, self.n)
        return solved

    def whiten(self, Basis basis not None, Z, double floor=0):
        """L^-1 (k(centres, z) + floor) for each row z of Z, of shape (m, n).

        Where the C loops are measured to be faster, kernel values are solved while in cache.
        """
        cdef fgp_int n = self.n, d = basis.c.d
        if basis.c.n != n:
            raise ValueError(f"The factor has {n} rows, but there are {basis.c.n} centres.")
        if n > loops().most_fused:
            out = basis.cross(Z)
            out += floor
            return self.solve(out, False, True)
        out = np.empty((len(Z), n))
        cdef const double *z = doubles(Z, len(Z) * d)
        cdef double *k = doubles(out, len(Z) * n)

        def part(fgp_int start, fgp_int stop):
            cdef fgp_int i, m
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, fgp_strip_work(n) + basis.work_size)
            with nogil:
                while start < stop:
                    m = min(fgp_bundle(n), stop - start)
                    loops().rows(&basis.c, z + start * d, m, 0, n, k + start * n, n, work)
                    for i in range(start * n, (start + m) * n if floor else 0):
                        k[i] += floor
                    loops().solve(self.data, n, False, k + start * n, m, n, work)
                    start += m

        spread(part, len(Z), solve_seconds(n) + basis.seconds_per_row + 1e-9, fgp_bundle(n))
        return out

    def solve_product(self, rows):
        """(L L')^-1 b, with b as in `solve`."""
        return self.solve(self.solve(rows), True, True)

    def inverse_diagonal(self):
        """The diagonal of (L L')^-1, which holds the squared lengths of the columns of L^-1."""
        cdef fgp_int n = self.n
        diagonal = np.empty(n)
        for first in range(0, n, UNITS_AT_A_TIME):
            units = np.eye(min(n - first, <fgp_int>UNITS_AT_A_TIME), n, first)
            self.solve_many(n, False, doubles(units, units.size), len(units), n, first)
            diagonal[first:first + len(units)] = np.einsum("ij,ij->i", units, units)
        return diagonal

    def inverse_product(self):
        """(L L')^-1 as an (n, n) array."""
        inverse = np.empty((self.n, self.n))
        self.inverse_rows(0, self.n, doubles(inverse, self.n * self.n))
        mirror(inverse.T)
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
                    factor.solve_many(kept, False, b, count, ld)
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
            if fused:
                loops().solve(factor.data, n, True, out, count - m, n, work)
        return factor, solved if fused else factor.solve(solved, True, True)


def from_dense(matrix):
    """The lower triangle of a square array."""
    matrix = np.ascontiguousarray(matrix, dtype=float)
    cdef fgp_int i, n = len(matrix)
    cdef const double *rows = doubles(matrix, n * n)
    cdef Triangular factor = Triangular(n)
    with nogil:
        for i in range(n):
            factor.set_row(i, rows + i * n)
            check_signals(i)
        factor.set_padding()
    return factor
