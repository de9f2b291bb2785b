/* exp, log and sin within 2 ulp, for the instruction sets with a fused multiply-add.
 *
 * The polynomials interpolate at the Chebyshev nodes of the stated range. Beside the operations
 * of portable.h they use
 *   v_round(a)      the nearest integer;
 *   v_flip_if_odd(x, bits)  -x where the lowest bit is set, and else x;
 *   v_exponent(a)   floor(log2 a), for normal a > 0;
 *   v_ldexp(x, n)   x 2^floor(n) for n <= 0, and 0 below n = -1076 whatever x holds;
 * and without a table lookup
 *   v_add_exponent(x, bits)     x 2^n, for the integer n in the low bits and a normal result;
 *   v_unless_above(a, limit, x) 0 where a > limit, and else x, also where a is NaN. */

#define POLYNOMIAL(c, x) v_horner(c, (int)(sizeof c / sizeof *c), x)

INLINE vec v_horner(const double *c, int count, vec x)
{
    vec sum = v_set(c[count - 1]);
    UNROLL for (int i = count - 2; i >= 0; i--) sum = v_fma(sum, x, v_set(c[i]));
    return sum;
}

/* 2^-q, for q >= 0.
 *
 * Adding `grid` rounds -q to a multiple n of 1/16 (or of 1), for q < 2^47; larger q give 0
 * regardless. The rest r = q + n is exact, and 2^-r = 1 + r P(r). */
#ifdef HAS_LOOKUP

INLINE vec v_decay(vec q)
{
    static const double sixteenths[16] = { /* 2^(i/16) */
        1.0,                1.0442737824274138, 1.0905077326652577, 1.1387886347566916,
        1.189207115002721,  1.241857812073484,  1.2968395546510096, 1.3542555469368927,
        1.4142135623730951, 1.4768261459394993, 1.5422108254079407, 1.6104903319492543,
        1.681792830507429,  1.7562521603732995, 1.8340080864093424, 1.9152065613971474};
    static const double p[] = { /* |r| <= 1/32 */
        -0.6931471805599457,  0.24022650695910075,    -0.0555041086566393,
        0.009618129106919537, -0.0013333781576784268, 0.00015403723980749256};
    const vec grid = v_set(0x1.8p48);
    vec shifted = v_sub(grid, q), n = v_sub(shifted, grid), r = v_add(q, n);
    vec step = v_lookup(sixteenths, shifted);
    return v_ldexp(v_fma(v_mul(step, r), POLYNOMIAL(p, r), step), n);
}

#else

static const double DECAY_SERIES[] = { /* P, for |r| <= 1/2 */
    -0.6931471805599453,    0.24022650695910097,   -0.0555041086648216,    0.009618129107606888,
    -0.0013333558146416936, 0.0001540353044173605, -1.525273382983612e-05, 1.321544258792169e-06,
    -1.0178062445845774e-07, 7.072585949269223e-09, -4.4549605981865186e-10};

/* P's odd and even coefficients are summed apart: two short chains of operations overlap better
 * than one. Lifted by 2^64 the result is normal, and the last product underflows gradually. */
INLINE vec v_decay(vec q)
{
    const double lift = 0x1p64, *c = DECAY_SERIES;
    const double odd[] = {lift * c[1], lift * c[3], lift * c[5], lift * c[7], lift * c[9]};
    const double even[] = {lift * c[2], lift * c[4], lift * c[6], lift * c[8], lift * c[10]};
    const vec grid = v_set(0x1.8p52);
    vec shifted = v_sub(grid, q), r = v_add(q, v_sub(shifted, grid)), r2 = v_mul(r, r);
    vec p = v_fma(r, POLYNOMIAL(even, r2), POLYNOMIAL(odd, r2));
    vec x = v_fma(r, v_fma(r, p, v_set(lift * c[0])), v_set(lift));
    return v_mul(v_unless_above(q, v_set(1076), v_add_exponent(x, shifted)), v_set(1 / lift));
}

#define HAS_FOUR_DECAYS

/* Compilers would finish one chain before the next, and the core cannot look that far ahead. */
INLINE vec v_in_turn(vec x)
{
#if defined(FGP_AVX2) && defined(__GNUC__)
    __asm__ volatile("" : "+x"(x));
#endif
    return x;
}

/* `v_decay` of four vectors, and 0 where that is not normal. Their chains overlap each other, so
 * plain Horner steps do, which takes a fifth less time. */
INLINE void v_four_decays(const double *q, vec x[4])
{
    const vec grid = v_set(0x1.8p52);
    vec r[4];
    UNROLL for (int u = 0; u < 4; u++) {
        vec given = v_load(q + u * LANES);
        r[u] = v_add(given, v_sub(v_sub(grid, given), grid));
        x[u] = v_set(DECAY_SERIES[10]);
    }
    UNROLL for (int i = 10; i >= 0; i--) {
        vec next = v_set(i ? DECAY_SERIES[i - 1] : 1);
        UNROLL for (int u = 0; u < 4; u++) x[u] = v_in_turn(v_fma(x[u], r[u], next));
    }
    UNROLL for (int u = 0; u < 4; u++) {
        vec given = v_load(q + u * LANES);
        x[u] = v_unless_above(given, v_set(1020), v_add_exponent(x[u], v_sub(grid, given)));
    }
}

#endif

/* ln(1 + x), for 0 <= x <= 1e300.
 *
 * Write 1 + x = 2^e (1 + f) with 1 + f in [2^-1/2, 2^1/2]. f comes from x in one rounding, so
 * small x lose nothing. With s = f / (2 + f), ln(1 + f) = 2 atanh s = f - s (f - s^2 P(s^2)). */
INLINE vec v_log1p(vec x)
{
    static const double p[] = { /* s^2 <= 0.0295 */
        0.666666666666667,   0.39999999999899505, 0.28571428625975487, 0.2222221113479508,
        0.18182889125261723, 0.15331721600556042, 0.14616449685043406};
    const vec one = v_set(1), root2 = v_set(1.4142135623730951);
    vec e = v_exponent(v_fma(x, root2, root2));
    vec shrink = v_ldexp(one, v_sub(v_set(0), e));
    vec f = v_fma(x, shrink, v_sub(shrink, one));
    vec s = v_div(f, v_add(f, v_set(2))), s2 = v_mul(s, s);
    vec small = v_fnma(s, v_fnma(s2, POLYNOMIAL(p, s2), f), f);
    return v_fma(e, v_set(0.6931471805599453), v_fma(e, v_set(2.3190468138462996e-17), small));
}

/* sin(pi x), for |x| < 2^51 and for whole x. With n the nearest integer, r = x - n is exact, so
 * whole turns cost no accuracy, and the sine is (-1)^n sin(pi r). sin(pi r) = 3 r + r P(r^2), where
 * the leading term enters without a rounding of its own. */
INLINE vec v_sinpi(vec x)
{
    static const double even[] = { /* P's coefficients after the first two; r^2 <= 1/4 */
        2.55016403987734, 0.08214588659675232, 0.00046630087411496363, 7.725743030789876e-07};
    static const double odd[] = {-0.599264529320343, -0.007370430719634586, -2.1906201655131958e-05};
    vec n = v_round(x), r = v_flip_if_odd(v_sub(x, n), v_add(n, v_set(0x1.8p52)));
    vec r2 = v_mul(r, r), r4 = v_mul(r2, r2);
    vec p = v_fma(r2, POLYNOMIAL(odd, r4), POLYNOMIAL(even, r4));
    p = v_fma(r2, v_fma(r2, p, v_set(-5.16771278004997)), v_set(0.14159265358979323));
    return v_fma(r, v_set(3), v_mul(r, p));
}
