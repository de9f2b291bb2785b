/* NEON on 64-bit Arm: 32 registers of 4 floats. */
#include <arm_neon.h>

#define LANES 4
typedef float32x4_t vec;

INLINE vec v_splat(float a) { return vdupq_n_f32(a); }
INLINE vec v_load(const float *p) { return vld1q_f32(p); }
INLINE void v_store(float *p, vec a) { vst1q_f32(p, a); }
INLINE vec v_add(vec a, vec b) { return vaddq_f32(a, b); }
INLINE vec v_sub(vec a, vec b) { return vsubq_f32(a, b); }
INLINE vec v_mul(vec a, vec b) { return vmulq_f32(a, b); }
INLINE vec v_div(vec a, vec b) { return vdivq_f32(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return vfmaq_f32(c, a, b); }
INLINE vec v_min(vec a, vec b) { return vminq_f32(a, b); }
INLINE vec v_max(vec a, vec b) { return vmaxq_f32(a, b); }
INLINE vec v_sqrt(vec a) { return vsqrtq_f32(a); }

INLINE vec v_if_above(vec a, vec limit, vec x)
{
    return vbslq_f32(vcgtq_f32(a, limit), x, v_splat(0));
}

INLINE vec v_biased_exponent(vec a)
{
    return vcvtq_f32_u32(vshrq_n_u32(vreinterpretq_u32_f32(a), 23));
}

INLINE vec v_add_exponent(vec x, vec bits)
{
    uint32x4_t n = vshlq_n_u32(vreinterpretq_u32_f32(bits), 23);
    return vreinterpretq_f32_u32(vaddq_u32(vreinterpretq_u32_f32(x), n));
}
