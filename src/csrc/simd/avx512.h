/* AVX-512F: 32 registers of 8 doubles. */
#include <immintrin.h>

#define LANES 8
#define REGISTERS 32
typedef __m512d vec;

INLINE vec v_set(double a) { return _mm512_set1_pd(a); }
INLINE vec v_load(const double *p) { return _mm512_loadu_pd(p); }
INLINE void v_store(double *p, vec a) { _mm512_storeu_pd(p, a); }
INLINE void v_prefetch(const double *p) { _mm_prefetch((const char *)p, _MM_HINT_T0); }
INLINE vec v_add(vec a, vec b) { return _mm512_add_pd(a, b); }
INLINE vec v_sub(vec a, vec b) { return _mm512_sub_pd(a, b); }
INLINE vec v_mul(vec a, vec b) { return _mm512_mul_pd(a, b); }
INLINE vec v_div(vec a, vec b) { return _mm512_div_pd(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return _mm512_fmadd_pd(a, b, c); }
INLINE vec v_fnma(vec a, vec b, vec c) { return _mm512_fnmadd_pd(a, b, c); }
INLINE vec v_min(vec a, vec b) { return _mm512_min_pd(a, b); }
INLINE vec v_max(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE vec v_round(vec a) { return _mm512_roundscale_pd(a, _MM_FROUND_NO_EXC); }
INLINE double v_sum(vec a) { return _mm512_reduce_add_pd(a); }
INLINE vec v_lane(vec a, int i) { return _mm512_permutexvar_pd(_mm512_set1_epi64(i), a); }
INLINE vec v_with_last(vec a, double x) { return _mm512_mask_mov_pd(a, 0x80, v_set(x)); }
INLINE vec v_exponent(vec a) { return _mm512_getexp_pd(a); }

INLINE vec v_flip_if_odd(vec x, vec bits)
{
    return _mm512_xor_pd(x, _mm512_castsi512_pd(_mm512_slli_epi64(_mm512_castpd_si512(bits), 63)));
}

INLINE vec v_if_above(vec a, vec limit, vec x)
{
    return _mm512_maskz_mov_pd(_mm512_cmp_pd_mask(a, limit, _CMP_GT_OQ), x);
}

INLINE vec v_ldexp(vec x, vec n)
{
    return _mm512_maskz_scalef_pd(_mm512_cmp_pd_mask(n, v_set(-1076), _CMP_NLT_UQ), x, n);
}

/* Two Newton steps from the 14-bit estimate take a fifth of the time of vsqrtpd.
 * For normal, finite a > 0. */
INLINE vec v_sqrt(vec a)
{
    vec estimate = _mm512_rsqrt14_pd(a);
    vec root = v_mul(a, estimate), half = v_mul(v_set(0.5), estimate);
    vec error = v_fnma(root, half, v_set(0.5));
    root = v_fma(root, error, root);
    half = v_fma(half, error, half);
    return v_fma(v_fnma(root, root, a), half, root);
}

/* table[i], with i the low four bits of each lane. */
#define HAS_LOOKUP
INLINE vec v_lookup(const double table[16], vec bits)
{
    return _mm512_permutex2var_pd(v_load(table), _mm512_castpd_si512(bits), v_load(table + 8));
}

INLINE void v_transpose(vec x[LANES])
{
    vec pairs[8], quads[8];
    UNROLL for (int i = 0; i < 8; i += 2) {
        pairs[i] = _mm512_unpacklo_pd(x[i], x[i + 1]);
        pairs[i + 1] = _mm512_unpackhi_pd(x[i], x[i + 1]);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        int at = i / 2 * 4 + i % 2;
        quads[at] = _mm512_shuffle_f64x2(pairs[at], pairs[at + 2], 0x88);
        quads[at + 2] = _mm512_shuffle_f64x2(pairs[at], pairs[at + 2], 0xdd);
    }
    UNROLL for (int i = 0; i < 4; i++) {
        x[i] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0x88);
        x[i + 4] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0xdd);
    }
}
