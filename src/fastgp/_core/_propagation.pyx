"""Rollouts that carry a Gaussian over the whole register, and so the covariance between lags."""

cimport cython
cimport numpy as cnp
from libc.math cimport sqrt
from libc.string cimport memcpy, memset

from fastgp._core._arrays cimport allocate, doubles, new_doubles
from fastgp._core._c cimport (
    FGP_BLOCK,
    FGP_STRIP,
    fgp_bumps,
    fgp_gaussian,
    fgp_int,
    fgp_model,
    fgp_moments_work,
    fgp_round_up,
)
from fastgp._core._kalman cimport dot
from fastgp._core._loops cimport loops
from fastgp._core._predictor cimport Predictor
from fastgp._core._rollout cimport Rollout

cnp.import_array()

# A variable whose variance is this small a share of its own, given the others, counts as known.
cdef double ROUNDING = 1e-14


cdef inline void add_scaled(double *out, double a, const double *x, fgp_int count) noexcept nogil:
    cdef fgp_int i
    for i in range(count):
        out[i] += a * x[i]


cdef fgp_int pivoted_root(const double *P, fgp_int n, double *root, double *left) noexcept nogil:
    """Rows F' (r, n) with F F' = P, and r. Pivots go by shares of the diagonal, so by no unit."""
    cdef fgp_int r, i, k, pivot
    cdef double share, scale
    for i in range(n):
        left[i] = P[i * n + i]
    for r in range(n):
        pivot, share = -1, ROUNDING
        for i in range(n):
            if left[i] > 0 and left[i] > (1 + 1e-9) * share * P[i * n + i]:  # The first of a tie.
                pivot, share = i, left[i] / P[i * n + i]
        if pivot < 0:
            return r
        scale = 1 / sqrt(left[pivot])
        for i in range(n):
            share = P[pivot * n + i]
            for k in range(r):
                share -= root[k * n + pivot] * root[k * n + i]
            root[r * n + i] = share * scale if left[i] > 0 else 0
            left[i] -= root[r * n + i] * root[r * n + i]
        left[pivot] = 0
    return n


@cython.auto_pickle(False)
cdef class LinearRollout(Rollout):
    """First-order propagation from `covariances` (groups, runs, n_out q, n_out q).

    `process` (q, q) is what every step adds. The values do not depend on the covariances, so the
    points of several steps wait in a queue, and their variances are solved together.
    """

    cdef double *process
    cdef double *own  # (q, q) the covariance of a row's latest value
    cdef double *cross  # (q, size) its covariance with the register
    cdef fgp_int queued, taken
    cdef double *queue  # (together, d)
    cdef double *slopes  # (together, q, d)
    cdef double *variances  # (together, q)

    def __cinit__(self, Predictor predictor, fgp_int n_in, registers, covariances, process,
                  *arguments):
        cdef fgp_int count = self.n_rows * self.size * self.size
        self.covariance = new_doubles(self.memory, count)
        memcpy(self.covariance, doubles(covariances, count), count * sizeof(double))
        self.process = new_doubles(self.memory, self.q * self.q)
        memcpy(self.process, doubles(process, self.q * self.q), self.q * self.q * sizeof(double))
        self.own = new_doubles(self.memory, self.q * self.q)
        self.cross = new_doubles(self.memory, self.q * self.size)
        self.ahead = 0 if predictor.model.callback else self.together
        self.queue = new_doubles(self.memory, self.together * self.d)
        self.slopes = new_doubles(self.memory, self.together * self.q * self.d)
        self.variances = new_doubles(self.memory, self.together * self.q)
        self.work = new_doubles(self.memory, predictor.work_size(True, FGP_STRIP))

    cdef int evaluate(self, fgp_int first, fgp_int count) except -1 nogil:
        if self.taken or self.queued + count > self.together:  # used up, or left by an error
            self.queued = self.taken = 0
        memcpy(self.queue + self.queued * self.d, self.z + first * self.d,
               count * self.d * sizeof(double))
        self.queued += count
        return Rollout.evaluate(self, first, count)

    cdef int propagate(self, fgp_int row) except -1 nogil:
        cdef const fgp_model *model = &self.predictor.model
        cdef fgp_int o, i, q = self.q, d = self.d, size = self.size
        if self.taken == 0:
            loops().jacobian(model, self.queue, self.queued, self.slopes, self.work)
            loops().variance(model, self.queue, self.queued, self.variances, NULL, self.work)
        cdef fgp_int at = min(self.taken, self.together - 1)
        cdef const double *P = self.covariance + row * size * size
        cdef const double *J = self.slopes + at * q * d
        self.taken += 1
        for o in range(q):
            for i in range(size):
                self.cross[o * size + i] = dot(J + o * d, P + i * size, size)
            for i in range(o + 1):
                self.own[o * q + i] = dot(self.cross + o * size, J + i * d, size)
            self.own[o * q + o] += self.variances[at * q + o]
        self.shift_covariance(row)
        return Rollout.propagate(self, row)

    cdef void shift_covariance(self, fgp_int row) noexcept nogil:
        """Drop the oldest lag, and append `cross` and the lower triangle of `own`."""
        cdef fgp_int i, j, q = self.q, size = self.size, kept = size - q
        cdef double *P = self.covariance + row * size * size
        for i in range(q):
            if self.own[i * q + i] < 0:
                self.own[i * q + i] = 0
            for j in range(i + 1):
                self.own[i * q + j] += self.process[i * q + j]
        for i in range(size):
            for j in range(i + 1):
                if i < kept:
                    P[i * size + j] = P[(i + q) * size + j + q]
                elif j < kept:
                    P[i * size + j] = self.cross[(i - kept) * size + j + q]
                else:
                    P[i * size + j] = self.own[(i - kept) * q + j - kept]
        for i in range(size):
            for j in range(i):
                P[j * size + i] = P[i * size + j]


@cython.auto_pickle(False)
cdef class SigmaRollout(LinearRollout):
    """Moments by sigma points: the mean, and 2 r more at sqrt(max(3, r)) standard deviations.

    No weight is negative, so the covariance stays positive semidefinite.
    """

    cdef double *root  # (r, size), as in fgp_gaussian
    cdef double *rise  # (q, r) the covariance of the latest value with the whitened register
    cdef double *points  # (2 size + 1, d)
    cdef double *values  # (2 size + 1, q)

    def __cinit__(self, *arguments):
        cdef fgp_int count = 2 * self.size + 1
        self.ahead = 0
        self.root = new_doubles(self.memory, self.size * self.size)
        self.rise = new_doubles(self.memory, self.q * self.size)
        self.points = new_doubles(self.memory, count * self.d)
        self.values = new_doubles(self.memory, count * self.q)
        self.variances = new_doubles(self.memory, max(count, self.together) * self.q)

    cdef int evaluate(self, fgp_int first, fgp_int count) except -1 nogil:
        cdef fgp_int row, o, k, size = self.size
        cdef fgp_gaussian point = fgp_gaussian(NULL, size, 0, self.root)
        for row in range(first, first + count):
            point.z = self.z + row * self.d
            point.r = pivoted_root(self.covariance + row * size * size, size, self.root, self.cross)
            self.match(&point, self.latest + row * self.q)
            memset(self.cross, 0, self.q * size * sizeof(double))
            for o in range(self.q):
                for k in range(point.r):
                    add_scaled(self.cross + o * size, self.rise[o * point.r + k],
                               self.root + k * size, size)
            self.shift_covariance(row)
        return 0

    cdef int propagate(self, fgp_int row) except -1 nogil:
        return Rollout.propagate(self, row)

    cdef int match(self, const fgp_gaussian *point, double *mean) except -1 nogil:
        """Set `mean`, `rise` and `own`."""
        cdef fgp_int j, i, o, r = point.r, d = self.d, q = self.q, count = 2 * r + 1
        cdef double reach = max(3, r), step = sqrt(reach), weight, gap
        for j in range(count):
            memcpy(self.points + j * d, point.z, d * sizeof(double))
            if j < 2 * r:
                add_scaled(self.points + j * d, -step if j % 2 else step,
                           self.root + j // 2 * self.size, self.size)
        loops().mean(&self.predictor.model, self.points, count, self.values, self.work)
        loops().variance(&self.predictor.model, self.points, count, self.variances, NULL, self.work)

        cdef const double *f = self.values
        for o in range(q):
            mean[o] = 0
            for j in range(r):
                self.rise[o * r + j] = (f[2 * j * q + o] - f[(2 * j + 1) * q + o]) / (2 * step)
            for j in range(2 * r):
                mean[o] += (f[j * q + o] - f[2 * r * q + o]) / (2 * reach)
            mean[o] += f[2 * r * q + o]
        memset(self.own, 0, q * q * sizeof(double))
        for j in range(count):
            weight = 0.5 / reach if j < 2 * r else 1 - r / reach
            for o in range(q):
                self.own[o * q + o] += weight * self.variances[j * q + o]
                gap = weight * (f[j * q + o] - mean[o])
                for i in range(o + 1):
                    self.own[o * q + i] += gap * (f[j * q + i] - mean[i])
        return 0


@cython.final
@cython.auto_pickle(False)
cdef class MomentRollout(SigmaRollout):
    """Exact moments. `bumps` holds the arrays of ``fgp_bumps`` for each expansion, in order."""

    cdef fgp_bumps *bumps

    def __cinit__(self, Predictor predictor, fgp_int n_in, registers, covariances, process, bumps):
        cdef fgp_int e, n, count, total = 0, d = self.d, size = self.size
        if predictor.model.callback:
            raise ValueError("A Python mean function has no exact moments.")
        self.bumps = <fgp_bumps *>allocate(
            self.memory, predictor.model.n_expansions * sizeof(fgp_bumps)
        )
        for e in range(predictor.model.n_expansions):
            self.memory.append(tuple(bumps[e]))
            coefficients, rates, centers, inverse, solved_slopes, curvature = self.memory[-1]
            n, count = fgp_round_up(predictor.model.expansions[e].basis.n, FGP_BLOCK), len(rates)
            total += count
            self.bumps[e] = fgp_bumps(
                count, doubles(coefficients, count), doubles(rates, count * d),
                doubles(centers, d * n), doubles(inverse, n * n), doubles(solved_slopes, size * n),
                doubles(curvature, size * size),
            )
        self.work = new_doubles(
            self.memory,
            predictor.work_size(True, FGP_STRIP)
            + fgp_moments_work(predictor.most_centers, size, total, self.q),
        )

    cdef int match(self, const fgp_gaussian *point, double *mean) except -1 nogil:
        loops().moments(&self.predictor.model, self.bumps, point, mean, self.rise, self.own,
                        self.work)
        return 0
