/* A compressed model in float32, as single.c reads it. Points and results are doubles. */
#ifndef FGP_SINGLE_H
#define FGP_SINGLE_H

#include "fgp.h"

enum {
    FGP_SINGLE_TILE = 32, /* the most points that run side by side */
    FGP_SINGLE_PANEL = 48 /* rows in a panel of an inverse factor */
};

/* One factor and its centres. With x = (z - origin)[dims] scale - shift, its argument at centre j is
 *   centers[0][j] + sum_i x_i centers[1 + i][j] + (|x|^2, unless it is a dot product).
 * The sum ends at n_varied: in the other columns, all centres have the coordinate 0. */
typedef struct {
    int profile, order;
    double shape;
    float coefficient;
    fgp_int n_dims, n_varied;
    const fgp_int *dims;       /* (n_dims) */
    const float *scale, *shift; /* (n_dims) */
    const float *centers;      /* (blocks, 1 + n_varied, FGP_BLOCK) */
} fgp_single_term;

/* For the mean it has weights and the curved terms. For the variance it has all terms, and that is
 * k(z, z) - |inverse k(z)|^2. */
typedef struct {
    fgp_int n, n_terms, n_outputs;
    const fgp_single_term *terms;
    const fgp_int *outputs;
    const float *weights;      /* (n_outputs, n padded to blocks) */
    const float *inverse;      /* panels of rows; each holds its columns up to its last row's */
} fgp_single_expansion;

struct fgp_single {
    fgp_int d, n_outputs, n_expansions;
    const double *origin, *offset;
    const float *slope;        /* (d, n_outputs padded to blocks), or NULL */
    const fgp_single_expansion *means;
    const fgp_single_expansion *variances; /* or NULL, if they need float64 */
};

/* Doubles of scratch memory. The variance at m points takes `fgp_variance_work` beside them. */
static inline fgp_int fgp_single_work(fgp_int d, fgp_int n_outputs)
{
    return (2 * d + 2 + FGP_BLOCK + fgp_round_up(n_outputs, FGP_BLOCK)) * FGP_SINGLE_TILE / 2;
}

/* Point r's column i is at z[r * by_point + i * by_column], and so are the results. */
typedef struct {
    fgp_int by_point, by_column;
} fgp_strides;

/* Each returns 0 if a result is not finite: a point may lie beyond the range of a float. */
typedef struct {
    int (*mean)(const fgp_single *model, const double *z, fgp_strides from, fgp_int m, double *out,
                fgp_strides to, double *work);
    int (*variance)(const fgp_single *model, const double *z, fgp_int m, double *out, double *work);
} fgp_single_loops;

#ifdef FGP_ISA
#define FGP_JOIN_(a, b) a##b
#define FGP_JOIN(a, b) FGP_JOIN_(a, b)
#define FGP_SINGLE_LOOPS FGP_JOIN(fgp_single_, FGP_ISA)
extern const fgp_single_loops FGP_SINGLE_LOOPS;
#endif

#endif
