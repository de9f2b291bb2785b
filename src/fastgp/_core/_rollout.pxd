from fastgp._core._c cimport fgp_int
from fastgp._core._predictor cimport Predictor

# Beyond this a run has diverged. Its square still fits a double, as variances need.
cdef extern from *:
    const double LARGEST "1e150"

# Why a row was lost.
cpdef enum:
    TOO_LARGE, UNDEFINED_MEAN, UNDEFINED_OBSERVATION


cdef class Rollout:
    cdef Predictor predictor
    cdef list memory
    cdef fgp_int n_groups, n_runs, n_rows
    cdef fgp_int d, q, size, n_in, n_inputs  # a register holds `size` numbers
    cdef fgp_int together  # rows that take each step side by side
    cdef fgp_int ahead  # row-steps that the values may take before the covariances follow
    cdef double *z  # (rows, d) each row's register, and then its window of inputs
    cdef double *latest  # (rows, q)
    cdef double *covariance  # (rows, size, size) of the registers, or NULL
    cdef double *work
    cdef const double *push  # (size) added to each register after every step, or NULL
    cdef fgp_int *lost  # (rows, 2) as in `tolerate`, or NULL
    cdef fgp_int first_step  # the number of the step that `run` starts with
    cdef readonly fgp_int failed_row, failed_step

    cdef int evaluate(self, fgp_int first, fgp_int count) except -1 nogil
    cdef int propagate(self, fgp_int row) except -1 nogil
    cdef int diverge(self, fgp_int row) except -1 nogil
    cdef void lose(self, fgp_int row, fgp_int cause) noexcept nogil
    cdef int shift(self, fgp_int row) except -1 nogil
