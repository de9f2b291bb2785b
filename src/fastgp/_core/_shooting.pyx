"""Free runs over many segments of a record, and their derivatives.

The state is a shift register of n numbers. A step drops its oldest q and appends the q values of
f(state, inputs). Arrays have the axes (segment, step, ...).
"""

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport nearbyint
from libc.string cimport memcpy, memmove, memset

from fastgp._core._arrays cimport doubles, new_doubles, new_indices
from fastgp._core._blas cimport gemm
from fastgp._core._c cimport fgp_int
from fastgp._core._kalman cimport dot
from fastgp._core._loops cimport loops
from fastgp._core._predictor cimport MEAN, Predictor

import numpy as np

from fastgp._util.threads import spread

cnp.import_array()

cdef double SECONDS_PER_CALL = 1e-7  # of BLAS, on a small matrix
cdef double SECONDS_PER_PRODUCT = 2e-10


cdef inline void scale(double *out, const double *x, double factor, fgp_int count) noexcept nogil:
    cdef fgp_int i
    for i in range(count):
        out[i] = factor * x[i]


cdef class Observer:
    """Corrects runs by their outputs, with gains that a Kalman filter has found.

    Output i of a step has the innovation ``targets[i] - readout[i] . values``, less whole
    `periods[i]` where that is not 0, and moves the state by `gains[i]` times that. The shapes are
    (S, L, p, q), (S, L, p), (S, L, p, n) and (p,). A run fills `innovations` (S, L, p).
    """

    cdef fgp_int steps, n, q, p
    cdef const double *readout
    cdef const double *targets
    cdef const double *gains
    cdef const double *periods
    cdef double *found
    cdef readonly object innovations
    cdef tuple arrays

    def __cinit__(self, readout, targets, gains, periods):
        self.p, self.q, self.n = readout.shape[2], readout.shape[3], gains.shape[3]
        self.steps = readout.shape[0] * readout.shape[1]
        self.innovations = np.empty(targets.shape)
        self.readout = doubles(readout, self.steps * self.p * self.q)
        self.targets = doubles(targets, self.steps * self.p)
        self.gains = doubles(gains, self.steps * self.p * self.n)
        self.periods = doubles(periods, self.p)
        self.found = doubles(self.innovations, self.steps * self.p)
        self.arrays = readout, targets, gains, periods

    cdef void correct(self, fgp_int step, double *state) noexcept nogil:
        cdef fgp_int i, j, at, n = self.n, q = self.q
        cdef double miss
        for i in range(self.p):
            at = step * self.p + i
            miss = self.targets[at] - dot(self.readout + at * q, state + n - q, q)
            if self.periods[i]:
                miss -= self.periods[i] * nearbyint(miss / self.periods[i])
            self.found[at] = miss
            for j in range(n):
                state[j] += self.gains[at * n + j] * miss


def run(Predictor predictor not None, initial, inputs, lengths, low, high, Observer observer=None):
    """The points (S, L, d) that free runs visit, and f there (S, L, q).

    Segment s starts from `initial[s]` (n), reads `inputs[s]` (L, d - n), and stands still after
    `lengths[s]` steps. Values are held inside [low, high], so a run that diverges stays finite.
    """
    cdef fgp_int n_segments, length, d = predictor.model.d, q = predictor.model.n_outputs
    n_segments, length, _ = inputs.shape
    cdef fgp_int n = initial.shape[1]
    if not q <= n <= d:
        raise ValueError(f"A state of {n} numbers does not fit {d} columns and {q} values.")
    cdef bint corrects = observer is not None
    if corrects and (observer.steps, observer.n, observer.q) != (n_segments * length, n, q):
        raise ValueError("The observer is one for other runs.")
    points, values = np.empty((n_segments, length, d)), np.empty((n_segments, length, q))
    cdef list memory = []
    cdef const double *x0 = doubles(initial, n_segments * n)
    cdef const double *u = doubles(inputs, n_segments * length * (d - n))
    cdef const double *lower = doubles(low, q)
    cdef const double *upper = doubles(high, q)
    cdef const fgp_int *steps = new_indices(memory, lengths[:n_segments].tolist(), length + 1)
    cdef double *z = doubles(points, points.size)
    cdef double *f = doubles(values, values.size)
    if len(lengths) != n_segments:
        raise ValueError(f"Expected {n_segments} lengths.")

    # The segments advance together, so a Python mean function is called once a step.
    def part(fgp_int start, fgp_int stop):
        cdef fgp_int s, t, i, m = stop - start
        cdef list scratch = []
        cdef double *work = new_doubles(scratch, predictor.basis_work)
        cdef double *now = new_doubles(scratch, m * d)
        cdef double *found = new_doubles(scratch, m * q)
        cdef double *point
        cdef double *value
        with nogil:
            for s in range(m):
                memcpy(now + s * d, x0 + (start + s) * n, n * sizeof(double))
            for t in range(length):
                for s in range(m):
                    memcpy(now + s * d + n, u + ((start + s) * length + t) * (d - n),
                           (d - n) * sizeof(double))
                loops().mean(&predictor.model, now, m, found, work)
                for s in range(m):
                    point, value = now + s * d, found + s * q
                    for i in range(q):
                        if not lower[i] <= value[i] <= upper[i]:
                            value[i] = lower[i] if value[i] < lower[i] else upper[i]
                    memcpy(z + ((start + s) * length + t) * d, point, d * sizeof(double))
                    memcpy(f + ((start + s) * length + t) * q, value, q * sizeof(double))
                    memmove(point, point + q, (n - q) * sizeof(double))
                    memcpy(point + n - q, value, q * sizeof(double))
                    if corrects:
                        observer.correct((start + s) * length + t, point)
                    if t + 1 >= steps[start + s]:
                        memcpy(point, z + ((start + s) * length + t) * d, n * sizeof(double))

    if predictor.model.callback != NULL:
        part(0, n_segments)
    else:
        spread(part, n_segments, length * (predictor.seconds[MEAN] + 2e-8))
    return points, values


cdef class Sensitivity:
    """The dynamics, linearised along free runs.

    `slopes` (S, L, q, n) is df/dstate. `readout` (S, L, p, q) turns a change of f's values into a
    change of the outputs, which count `weights` (S, L, p) times. `gains` are an `Observer`'s.
    A forcing has columns in q groups, of `widths[i]` columns each: every column of group i is a
    separate perturbation, step by step, of value i. Another p groups may perturb the outputs.
    """

    cdef fgp_int n_segments, length, n, q, p
    cdef const double *slopes
    cdef const double *readout
    cdef const double *weights
    cdef const double *gains
    cdef tuple arrays
    cdef object interruption  # what Ctrl-C raised on the calling thread, for the others to see

    def __cinit__(self, slopes, readout, weights=None, gains=None):
        self.n_segments, self.length, self.q, self.n = slopes.shape
        self.p = readout.shape[2]
        if not 1 <= self.q <= self.n or self.p < 1:
            raise ValueError(f"Shapes {slopes.shape} and {readout.shape} describe no dynamics.")
        self.slopes = doubles(slopes, self.n_segments * self.length * self.q * self.n)
        self.readout = doubles(readout, self.n_segments * self.length * self.p * self.q)
        if weights is not None:
            self.weights = doubles(weights, self.n_segments * self.length * self.p)
        if gains is not None:
            self.gains = doubles(gains, self.n_segments * self.length * self.p * self.n)
        self.arrays = slopes, readout, weights, gains

    cdef const fgp_int *edges(self, list memory, widths) except NULL:
        """Where each group of columns starts, and where the last one ends."""
        if len(widths) not in (self.q, self.q + self.p) or min(widths) < 0:
            raise ValueError(f"Expected {self.q} widths, but got {widths}.")
        return new_indices(memory, np.cumsum([0, *widths, *[0] * self.p]).tolist(), 2**31)

    cdef double seconds(self, fgp_int width) noexcept nogil:
        cdef fgp_int products = self.q * (self.n + self.p) * width
        return self.length * (2 * SECONDS_PER_CALL + SECONDS_PER_PRODUCT * products)

    cdef int check_signals(self, fgp_int t, fgp_int width) except -1 nogil:
        """With many states one segment takes seconds, so Ctrl-C is seen within it."""
        if t % 16 == 0 and 16 * self.seconds(width) > 1e-3 * self.length:
            with gil:
                try:
                    PyErr_CheckSignals()
                except BaseException as error:
                    self.interruption = error
                if self.interruption is not None:
                    raise self.interruption
        return 0

    cdef int advance(self, fgp_int s, fgp_int width, const double *forcing, const fgp_int *edges,
                     double *state, double *out) except -1 nogil:
        """One segment. `state` has 2n + q rows; the first n hold the initial sensitivities."""
        cdef fgp_int t, i, j, n = self.n, q = self.q, p = self.p, top = 0
        cdef double *fresh
        cdef double *row
        for t in range(s * self.length, (s + 1) * self.length):
            self.check_signals(t, width)
            if top > n:  # The register slides down its buffer, and is moved back now and then.
                memcpy(state, state + top * width, n * width * sizeof(double))
                top = 0
            fresh = state + (top + n) * width
            gemm(False, False, q, width, n, 1, self.slopes + t * q * n, n, state + top * width,
                 width, 0, fresh, width)
            for i in range(q if forcing else 0):
                for j in range(edges[i], edges[i + 1]):
                    fresh[i * width + j] += forcing[t * width + j]
            top += q
            if not self.gains:
                gemm(False, False, p, width, q, 1, self.readout + t * p * q, q, fresh, width, 0,
                     out + t * p * width, width)
            for i in range(p):
                row = out + (t * p + i) * width
                if self.gains:  # Each output sees the corrections by those before it.
                    gemm(False, False, 1, width, q, 1, self.readout + (t * p + i) * q, q, fresh,
                         width, 0, row, width)
                if forcing:
                    for j in range(edges[q + i], edges[q + i + 1]):
                        row[j] += forcing[t * width + j]
                if self.gains:
                    gemm(False, False, n, width, 1, -1, self.gains + (t * p + i) * n, 1, row,
                         width, 1, state + top * width, width)
                if self.weights:
                    scale(row, row, self.weights[t * p + i], width)
        return 0

    cdef object respond(self, fgp_int width, const double *forcing, const fgp_int *edges):
        response = np.empty((self.n_segments, self.length * self.p, width))
        cdef double *out = doubles(response, response.size)

        def part(fgp_int start, fgp_int stop):
            cdef fgp_int s, i
            cdef list scratch = []
            cdef double *state = new_doubles(scratch, (2 * self.n + self.q) * width)
            with nogil:
                for s in range(start, stop):
                    memset(state, 0, self.n * width * sizeof(double))
                    for i in range(0 if forcing else self.n):
                        state[i * width + i] = 1
                    self.advance(s, width, forcing, edges, state, out)

        if width:
            spread(part, self.n_segments, self.seconds(width))
        return response

    def to_initial(self):
        """The derivatives (S, L p, n) of the outputs in each segment's initial state."""
        return self.respond(self.n, NULL, NULL)

    def forward(self, forcing, widths):
        """The response (S, L p, columns) of the outputs to a forcing (S, L, columns)."""
        cdef list memory = []
        cdef const fgp_int *edges = self.edges(memory, widths)
        cdef fgp_int width = edges[self.q + self.p]
        return self.respond(width, doubles(forcing, self.n_segments * self.length * width), edges)

    cdef void pull(self, fgp_int t, fgp_int width, const double *given, double *rows,
                   double *costate) noexcept nogil:
        """Add the outputs of step t to the costate (n, width). `rows` gets their own adjoints."""
        cdef fgp_int i, n = self.n, q = self.q, p = self.p
        cdef double *newest = costate + (n - q) * width
        for i in range(p - 1, -1, -1):
            scale(rows + i * width, given + i * width,
                  self.weights[t * p + i] if self.weights else 1, width)
            if self.gains:
                gemm(False, False, 1, width, n, -1, self.gains + (t * p + i) * n, n, costate,
                     width, 1, rows + i * width, width)
                gemm(False, False, q, width, 1, 1, self.readout + (t * p + i) * q, 1,
                     rows + i * width, width, 1, newest, width)
        if not self.gains:
            gemm(True, False, q, width, p, 1, self.readout + t * p * q, q, rows, width, 1, newest,
                 width)

    def backward(self, weights, widths):
        """The adjoint of `forward`: from weights (S, L p, columns) to (S, L, columns)."""
        cdef list memory = []
        cdef const fgp_int *edges = self.edges(memory, widths)
        cdef fgp_int n = self.n, q = self.q, p = self.p, width = edges[self.q + self.p]
        cdef const double *w = doubles(weights, self.n_segments * self.length * p * width)
        pulled = np.empty((self.n_segments, self.length, width))
        cdef double *out = doubles(pulled, pulled.size)

        def part(fgp_int start, fgp_int stop):
            cdef fgp_int s, t, i, top
            cdef list scratch = []
            cdef double *costate = new_doubles(scratch, (2 * n + q) * width)
            cdef double *rows = new_doubles(scratch, p * width)
            cdef double *newest
            with nogil:
                for s in range(start, stop):
                    top = n + q
                    memset(costate + top * width, 0, n * width * sizeof(double))
                    for t in range((s + 1) * self.length - 1, s * self.length - 1, -1):
                        self.check_signals(t, width)
                        if top < q:
                            memmove(costate + (n + q) * width, costate + top * width,
                                    n * width * sizeof(double))
                            top = n + q
                        newest = costate + (top + n - q) * width
                        self.pull(t, width, w + t * p * width, rows, costate + top * width)
                        for i in range(q + p):
                            memcpy(out + t * width + edges[i],
                                   (newest + i * width if i < q else rows + (i - q) * width)
                                   + edges[i], (edges[i + 1] - edges[i]) * sizeof(double))
                        top -= q
                        memset(costate + top * width, 0, q * width * sizeof(double))
                        gemm(True, False, n, width, q, 1, self.slopes + t * q * n, n, newest,
                             width, 1, costate + top * width, width)

        if width:
            spread(part, self.n_segments, self.seconds(width))
        return pulled


def deflate(blocks, directions, shares):
    """In each block B (rows, columns), subtract U diag(shares) U' B in place. Returns the U' B.

    `directions` holds a U (rows, k) for each block, and `shares` k numbers for each.
    """
    cdef fgp_int n_blocks, rows, width, s, i, j, k = directions.shape[2]
    n_blocks, rows, width = blocks.shape
    along = np.zeros((n_blocks, k, width))
    cdef list scratch = []
    cdef double *b = doubles(blocks, blocks.size)
    cdef double *c = doubles(along, along.size)
    cdef double *scaled = new_doubles(scratch, k * width)
    cdef const double *u = doubles(directions, n_blocks * rows * k)
    cdef const double *share = doubles(shares, n_blocks * k)
    with nogil:
        for s in range(n_blocks if rows and width and k else 0):
            gemm(True, False, k, width, rows, 1, u + s * rows * k, k, b + s * rows * width, width,
                 0, c + s * k * width, width)
            for i in range(k):
                for j in range(width):
                    scaled[i * width + j] = share[s * k + i] * c[(s * k + i) * width + j]
            gemm(False, False, rows, width, k, -1, u + s * rows * k, k, scaled, width, 1,
                 b + s * rows * width, width)
    return along
