/* The vector loops of fastgp. They allocate nothing: the caller owns every array, and passes
 * scratch memory as `work`. Matrices are row-major; `ld` is the distance between rows. */
#ifndef FGP_H
#define FGP_H

#include <stdint.h>

typedef int64_t fgp_int;

enum {
    FGP_BLOCK = 32, /* centres are packed, and weights padded with zeros, in blocks of this size */
    FGP_SPAN = 256, /* centres whose kernel values are held in scratch memory at once */
    FGP_PANEL = 8,  /* rows in a panel of a triangular factor */
    FGP_STRIP = 24, /* queries, or right-hand sides, that run side by side in the vector lanes */
    FGP_WIDEST_BUNDLE = 4 * FGP_STRIP,
    FGP_RUNS = 32,  /* runs that take each step side by side */
    FGP_SIBLINGS = 4 /* the most outputs whose means share a pass over the centres */
};

static inline fgp_int fgp_min(fgp_int a, fgp_int b) { return a < b ? a : b; }
static inline fgp_int fgp_max(fgp_int a, fgp_int b) { return a > b ? a : b; }
static inline fgp_int fgp_round_up(fgp_int n, fgp_int to) { return (n + to - 1) / to * to; }

/* ---- A kernel, flattened to a sum of products and bound to its centres ---------------------- */

/* Fields that end in `_at` are positions in the vector of hyperparameters. */
typedef struct {
    int profile;               /* from fgp_loops.find_profile */
    int order;                 /* Matern's p, or a polynomial's degree */
    fgp_int n_dims;
    const fgp_int *dims;       /* (n_dims) columns of a point */
    const fgp_int *scale_at;   /* (n_dims) lengthscales, or the variances of a dot product */
    const fgp_int *period_at;  /* (n_dims), if periodic */
    fgp_int shape_at;          /* -1 if the profile has no shape */
    double *origin;            /* (n_dims), given for a dot product and else set by `bind` */

    /* Set by `bind`. A point's coordinate is (z - origin) scale, and the gap between two points
     * is the difference of their coordinates times `gain`. */
    double shape;
    int has_gain;              /* 0 if every gain is 1 */
    double *scale, *gain;      /* (n_dims) */
    double *height;            /* (n_dims) the weight of each squared sine, if periodic */
    double *packed;            /* (blocks, n_dims, FGP_BLOCK) coordinates of the centres */
} fgp_factor;

typedef struct {
    double constant;
    fgp_int n_variances, n_factors;
    const fgp_int *variance_at;
    fgp_factor *factors;
    double coefficient;        /* set by `bind`: the constant times the variances */
} fgp_term;

typedef struct {
    fgp_int n, d;              /* centres, and columns of a point */
    fgp_int n_terms;
    fgp_int n_curved;          /* the terms from this one on are affine in the query */
    fgp_term *terms;
} fgp_basis;

/* Doubles of scratch memory for a basis whose terms have at most these sizes. */
static inline fgp_int fgp_basis_work(fgp_int n_factors, fgp_int n_dims)
{
    return (3 * n_factors + 4) * FGP_SPAN + n_factors * n_dims * FGP_STRIP;
}

/* ---- A lower-triangular factor -------------------------------------------------------------- */

/* Rows are grouped in panels. A panel holds its columns one after another, up to and including
 * its diagonal block, and then the reciprocals of its diagonal. Rows past n are the identity's. */
static inline fgp_int fgp_panel_at(fgp_int panel) { return 32 * panel * (panel + 1) + 8 * panel; }
static inline fgp_int fgp_reciprocal_at(fgp_int i) { return fgp_panel_at(i / 8 + 1) - 8 + i % 8; }
static inline fgp_int fgp_packed_size(fgp_int n) { return fgp_panel_at((n + 7) / 8); }
static inline fgp_int fgp_entry_at(fgp_int i, fgp_int j)
{
    return fgp_panel_at(i / 8) + 8 * j + i % 8;
}

/* Right-hand sides that share one pass over a factor of n rows: more, once it outgrows a cache,
 * and fewer again where Ctrl-C would wait over a second for the pass. */
static inline fgp_int fgp_bundle(fgp_int n)
{
    return n <= 384 ? FGP_STRIP : n <= 1280 || n > 20000 ? 2 * FGP_STRIP : FGP_WIDEST_BUNDLE;
}

/* Doubles of scratch memory for the routines on a factor of n rows. It grows with n. */
static inline fgp_int fgp_strip_work(fgp_int n)
{
    return fgp_bundle(fgp_min(n, 20000)) * fgp_round_up(n, FGP_BLOCK);
}

/* A Gram matrix plus noise, to be factorised. */
typedef struct {
    fgp_int n;
    double tolerance;          /* a squared pivot must exceed this share of its diagonal entry */
    const fgp_basis *basis;    /* its scratch memory follows the factor's */
    const double *centers;     /* (n, d) */
    const double *noise;       /* (n) */
} fgp_matrix;

typedef fgp_int (*fgp_wait)(void *context, fgp_int rows);

/* ---- A fitted model ------------------------------------------------------------------------- */

/* With a = factor^-1 k(z), the variance is k(z, z) - |a|^2 + |correction^-1 a|^2. */
typedef struct {
    fgp_basis basis;
    fgp_int n_outputs;
    const fgp_int *outputs;    /* (n_outputs) the model's outputs that this expansion serves */
    const double *weights;     /* (n_outputs, n padded to blocks) */
    const double *factor;
    const double *correction;  /* or NULL */

    /* 0, unless `link_siblings` has made this the first of some; see loops/siblings.h. */
    fgp_int n_siblings;
    const double *ratios;
} fgp_expansion;

/* Adds a foreign mean function's values (order 0), Jacobians (1) or Hessians (2) at m points to
 * `out`. Returns 0, or -1 on failure. */
typedef int (*fgp_callback)(void *context, int order, const double *z, fgp_int m, double *out);

typedef struct fgp_shortcuts fgp_shortcuts;
typedef struct fgp_single fgp_single; /* see single.h */

/* mean(z) = offset + slope (z - origin) + callback(z) + the expansions' curved terms.
 * Their affine terms are folded into offset and slope. */
typedef struct {
    fgp_int d, n_outputs, n_expansions;
    const fgp_expansion *expansions;
    const double *origin;      /* (d) */
    const double *offset;      /* (n_outputs) */
    const double *slope;       /* (n_outputs, d), or NULL for zeros */
    fgp_callback callback;     /* or NULL */
    void *context;
    const fgp_shortcuts *shortcuts; /* or NULL */
} fgp_model;

/* What a compressed model may do in place of its expansions. */
struct fgp_shortcuts {
    const fgp_expansion *of;   /* a copy of the model with other expansions takes none of these */
    const fgp_model *weighted; /* the same mean, from only the centres that have weights */
    const fgp_single *single;  /* or NULL */
};

/* Doubles of scratch memory that the variance at m points takes beside the basis's own. */
static inline fgp_int fgp_variance_work(fgp_int n, fgp_int m)
{
    return m == 1 ? 2 * fgp_round_up(n, FGP_BLOCK) : fgp_strip_work(n);
}

/* ---- Runs of a model on its own values ------------------------------------------------------ */

/* Column i of step t in run r is rows[r][t * step + i * column]. */
typedef struct {
    double **rows;
    fgp_int step, column;
} fgp_series;

/* A point is a register of `size` past values, oldest first, and then n_in rows of inputs. */
typedef struct {
    fgp_int count, steps;
    fgp_int size, n_in, n_inputs;
    double limit;              /* beyond it a value has diverged */
    double *z;                 /* (count, d); its registers are read, and brought up to date */
    fgp_series inputs;         /* step t reads the rows from t on */
    fgp_series values;
} fgp_runs;

/* ---- Function draws and Gaussian inputs ----------------------------------------------------- */

/* For each draw, the sum over n waves of amplitude p_1 ... p_(n_forms - 1) sin(pi p_n_forms).
 * Each p is an affine form: a constant, and then a slope for each of z[dims] - origin. */
typedef struct {
    fgp_int n, n_dims, n_forms;
    const fgp_int *dims;
    const double *origin;      /* (n_dims) */
    const double *packed;      /* (draws, blocks, 1 + n_forms (1 + n_dims), FGP_BLOCK) */
} fgp_waves;

/* The point z + F e, e ~ N(0, I) of length r. Only its first `size` columns are uncertain. */
typedef struct {
    const double *z;
    fgp_int size, r;
    const double *root;        /* (r, size) the transpose of F */
} fgp_gaussian;

/* An expansion whose curved terms are all squared exponentials, laid out for its moments. Below,
 * n is padded to blocks, the variance is k(z, z) - k'B k, and A (n, size) is the slope of the
 * affine terms of k in the uncertain columns. */
typedef struct {
    fgp_int count;
    const double *coefficients;  /* (count) */
    const double *rates;         /* (count, d) inverse lengthscales; 0 for a column not read */
    const double *centers;       /* (d, n) */
    const double *inverse;       /* (n, n) B */
    const double *solved_slopes; /* (size, n) A'B */
    const double *curvature;     /* (size, size) half the Hessian of k(z, z), less A'B A */
} fgp_bumps;

/* Doubles of scratch memory that the moments take for one term with n centres. */
static inline fgp_int fgp_bump_size(fgp_int n, fgp_int r)
{
    return (2 * r + 2) * fgp_round_up(n, FGP_BLOCK) + fgp_round_up(2 * r * r + 1, FGP_BLOCK);
}

/* The same for `count` terms, q outputs and at most n centres, beside the basis's own. */
static inline fgp_int fgp_moments_work(fgp_int n, fgp_int r, fgp_int count, fgp_int q)
{
    return fgp_round_up(q * r, FGP_BLOCK) + (count + 2) * fgp_bump_size(n, r) + fgp_strip_work(n);
}

/* ---- The loops of one instruction set; each is described where it is defined, in loops/ ------ */

typedef struct {
    const char *name;
    fgp_int most_fused; /* the largest factor for which these loops take the place of LAPACK's */

    unsigned (*flush_subnormals)(void);
    void (*restore_subnormals)(unsigned mode);

    int (*elementary)(const char *name, const double *x, fgp_int n, double *out);
    int (*find_profile)(const char *name);
    void (*bind)(fgp_basis *basis, const double *values, const double *centers);

    void (*rows)(const fgp_basis *basis, const double *z, fgp_int m, fgp_int first, fgp_int count,
                 double *out, fgp_int ld, double *work);
    void (*gram_rows)(const fgp_basis *basis, const double *centers, fgp_int start, fgp_int stop,
                      double *out, double *work);
    double (*diagonal)(const fgp_basis *basis, const double *z, double weight, double *by_input,
                       double *by_value);
    double (*input_gradient)(const fgp_basis *basis, const double *z, const double *weights,
                             double *out, double *work);
    void (*value_gradient)(const fgp_basis *basis, const double *z, fgp_int m, fgp_int first,
                           const double *weights, fgp_int ld, double *out, double *work);

    void (*solve)(const double *factor, fgp_int n, int transposed, double *rows, fgp_int m,
                  fgp_int ld, double *work);
    void (*inverse_rows)(const double *factor, fgp_int n, fgp_int first, double *rows, fgp_int ld,
                         double *work);
    int (*cholesky_rows)(const fgp_matrix *a, double *factor, fgp_int first, fgp_wait wait,
                         void *context, double *work);
    void (*delete_row)(const double *factor, fgp_int n, fgp_int row, double *out, double *sides,
                       fgp_int m, fgp_int ld, double *work);

    fgp_int (*link_siblings)(fgp_expansion *expansions, fgp_int count, double *ratios);
    int (*mean)(const fgp_model *model, const double *z, fgp_int m, double *out, double *work);
    int (*jacobian)(const fgp_model *model, const double *z, fgp_int m, double *out, double *work);
    int (*hessian)(const fgp_model *model, const double *z, fgp_int m, double *out, double *work);
    void (*variance)(const fgp_model *model, const double *z, fgp_int m, double *out,
                     double *gradient, double *work);
    int (*predict)(const fgp_model *model, const double *z, fgp_int m, double *means,
                   double *variances, double *work);
    fgp_int (*advance)(const fgp_model *model, const fgp_runs *runs, double *work);

    void (*waves)(const fgp_waves *waves, fgp_int draw, const double *z, fgp_int m, fgp_int d,
                  double *out, fgp_int ld, double *work);
    void (*moments)(const fgp_model *model, const fgp_bumps *bumps, const fgp_gaussian *point,
                    double *mean, double *slope, double *covariance, double *work);
} fgp_loops;

/* The index-th instruction set that this CPU and system can run, fastest first; then NULL. */
const fgp_loops *fgp_supported(int index);

#endif
