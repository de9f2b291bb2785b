"""SciPy's BLAS and LAPACK, by value and for row-major matrices.

Fortran reads a row-major matrix as its transpose, so operands and triangles swap places.
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from scipy.linalg.cython_blas cimport dgemm, dsyrk
from scipy.linalg.cython_lapack cimport dpotrf

from fastgp._core._arrays cimport doubles
from fastgp._core._c cimport fgp_int

import numpy as np

include "_blas_int.pxi"

cnp.import_array()

# A product is cut into blocks of rows, between which Ctrl-C is seen.
cdef fgp_int PRODUCTS_AT_A_TIME = 2_000_000_000
cdef fgp_int FEWEST_ROWS = 96


cdef bint potrf(fgp_int n, double *a) noexcept nogil:
    """Replace the lower triangle of `a` by its Cholesky factor. False if there is none."""
    cdef blas_int size = <blas_int>n, info = 0
    dpotrf("U", &size, a, &size, &info)
    return info == 0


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
               double beta, double *c, fgp_int ldc) noexcept nogil:
    """The lower triangle of c (n, n) = alpha a a' + beta c, or with a' a if `transpose`."""
    cdef blas_int n_ = <blas_int>n, k_ = <blas_int>k, lda_ = <blas_int>lda, ldc_ = <blas_int>ldc
    cdef char op = b"N" if transpose else b"T"
    dsyrk("U", &op, &n_, &k_, &alpha, <double *>a, &lda_, &beta, c, &ldc_)


cdef tuple as_operand(matrix):
    """A row-major array, and whether `matrix` is its transpose."""
    matrix = np.asarray(matrix, dtype=float)
    if matrix.ndim != 2 or max(matrix.shape) >= 2**31:
        raise ValueError(f"BLAS cannot multiply an array of shape {matrix.shape}.")
    if matrix.flags.f_contiguous and not matrix.flags.c_contiguous:
        return matrix.T, True
    return np.ascontiguousarray(matrix), False


def matmul(a, b):
    """a @ b for matrices. NumPy's own BLAS would leave a second set of threads spinning."""
    cdef bint transpose_a, transpose_b
    left, transpose_a = as_operand(a)
    right, transpose_b = as_operand(b)
    cdef fgp_int m = left.shape[transpose_a], k = left.shape[1 - transpose_a]
    cdef fgp_int n = right.shape[1 - transpose_b]
    if right.shape[transpose_b] != k:
        raise ValueError(f"Cannot multiply shapes {np.shape(a)} and {np.shape(b)}.")
    product = np.zeros((m, n))
    cdef double *a_data = doubles(left, m * k)
    cdef double *b_data = doubles(right, k * n)
    cdef double *c_data = doubles(product, m * n)
    cdef fgp_int top = 0, count
    while top < m and n and k:
        count = min(m - top, max(FEWEST_ROWS, PRODUCTS_AT_A_TIME // (n * k)))
        with nogil:
            gemm(transpose_a, transpose_b, count, n, k, 1, a_data + top * (1 if transpose_a else k),
                 m if transpose_a else k, b_data, k if transpose_b else n, 0, c_data + top * n, n)
        top += count
        PyErr_CheckSignals()
    return product
