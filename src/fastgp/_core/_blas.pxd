from fastgp._core._c cimport fgp_int


cdef bint potrf(fgp_int n, double *a) noexcept nogil
cdef void gemm(bint transpose_a, bint transpose_b, fgp_int m, fgp_int n, fgp_int k, double alpha,
               const double *a, fgp_int lda, const double *b, fgp_int ldb, double beta,
               double *c, fgp_int ldc) noexcept nogil
cdef void syrk(bint transpose, fgp_int n, fgp_int k, double alpha, const double *a, fgp_int lda,
               double beta, double *c, fgp_int ldc) noexcept nogil
