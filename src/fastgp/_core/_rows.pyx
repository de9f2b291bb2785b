"""Small loops over the rows of signals, for which NumPy's calls cost more than a short run."""

cimport numpy as cnp
from libc.math cimport isfinite

from fastgp._core._arrays cimport doubles, is_plain
from fastgp._core._c cimport fgp_int
from fastgp._core._kalman cimport dot

cnp.import_array()


def is_complete(value):
    """Whether this is a C-contiguous float64 array of finite numbers."""
    if not is_plain(value):
        return False
    cdef fgp_int i, size = cnp.PyArray_SIZE(<cnp.ndarray>value)
    cdef const double *values = doubles(value, size)
    for i in range(size):
        if not isfinite(values[i]):
            return False
    return True


def transformed(rows, cnp.ndarray matrix not None):
    """``rows @ matrix.T`` for rows (..., q). A row's result does not depend on the others."""
    cdef cnp.ndarray given = cnp.PyArray_FROM_OTF(rows, cnp.NPY_DOUBLE, cnp.NPY_ARRAY_IN_ARRAY)
    cdef cnp.npy_intp shape[8]
    cdef int axis, last = given.ndim - 1
    if not 0 <= last < 8 or matrix.ndim != 2 or given.shape[last] != matrix.shape[1]:
        raise ValueError("The rows do not fit the matrix.")
    cdef fgp_int row, i, count = 1, p = matrix.shape[0], q = matrix.shape[1]
    for axis in range(last):
        shape[axis] = given.shape[axis]
        count *= shape[axis]
    shape[last] = p
    result = cnp.PyArray_EMPTY(last + 1, shape, cnp.NPY_DOUBLE, 0)
    cdef const double *x = <const double *>given.data
    cdef const double *weights = doubles(matrix, p * q)
    cdef double *out = doubles(result, count * p)
    for row in range(count):
        for i in range(p):
            out[row * p + i] = dot(weights + i * q, x + row * q, q)
    return result


cdef inline bint is_signal(cnp.ndarray array, fgp_int runs, fgp_int width) noexcept:
    return (
        cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISBEHAVED_RO(array)
        and array.ndim == 3
        and array.shape[0] in (1, runs)
        and array.shape[2] == width
    )


def shifted(cnp.ndarray u not None, cnp.ndarray earlier not None, tuple delays, fgp_int first,
            fgp_int stop):
    """The rows [first, stop) of v, where ``v[:, t, j] = u[:, t - delays[j], j]``.

    Negative rows of u count from the end of `earlier`. Both are (runs or 1, rows, inputs).
    Rows before the first of `earlier` equal that one.
    """
    cdef fgp_int run, t, j, row, delay, width = len(delays), length = stop - first
    if u.ndim != 3 or earlier.ndim != 3:
        raise ValueError("Signals have three axes.")
    cdef fgp_int runs = u.shape[0] if earlier.shape[0] == 1 else earlier.shape[0]
    if not (is_signal(u, runs, width) and is_signal(earlier, runs, width)) or length < 0:
        raise ValueError(f"Expected float64 signals of {width} columns.")
    cdef cnp.npy_intp shape[3]
    shape[0], shape[1], shape[2] = runs, length, width
    result = cnp.PyArray_EMPTY(3, shape, cnp.NPY_DOUBLE, 0)
    cdef double *out = doubles(result, runs * length * width)
    cdef const char *now
    cdef const char *before
    for j in range(width if length else 0):
        delay = delays[j]
        if (first < delay and not earlier.shape[1]) or stop - delay > u.shape[1]:
            raise ValueError(f"The signals lack some of the rows from {first} to {stop}.")
        for run in range(runs):
            now = <char *>cnp.PyArray_GETPTR3(u, run % u.shape[0], 0, j)
            before = <char *>cnp.PyArray_GETPTR3(earlier, run % earlier.shape[0], 0, j)
            for t in range(length):
                row = first + t - delay
                out[(run * length + t) * width + j] = (<const double *>(
                    now + row * u.strides[1] if row >= 0
                    else before + max(earlier.shape[1] + row, 0) * earlier.strides[1]
                ))[0]
    return result
