"""Free runs over many segments of a record, and their derivatives.

The state is a shift register of n numbers. A step drops its oldest q and appends the q values of
f(state, inputs). Arrays have the axes (segment, step, ...).
"""

cimport numpy as cnp
from libc.string cimport memcpy, memmove, memset

from fastgp._core._arrays cimport doubles, new_doubles, new_indices
from fastgp._core._blas cimport gemm, syrk
from fastgp._core._c cimport fgp_int
from fastgp._core._loops cimport loops
from fastgp._core._predictor cimport MEAN, Predictor

import numpy as np

from fastgp._util.threads import spread

cnp.import_array()

cdef double SECONDS_PER_CALL = 1e-7  # of BLAS, on a small matrix
cdef double SECONDS_PER_PRODUCT = 2e-10


def run(Predictor predictor not None, initial, inputs, lengths, low, high):
    """The points (S, L, d) that free runs visit, and f there (S, L, q).

    Segment s starts from `initial[s]` (n), reads `inputs[s]` (L, d - n), and stands still after
    `lengths[s]` steps. Values are held inside [low, high], so a run that diverges stays finite.
    """
    cdef fgp_int n_segments, length, d = predictor.model.d, q = predictor.model.n_outputs
    n_segments, length, _ = inputs.shape
    cdef fgp_int n = initial.shape[1]
    if not q <= n <= d:
        raise ValueError(f"A state of {n} numbers does not fit {d} columns and {q} values.")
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
                    if t + 1 < steps[start + s]:
                        memmove(point, point + q, (n - q) * sizeof(double))
                        memcpy(point + n - q, value, q * sizeof(double))

    if predictor.model.callback != NULL:
        part(0, n_segments)
    else:
        spread(part, n_segments, length * (predictor.seconds[MEAN] + 2e-8))
    return points, values


cdef class Sensitivity:
    """The dynamics, linearised along free runs.

    `slopes` (S, L, q, n) is df/dstate. `readout` (S, L, p, q) turns a change of f's values into a
    change of the weighted outputs. A forcing has columns in q groups, of `widths[i]` columns each:
    every column of group i is a separate perturbation, step by step, of value i.
    """

    cdef fgp_int n_segments, length, n, q, p
    cdef const double *slopes
    cdef const double *readout
    cdef tuple arrays

    def __cinit__(self, slopes, readout):
        self.n_segments, self.length, self.q, self.n = slopes.shape
        self.p = readout.shape[2]
        if not 1 <= self.q <= self.n or self.p < 1:
            raise ValueError(f"Shapes {slopes.shape} and {readout.shape} describe no dynamics.")
        self.slopes = doubles(slopes, self.n_segments * self.length * self.q * self.n)
        self.readout = doubles(readout, self.n_segments * self.length * self.p * self.q)
        self.arrays = slopes, readout

    cdef const fgp_int *edges(self, list memory, widths) except NULL:
        """Where each group of columns starts, and where the last one ends."""
        if len(widths) != self.q or min(widths) < 0:
            raise ValueError(f"Expected {self.q} widths, but got {widths}.")
        return new_indices(memory, [0, *np.cumsum(widths).tolist()], 2**31)

    cdef double seconds(self, fgp_int width) noexcept:
        cdef fgp_int products = self.q * (self.n + self.p) * width
        return self.length * (2 * SECONDS_PER_CALL + SECONDS_PER_PRODUCT * products)

    cdef void advance(self, fgp_int s, fgp_int width, const double *forcing, const fgp_int *edges,
                      double *state, double *out) noexcept nogil:
        """One segment. `state` has 2n + q rows; the first n hold the initial sensitivities."""
        cdef fgp_int t, i, j, n = self.n, q = self.q, p = self.p, top = 0
        cdef double *fresh
        for t in range(s * self.length, (s + 1) * self.length):
            if top > n:  # The register slides down its buffer, and is moved back now and then.
                memcpy(state, state + top * width, n * width * sizeof(double))
                top = 0
            fresh = state + (top + n) * width
            gemm(False, False, q, width, n, 1, self.slopes + t * q * n, n, state + top * width,
                 width, 0, fresh, width)
            for i in range(q if forcing else 0):
                for j in range(edges[i], edges[i + 1]):
                    fresh[i * width + j] += forcing[t * width + j]
            gemm(False, False, p, width, q, 1, self.readout + t * p * q, q, fresh, width, 0,
                 out + t * p * width, width)
            top += q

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
        cdef fgp_int width = edges[self.q]
        return self.respond(width, doubles(forcing, self.n_segments * self.length * width), edges)

    def backward(self, weights, widths):
        """The adjoint of `forward`: from weights (S, L p, columns) to (S, L, columns)."""
        cdef list memory = []
        cdef const fgp_int *edges = self.edges(memory, widths)
        cdef fgp_int n = self.n, q = self.q, p = self.p, width = edges[self.q]
        cdef const double *w = doubles(weights, self.n_segments * self.length * p * width)
        pulled = np.empty((self.n_segments, self.length, width))
        cdef double *out = doubles(pulled, pulled.size)

        def part(fgp_int start, fgp_int stop):
            cdef fgp_int s, t, i, top
            cdef list scratch = []
            cdef double *costate = new_doubles(scratch, (2 * n + q) * width)
            cdef double *newest
            with nogil:
                for s in range(start, stop):
                    top = n + q
                    memset(costate + top * width, 0, n * width * sizeof(double))
                    for t in range((s + 1) * self.length - 1, s * self.length - 1, -1):
                        if top < q:
                            memmove(costate + (n + q) * width, costate + top * width,
                                    n * width * sizeof(double))
                            top = n + q
                        newest = costate + (top + n - q) * width
                        gemm(True, False, q, width, p, 1, self.readout + t * p * q, q,
                             w + t * p * width, width, 1, newest, width)
                        for i in range(q):
                            memcpy(out + t * width + edges[i], newest + i * width + edges[i],
                                   (edges[i + 1] - edges[i]) * sizeof(double))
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


def gram(matrix):
    """matrix' matrix, in half the time of a general product."""
    cdef fgp_int rows, n
    rows, n = matrix.shape
    lower = np.zeros((n, n))
    cdef const double *a = doubles(matrix, rows * n)
    cdef double *c = doubles(lower, n * n)
    if rows and n:
        with nogil:
            syrk(True, n, rows, 1, a, n, 0, c, n)
    return lower + np.tril(lower, -1).T
