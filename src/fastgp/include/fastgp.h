/* Calling a fastgp Predictor from compiled code. This interface is stable across releases.
 *
 * There is nothing to link: `Predictor.c_function(quantity)` gives an `address` to cast to
 * fastgp_function, and a `context` to pass to it. Both are valid while that object lives. */
#ifndef FASTGP_H
#define FASTGP_H

#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

/* What a fastgp_function returns. Unless it is FASTGP_OK, `out` is untouched. */
enum {
    FASTGP_OK = 0,
    FASTGP_NOT_FINITE = 1,   /* z holds a NaN or an infinity */
    FASTGP_BAD_ARGUMENT = 2, /* a pointer is NULL, m is negative, or z and out overlap */
    FASTGP_NO_MEMORY = 3     /* the scratch memory of a large model could not be allocated */
};

/* Evaluates one quantity at the m rows of z, which is (m, d). `out` is (m, outputs) for a mean or
 * a variance, (m, outputs, d) for a Jacobian and (m, outputs, d, d) for a Hessian; all row-major.
 * It runs on the calling thread, needs no GIL, and may be called from many threads at once. */
typedef int (*fastgp_function)(void *context, const double *z, int64_t m, double *out);

#ifdef __cplusplus
}
#endif

#endif
