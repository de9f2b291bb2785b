"""Functions drawn from a posterior: random features plus a kernel expansion for each."""

cimport cython
cimport numpy as cnp
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport allocate, doubles, new_doubles, new_indices
from fastgp._core._c cimport (
    FGP_BLOCK,
    FGP_STRIP,
    fgp_basis,
    fgp_entry_at,
    fgp_expansion,
    fgp_int,
    fgp_model,
    fgp_round_up,
    fgp_waves,
)
from fastgp._core._loops cimport loops
from fastgp._core._predictor cimport MEAN, Predictor
from fastgp._core._rollout cimport UNDEFINED_MEAN, Rollout
from fastgp._core._triangular cimport Triangular

import numpy as np

from fastgp._util.errors import UndefinedMeanError
from fastgp._util.threads import spread
from fastgp._util.validation import frozen

cnp.import_array()


def squared_row_norms(Triangular factor not None):
    """The diagonal of L L'."""
    cdef fgp_int i, j
    norms = np.zeros(factor.n)
    cdef double *out = doubles(norms, factor.n)
    with nogil:
        for i in range(factor.n):
            for j in range(i + 1):
                out[i] += factor.data[fgp_entry_at(i, j)] * factor.data[fgp_entry_at(i, j)]
    return norms


@cython.final
cdef class Waves:
    """The random features of one term, for points of len(origin) columns.

    `rows` (draws, 1 + forms (1 + len(dims)), n) is as in ``fgp_waves``, with n in whole blocks.
    """

    cdef fgp_waves c
    cdef list memory
    cdef object dims, origin, packed
    cdef fgp_int count, d
    cdef double seconds  # roughly, for one draw at one point

    def __cinit__(self, dims, origin, rows):
        cdef fgp_int n_rows
        self.dims, self.origin, self.d = list(dims), np.array(origin, dtype=float), len(origin)
        self.count, n_rows, self.c.n = rows.shape
        self.c.n_dims = len(self.dims)
        self.c.n_forms = (n_rows - 1) // (1 + self.c.n_dims)
        if self.c.n_forms < 1 or (n_rows - 1) % (1 + self.c.n_dims) or self.c.n % FGP_BLOCK:
            raise ValueError(f"Waves on {self.c.n_dims} columns cannot have shape {rows.shape}.")
        memory = np.empty(self.count * n_rows * self.c.n + 8)
        cdef fgp_int skip = (64 - <size_t>doubles(memory, memory.size) % 64) % 64 // 8
        self.packed = memory[skip:skip + memory.size - 8].reshape(
            self.count, self.c.n // FGP_BLOCK, n_rows, FGP_BLOCK
        )
        self.packed[...] = rows.reshape(self.count, n_rows, -1, FGP_BLOCK).swapaxes(1, 2)
        self.memory = []
        self.c.dims = new_indices(self.memory, self.dims, self.d)
        self.memory.append(self.origin[self.dims])
        self.c.origin = doubles(self.memory[-1], self.c.n_dims)
        self.c.packed = doubles(self.packed, memory.size - 8)
        self.seconds = 1e-9 * (20 + self.c.n * (0.6 + 0.07 * n_rows))

    def __reduce__(self):
        rows = self.packed.swapaxes(1, 2).reshape(self.count, -1, self.c.n)
        return Waves, (self.dims, self.origin, rows)

    def at(self, Z):
        """Every draw at the rows of a plain array Z, of shape (draws, m)."""
        cdef fgp_int m = len(Z)
        values = np.zeros((self.count, m))
        cdef const double *z = doubles(Z, m * self.d)
        cdef double *out = doubles(values, self.count * m)

        def part(fgp_int start, fgp_int stop):
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, self.c.n_dims)
            cdef fgp_int draw
            with nogil:
                for draw in range(start, stop):
                    loops().waves(&self.c, draw, z, m, self.d, out + draw * m, 1, work)

        spread(part, self.count, (m + 1) * self.seconds)
        return values


@cython.final
cdef class Draws:
    """A predictor's mean plus, for each draw, what makes it a random function.

    `weights` holds an array (draws, its outputs, n) for each expansion, and `waves` holds pairs of
    an output and its `Waves`. `affine` (draws, outputs, 1 + d) gives offsets at the mean's origin,
    and then slopes.
    """

    cdef Predictor predictor
    cdef tuple arguments
    cdef list memory
    cdef fgp_model *models  # one for each draw, without the callback
    cdef fgp_waves *waves
    cdef const fgp_int *wave_outputs
    cdef fgp_int n_waves, work_size
    cdef double seconds  # roughly, for one draw at one point
    cdef readonly fgp_int count

    def __cinit__(self, Predictor predictor not None, weights, affine, waves):
        cdef fgp_int i, o, e, q = predictor.model.n_outputs, d = predictor.model.d
        cdef fgp_int n_expansions = predictor.model.n_expansions
        cdef Waves term
        # Own copies: unpickling can hand over memory maps, or unaligned arrays.
        weights, affine = tuple([frozen(array) for array in weights]), frozen(affine)
        waves = tuple([(output, item) for output, item in waves])
        self.predictor, self.arguments = predictor, (predictor, weights, affine, waves)
        self.memory, self.count, self.n_waves = [], len(affine), len(waves)
        self.work_size = predictor.work_size(False, FGP_STRIP)
        self.seconds = predictor.seconds[MEAN]
        self.wave_outputs = new_indices(self.memory, [output for output, _ in waves], q)
        self.waves = <fgp_waves *>allocate(self.memory, self.n_waves * sizeof(fgp_waves))
        for i in range(self.n_waves):
            term = <Waves?>waves[i][1]
            if term is None or term.count != self.count or term.d != d:
                raise ValueError("Waves must have the model's columns, and a row for each draw.")
            self.waves[i] = term.c
            self.work_size = max(self.work_size, term.c.n_dims)
            self.seconds += term.seconds

        cdef const double *given = doubles(affine, self.count * q * (1 + d))
        cdef double *offset = new_doubles(self.memory, self.count * q)
        cdef double *slope = new_doubles(self.memory, self.count * q * d)
        cdef fgp_expansion *expansions = <fgp_expansion *>allocate(
            self.memory, self.count * n_expansions * sizeof(fgp_expansion)
        )
        self.models = <fgp_model *>allocate(self.memory, self.count * sizeof(fgp_model))
        for i in range(self.count):
            self.models[i] = predictor.model
            self.models[i].callback, self.models[i].expansions = NULL, expansions + i * n_expansions
            self.models[i].offset, self.models[i].slope = offset + i * q, slope + i * q * d
            for o in range(q):
                offset[i * q + o] = predictor.model.offset[o] + given[0]
                memcpy(slope + (i * q + o) * d, given + 1, d * sizeof(double))
                given += 1 + d
            for o in range(q * d if predictor.model.slope else 0):
                slope[i * q * d + o] += predictor.model.slope[o]
        for e in range(n_expansions):
            self.add_weights(e, weights[e])

    cdef int add_weights(self, fgp_int index, weights) except -1:
        """Give each draw its own copy of an expansion, and fold in the affine terms."""
        cdef const fgp_expansion *source = &self.predictor.model.expansions[index]
        cdef fgp_int n = source.basis.n, d = source.basis.d, width = fgp_round_up(n, FGP_BLOCK)
        cdef fgp_int i, o, j, output, count = source.n_outputs
        cdef const double *extra = doubles(weights, self.count * count * n)
        cdef double *row = new_doubles(self.memory, self.count * count * width)
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, self.work_size)
        cdef fgp_expansion *own
        cdef fgp_basis affine = source.basis
        affine.terms += affine.n_curved
        affine.n_terms -= affine.n_curved
        memset(row, 0, self.count * count * width * sizeof(double))
        for i in range(self.count):
            own = <fgp_expansion *>&self.models[i].expansions[index]
            own[0] = source[0]
            own.weights = row
            for o in range(count):
                output = source.outputs[o]
                memcpy(row, extra + (i * count + o) * n, n * sizeof(double))
                (<double *>self.models[i].offset)[output] += loops().input_gradient(
                    &affine, self.predictor.model.origin, row,
                    <double *>self.models[i].slope + output * d, work
                )
                for j in range(n):
                    row[j] += source.weights[o * width + j]
                row += width
        return 0

    def __reduce__(self):
        return Draws, self.arguments

    cdef int compute(self, fgp_int draw, const double *z, fgp_int m, double *out,
                     double *work) except -1 nogil:
        """One draw at m points, without a Python mean function. out is (m, outputs)."""
        cdef const fgp_model *model = &self.models[draw]
        cdef fgp_int i
        loops().mean(model, z, m, out, work)
        for i in range(self.n_waves):
            loops().waves(&self.waves[i], draw, z, m, model.d, out + self.wave_outputs[i],
                          model.n_outputs, work)
        return 0

    def at(self, Z, draws):
        """Some draws, by their indices, at the rows of a plain array Z: (draws, m, outputs)."""
        cdef const fgp_model *model = &self.predictor.model
        cdef fgp_int m = len(Z), q = model.n_outputs
        cdef list held = []
        draws = tuple(draws)
        cdef const fgp_int *chosen = new_indices(held, draws, self.count)
        values = np.empty((len(draws), m, q))
        cdef const double *z = doubles(Z, m * model.d)
        cdef double *out = doubles(values, len(draws) * m * q)

        def part(fgp_int start, fgp_int stop):
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, self.work_size)
            cdef fgp_int count
            with nogil:
                while start < stop:
                    count = min(stop - start, m - start % m)
                    self.compute(chosen[start // m], z + start % m * model.d, count,
                                 out + start * q, work)
                    start += count

        spread(part, len(draws) * m, self.seconds)
        if model.callback and m:
            values += self.predictor._posterior.mean.call_function(Z, 0)
        return values


@cython.final
@cython.auto_pickle(False)
cdef class DrawnRollout(Rollout):
    """Runs in which group i follows draw i of the predictor's function."""

    cdef Draws draws

    def __cinit__(self, Predictor predictor, fgp_int n_in, registers, Draws draws not None):
        if draws.predictor is not predictor or draws.count != self.n_groups:
            raise ValueError("The draws must be of this predictor, one for each group.")
        self.draws = draws
        self.work = new_doubles(self.memory, draws.work_size)
        if not predictor.model.callback:  # Then one draw stays in cache from step to step.
            self.together = max(1, self.n_runs)

    cdef int evaluate(self, fgp_int first, fgp_int count) except -1 nogil:
        cdef const fgp_model *model = &self.predictor.model
        cdef fgp_int row = first
        while row < first + count:
            self.draws.compute(row // self.n_runs, self.z + row * self.d, self.n_runs,
                               self.latest + row * self.q, self.work)
            row += self.n_runs
        if model.callback:
            with gil:
                self.call_back(first, count)
        return 0

    cdef int call_back(self, fgp_int first, fgp_int count) except -1:
        """Add the Python mean function. If rows may be lost, find those where it is undefined."""
        cdef const fgp_model *model = &self.predictor.model
        try:
            return model.callback(model.context, 0, self.z + first * self.d, count,
                                  self.latest + first * self.q)
        except UndefinedMeanError:
            if not self.lost:
                raise
        if count == 1:
            self.lose(first, UNDEFINED_MEAN)
            return 0
        self.call_back(first, count // 2)
        return self.call_back(first + count // 2, count - count // 2)
