# The equations of the extended Kalman filter, for training and for every run.
#
# The state is a shift register of n numbers, of which the newest q are seen by the sensor. P (n, n)
# is its covariance. The sensor's noises are independent, so outputs are taken in one at a time.

from fastgp._core._c cimport fgp_int


cdef inline double dot(const double *x, const double *y, fgp_int count) noexcept nogil:
    cdef double total = 0
    cdef fgp_int i
    for i in range(count):
        total += x[i] * y[i]
    return total


cdef inline double project(const double *P, fgp_int n, const double *h, fgp_int q,
                           double *cross) noexcept nogil:
    """The variance of h'w for the newest values w, and in `cross` (n) its covariance with all."""
    cdef fgp_int i
    for i in range(n):
        cross[i] = dot(P + i * n + n - q, h, q)
    return dot(cross + n - q, h, q)


cdef inline void correct(double *x, double *P, fgp_int n, const double *cross, double innovation,
                         double variance) noexcept nogil:
    """Condition on one output. `variance` is the innovation's: `project`'s plus the noise."""
    cdef fgp_int i, j
    cdef double gain
    for i in range(n if variance > 0 else 0):
        gain = cross[i] / variance
        x[i] += gain * innovation
        for j in range(i + 1):
            P[i * n + j] -= gain * cross[j]
            P[j * n + i] = P[i * n + j]


cdef inline void advance(double *P, fgp_int n, fgp_int q, const double *slopes, fgp_int ld,
                         const double *process, double *cross) noexcept nogil:
    """P after one step. `slopes` (q, n), with rows `ld` apart, is df/dstate; `process` (q, q) is
    the covariance that the step adds; `cross` (q, n) is scratch memory."""
    cdef fgp_int i, j, kept = n - q
    for i in range(q):
        for j in range(n):
            cross[i * n + j] = dot(slopes + i * ld, P + j * n, n)
    for i in range(n):
        for j in range(i + 1):
            if i < kept:
                P[i * n + j] = P[(i + q) * n + j + q]
            elif j < kept:
                P[i * n + j] = cross[(i - kept) * n + j + q]
            else:
                P[i * n + j] = (dot(cross + (i - kept) * n, slopes + (j - kept) * ld, n)
                                + process[(i - kept) * q + j - kept])
    for i in range(n):
        for j in range(i):
            P[j * n + i] = P[i * n + j]
