/* Plain scalar twins of the loops, written from the textbook, and the kernels to try them on. */
#ifndef PLAIN_H
#define PLAIN_H

#include "fgp.h"

#define PI 3.141592653589793

enum { D = 3, N_VALUES = 12, N_KERNELS = 11 };

/* Zeroed memory of exactly this size, so that a sanitizer sees any overrun. */
void *allocate(fgp_int count, fgp_int size);
double *zeros(fgp_int count);
double *uniform(fgp_int count, double low, double high);
void free_all(void);

/* The hyperparameters of every test kernel, and where each starts among them. */
enum { VARIANCE = 0, SHAPE = 1, SCALES = 2, PERIODS = 5, SHORT_SCALES = 8, SECOND_VARIANCE = 11 };
extern const double test_values[N_VALUES];

/* Describes and binds the index-th test kernel, and sets the scratch size that it needs. */
fgp_basis test_basis(const fgp_loops *loops, int index, const double *centers, fgp_int n,
                     fgp_int *work_size);
double plain_kernel(int index, const double *values, const double *z, const double *c);

/* The matrices are dense and (n, n). */
double *plain_cholesky(const double *a, fgp_int n);
void plain_solve(const double *lower, fgp_int n, int transposed, double *x);
double *plain_pack(const double *lower, fgp_int n);

/* These two count a check. The tolerance is a share of the largest expected value. */
void expect_that(const char *what, int holds);
void expect(const char *what, const double *found, const double *expected, fgp_int count,
            double tolerance);

/* For a model of one output, whose expansion has the given centres and dense factor. */
void check_shortcuts(const fgp_loops *loops, const fgp_model *model, const double *centers,
                     const double *lower, fgp_int basis_work);

#endif
