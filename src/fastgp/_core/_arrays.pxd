# Checked pointers into NumPy arrays. A module that uses these calls cnp.import_array().

cimport numpy as cnp
from libc.stdint cimport uintptr_t

from fastgp._core._c cimport fgp_int


cdef inline bint is_plain(object array) noexcept:
    """Whether C can read this as consecutive doubles."""
    return (
        cnp.PyArray_CheckExact(array)
        and cnp.PyArray_TYPE(<cnp.ndarray>array) == cnp.NPY_DOUBLE
        and cnp.PyArray_ISCARRAY_RO(<cnp.ndarray>array)
    )


cdef inline double *doubles(object array, fgp_int size) except NULL:
    """The data of a plain array of `size` elements."""
    if not is_plain(array) or cnp.PyArray_SIZE(<cnp.ndarray>array) != size:
        raise ValueError(f"Expected a C-contiguous float64 array of {size} elements.")
    return <double *>cnp.PyArray_DATA(<cnp.ndarray>array)


cdef inline double *aligned(void *memory) noexcept nogil:
    """The first address in `memory` that starts a cache line."""
    return <double *>((<uintptr_t>memory + 63) & ~(<uintptr_t>63))


cdef inline void *allocate(list owner, fgp_int n_bytes) except NULL:
    """Uninitialised memory, aligned to a cache line, that lives as long as `owner`."""
    cdef cnp.npy_intp size = n_bytes + 64
    cdef cnp.ndarray array = cnp.PyArray_EMPTY(1, &size, cnp.NPY_UINT8, 0)
    owner.append(array)
    return aligned(cnp.PyArray_DATA(array))


cdef inline double *new_doubles(list owner, fgp_int count) except NULL:
    return <double *>allocate(owner, count * sizeof(double))


cdef inline fgp_int *new_indices(list owner, object indices, fgp_int bound) except NULL:
    """A copy of `indices`, which must lie in [0, bound)."""
    cdef tuple items = tuple(indices)
    cdef fgp_int *out = <fgp_int *>allocate(owner, len(items) * sizeof(fgp_int))
    cdef Py_ssize_t i
    for i in range(len(items)):
        out[i] = items[i]
        if not 0 <= out[i] < bound:
            raise ValueError(f"Index {out[i]} is not in [0, {bound}).")
    return out


cdef inline double *broadcast(list owner, object values, fgp_int n) except NULL:
    """n doubles from one float or from a plain array of them, which `owner` keeps alive."""
    cdef fgp_int i
    if not isinstance(values, float):
        owner.append(values)
        return doubles(values, n)
    cdef double value = values
    cdef double *out = new_doubles(owner, n)
    for i in range(n):
        out[i] = value
    return out
