/* One lane of plain C over libm. It also states what each operation means. */
#include <math.h>

#define LANES 1
#define REGISTERS 16
typedef double vec;

INLINE vec v_set(double a) { return a; }
INLINE vec v_load(const double *p) { return *p; }
INLINE void v_store(double *p, vec a) { *p = a; }
INLINE void v_prefetch(const double *p) { (void)p; }
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_sub(vec a, vec b) { return a - b; }
INLINE vec v_mul(vec a, vec b) { return a * b; }
INLINE vec v_div(vec a, vec b) { return a / b; }
INLINE vec v_fma(vec a, vec b, vec c) { return c + a * b; }
INLINE vec v_fnma(vec a, vec b, vec c) { return c - a * b; }
INLINE vec v_min(vec a, vec b) { return a < b ? a : b; }
INLINE vec v_max(vec a, vec b) { return a > b ? a : b; }
INLINE vec v_sqrt(vec a) { return sqrt(a); }
INLINE double v_sum(vec a) { return a; }
INLINE vec v_if_above(vec a, vec limit, vec x) { return a > limit ? x : 0; }
INLINE vec v_lane(vec a, int i) { return (void)i, a; }         /* lane i in every lane */
INLINE vec v_with_last(vec a, double x) { return (void)a, x; } /* x in the last lane */
INLINE void v_transpose(vec x[LANES]) { (void)x; }

/* 2^-q, for q >= 0. */
INLINE vec v_decay(vec q) { return exp2(-q); }

/* The same, but it may be 0 below 2^-1020. */

/* ln(1 + x), for 0 <= x <= 1e300. */
INLINE vec v_log1p(vec x) { return log1p(x); }

/* sin(pi x). Folding x into [-1/2, 1/2] is exact, so whole turns cost no accuracy. */
INLINE vec v_sinpi(vec x)
{
    double r = x - 2 * rint(x / 2);
    return sin(3.141592653589793 * v_max(v_min(r, 1 - r), -1 - r));
}
