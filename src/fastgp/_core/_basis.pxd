cimport cython

from fastgp._core._c cimport fgp_basis, fgp_factor, fgp_int, fgp_term


@cython.final
cdef class Basis:
    cdef fgp_basis c
    cdef fgp_int work_size
    cdef const double *center_data
    cdef list memory
    cdef readonly object centers
    cdef readonly fgp_int n_values
    cdef readonly double seconds_per_row

    cdef int describe_term(self, fgp_term *out, term) except -1
    cdef int describe_factor(self, fgp_factor *out, factor) except -1
