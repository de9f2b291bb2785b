cimport cython

from fastgp._core._c cimport fgp_int
from fastgp._core._layout cimport MEAN, Layout  # no-cython-lint


@cython.final
cdef class Predictor(Layout):
    cdef object __weakref__

    cdef int run(self, const double *z, fgp_int start, fgp_int stop, double **out,
                 double seconds) except -1
    cdef int run_on_stack(self, const double *z, fgp_int start, fgp_int stop, double **out,
                          double seconds) except -1
    cdef int run_in(self, double *work, const double *z, fgp_int start, fgp_int stop,
                    double **out, double seconds) except -1
    cdef int run_spread(self, const double *z, fgp_int m, double **out, double seconds) except -1
    cdef object read(self, z)
    cdef object result(self, int quantity, fgp_int m, given)
    cdef object evaluate(self, z, int wanted, out)
