cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.math cimport isinf, isnan
from libc.string cimport memcpy

from fastgp._core._arrays cimport is_plain
from fastgp._core._c cimport fgp_int


cdef class Ticker:
    cdef readonly object _host  # a dynamics._run.host.Host
    cdef list memory
    cdef readonly object _inputs  # (history + 2, width): the rows before, `own` and `latest`
    cdef double *inputs
    cdef double *own  # the input of the present row
    cdef double *latest  # that of the last row that was taken
    cdef double *outputs  # (p) scratch memory
    cdef const fgp_int *delays  # (width)
    cdef const double *matrix  # (p, q) from states to outputs, or NULL
    cdef const double *feedthrough  # (p, width), or NULL
    cdef const double *input_mean  # (width)
    cdef const double *floors  # (p) of the angles, and NaN for other outputs
    cdef fgp_int history, width, n_in, q, size, p
    cdef readonly fgp_int _row
    cdef bint flat, calls_back
    cdef bint acts_at_once  # whether a row's state depends on its own input
    cdef readonly bint _has_inputs  # whether the earlier inputs are known
    cdef readonly bint _is_current  # whether the register ends with the value of the present row

    cdef int wire(self, host, earlier) except -1
    cdef int take(self, u) except -1
    cdef void fill_history(self) noexcept nogil
    cdef void gather(self, double *window) noexcept nogil
    cdef int sense(self, const double *value, double *y) except -1 nogil
    cdef object report(self, double *y)
    cdef void move_on(self) noexcept nogil


cdef inline bint copy_row(row, fgp_int width, double *out, bint gaps) except -1:
    """Whether `row` holds floats in one of the usual forms; if so they are now in `out`."""
    cdef fgp_int i
    if PyFloat_Check(row) and width == 1:
        out[0] = PyFloat_AS_DOUBLE(row)
    elif is_plain(row) and (<cnp.ndarray>row).ndim == 1 and (<cnp.ndarray>row).shape[0] == width:
        memcpy(out, (<cnp.ndarray>row).data, width * sizeof(double))
    elif (type(row) is list or type(row) is tuple) and len(row) == width:
        for i in range(width):
            item = row[i]
            if not PyFloat_Check(item):
                return False
            out[i] = PyFloat_AS_DOUBLE(item)
    else:
        return row is None and width == 0
    for i in range(width):
        if isinf(out[i]) or (isnan(out[i]) and not gaps):
            return False
    return True


cdef inline object new_vector(const double *values, cnp.npy_intp size):
    cdef cnp.ndarray vector = cnp.PyArray_EMPTY(1, &size, cnp.NPY_DOUBLE, 0)
    memcpy(vector.data, values, size * sizeof(double))
    return vector
