"""The C functions of fastgp/include/fastgp.h. Their context is a Predictor."""

cimport cython
from libc.math cimport isfinite
from libc.stdint cimport int64_t, uintptr_t
from libc.stdlib cimport free, malloc
from libc.string cimport memset

from fastgp._core._arrays cimport aligned
from fastgp._core._c cimport fgp_int
from fastgp._core._layout cimport HESSIAN, JACOBIAN, MEAN, N_QUANTITIES, VARIANCE, Layout

import ctypes

from fastgp._util.validation import check_choice


cdef extern from "fastgp.h" nogil:
    enum:
        FASTGP_OK, FASTGP_NOT_FINITE, FASTGP_BAD_ARGUMENT, FASTGP_NO_MEMORY

    ctypedef int (*fastgp_function)(void *, const double *, int64_t, double *) noexcept nogil

cdef enum:
    STACK_WORK = 4096  # doubles of scratch memory that a call takes from the stack


cdef int evaluate(void *context, int quantity, const double *z, int64_t m,
                  double *out) noexcept nogil:
    if context == NULL or z == NULL or out == NULL or m < 0:
        return FASTGP_BAD_ARGUMENT
    cdef fgp_int i, d = (<Layout>context).model.d
    cdef fgp_int size = m * (<Layout>context).model.n_outputs
    size *= d * d if quantity == HESSIAN else d if quantity == JACOBIAN else 1
    if <uintptr_t>out < <uintptr_t>(z + m * d) and <uintptr_t>z < <uintptr_t>(out + size):
        return FASTGP_BAD_ARGUMENT
    for i in range(m * d):
        if not isfinite(z[i]):
            return FASTGP_NOT_FINITE

    cdef double stack[STACK_WORK + 8]
    cdef void *heap = NULL
    cdef fgp_int needed = (<Layout>context).work_size(quantity == VARIANCE, m)
    if needed > STACK_WORK:
        heap = malloc((needed + 8) * sizeof(double))
        if heap == NULL:
            return FASTGP_NO_MEMORY
    cdef double *targets[N_QUANTITIES]
    memset(targets, 0, sizeof(targets))
    targets[quantity] = out
    # Only a Python mean function can raise, and CFunction refuses those.
    (<Layout>context).compute(z, 0, m, targets, aligned(heap if heap else <void *>stack))
    free(heap)
    return FASTGP_OK


cdef int mean(void *context, const double *z, int64_t m, double *out) noexcept nogil:
    return evaluate(context, MEAN, z, m, out)


cdef int variance(void *context, const double *z, int64_t m, double *out) noexcept nogil:
    return evaluate(context, VARIANCE, z, m, out)


cdef int jacobian(void *context, const double *z, int64_t m, double *out) noexcept nogil:
    return evaluate(context, JACOBIAN, z, m, out)


cdef int hessian(void *context, const double *z, int64_t m, double *out) noexcept nogil:
    return evaluate(context, HESSIAN, z, m, out)


cdef object address_of(fastgp_function function):
    return <uintptr_t>function


cdef dict ADDRESSES = {
    "mean": address_of(mean),
    "variance": address_of(variance),
    "jacobian": address_of(jacobian),
    "hessian": address_of(hessian),
}
cdef object PROTOTYPE = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int64, ctypes.c_void_p
)


@cython.final
cdef class CFunction:
    """``int f(void *context, const double *z, int64_t m, double *out)``, and the model behind it.

    The pointers stay valid while this object, or a function from its `ctypes`, is alive.

    Attributes
    ----------
    address, context : int
        The function's address, and its first argument.
    n_inputs, n_outputs : int
        The columns of `z`, and the model's outputs.

    Examples
    --------
    >>> import numpy as np, fastgp
    >>> kernel = fastgp.kernels.SquaredExponential(variance=1.0, lengthscale=1.0)
    >>> gp = fastgp.GPRegressor(kernel, 0.25, "zero", optimize=None).fit([[0.0]], [1.0])
    >>> f = gp.predictor().c_function("mean")
    >>> z, out = np.zeros((1, 1)), np.empty(1)
    >>> f.ctypes(f.context, z.ctypes.data, 1, out.ctypes.data), out.round(6)
    (0, array([0.8]))
    """

    cdef Layout predictor
    cdef object quantity
    cdef readonly object address, context
    cdef readonly fgp_int n_inputs, n_outputs

    def __cinit__(self, Layout predictor not None, quantity):
        check_choice(quantity, "quantity", ADDRESSES)
        if predictor.model.callback != NULL and quantity != "variance":
            raise ValueError(
                f"This model's mean is the Python callable {predictor._posterior.mean.function!r}"
                ", which C cannot call without the GIL. Fit the model on y - mean(X), and add "
                "the mean in your own code."
            )
        self.predictor, self.quantity = predictor, quantity
        self.address, self.context = ADDRESSES[quantity], <uintptr_t><void *>predictor
        self.n_inputs, self.n_outputs = predictor.model.d, predictor.model.n_outputs

    @property
    def ctypes(self):
        """The function for ctypes and Numba. It takes its three pointers as addresses."""
        function = PROTOTYPE(self.address)
        function._owner = self
        return function

    def __reduce__(self):
        return CFunction, (self.predictor, self.quantity)

    def __repr__(self):
        return f"<CFunction: the {self.quantity} of {self.predictor!r}>"
