/* Every loop, in one translation unit that is built once per instruction set.
 * FGP_ISA names the set, and FGP_AVX512, FGP_AVX2 or FGP_NEON picks its header. */
#include <math.h>
#include <string.h>

#include "fgp.h"
#include "single.h"
#include "simd/simd.h"

#include "profiles.h"

#include "loops/arrays.h"
#include "loops/bind.h"
#include "loops/factor.h"
#include "loops/values.h"
#include "loops/derivatives.h"
#include "loops/solve.h"
#include "loops/strips.h"
#include "loops/cholesky.h"
#include "loops/update.h"
#include "loops/siblings.h"
#include "loops/lanes.h"
#include "loops/model.h"
#include "loops/runs.h"
#include "loops/moments.h"
#include "loops/waves.h"

/* Applies one vector function to n numbers, n a multiple of FGP_BLOCK. 0 if it is unknown. */
static int elementary(const char *name, const double *x, fgp_int n, double *out)
{
#define APPLY(function)                                                                  \
    if (strcmp(name, #function) == 0) {                                                  \
        for (fgp_int j = 0; j < n; j += LANES) v_store(out + j, v_##function(v_load(x + j))); \
        return 1;                                                                        \
    }
    APPLY(decay) APPLY(log1p) APPLY(sinpi) APPLY(sqrt)
    return 0;
}

#define QUOTE_(name) #name
#define QUOTE(name) QUOTE_(name)
#define TABLE_(name) fgp_##name
#define TABLE(name) TABLE_(name)

const fgp_loops TABLE(FGP_ISA) = {
    .name = QUOTE(FGP_ISA),
    .most_fused = MOST_FUSED,
    .flush_subnormals = flush_subnormals,
    .restore_subnormals = restore_subnormals,
    .elementary = elementary,
    .find_profile = find_profile,
    .bind = bind_basis,
    .rows = kernel_rows,
    .gram_rows = gram_rows,
    .diagonal = kernel_diagonal,
    .input_gradient = input_gradient,
    .value_gradient = value_gradient,
    .solve = solve,
    .inverse_rows = inverse_rows,
    .cholesky_rows = cholesky_rows,
    .delete_row = delete_row,
    .link_siblings = link_siblings,
    .mean = model_mean,
    .jacobian = model_jacobian,
    .hessian = model_hessian,
    .variance = model_variance,
    .predict = model_predict,
    .advance = advance_runs,
    .waves = add_waves,
    .moments = model_moments,
};
