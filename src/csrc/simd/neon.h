/* NEON on 64-bit Arm: 32 registers of 2 doubles. */
#include <arm_neon.h>

#define LANES 2
#define REGISTERS 32
typedef float64x2_t vec;

INLINE vec v_set(double a) { return vdupq_n_f64(a); }
INLINE vec v_load(const double *p) { return vld1q_f64(p); }
INLINE void v_store(double *p, vec a) { vst1q_f64(p, a); }
INLINE void v_prefetch(const double *p) { (void)p; }
INLINE vec v_add(vec a, vec b) { return vaddq_f64(a, b); }
INLINE vec v_sub(vec a, vec b) { return vsubq_f64(a, b); }
INLINE vec v_mul(vec a, vec b) { return vmulq_f64(a, b); }
INLINE vec v_div(vec a, vec b) { return vdivq_f64(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return vfmaq_f64(c, a, b); }
INLINE vec v_fnma(vec a, vec b, vec c) { return vfmsq_f64(c, a, b); }
INLINE vec v_min(vec a, vec b) { return vminq_f64(a, b); }
INLINE vec v_max(vec a, vec b) { return vmaxq_f64(a, b); }
INLINE vec v_sqrt(vec a) { return vsqrtq_f64(a); }
INLINE vec v_round(vec a) { return vrndnq_f64(a); }
INLINE double v_sum(vec a) { return vaddvq_f64(a); }
INLINE vec v_lane(vec a, int i) { return i ? vdupq_laneq_f64(a, 1) : vdupq_laneq_f64(a, 0); }
INLINE vec v_with_last(vec a, double x) { return vsetq_lane_f64(x, a, 1); }

INLINE vec v_flip_if_odd(vec x, vec bits)
{
    uint64x2_t sign = vshlq_n_u64(vreinterpretq_u64_f64(bits), 63);
    return vreinterpretq_f64_u64(veorq_u64(vreinterpretq_u64_f64(x), sign));
}

INLINE vec v_if_above(vec a, vec limit, vec x)
{
    return vbslq_f64(vcgtq_f64(a, limit), x, v_set(0));
}

INLINE vec v_unless_above(vec a, vec limit, vec x)
{
    return vbslq_f64(vcgtq_f64(a, limit), v_set(0), x);
}

INLINE vec v_add_exponent(vec x, vec bits)
{
    uint64x2_t n = vshlq_n_u64(vreinterpretq_u64_f64(bits), 52);
    return vreinterpretq_f64_u64(vaddq_u64(vreinterpretq_u64_f64(x), n));
}

INLINE vec v_exponent(vec a)
{
    return v_sub(vcvtq_f64_u64(vshrq_n_u64(vreinterpretq_u64_f64(a), 52)), v_set(1023));
}

/* 2^(n + 64) is normal down to n = -1086, so the last product underflows gradually. */
INLINE vec v_ldexp(vec x, vec n)
{
    uint64x2_t field = vreinterpretq_u64_f64(v_add(n, v_set(0x1p52 + 1023 + 64)));
    vec lifted = v_mul(x, vreinterpretq_f64_u64(vshlq_n_u64(field, 52)));
    return v_mul(vbslq_f64(vcltq_f64(n, v_set(-1076)), v_set(0), lifted), v_set(0x1p-64));
}

INLINE void v_transpose(vec x[LANES])
{
    vec first = vzip1q_f64(x[0], x[1]);
    x[1] = vzip2q_f64(x[0], x[1]);
    x[0] = first;
}
