"""A fitted model, frozen for inner loops."""

cimport cython
cimport numpy as cnp
from cpython.float cimport PyFloat_AS_DOUBLE, PyFloat_Check
from libc.math cimport isfinite
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport aligned, allocate, doubles, is_plain, new_doubles, new_indices
from fastgp._core._basis cimport Basis
from fastgp._core._c cimport (
    FGP_BLOCK,
    FGP_SIBLINGS,
    FGP_STRIP,
    fgp_basis,
    fgp_bundle,
    fgp_expansion,
    fgp_int,
    fgp_round_up,
    fgp_variance_work,
)
from fastgp._core._loops cimport loops
from fastgp._core._triangular cimport Triangular, solve_seconds

import numpy as np

from fastgp._util.threads import spread
from fastgp._util.validation import as_query

cnp.import_array()

cdef enum:
    STACK_WORK = 4096  # doubles of scratch memory that a call takes from the stack
    STACK_POINT = 64  # the most columns of a point that is copied to the stack

# Handing over the GIL costs more than shorter calls take.
cdef double SECONDS_WITH_GIL = 5e-6
cdef double SECONDS_IN_ONE_PIECE = 2e-4


cdef int call_mean(void *context, int order, const double *z, fgp_int m,
                   double *out) except -1 with gil:
    cdef Predictor predictor = <Predictor>context
    cdef fgp_int i, d = predictor.model.d, size = m * predictor.model.n_outputs
    size *= d * d if order == 2 else d if order == 1 else 1
    points = np.empty((m, d))
    memcpy(doubles(points, m * d), z, m * d * sizeof(double))
    found = predictor._posterior.mean.call_function(points, order)
    cdef const double *values = doubles(found, size)
    for i in range(size):
        out[i] += values[i]
    return 0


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


cdef const double *factor_data(Triangular factor, fgp_int n) except? NULL:
    if factor is None:
        return NULL
    if factor.n != n:
        raise ValueError(f"A factor has {factor.n} rows, but there are {n} centres.")
    return factor.data


cdef int link_siblings(list owner, fgp_expansion *described, tuple expansions) except -1:
    """Let neighbours on the same centres share the pass over them."""
    cdef fgp_int first = 0, count
    cdef double *ratios
    while first < len(expansions) - 1:
        centers, count = expansions[first].basis.centers, 1
        for other in expansions[first + 1:first + FGP_SIBLINGS]:
            if not np.array_equal(other.basis.centers, centers):
                break
            count += 1
        ratios = new_doubles(owner, FGP_SIBLINGS * described.basis.d)
        first += loops().link_siblings(described + first, count, ratios)
    return 0


@cython.final
cdef class Predictor:
    """A frozen, thread-safe, picklable snapshot of a fitted model, for inner loops.

    Get one from a model's ``predictor()``. Every method takes one point `z` of shape (d,) or a
    batch of shape (m, d). A result has the axes (m, outputs, d, d), as far as they apply: there
    is no m for one point, and no outputs axis if the model was fitted on a 1-D y. A result with
    no axis is a float. `out` takes a C-contiguous float64 array of the result's shape, or a
    tuple of them for several results. Variances are latent: they leave out the noise.
    """

    def __cinit__(self, posterior):
        if not hasattr(posterior, "expansions"):
            raise TypeError("A Predictor comes from a fitted model: call its predictor().")
        cdef tuple expansions = tuple(posterior.expansions)
        cdef fgp_int e
        mean = posterior.mean
        origin, offset, slope = mean.origin.copy(), mean.offset.copy(), mean.slope.copy()
        self._posterior = posterior
        self.flat = posterior.flat
        self.memory = [origin, offset, slope]
        self.model.n_outputs, self.model.d = slope.shape
        self.model.origin = doubles(origin, self.model.d)
        self.model.offset = doubles(offset, self.model.n_outputs)
        self.model.slope = doubles(slope, slope.size)
        served = sorted([output for expansion in expansions for output in expansion.outputs])
        if served != list(range(self.model.n_outputs)) or (self.flat and len(served) != 1):
            raise ValueError(f"The expansions serve outputs {served}, not each output once.")

        cdef fgp_expansion *described = <fgp_expansion *>allocate(
            self.memory, len(expansions) * sizeof(fgp_expansion)
        )
        for e in range(len(expansions)):
            self.describe(&described[e], expansions[e], <double *>self.model.offset,
                          <double *>self.model.slope)
        link_siblings(self.memory, described, expansions)
        self.model.expansions = described
        self.model.n_expansions = len(expansions)
        if not np.count_nonzero(slope):
            self.model.slope = NULL
        if mean.function is not None:
            self.model.callback = call_mean
            self.model.context = <void *>self

    cdef int describe(self, fgp_expansion *out, expansion, double *offset,
                      double *slope) except -1:
        """Lay out one expansion for C, and fold its affine terms into `offset` and `slope`."""
        cdef Basis basis = <Basis?>expansion.basis
        cdef fgp_int o, n = basis.c.n, d = basis.c.d, width = fgp_round_up(n, FGP_BLOCK)
        if d != self.model.d or expansion.factor is None or not expansion.outputs:
            raise ValueError("An expansion needs a factor, an output and the mean's columns.")
        self.memory += [basis, expansion.factor, expansion.correction]
        out.basis, out.n_siblings = basis.c, 0
        out.n_outputs = len(expansion.outputs)
        out.outputs = new_indices(self.memory, expansion.outputs, self.model.n_outputs)
        out.factor = factor_data(expansion.factor, n)
        out.correction = factor_data(expansion.correction, n)

        cdef fgp_basis affine = basis.c
        affine.terms += affine.n_curved
        affine.n_terms -= affine.n_curved
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, basis.work_size)
        cdef const double *weights = doubles(expansion.weights, out.n_outputs * n)
        cdef double *padded = new_doubles(self.memory, out.n_outputs * width)
        memset(padded, 0, out.n_outputs * width * sizeof(double))
        out.weights = padded
        for o in range(out.n_outputs):
            memcpy(padded + o * width, weights + o * n, n * sizeof(double))
            offset[out.outputs[o]] += loops().input_gradient(
                &affine, self.model.origin, padded + o * width, slope + out.outputs[o] * d, work
            )

        self.most_centers = max(self.most_centers, n)
        self.basis_work = max(self.basis_work, basis.work_size)
        cdef double row = basis.seconds_per_row
        cdef double solves = solve_seconds(n) * (1 if out.correction == NULL else 2)
        self.seconds[MEAN] += row + 1e-10 * n * out.n_outputs
        self.seconds[VARIANCE] += row + solves
        self.seconds[JACOBIAN] += 3 * row * out.n_outputs
        self.seconds[VARIANCE_JACOBIAN] += 3 * row + 8 * solves
        self.seconds[HESSIAN] += (3 + d) * row * out.n_outputs
        return 0

    def __reduce__(self):
        return Predictor, (self._posterior,)

    def __repr__(self):
        return (
            f"<Predictor: {self.model.d} inputs, {self.model.n_outputs} outputs, "
            f"{self.most_centers} centres>"
        )

    cdef fgp_int work_size(self, bint with_variance, fgp_int m) noexcept nogil:
        """Doubles of scratch memory for a call of the C loops on m points."""
        return self.basis_work + (fgp_variance_work(self.most_centers, m) if with_variance else 0)

    cdef int compute(self, const double *z, fgp_int start, fgp_int stop, double **out,
                     double *work) except -1 nogil:
        """Rows [start, stop) of every quantity whose entry in `out` is not NULL."""
        cdef fgp_int m = stop - start, d = self.model.d, at = start * self.model.n_outputs
        cdef double *gradient = out[VARIANCE_JACOBIAN]
        z += start * d
        if m >= FGP_STRIP and out[MEAN] and not gradient:
            return loops().predict(&self.model, z, m, out[MEAN] + at,
                                   out[VARIANCE] + at if out[VARIANCE] else NULL, work)
        if out[MEAN]:
            loops().mean(&self.model, z, m, out[MEAN] + at, work)
        if out[VARIANCE]:
            loops().variance(&self.model, z, m, out[VARIANCE] + at,
                             gradient + at * d if gradient else NULL, work)
        if out[JACOBIAN]:
            loops().jacobian(&self.model, z, m, out[JACOBIAN] + at * d, work)
        if out[HESSIAN]:
            loops().hessian(&self.model, z, m, out[HESSIAN] + at * d * d, work)
        return 0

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
        """The posterior mean."""
        return self.evaluate(z, 1 << MEAN, out)

    def mean_var(self, z, out=None):
        """The posterior mean and variance."""
        return self.evaluate(z, 1 << MEAN | 1 << VARIANCE, out)

    def jacobian(self, z, out=None):
        """The derivatives of the mean in z."""
        return self.evaluate(z, 1 << JACOBIAN, out)

    def hessian(self, z, out=None):
        """The second derivatives of the mean in z."""
        return self.evaluate(z, 1 << HESSIAN, out)

    def linearize(self, z, out=None):
        """The mean, the variance, the Jacobian of the mean and the Jacobian of the variance."""
        return self.evaluate(z, (1 << HESSIAN) - 1, out)

    def c_function(self, quantity="mean"):
        """A C function for the "mean", "variance", "jacobian" or "hessian" that needs no GIL.

        The result has the function's `address`, the `context` to pass to it, and `ctypes`, which
        Numba can call too. It keeps the model alive. See fastgp.h in `fastgp.get_include()`.
        """
        from fastgp._core._pointer import CFunction

        return CFunction(self, quantity)

    def _affine_part(self):
        """The mean's offset and slope, with the kernels' affine terms folded in."""
        return self.memory[1].copy(), self.memory[2].copy()
