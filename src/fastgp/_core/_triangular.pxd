cimport cython

from fastgp._core._c cimport FGP_STRIP, fgp_int


@cython.final
cdef class Triangular:
    cdef double *data
    cdef list memory
    cdef readonly fgp_int n

    cdef void set_row(self, fgp_int i, const double *row) noexcept nogil
    cdef void set_padding(self) noexcept nogil


cdef double pivot_tolerance(fgp_int n) noexcept nogil
cdef double solve_seconds(fgp_int n) noexcept nogil


cdef inline fgp_int count_strips(fgp_int n) noexcept nogil:
    return (n + FGP_STRIP - 1) // FGP_STRIP
