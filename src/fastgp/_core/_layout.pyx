"""A posterior, laid out for the C loops."""

cimport cython
cimport numpy as cnp
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport allocate, doubles, new_doubles, new_indices
from fastgp._core._basis cimport Basis
from fastgp._core._c cimport (
    FGP_BLOCK,
    FGP_SIBLINGS,
    FGP_STRIP,
    fgp_basis,
    fgp_expansion,
    fgp_int,
    fgp_round_up,
    fgp_shortcuts,
    fgp_variance_work,
)
from fastgp._core._loops cimport loops
from fastgp._core._single cimport lay_out_single, single_work
from fastgp._core._triangular cimport Triangular, solve_seconds

import numpy as np

cnp.import_array()


cdef int call_mean(void *context, int order, const double *z, fgp_int m,
                   double *out) except -1 with gil:
    cdef Layout layout = <Layout>context
    cdef fgp_int i, d = layout.model.d, size = m * layout.model.n_outputs
    size *= d * d if order == 2 else d if order == 1 else 1
    points = np.empty((m, d))
    memcpy(doubles(points, m * d), z, m * d * sizeof(double))
    found = layout._posterior.mean.call_function(points, order)
    cdef const double *values = doubles(found, size)
    for i in range(size):
        out[i] += values[i]
    return 0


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


@cython.auto_pickle(False)
cdef class Layout:
    """Owns an ``fgp_model``, and knows the time and the scratch memory that its loops take."""

    def __cinit__(self, posterior):
        if not hasattr(posterior, "expansions"):
            raise TypeError("A Predictor comes from a fitted model: call its predictor().")
        compressed = hasattr(posterior, "compression")
        cdef tuple expansions = tuple(
            (posterior.for_variance if compressed else posterior).expansions
        )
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
        if compressed:
            self.take_shortcuts(posterior)

    cdef int take_shortcuts(self, posterior) except -1:
        """Let the loops use what a compressed posterior allows."""
        cdef Layout weighted = Layout(posterior.for_mean)
        cdef fgp_shortcuts *shortcuts = <fgp_shortcuts *>allocate(
            self.memory, sizeof(fgp_shortcuts)
        )
        self.memory.append(weighted)
        shortcuts[0] = fgp_shortcuts(self.model.expansions, &weighted.model, NULL)
        self.model.shortcuts = shortcuts
        for quantity in (MEAN, JACOBIAN, HESSIAN):
            self.seconds[quantity] = weighted.seconds[quantity]
        if posterior.compression.dtype == np.float32:
            shortcuts.single = lay_out_single(
                self.memory, &weighted.model, posterior, posterior.variance_dtype == np.float32
            )
            self.basis_work = max(self.basis_work, single_work(self.model.d, self.model.n_outputs))
            self.seconds[MEAN] /= 4
        return 0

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

    def _affine_part(self):
        """The mean's offset and slope, with the kernels' affine terms folded in."""
        return self.memory[1].copy(), self.memory[2].copy()
