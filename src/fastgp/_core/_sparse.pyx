"""The loops that only inducing points need."""

cimport numpy as cnp
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._basis cimport Basis
from fastgp._core._c cimport FGP_BLOCK, fgp_int, fgp_round_up
from fastgp._core._loops cimport loops

import numpy as np

from fastgp._util.threads import spread

cnp.import_array()


def point_gradient(Basis basis not None, Z, weights):
    """The gradient of sum_ij weights_ij k(z_i, c_j) in Z (m, d), for weights of shape (m, n)."""
    cdef fgp_int n = basis.c.n, d = basis.c.d, size = fgp_round_up(n, FGP_BLOCK)
    gradient = np.zeros((len(Z), d))
    cdef const double *z = doubles(Z, len(Z) * d)
    cdef const double *w = doubles(weights, len(Z) * n)
    cdef double *out = doubles(gradient, len(Z) * d)

    def fill(fgp_int start, fgp_int stop):
        cdef fgp_int i
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, basis.work_size)
        cdef double *padded = new_doubles(scratch, size)
        with nogil:
            memset(padded, 0, size * sizeof(double))
            for i in range(start, stop):
                memcpy(padded, w + i * n, n * sizeof(double))
                loops().input_gradient(&basis.c, z + i * d, padded, out + i * d, work)

    spread(fill, len(Z), 3 * basis.seconds_per_row)
    return gradient
