cimport cython

from fastgp._core._c cimport fgp_int


@cython.final
cdef class Triangular:
    cdef double *data
    cdef list memory
    cdef readonly fgp_int n

    cpdef double log_determinant(self) noexcept
    cdef void set_row(self, fgp_int i, const double *row) noexcept nogil
    cdef void finish_diagonal(self) noexcept nogil
    cdef void set_padding(self) noexcept nogil
    cdef void exchange(self, bint store, fgp_int top, fgp_int height, fgp_int left, fgp_int width,
                       double *tile, fgp_int ld) noexcept nogil
    cdef void substitute(self, bint transposed, fgp_int start, fgp_int low, fgp_int high,
                         double *b, fgp_int m, fgp_int ld, double *tile) noexcept nogil
    cdef void substitute_one(self, bint transposed, fgp_int low, fgp_int high,
                             double *x) noexcept nogil
    cdef int solve_many(self, fgp_int n, bint transposed, double *b, fgp_int m, fgp_int ld,
                        fgp_int first_unit=*) except -1
    cdef int inverse_rows(self, fgp_int first, fgp_int count, double *rows) except -1


cdef double pivot_tolerance(fgp_int n) noexcept nogil
cdef double solve_seconds(fgp_int n) noexcept nogil
cdef double dot(const double *x, const double *y, fgp_int n) noexcept nogil
