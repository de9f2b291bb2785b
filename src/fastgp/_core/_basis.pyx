"""A kernel bound to its centres."""

cimport cython
cimport numpy as cnp

from fastgp._core._arrays cimport allocate, doubles, new_doubles, new_indices
from fastgp._core._c cimport (
    FGP_BLOCK,
    fgp_basis_work,
    fgp_factor,
    fgp_int,
    fgp_round_up,
    fgp_term,
)
from fastgp._core._loops cimport loops

import numpy as np

from fastgp._util.threads import spread

cnp.import_array()


cdef fgp_int whole_pages(fgp_int m, fgp_int n) noexcept:
    """Rows of a new (m, n) array for one piece of work. In a large one that is 4 MiB, so that
    threads seldom wait for each other while the system clears a huge page."""
    return fgp_round_up((1 << 19) // n if m * n >= 1 << 21 and n < 1 << 14 else 1, FGP_BLOCK)


@cython.final
@cython.auto_pickle(False)
cdef class Basis:
    """The functions k(., c_j) of a flattened kernel with hyperparameters `values`.

    Every array passed to it is C-contiguous float64. Gradients are taken in the logarithms of
    the values.
    """

    def __cinit__(self, program, values, centers):
        cdef fgp_int t
        cdef tuple terms = tuple(program.terms)
        if not terms:
            raise ValueError("A kernel needs at least one term.")
        self.memory = []
        self.centers = centers
        self.n_values = program.n_values
        self.c.n, self.c.d = centers.shape
        self.center_data = doubles(centers, self.c.n * self.c.d)
        self.c.n_terms = len(terms)
        self.c.n_curved = min(program.n_curved, len(terms))
        self.c.terms = <fgp_term *>allocate(self.memory, len(terms) * sizeof(fgp_term))
        for t in range(self.c.n_terms):
            self.describe_term(&self.c.terms[t], terms[t])
        self.rebind(values)

    cdef int describe_term(self, fgp_term *out, term) except -1:
        cdef fgp_int i, widest = 0
        out.constant = term.constant
        out.n_variances = len(term.variance_at)
        out.variance_at = new_indices(self.memory, term.variance_at, self.n_values)
        out.n_factors = len(term.factors)
        out.factors = <fgp_factor *>allocate(self.memory, out.n_factors * sizeof(fgp_factor))
        for i in range(out.n_factors):
            self.describe_factor(&out.factors[i], term.factors[i])
            widest = max(widest, out.factors[i].n_dims)
        self.work_size = max(self.work_size, fgp_basis_work(out.n_factors, widest))
        return 0

    cdef int describe_factor(self, fgp_factor *out, factor) except -1:
        cdef fgp_int i, k = len(factor.dims)
        out.profile = loops().find_profile(factor.profile.encode())
        if out.profile < 0 or len(factor.scale_at) != k:
            raise ValueError(f"Malformed kernel factor {factor}.")
        out.order = factor.order
        out.n_dims = k
        out.dims = new_indices(self.memory, factor.dims, self.c.d)
        out.scale_at = new_indices(self.memory, factor.scale_at, self.n_values)
        out.period_at = new_indices(self.memory, factor.period_at, self.n_values)
        out.shape_at = factor.shape_at
        out.packed = new_doubles(self.memory, k * (fgp_round_up(self.c.n, FGP_BLOCK) + 4))
        out.origin = out.packed + k * fgp_round_up(self.c.n, FGP_BLOCK)
        out.scale, out.gain, out.height = out.origin + k, out.origin + 2 * k, out.origin + 3 * k
        origin = factor.origin
        for i in range(k):
            out.origin[i] = origin[i] if origin else 0
        cdef double per_dim = 1.0 if factor.period_at else 0.08
        cdef double per_pair = 0.6 + 0.4 * out.order + (out.shape_at >= 0) + per_dim * k
        self.seconds_per_row += 1e-9 * (20 + self.c.n * per_pair)
        return 0

    def rebind(self, values):
        """Take other hyperparameters. Not safe while another thread uses this basis."""
        loops().bind(&self.c, doubles(values, self.n_values), self.center_data)

    def cross(self, Z):
        """k(z_i, c_j), of shape (m, n)."""
        cdef fgp_int n = self.c.n, d = self.c.d
        out = np.empty((len(Z), n))
        cdef const double *z = doubles(Z, len(Z) * d)
        cdef double *k = doubles(out, len(Z) * n)

        def fill(fgp_int start, fgp_int stop):
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, self.work_size)
            with nogil:
                loops().rows(&self.c, z + start * d, stop - start, 0, n, k + start * n, n, work)

        spread(fill, len(Z), self.seconds_per_row + 1e-9 * n, whole_pages(len(Z), n))
        return out

    def gram(self):
        """k(c_i, c_j), of shape (n, n)."""
        cdef fgp_int n = self.c.n
        # Out of cache, writing a mirror image takes longer than most kernels do.
        if n > 768 and self.seconds_per_row < 3e-9 * n:
            return self.cross(self.centers)
        out = np.empty((n, n))
        cdef double *k = doubles(out, n * n)

        def fill(fgp_int start, fgp_int stop):
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, self.work_size)
            with nogil:
                loops().gram_rows(&self.c, self.center_data, start, stop, k, work)

        if n <= FGP_BLOCK:
            fill(0, n)
        else:
            spread(fill, n, self.seconds_per_row / 2 + 1e-9 * n, whole_pages(n, n))
        return out

    def cross_gradient(self, Z, weights):
        """The gradient of sum_ij weights_ij k(z_i, c_j), for weights of shape (m, n)."""
        cdef fgp_int n = self.c.n, d = self.c.d
        cdef const double *z = doubles(Z, len(Z) * d)
        cdef const double *w = doubles(weights, len(Z) * n)

        def part(fgp_int start, fgp_int stop):
            gradient = np.zeros(self.n_values)
            cdef list scratch = []
            cdef double *work = new_doubles(scratch, self.work_size)
            cdef double *out = doubles(gradient, self.n_values)
            with nogil:
                loops().value_gradient(&self.c, z + start * d, stop - start, 0, w + start * n, n,
                                       out, work)
            return gradient

        return sum(spread(part, len(Z), 3 * self.seconds_per_row), np.zeros(self.n_values))

    def diagonal(self, Z):
        """k(z_i, z_i), of shape (m,)."""
        cdef fgp_int i, m = len(Z)
        out = np.empty(m)
        cdef const double *z = doubles(Z, m * self.c.d)
        cdef double *k = doubles(out, m)
        with nogil:
            for i in range(m):
                k[i] = loops().diagonal(&self.c, z + i * self.c.d, 0, NULL, NULL)
        return out

    def diagonal_gradient(self, Z, weights):
        """The gradient of sum_i weights_i k(z_i, z_i)."""
        cdef fgp_int i, m = len(Z)
        gradient = np.zeros(self.n_values)
        cdef const double *z = doubles(Z, m * self.c.d)
        cdef const double *w = doubles(weights, m)
        cdef double *out = doubles(gradient, self.n_values)
        with nogil:
            for i in range(m):
                loops().diagonal(&self.c, z + i * self.c.d, w[i], NULL, out)
        return gradient
