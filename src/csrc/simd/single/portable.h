/* One lane of plain C over libm. */
#include <math.h>

#define LANES 1
typedef float vec;

INLINE vec v_splat(float a) { return a; }
INLINE vec v_load(const float *p) { return *p; }
INLINE void v_store(float *p, vec a) { *p = a; }
INLINE vec v_add(vec a, vec b) { return a + b; }
INLINE vec v_sub(vec a, vec b) { return a - b; }
INLINE vec v_mul(vec a, vec b) { return a * b; }
INLINE vec v_div(vec a, vec b) { return a / b; }
INLINE vec v_fma(vec a, vec b, vec c) { return c + a * b; }
INLINE vec v_min(vec a, vec b) { return a < b ? a : b; }
INLINE vec v_max(vec a, vec b) { return a > b ? a : b; }
INLINE vec v_sqrt(vec a) { return sqrtf(a); }
INLINE vec v_if_above(vec a, vec limit, vec x) { return a > limit ? x : 0; }
INLINE vec v_decay(vec q) { return q < 50 ? exp2f(-q) : 0; }
INLINE vec v_log1p(vec x) { return log1pf(x); }
