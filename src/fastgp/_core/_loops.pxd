from fastgp._core._c cimport fgp_loops


cdef const fgp_loops *loops() noexcept nogil
