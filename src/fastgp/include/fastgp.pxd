# fastgp.h for Cython. Put fastgp.get_include() on the include paths of Cython and of C.

from libc.stdint cimport int64_t


cdef extern from "fastgp.h" nogil:
    enum:
        FASTGP_OK
        FASTGP_NOT_FINITE
        FASTGP_BAD_ARGUMENT
        FASTGP_NO_MEMORY

    ctypedef int (*fastgp_function)(void *context, const double *z, int64_t m,
                                    double *out) noexcept nogil
