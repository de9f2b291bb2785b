# Declarations of src/csrc/fgp.h, which documents them.

from libc.stdint cimport int64_t


cdef extern from "fgp.h" nogil:
    ctypedef int64_t fgp_int

    enum:
        FGP_BLOCK
        FGP_SPAN
        FGP_PANEL
        FGP_STRIP
        FGP_RUNS
        FGP_SIBLINGS

    ctypedef struct fgp_factor:
        int profile
        int order
        fgp_int n_dims
        const fgp_int *dims
        const fgp_int *scale_at
        const fgp_int *period_at
        fgp_int shape_at
        double *origin
        double shape
        double *scale
        double *gain
        double *height
        double *packed

    ctypedef struct fgp_term:
        double constant
        fgp_int n_variances
        fgp_int n_factors
        const fgp_int *variance_at
        fgp_factor *factors
        double coefficient

    ctypedef struct fgp_basis:
        fgp_int n
        fgp_int d
        fgp_int n_terms
        fgp_int n_curved
        fgp_term *terms

    ctypedef struct fgp_matrix:
        fgp_int n
        double tolerance
        const fgp_basis *basis
        const double *centers
        const double *noise

    ctypedef fgp_int (*fgp_wait)(void *context, fgp_int rows) noexcept

    ctypedef struct fgp_expansion:
        fgp_basis basis
        fgp_int n_outputs
        const fgp_int *outputs
        const double *weights
        const double *factor
        const double *correction
        fgp_int n_siblings

    ctypedef int (*fgp_callback)(void *, int, const double *, fgp_int, double *) except -1

    ctypedef struct fgp_shortcuts

    ctypedef struct fgp_model:
        fgp_int d
        fgp_int n_outputs
        fgp_int n_expansions
        const fgp_expansion *expansions
        const double *origin
        const double *offset
        const double *slope
        fgp_callback callback
        void *context
        const fgp_shortcuts *shortcuts

    ctypedef struct fgp_shortcuts:
        const fgp_expansion *of
        const fgp_model *weighted
        const void *single

    ctypedef struct fgp_series:
        double **rows
        fgp_int step
        fgp_int column

    ctypedef struct fgp_runs:
        fgp_int count
        fgp_int steps
        fgp_int size
        fgp_int n_in
        fgp_int n_inputs
        double limit
        double *z
        fgp_series inputs
        fgp_series values

    ctypedef struct fgp_waves:
        fgp_int n
        fgp_int n_dims
        fgp_int n_forms
        const fgp_int *dims
        const double *origin
        const double *packed

    ctypedef struct fgp_gaussian:
        const double *z
        fgp_int size
        fgp_int r
        const double *root

    ctypedef struct fgp_bumps:
        fgp_int count
        const double *coefficients
        const double *rates
        const double *centers
        const double *inverse
        const double *solved_slopes
        const double *curvature

    ctypedef struct fgp_loops:
        const char *name
        fgp_int most_fused
        unsigned flush_subnormals() nogil
        void restore_subnormals(unsigned mode) nogil
        int elementary(const char *name, const double *x, fgp_int n, double *out) nogil
        int find_profile(const char *name) nogil
        void bind(fgp_basis *basis, const double *values, const double *centers) nogil

        void rows(const fgp_basis *basis, const double *z, fgp_int m, fgp_int first,
                  fgp_int count, double *out, fgp_int ld, double *work) nogil
        void gram_rows(const fgp_basis *basis, const double *centers, fgp_int start, fgp_int stop,
                       double *out, double *work) nogil
        double diagonal(const fgp_basis *basis, const double *z, double weight,
                        double *by_input, double *by_value) nogil
        double input_gradient(const fgp_basis *basis, const double *z, const double *weights,
                              double *out, double *work) nogil
        void value_gradient(const fgp_basis *basis, const double *z, fgp_int m, fgp_int first,
                            const double *weights, fgp_int ld, double *out, double *work) nogil

        void solve(const double *factor, fgp_int n, int transposed, double *rows, fgp_int m,
                   fgp_int ld, double *work) nogil
        void inverse_rows(const double *factor, fgp_int n, fgp_int first, double *rows,
                          fgp_int ld, double *work) nogil
        int cholesky_rows(const fgp_matrix *a, double *factor, fgp_int first, fgp_wait wait,
                          void *context, double *work) nogil
        void delete_row(const double *factor, fgp_int n, fgp_int row, double *out, double *sides,
                        fgp_int m, fgp_int ld, double *work) nogil

        fgp_int link_siblings(fgp_expansion *expansions, fgp_int count, double *ratios) nogil

        # A failed callback has set a Python exception.
        int mean(const fgp_model *model, const double *z, fgp_int m, double *out,
                 double *work) except -1 nogil
        int jacobian(const fgp_model *model, const double *z, fgp_int m, double *out,
                     double *work) except -1 nogil
        int hessian(const fgp_model *model, const double *z, fgp_int m, double *out,
                    double *work) except -1 nogil
        void variance(const fgp_model *model, const double *z, fgp_int m, double *out,
                      double *gradient, double *work) nogil
        int predict(const fgp_model *model, const double *z, fgp_int m, double *means,
                    double *variances, double *work) except -1 nogil
        fgp_int advance(const fgp_model *model, const fgp_runs *runs, double *work) nogil

        void waves(const fgp_waves *waves, fgp_int draw, const double *z, fgp_int m, fgp_int d,
                   double *out, fgp_int ld, double *work) nogil
        void moments(const fgp_model *model, const fgp_bumps *bumps, const fgp_gaussian *point,
                     double *mean, double *slope, double *covariance, double *work) nogil

    const fgp_loops *fgp_supported(int index)
    fgp_int fgp_round_up(fgp_int n, fgp_int step)
    fgp_int fgp_basis_work(fgp_int n_factors, fgp_int n_dims)
    fgp_int fgp_bundle(fgp_int n)
    fgp_int fgp_strip_work(fgp_int n)
    fgp_int fgp_variance_work(fgp_int n, fgp_int m)
    fgp_int fgp_moments_work(fgp_int n, fgp_int r, fgp_int count, fgp_int q)
    fgp_int fgp_entry_at(fgp_int i, fgp_int j)
    fgp_int fgp_reciprocal_at(fgp_int i)
    fgp_int fgp_packed_size(fgp_int n)
