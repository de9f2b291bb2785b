/* AVX2 with FMA: 16 registers of 4 doubles. */
#include <immintrin.h>

#define LANES 4
#define REGISTERS 16
typedef __m256d vec;

INLINE vec v_set(double a) { return _mm256_set1_pd(a); }
INLINE vec v_load(const double *p) { return _mm256_loadu_pd(p); }
INLINE void v_store(double *p, vec a) { _mm256_storeu_pd(p, a); }
INLINE void v_prefetch(const double *p) { _mm_prefetch((const char *)p, _MM_HINT_T0); }
INLINE vec v_add(vec a, vec b) { return _mm256_add_pd(a, b); }
INLINE vec v_sub(vec a, vec b) { return _mm256_sub_pd(a, b); }
INLINE vec v_mul(vec a, vec b) { return _mm256_mul_pd(a, b); }
INLINE vec v_div(vec a, vec b) { return _mm256_div_pd(a, b); }
INLINE vec v_fma(vec a, vec b, vec c) { return _mm256_fmadd_pd(a, b, c); }
INLINE vec v_fnma(vec a, vec b, vec c) { return _mm256_fnmadd_pd(a, b, c); }
INLINE vec v_min(vec a, vec b) { return _mm256_min_pd(a, b); }
INLINE vec v_max(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec v_sqrt(vec a) { return _mm256_sqrt_pd(a); }
INLINE vec v_round(vec a) { return _mm256_round_pd(a, _MM_FROUND_NO_EXC); }
INLINE vec v_with_last(vec a, double x) { return _mm256_blend_pd(a, v_set(x), 8); }

INLINE vec v_lane(vec a, int i)
{
    return i == 0   ? _mm256_permute4x64_pd(a, 0x00)
           : i == 1 ? _mm256_permute4x64_pd(a, 0x55)
           : i == 2 ? _mm256_permute4x64_pd(a, 0xaa)
                    : _mm256_permute4x64_pd(a, 0xff);
}

INLINE double v_sum(vec a)
{
    __m128d pair = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return _mm_cvtsd_f64(_mm_add_sd(pair, _mm_unpackhi_pd(pair, pair)));
}

INLINE vec v_flip_if_odd(vec x, vec bits)
{
    return _mm256_xor_pd(x, _mm256_castsi256_pd(_mm256_slli_epi64(_mm256_castpd_si256(bits), 63)));
}

INLINE vec v_if_above(vec a, vec limit, vec x)
{
    return _mm256_and_pd(_mm256_cmp_pd(a, limit, _CMP_GT_OQ), x);
}

INLINE vec v_unless_above(vec a, vec limit, vec x)
{
    return _mm256_andnot_pd(_mm256_cmp_pd(a, limit, _CMP_GT_OQ), x);
}

INLINE vec v_add_exponent(vec x, vec bits)
{
    __m256i n = _mm256_slli_epi64(_mm256_castpd_si256(bits), 52);
    return _mm256_castsi256_pd(_mm256_add_epi64(_mm256_castpd_si256(x), n));
}

/* The exponent field, written into the low bits of 2^52, reads as 2^52 + field. */
INLINE vec v_exponent(vec a)
{
    vec field = _mm256_castsi256_pd(_mm256_srli_epi64(_mm256_castpd_si256(a), 52));
    return v_sub(_mm256_or_pd(field, v_set(0x1p52)), v_set(0x1p52 + 1023));
}

/* 2^(n + 64) is normal down to n = -1086, so the last product underflows gradually. */
INLINE vec v_ldexp(vec x, vec n)
{
    __m256i field = _mm256_castpd_si256(v_add(n, v_set(0x1p52 + 1023 + 64)));
    vec lifted = v_mul(x, _mm256_castsi256_pd(_mm256_slli_epi64(field, 52)));
    vec in_range = _mm256_cmp_pd(n, v_set(-1076), _CMP_NLT_UQ);
    return v_mul(_mm256_and_pd(in_range, lifted), v_set(0x1p-64));
}

INLINE void v_transpose(vec x[LANES])
{
    vec even_top = _mm256_unpacklo_pd(x[0], x[1]), odd_top = _mm256_unpackhi_pd(x[0], x[1]);
    vec even_low = _mm256_unpacklo_pd(x[2], x[3]), odd_low = _mm256_unpackhi_pd(x[2], x[3]);
    x[0] = _mm256_permute2f128_pd(even_top, even_low, 0x20);
    x[1] = _mm256_permute2f128_pd(odd_top, odd_low, 0x20);
    x[2] = _mm256_permute2f128_pd(even_top, even_low, 0x31);
    x[3] = _mm256_permute2f128_pd(odd_top, odd_low, 0x31);
}
