/* exp and log in float32, by the methods of ../elementary.h. Beside the operations of portable.h
 * they use
 *   v_biased_exponent(a)      floor(log2 a) + 127, for normal a > 0;
 *   v_add_exponent(x, bits)   x 2^n, for the integer n in the low bits and a normal result. */

/* 2^-q for q >= -1. It is 0 from q = 50 on, so that no product with it is a slow subnormal. */
INLINE vec v_decay(vec q)
{
    static const float p[] = { /* |r| <= 1/2 */
        -0.6931472f, 0.2402265f, -0.05550357f, 0.009618083f, -0.0013390863f, 0.00015453163f};
    const vec grid = v_splat(0x1.8p23f);
    vec shifted = v_sub(grid, q), r = v_add(q, v_sub(shifted, grid)), x = v_splat(p[5]);
    UNROLL for (int i = 4; i >= 0; i--) x = v_fma(x, r, v_splat(p[i]));
    return v_if_above(v_splat(50), q, v_add_exponent(v_fma(x, r, v_splat(1)), shifted));
}

/* ln(1 + x), for -1/4 <= x <= 1e37. */
INLINE vec v_log1p(vec x)
{
    static const float p[] = {0.66666687f, 0.39988732f, 0.29582158f}; /* s^2 <= 0.0295 */
    const vec one = v_splat(1), root2 = v_splat(1.4142135f);
    vec e = v_sub(v_biased_exponent(v_fma(x, root2, root2)), v_splat(127));
    vec shrink = v_add_exponent(one, v_sub(v_splat(0x1.8p23f), e));
    vec f = v_fma(x, shrink, v_sub(shrink, one));
    vec s = v_div(f, v_add(f, v_splat(2))), s2 = v_mul(s, s);
    vec tail = v_mul(s2, v_fma(v_fma(v_splat(p[2]), s2, v_splat(p[1])), s2, v_splat(p[0])));
    return v_fma(e, v_splat(0.6931472f), v_fma(s, v_sub(tail, f), f));
}
