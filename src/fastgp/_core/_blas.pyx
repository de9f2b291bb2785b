"""SciPy's BLAS and LAPACK, by value and for row-major matrices.

Fortran reads a row-major matrix as its transpose, so operands and triangles swap places. A job of
any size is cut into tiles: Ctrl-C is seen between them, and OpenBLAS crashes on huge operands.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from scipy.linalg.cython_blas cimport dgemm, dgemv, dsyrk, dtrsm, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf, dtpqrt

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._c cimport fgp_int, fgp_round_up
from fastgp._core._loops cimport loops

import numpy as np
import scipy

from fastgp._core._blas_threads import one_blas_thread
from fastgp._util.threads import each, spread

include "_blas_int.pxi"

cnp.import_array()

# Work is counted in products, of which a core takes some 2e10 a second.
cdef double MOST_IN_A_CALL = 2e9
cdef double LEAST_FOR_THE_POOL = 2e7

cdef enum:
    LONGEST_SIDE = 768  # of a tile of a product
    LARGEST_TRIANGLE = 32  # dtrsm is far slower than dgemm, so it gets only the smallest blocks
    MOST_SINGULAR_VALUES = 1000  # that one call finds within a second


# ---- Single calls --------------------------------------------------------------------------------

cdef void gemm(bint transpose_a, bint transpose_b, fgp_int m, fgp_int n, fgp_int k, double alpha,
               const double *a, fgp_int lda, const double *b, fgp_int ldb, double beta,
               double *c, fgp_int ldc) noexcept nogil:
    """c (m, n) = alpha op(a) op(b) + beta c, with k the inner size."""
    cdef blas_int m_ = <blas_int>m, n_ = <blas_int>n, k_ = <blas_int>k
    cdef blas_int lda_ = <blas_int>lda, ldb_ = <blas_int>ldb, ldc_ = <blas_int>ldc
    cdef char op_a = b"T" if transpose_a else b"N", op_b = b"T" if transpose_b else b"N"
    dgemm(&op_b, &op_a, &n_, &m_, &k_, &alpha, <double *>b, &ldb_, <double *>a, &lda_, &beta,
          c, &ldc_)


cdef void syrk(bint transpose, fgp_int n, fgp_int k, double alpha, const double *a, fgp_int lda,
               double beta, double *c, fgp_int ldc, bint upper=False) noexcept nogil:
    """One triangle of c (n, n) = alpha a a' + beta c, or with a' a if `transpose`."""
    cdef blas_int n_ = <blas_int>n, k_ = <blas_int>k, lda_ = <blas_int>lda, ldc_ = <blas_int>ldc
    cdef char op = b"N" if transpose else b"T", triangle = b"L" if upper else b"U"
    dsyrk(&triangle, &op, &n_, &k_, &alpha, <double *>a, &lda_, &beta, c, &ldc_)


cdef void gemv(bint transpose, fgp_int m, fgp_int n, double alpha, const double *a, fgp_int lda,
               const double *x, double *y, fgp_int y_step) noexcept nogil:
    """y += alpha op(a) x, for a of shape (m, n)."""
    cdef blas_int m_ = <blas_int>m, n_ = <blas_int>n, lda_ = <blas_int>lda
    cdef blas_int x_step = 1, y_step_ = <blas_int>y_step
    cdef double beta = 1
    cdef char op = b"N" if transpose else b"T"
    dgemv(&op, &n_, &m_, &alpha, <double *>a, &lda_, <double *>x, &x_step, &beta, y, &y_step_)


cdef bint potrf(fgp_int n, double *u, fgp_int ldu) noexcept nogil:
    """Replace the upper triangle of a matrix u' u by u. False if there is no such factor."""
    cdef blas_int n_ = <blas_int>n, ldu_ = <blas_int>ldu, info = 0
    dpotrf("L", &n_, u, &ldu_, &info)
    return info == 0


cdef void trsv(bint transpose, fgp_int n, const double *u, fgp_int ldu, double *x) noexcept nogil:
    """The row x = x op(u)^-1, for an upper-triangular u."""
    cdef blas_int n_ = <blas_int>n, ldu_ = <blas_int>ldu, step = 1
    cdef char op = b"T" if transpose else b"N"
    dtrsv("L", &op, "N", &n_, <double *>u, &ldu_, x, &step)


cdef void trsm(char side, char op, fgp_int m, fgp_int n, const double *u, fgp_int ldu, double *b,
               fgp_int ldb) noexcept nogil:
    cdef blas_int m_ = <blas_int>m, n_ = <blas_int>n, ldu_ = <blas_int>ldu, ldb_ = <blas_int>ldb
    cdef double alpha = 1
    dtrsm(&side, "L", &op, "N", &n_, &m_, &alpha, <double *>u, &ldu_, b, &ldb_)


cdef void solve_rows(bint transpose, fgp_int m, fgp_int n, const double *u, fgp_int ldu,
                     double *b, fgp_int ldb) noexcept nogil:
    """b (m, n) = b op(u)^-1, for an upper-triangular u."""
    cdef fgp_int half = fgp_round_up(n // 2, 8), rest = n - half
    if n <= LARGEST_TRIANGLE:
        trsm(b"L", b"T" if transpose else b"N", m, n, u, ldu, b, ldb)
    elif transpose:
        solve_rows(True, m, rest, u + half * (ldu + 1), ldu, b + half, ldb)
        gemm(False, True, m, half, rest, -1, b + half, ldb, u + half, ldu, 1, b, ldb)
        solve_rows(True, m, half, u, ldu, b, ldb)
    else:
        solve_rows(False, m, half, u, ldu, b, ldb)
        gemm(False, False, m, rest, half, -1, b, ldb, u + half, ldu, 1, b + half, ldb)
        solve_rows(False, m, rest, u + half * (ldu + 1), ldu, b + half, ldb)


cdef void solve_columns(fgp_int m, fgp_int n, const double *u, fgp_int ldu, double *b,
                        fgp_int ldb) noexcept nogil:
    """b (m, n) = u^-T b, for an upper-triangular u."""
    cdef fgp_int half = fgp_round_up(m // 2, 8), rest = m - half
    if m <= LARGEST_TRIANGLE:
        trsm(b"R", b"T", m, n, u, ldu, b, ldb)
        return
    solve_columns(half, n, u, ldu, b, ldb)
    gemm(True, False, rest, n, half, -1, u + half, ldu, b, ldb, 1, b + half * ldb, ldb)
    solve_columns(rest, n, u + half * (ldu + 1), ldu, b + half * ldb, ldb)


# ---- Jobs of any size ----------------------------------------------------------------------------

cdef int run(task, items, double products) except -1:
    """Call a task that uses BLAS on each item; on the pool, if the whole job is worth it."""
    with one_blas_thread as is_held:
        if is_held and products >= LEAST_FOR_THE_POOL:
            each(task, items)
        else:
            for item in items:
                task(item)
    return 0


cdef struct Operand:
    const double *data
    fgp_int ld
    bint transposed


cdef inline const double *entry(Operand a, fgp_int i, fgp_int j) noexcept nogil:
    return a.data + (j * a.ld + i if a.transposed else i * a.ld + j)


cdef int add_product(fgp_int m, fgp_int n, fgp_int k, double alpha, Operand a, Operand b,
                     double *c, fgp_int ldc, bint symmetric) except -1:
    """c (m, n) += alpha a b. If b is the transpose of a, `symmetric` keeps to the lower half."""
    if not (m and n and k):
        return 0
    cdef fgp_int side = max(m, n)
    if <double>m * n * k >= LEAST_FOR_THE_POOL:
        side = min(fgp_round_up(side // 4 + 1, 96), <fgp_int>LONGEST_SIDE)
    cdef fgp_int across = (n - 1) // side + 1, down = (m - 1) // side + 1, first = 0, count
    cdef fgp_int depth = <fgp_int>(MOST_IN_A_CALL / min(side, m) / min(side, n))

    def tile(fgp_int index):
        cdef fgp_int i = index // across * side, j = index % across * side
        cdef fgp_int rows = min(side, m - i), columns = min(side, n - j)
        cdef unsigned mode
        with nogil:
            mode = loops().flush_subnormals()
            if symmetric and i == j:
                syrk(a.transposed, rows, count, alpha, entry(a, i, first), a.ld, 1,
                     c + i * ldc + j, ldc)
            elif i > j or not symmetric:
                gemm(a.transposed, b.transposed, rows, columns, count, alpha, entry(a, i, first),
                     a.ld, entry(b, first, j), b.ld, 1, c + i * ldc + j, ldc)
            loops().restore_subnormals(mode)

    while first < k:
        count = min(depth, k - first)
        run(tile, range(down * across), <double>m * n * count)
        first += count
    return 0


cdef int add_square(bint transpose, fgp_int n, fgp_int k, double alpha, const double *a,
                    fgp_int lda, double *c, fgp_int ldc) except -1:
    """The lower triangle of c (n, n) += alpha a a', or with a' a if `transpose`."""
    return add_product(n, n, k, alpha, Operand(a, lda, transpose), Operand(a, lda, not transpose),
                       c, ldc, True)


cdef as_operand(matrix, Operand *out):
    """The matrix in a layout that BLAS reads. `out` describes it for as long as it lives."""
    matrix = np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or max(matrix.shape) >= 2**31:
        raise ValueError(f"BLAS cannot multiply an array of shape {matrix.shape}.")
    out.transposed = matrix.flags.f_contiguous and not matrix.flags.c_contiguous
    stored = matrix.T if out.transposed else np.ascontiguousarray(matrix)
    out.data, out.ld = doubles(stored, stored.size), stored.shape[1]
    return matrix if out.transposed else stored


def matmul(a, b):
    """a @ b for matrices. NumPy's own BLAS would leave a second set of threads spinning."""
    cdef Operand left, right
    a, b = as_operand(a, &left), as_operand(b, &right)
    cdef fgp_int m = a.shape[0], k = a.shape[1], n = b.shape[1]
    if len(b) != k:
        raise ValueError(f"Cannot multiply shapes {a.shape} and {b.shape}.")
    product = np.zeros((m, n))
    add_product(m, n, k, 1, left, right, doubles(product, m * n), n, False)
    return product


def add_gram(total, matrix, double scale=1):
    """Add scale matrix' matrix to the lower triangle of `total`."""
    cdef Operand a
    matrix = as_operand(matrix, &a)
    cdef fgp_int k = matrix.shape[0], n = matrix.shape[1]
    add_square(not a.transposed, n, k, scale, a.data, a.ld, doubles(total, n * n), n)


def gram(matrix):
    """matrix' matrix, exactly symmetric and in half the time of a general product."""
    total = np.zeros(2 * np.shape(matrix)[1:2])
    add_gram(total, matrix)
    mirror(total)
    return total


def mirror(matrix):
    """Copy the lower triangle of a square array, of either layout, to the upper one."""
    cdef Operand source
    if as_operand(matrix, &source) is not matrix or len(matrix) != matrix.shape[1]:
        raise ValueError("Expected a square and contiguous float64 array.")
    cdef fgp_int n = len(matrix)

    def part(fgp_int start, fgp_int stop):
        cdef fgp_int i, j
        with nogil:
            while start < stop:  # Eight rows at a time fill whole cache lines of their columns.
                for j in range(min(start + 8, stop)):
                    for i in range(max(start, j + 1), min(start + 8, stop)):
                        (<double *>entry(source, j, i))[0] = entry(source, i, j)[0]
                start += 8

    spread(part, n, 1e-9 * n, 8)


def absorb_rows(lower, rows):
    """Replace L by a lower-triangular root of L L' + rows' rows, by a QR factorisation.

    That does not square the condition number. The diagonal may have either sign.
    """
    cdef blas_int n = <blas_int>len(lower), block = min(n, 32), none = 0, m, info
    cdef double *r = doubles(lower, <fgp_int>n * n)
    if np.shape(rows)[1:] != (n,) or n == 0:
        raise ValueError(f"Cannot add rows of shape {np.shape(rows)} to a triangle of side {n}.")
    cdef fgp_int size = max(min(<fgp_int>(MOST_IN_A_CALL / 2 / n / n), 2048), 1)
    cdef list scratch = []
    cdef double *work = new_doubles(scratch, <fgp_int>2 * block * n)
    cdef double *b
    with one_blas_thread:
        for first in range(0, len(rows), size):
            columns = np.array(rows[first:first + size].T, dtype=float, order="C")
            m, b = columns.shape[1], doubles(columns, columns.size)
            with nogil:
                dtpqrt(&m, &n, &none, &block, r, &n, b, &m, work, &block, work + block * n, &info)
            PyErr_CheckSignals()


def least_squares(a, b):
    """The shortest x (n, q) that minimises |a x - b|, for a (m, n) and b (m, q)."""
    m, n = a.shape
    cutoff = np.finfo(float).eps * max(m, n)
    if min(m, n) * m * n > MOST_IN_A_CALL / 2:
        if n > MOST_SINGULAR_VALUES:
            lsmr = scipy.sparse.linalg.lsmr
            found = [lsmr(a, column, 0, 0, 0, 1 / cutoff, 10 * n)[0] for column in b.T]
            return np.column_stack(found)
        lower = np.zeros((n + b.shape[1], n + b.shape[1]))
        absorb_rows(lower, np.hstack([a, b]))
        a, b = lower[:n, :n].T, lower[n:, :n].T
    with one_blas_thread:
        return np.linalg.lstsq(a, b, rcond=cutoff)[0]
