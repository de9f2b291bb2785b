"""A fitted model, frozen for inner loops."""

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.math cimport isfinite
from libc.string cimport memset

from fastgp._core._arrays cimport aligned, is_plain, new_doubles
from fastgp._core._c cimport fgp_bundle, fgp_int
from fastgp._core._layout cimport (
    HESSIAN,
    JACOBIAN,
    MEAN,
    N_QUANTITIES,
    VARIANCE,
    VARIANCE_JACOBIAN,
    Layout,
)

from fastgp._core._pointer import CFunction
from fastgp._util.threads import spread
from fastgp._util.validation import as_query

cnp.import_array()

cdef enum:
    STACK_WORK = 4096  # doubles of scratch memory that a call takes from the stack
    STACK_POINT = 64  # the most columns of a point that is copied to the stack

# Handing over the GIL costs more than shorter calls take.
cdef double SECONDS_WITH_GIL = 5e-6
cdef double SECONDS_IN_ONE_PIECE = 2e-4


cdef inline bint all_finite(const double *x, fgp_int size) noexcept nogil:
    cdef fgp_int i
    for i in range(size):
        if not isfinite(x[i]):
            return False
    return True


cdef inline bint copy_floats(z, fgp_int d, double *out) except -1:
    """Whether `z` is a list or tuple of d finite floats; if so they are now in `out`."""
    cdef fgp_int i
    if not (type(z) is list or type(z) is tuple) or len(z) != d or d > STACK_POINT:
        return False
    for i in range(d):
        item = z[i]
        if not PyFloat_Check(item):
            return False
        out[i] = PyFloat_AS_DOUBLE(item)
    return all_finite(out, d)


cdef bint are_distinct_arrays(arrays, int count) noexcept:
    """Whether this is a tuple of `count` arrays that, if contiguous, share no memory."""
    cdef cnp.ndarray a, b
    cdef int i, j
    if type(arrays) is not tuple or len(<tuple>arrays) != count:
        return False
    for i in range(count):
        if not cnp.PyArray_Check((<tuple>arrays)[i]):
            return False
        a = <cnp.ndarray>(<tuple>arrays)[i]
        for j in range(i):
            b = <cnp.ndarray>(<tuple>arrays)[j]
            if a.data < b.data + cnp.PyArray_NBYTES(b) and b.data < a.data + cnp.PyArray_NBYTES(a):
                return False
    return True


@cython.final
cdef class Predictor(Layout):
    """A frozen, thread-safe, picklable snapshot of a fitted model, for inner loops.

    Get one from a model's ``predictor()``. Every method takes one point `z` of shape (d,) or a
    batch of shape (m, d). A result has the axes (m, outputs, d, d), as far as they apply: there
    is no m for one point, and no outputs axis if the model was fitted on a 1-D y. A result with
    no axis is a float. `out` takes a C-contiguous float64 array of the result's shape, or a
    tuple of them for several results. Variances are latent: they leave out the noise.

    Examples
    --------
    >>> import fastgp
    >>> predictor = fastgp.GPRegressor(optimize=None).fit([[0], [1], [2]], [0, 1, 4]).predictor()
    >>> predictor
    <Predictor: 1 inputs, 1 outputs, 3 centres>
    >>> predictor.mean([[0.5], [1.5]]).shape
    (2,)
    """

    def __reduce__(self):
        return Predictor, (self._posterior,)

    def __repr__(self):
        return (
            f"<Predictor: {self.model.d} inputs, {self.model.n_outputs} outputs, "
            f"{self.most_centers} centres>"
        )

    cdef int run(self, const double *z, fgp_int start, fgp_int stop, double **out,
                 double seconds) except -1:
        """`compute` on this thread, with scratch memory."""
        cdef fgp_int size = self.work_size(out[VARIANCE] != NULL, stop - start)
        # A mean function may call a model in turn, as deep as Python's recursion limit allows.
        if size <= STACK_WORK and self.model.callback == NULL:
            return self.run_on_stack(z, start, stop, out, seconds)
        cdef list scratch = []
        return self.run_in(new_doubles(scratch, size), z, start, stop, out, seconds)

    cdef int run_on_stack(self, const double *z, fgp_int start, fgp_int stop, double **out,
                          double seconds) except -1:
        cdef double stack[STACK_WORK + 8]
        return self.run_in(aligned(stack), z, start, stop, out, seconds)

    cdef int run_in(self, double *work, const double *z, fgp_int start, fgp_int stop,
                    double **out, double seconds) except -1:
        if seconds * (stop - start) < SECONDS_WITH_GIL:
            return self.compute(z, start, stop, out, work)
        with nogil:
            self.compute(z, start, stop, out, work)
        return 0

    cdef int run_spread(self, const double *z, fgp_int m, double **out, double seconds) except -1:
        def part(fgp_int start, fgp_int stop):
            self.run(z, start, stop, out, seconds)

        # The variance's gradient is slow and goes point by point, so its pieces can be short.
        multiple = 1 if out[VARIANCE_JACOBIAN] else fgp_bundle(self.most_centers)
        # A Python mean function need not be thread-safe.
        spread(part, m, seconds, multiple, threads=self.model.callback == NULL)
        return 0

    cdef object read(self, z):
        """`z` as a plain, finite array of shape (d,) or (m, d)."""
        cdef cnp.ndarray array
        if is_plain(z):
            array = <cnp.ndarray>z
            if (
                1 <= array.ndim <= 2
                and array.shape[array.ndim - 1] == self.model.d
                and all_finite(<double *>array.data, cnp.PyArray_SIZE(array))
            ):
                return z
        return as_query(z, self.model.d, self._posterior.feature_names)

    cdef object result(self, int quantity, fgp_int m, given):
        """A new array for a quantity, or `given` if that fits. m is -1 for one point."""
        cdef cnp.npy_intp shape[4]
        cdef int i, ndim = (m >= 0) + (not self.flat)
        shape[0], shape[m >= 0] = m, self.model.n_outputs
        shape[ndim] = shape[ndim + 1] = self.model.d
        ndim += (quantity >= JACOBIAN) + (quantity == HESSIAN)
        if given is None:
            return cnp.PyArray_EMPTY(ndim, shape, cnp.NPY_DOUBLE, 0)
        if (
            is_plain(given)
            and cnp.PyArray_ISWRITEABLE(<cnp.ndarray>given)
            and (<cnp.ndarray>given).ndim == ndim
            and cnp.PyArray_CompareLists((<cnp.ndarray>given).shape, shape, ndim)
        ):
            return given
        raise ValueError(
            "out must be a writable, C-contiguous float64 array of shape "
            f"{tuple([shape[i] for i in range(ndim)])}. Make one with numpy.empty."
        )

    cdef object evaluate(self, z, int wanted, out):
        """The quantities whose bits are set in `wanted`: one result, or a tuple of them."""
        cdef double point[STACK_POINT]
        cdef double scalars[N_QUANTITIES]
        cdef double *targets[N_QUANTITIES]
        cdef const double *points = point
        cdef fgp_int m = -1
        if not copy_floats(z, self.model.d, point):
            z = self.read(z)
            if (<cnp.ndarray>z).ndim == 2:
                m = (<cnp.ndarray>z).shape[0]
            points = <const double *>(<cnp.ndarray>z).data
        cdef fgp_int count = 1 if m < 0 else m
        memset(targets, 0, sizeof(targets))

        # The commonest calls of an inner loop allocate nothing but their floats.
        if m < 0 and self.flat and out is None and wanted < 1 << JACOBIAN:
            targets[MEAN] = &scalars[MEAN]
            if wanted == 1 << MEAN:
                self.run(points, 0, 1, targets, self.seconds[MEAN])
                return scalars[MEAN]
            targets[VARIANCE] = &scalars[VARIANCE]
            self.run(points, 0, 1, targets, self.seconds[VARIANCE])
            return scalars[MEAN], scalars[VARIANCE]

        cdef int quantity, n_results = 0
        for quantity in range(N_QUANTITIES):
            n_results += wanted >> quantity & 1
        if out is not None and n_results > 1 and not are_distinct_arrays(out, n_results):
            raise ValueError(
                f"out must be a tuple of {n_results} arrays that do not overlap, one for each "
                "result."
            )

        cdef list results = []
        cdef double seconds = 0
        cdef cnp.ndarray array
        for quantity in range(N_QUANTITIES):
            if wanted >> quantity & 1:
                given = out if out is None or n_results == 1 else out[len(results)]
                array = self.result(quantity, m, given)
                targets[quantity] = <double *>array.data
                seconds += self.seconds[quantity]
                results.append(array)
                if (
                    targets[quantity] < points + count * self.model.d
                    and points < targets[quantity] + cnp.PyArray_SIZE(array)
                ):  # as in p.mean(x, out=x)
                    z = z.copy()
                    points = <const double *>(<cnp.ndarray>z).data

        if count == 1 or count * seconds < SECONDS_IN_ONE_PIECE:
            self.run(points, 0, count, targets, seconds)
        else:
            self.run_spread(points, count, targets, seconds)
        if out is not None:
            return out
        if m < 0 and self.flat:
            results = [array if array.ndim else (<double *>array.data)[0] for array in results]
        return results[0] if n_results == 1 else tuple(results)

    def mean(self, z, out=None):
        """The posterior mean.

        Parameters
        ----------
        z : array_like of shape (d,) or (m, d)
        out : ndarray, optional
            Receives the result, and is returned.

        Returns
        -------
        float or ndarray of shape ([m][, outputs])

        Examples
        --------
        >>> import fastgp
        >>> kernel = fastgp.kernels.SquaredExponential(variance=1.0, lengthscale=1.0)
        >>> gp = fastgp.GPRegressor(kernel, 0.25, "zero", optimize=None).fit([[0.0]], [1.0])
        >>> round(gp.predictor().mean([0.0]), 6)
        0.8
        """
        return self.evaluate(z, 1 << MEAN, out)

    def mean_var(self, z, out=None):
        """The posterior mean and variance.

        Parameters
        ----------
        z : array_like of shape (d,) or (m, d)
        out : tuple of 2 ndarrays, optional
            Receives the result, and is returned.

        Returns
        -------
        mean, variance : float or ndarray of shape ([m][, outputs])

        Examples
        --------
        >>> import fastgp
        >>> kernel = fastgp.kernels.SquaredExponential(variance=1.0, lengthscale=1.0)
        >>> gp = fastgp.GPRegressor(kernel, 0.25, "zero", optimize=None).fit([[0.0]], [1.0])
        >>> [round(value, 6) for value in gp.predictor().mean_var([0.0])]
        [0.8, 0.2]
        """
        return self.evaluate(z, 1 << MEAN | 1 << VARIANCE, out)

    def jacobian(self, z, out=None):
        """The derivatives of the mean in z.

        Parameters
        ----------
        z : array_like of shape (d,) or (m, d)
        out : ndarray, optional
            Receives the result, and is returned.

        Returns
        -------
        ndarray of shape ([m, ][outputs, ]d)

        Examples
        --------
        >>> import fastgp
        >>> kernel = fastgp.kernels.SquaredExponential(variance=1.0, lengthscale=1.0)
        >>> gp = fastgp.GPRegressor(kernel, 0.25, "zero", optimize=None).fit([[0.0]], [1.0])
        >>> gp.predictor().jacobian([1.0]).round(3)
        array([-0.485])
        """
        return self.evaluate(z, 1 << JACOBIAN, out)

    def hessian(self, z, out=None):
        """The second derivatives of the mean in z.

        Parameters
        ----------
        z : array_like of shape (d,) or (m, d)
        out : ndarray, optional
            Receives the result, and is returned.

        Returns
        -------
        ndarray of shape ([m, ][outputs, ]d, d)

        Examples
        --------
        >>> import fastgp
        >>> kernel = fastgp.kernels.SquaredExponential(variance=1.0, lengthscale=1.0)
        >>> gp = fastgp.GPRegressor(kernel, 0.25, "zero", optimize=None).fit([[0.0]], [1.0])
        >>> gp.predictor().hessian([0.0]).round(3)
        array([[-0.8]])
        """
        return self.evaluate(z, 1 << HESSIAN, out)

    def linearize(self, z, out=None):
        """The mean, the variance, the Jacobian of the mean and the Jacobian of the variance.

        Parameters
        ----------
        z : array_like of shape (d,) or (m, d)
        out : tuple of 4 ndarrays, optional
            Receives the result, and is returned.

        Returns
        -------
        mean, variance : float or ndarray of shape ([m][, outputs])
        jacobian, variance_jacobian : ndarray of shape ([m, ][outputs, ]d)

        Examples
        --------
        >>> import fastgp
        >>> kernel = fastgp.kernels.SquaredExponential(variance=1.0, lengthscale=1.0)
        >>> gp = fastgp.GPRegressor(kernel, 0.25, "zero", optimize=None).fit([[0.0]], [1.0])
        >>> mean, variance, slope, variance_slope = gp.predictor().linearize([1.0])
        >>> slope.round(3), variance_slope.round(3)
        (array([-0.485]), array([0.589]))
        """
        return self.evaluate(z, (1 << HESSIAN) - 1, out)

    def c_function(self, quantity="mean"):
        """A C function that needs no GIL; see fastgp.h in `fastgp.get_include()`.

        Parameters
        ----------
        quantity : {"mean", "variance", "jacobian", "hessian"}

        Returns
        -------
        CFunction
            It has the function's `address`, the `context` to pass to it, and `ctypes`, which Numba
            can call too. It keeps the model alive.

        Examples
        --------
        >>> import fastgp
        >>> kernel = fastgp.kernels.SquaredExponential(variance=1.0, lengthscale=1.0)
        >>> gp = fastgp.GPRegressor(kernel, 0.25, "zero", optimize=None).fit([[0.0]], [1.0])
        >>> gp.predictor().c_function("variance")
        <CFunction: the variance of <Predictor: 1 inputs, 1 outputs, 1 centres>>
        """
        return CFunction(self, quantity)
