cimport cython
from cpython.pythread cimport PyThread_type_lock

from fastgp._core._c cimport fgp_int


@cython.final
cdef class Turns:
    cdef fgp_int count, n_claimed
    cdef PyThread_type_lock *unfinished  # for each step; held until it is done
    cdef bint failed
    cdef list memory

    cdef fgp_int claim(self) noexcept
    cdef void finish(self, fgp_int step, bint succeeded) noexcept nogil
    cdef bint wait(self, fgp_int step) noexcept nogil
    cdef bint is_finished(self, fgp_int step) noexcept nogil
