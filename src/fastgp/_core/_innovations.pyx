"""The Kalman filter along runs that are already known, and the likelihood of its noises.

Arrays have the axes (segment, step, ...), and the state is the shift register of `_shooting`.
"""

cimport numpy as cnp
from libc.math cimport log
from libc.string cimport memcpy, memmove, memset

from fastgp._core._arrays cimport doubles, new_doubles
from fastgp._core._c cimport fgp_int
from fastgp._core._kalman cimport advance, correct, dot, project

import numpy as np

from fastgp._util.threads import spread

cnp.import_array()


cdef class LinearizedFilter:
    """The filter of dynamics that are linearised along the runs of an observer.

    `slopes` (S, L, q, n) is df/dstate and `readout` (S, L, p, q) the sensor's. `measured`
    (S, L, p) is 0 where an output is missing. `initial` (S, n) are the variances at the start.
    `innovations` (S, L, p) and `gains` (S, L, p, n) are the observer's, which say how far the runs
    were from the record, and how they were moved.
    """

    cdef fgp_int n_segments, length, n, q, p
    cdef const double *slopes
    cdef const double *readout
    cdef const double *measured
    cdef const double *initial
    cdef const double *innovations
    cdef const double *gains
    cdef tuple arrays

    def __cinit__(self, slopes, readout, measured, initial, innovations, gains):
        self.n_segments, self.length, self.q, self.n = slopes.shape
        self.p = readout.shape[2]
        if not 1 <= self.q <= self.n:
            raise ValueError(f"Shape {slopes.shape} describes no dynamics.")
        cdef fgp_int steps = self.n_segments * self.length
        self.slopes = doubles(slopes, steps * self.q * self.n)
        self.readout = doubles(readout, steps * self.p * self.q)
        self.measured = doubles(measured, steps * self.p)
        self.initial = doubles(initial, self.n_segments * self.n)
        self.innovations = doubles(innovations, steps * self.p)
        self.gains = doubles(gains, steps * self.p * self.n)
        self.arrays = slopes, readout, measured, initial, innovations, gains

    def __call__(self, process, noise):
        """For a process covariance (q, q) and the sensor's variances (p,):

        the negative log likelihood, its gradients in both, the gains (S, L, p, n), and the
        innovations' variances (S, L, p).
        """
        cdef fgp_int n = self.n, q = self.q, p = self.p, width = 1 + q * q + p
        shape = (self.n_segments, self.length, p)
        gains, variances, misses = np.zeros((*shape, n)), np.empty(shape), np.zeros(shape)
        sums = np.zeros((self.n_segments, width))
        cdef const double *Q = doubles(process, q * q)
        cdef const double *R = doubles(noise, p)
        cdef double *K = doubles(gains, gains.size)
        cdef double *F = doubles(variances, variances.size)
        cdef double *v = doubles(misses, misses.size)
        cdef double *total = doubles(sums, sums.size)

        def part(fgp_int start, fgp_int stop):
            cdef fgp_int s
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, 2 * n * n + 2 * n)
            with nogil:
                for s in range(start, stop):
                    total[s * width] = self.forward(s, Q, R, K, F, v, work)
                    self.backward(s, K, F, v, total + s * width + 1, work)

        spread(part, self.n_segments, self.length * (1e-7 + 3e-9 * (p + q) * n * n))
        value, by_process, by_noise = np.split(sums.sum(axis=0), [1, 1 + q * q])
        return float(value[0]), by_process.reshape(q, q), by_noise, gains, variances

    cdef double forward(self, fgp_int s, const double *Q, const double *R, double *K, double *F,
                        double *v, double *work) noexcept nogil:
        """Filter the state's gap to the run. Sets gains K, variances F and innovations v."""
        cdef fgp_int t, i, j, at, n = self.n, q = self.q, p = self.p
        cdef double *P = work
        cdef double *gap = work + n * n
        cdef double *cross = gap + n
        cdef double value = 0
        memset(work, 0, (n * n + n) * sizeof(double))
        for i in range(n):
            P[i * n + i] = self.initial[s * n + i]
        for t in range(s * self.length, (s + 1) * self.length):
            for i in range(q):
                cross[i] = dot(self.slopes + (t * q + i) * n, gap, n)
            memmove(gap, gap + q, (n - q) * sizeof(double))
            memcpy(gap + n - q, cross, q * sizeof(double))
            advance(P, n, q, self.slopes + t * q * n, n, Q, cross)
            for at in range(t * p, (t + 1) * p):
                F[at] = R[at - t * p] + max(0, project(P, n, self.readout + at * q, q, cross))
                if self.measured[at]:
                    v[at] = self.innovations[at] - dot(self.readout + at * q, gap + n - q, q)
                    value += (log(F[at]) + v[at] * v[at] / F[at]) / 2
                    correct(gap, P, n, cross, v[at], F[at])
                    for j in range(n):
                        K[at * n + j] = cross[j] / F[at]
                for j in range(n):
                    gap[j] -= self.gains[at * n + j] * self.innovations[at]
        return value

    cdef void backward(self, fgp_int s, const double *K, const double *F, const double *v,
                       double *gradient, double *work) noexcept nogil:
        """The disturbance smoother's r and N give the gradients (Koopman and Shephard 1992)."""
        cdef fgp_int t, i, j, at, n = self.n, q = self.q, p = self.p, kept = self.n - self.q
        cdef double *N = work
        cdef double *r = N + n * n
        cdef double *pulled = r + n  # N k
        cdef double *half = pulled + n  # N times the transition's matrix, transposed
        cdef const double *h
        cdef const double *J
        cdef double smoothed, weight
        memset(work, 0, (n * n + n) * sizeof(double))
        for t in range((s + 1) * self.length - 1, s * self.length - 1, -1):
            for at in range((t + 1) * p - 1, t * p - 1, -1):
                if not self.measured[at]:
                    continue
                h = self.readout + at * q
                for i in range(n):
                    pulled[i] = dot(N + i * n, K + at * n, n)
                smoothed = v[at] / F[at] - dot(K + at * n, r, n)
                weight = 1 / F[at] + dot(K + at * n, pulled, n)
                gradient[q * q + at - t * p] += (weight - smoothed * smoothed) / 2
                for i in range(q):
                    r[kept + i] += h[i] * smoothed
                    for j in range(n):
                        N[(kept + i) * n + j] -= h[i] * pulled[j]
                        N[j * n + kept + i] -= h[i] * pulled[j]
                    for j in range(q):
                        N[(kept + i) * n + kept + j] += weight * h[i] * h[j]
            for i in range(q):
                for j in range(q):
                    gradient[i * q + j] += (
                        N[(kept + i) * n + kept + j] - r[kept + i] * r[kept + j]
                    ) / 2
            J = self.slopes + t * q * n
            step_back(r, J, n, q, pulled, 1)
            memcpy(r, pulled, n * sizeof(double))
            for i in range(n):
                step_back(N + i * n, J, n, q, half + i, n)
            for i in range(n):
                step_back(half + i * n, J, n, q, N + i * n, 1)


cdef inline void step_back(const double *x, const double *slopes, fgp_int n, fgp_int q, double *out,
                           fgp_int stride) noexcept nogil:
    """T'x for the matrix T that shifts the register and appends ``slopes @ register``."""
    cdef fgp_int i, j
    cdef double total
    for j in range(n):
        total = x[j - q] if j >= q else 0
        for i in range(q):
            total += slopes[i * n + j] * x[n - q + i]
        out[j * stride] = total
