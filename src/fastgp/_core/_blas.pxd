from fastgp._core._c cimport fgp_int


cdef void gemm(bint transpose_a, bint transpose_b, fgp_int m, fgp_int n, fgp_int k, double alpha,
               const double *a, fgp_int lda, const double *b, fgp_int ldb, double beta,
               double *c, fgp_int ldc) noexcept nogil
cdef void syrk(bint transpose, fgp_int n, fgp_int k, double alpha, const double *a, fgp_int lda,
               double beta, double *c, fgp_int ldc, bint upper=*) noexcept nogil
cdef void gemv(bint transpose, fgp_int m, fgp_int n, double alpha, const double *a, fgp_int lda,
               const double *x, double *y, fgp_int y_step) noexcept nogil
cdef bint potrf(fgp_int n, double *u, fgp_int ldu) noexcept nogil
cdef void trsv(bint transpose, fgp_int n, const double *u, fgp_int ldu, double *x) noexcept nogil
cdef void solve_rows(bint transpose, fgp_int m, fgp_int n, const double *u, fgp_int ldu,
                     double *b, fgp_int ldb) noexcept nogil
cdef void solve_columns(fgp_int m, fgp_int n, const double *u, fgp_int ldu, double *b,
                        fgp_int ldb) noexcept nogil

cdef int run(task, items, double products) except -1
cdef int add_square(bint transpose, fgp_int n, fgp_int k, double alpha, const double *a,
                    fgp_int lda, double *c, fgp_int ldc) except -1
