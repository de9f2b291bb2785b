from fastgp._core._c cimport fgp_expansion, fgp_int, fgp_model


# The quantities that a call can ask for, in the order in which they are returned.
cdef enum:
    MEAN, VARIANCE, JACOBIAN, VARIANCE_JACOBIAN, HESSIAN, N_QUANTITIES


cdef class Layout:
    cdef fgp_model model
    cdef list memory
    cdef readonly object _posterior
    cdef bint flat
    cdef fgp_int most_centers
    cdef fgp_int basis_work
    cdef double seconds[N_QUANTITIES]  # roughly, for one point

    cdef int take_shortcuts(self, posterior) except -1
    cdef int describe(self, fgp_expansion *out, expansion, double *offset,
                      double *slope) except -1
    cdef fgp_int work_size(self, bint with_variance, fgp_int m) noexcept nogil
    cdef int compute(self, const double *z, fgp_int start, fgp_int stop, double **out,
                     double *work) except -1 nogil
