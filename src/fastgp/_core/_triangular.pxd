cimport cython

from fastgp._core._c cimport fgp_int


@cython.final
cdef class Triangular:
    cdef double *data
    cdef list memory
    cdef readonly fgp_int n

    cdef void set_row(self, fgp_int i, const double *row) noexcept nogil
    cdef void set_padding(self) noexcept nogil
    cdef int solve_rows(self, fgp_int n, bint transposed, double *b, fgp_int m,
                        fgp_int ld) except -1
    cdef int solve_spread(self, fgp_int n, bint transposed, double *b, fgp_int m,
                          fgp_int ld) except -1


cdef double pivot_tolerance(fgp_int n) noexcept nogil
cdef double solve_seconds(fgp_int n) noexcept nogil
cdef double dot(const double *x, const double *y, fgp_int n) noexcept nogil
