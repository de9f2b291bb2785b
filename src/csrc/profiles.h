/* The kernel formulas. Each profile is a function of one number q per pair of points:
 *
 *   stationary   q = stretch sum_i ((z_i - c_i) / lengthscale_i)^2
 *   periodic     q = stretch sum_i (sin(pi (z_i - c_i) / period_i) / lengthscale_i)^2
 *   dot          q = shape + sum_i variance_i z_i c_i
 *
 * `order` is a whole number fixed by the user and `shape` a tuned hyperparameter. Callers inline
 * a profile, and the compiler drops the fields of the jet that they do not read. */

typedef struct {
    vec value;    /* k */
    vec slope;    /* dk/dq */
    vec curve;    /* d2k/dq2 */
    vec by_shape; /* dk/d ln(shape) */
} jet;

#define LN2 0.6931471805599453
#define LOG2E 1.4426950408889634

/* X(name, stretch) for every profile. */
#define FGP_PROFILES(X)               \
    X(dot, 1.0)                       \
    X(periodic, 2 * LOG2E)            \
    X(squared_exponential, LOG2E / 2) \
    X(matern, 2.0 * order + 1)        \
    X(rational_quadratic, 0.5)

INLINE jet make_jet(vec value, vec slope, vec curve, vec by_shape)
{
    jet k = {value, slope, curve, by_shape};
    return k;
}

/* k = q^order */
INLINE jet profile_dot(vec q, int order, double shape)
{
    vec older = v_set(0), old = v_set(1);
    for (int i = 1; i < order; i++) {
        older = old;
        old = v_mul(old, q);
    }
    vec slope = v_mul(v_set(order), old);
    return make_jet(v_mul(old, q), slope, v_mul(v_set(order * (order - 1.0)), older),
                    v_mul(v_set(shape), slope));
}

/* k = 2^-q */
INLINE jet profile_squared_exponential(vec q, int order, double shape)
{
    vec k = v_decay(q);
    (void)order, (void)shape;
    return make_jet(k, v_mul(v_set(-LN2), k), v_mul(v_set(LN2 * LN2), k), v_set(0));
}

INLINE jet profile_periodic(vec q, int order, double shape)
{
    return profile_squared_exponential(q, order, shape);
}

/* nu = order + 1/2. With s = sqrt(q), k_0 = exp(-s) and k_1 = (1 + s) exp(-s),
 *   k_(p+1) = k_p + q k_(p-1) / (4 p^2 - 1),   dk_p/dq = -k_(p-1) / (4 p - 2).
 * Every k_p lies in [0, 1], so no order overflows. */
INLINE jet profile_matern(vec q, int order, double shape)
{
    /* The floor keeps 1 / s^3 finite and leaves k(0) = 1 exactly. */
    const vec least = v_set(1e-60), zero = v_set(0);
    (void)shape;
    q = v_min(v_max(q, least), v_set(1e60));
    vec s = v_sqrt(q), old = v_decay(v_mul(s, v_set(LOG2E))), k = v_fma(s, old, old);
    vec older = v_div(v_sub(zero, old), s);
    if (order == 0) { /* It has a kink at q = 0, where its derivatives count as 0. */
        return make_jet(old, v_if_above(q, least, v_mul(v_set(0.5), older)),
                        v_if_above(q, least, v_div(k, v_mul(v_set(4), v_mul(q, s)))), zero);
    }
    for (int p = 1; p < order; p++) {
        vec next = v_fma(v_mul(q, v_set(p == 1 ? 1.0 / 3 : 1 / (4.0 * p * p - 1))), old, k);
        older = old;
        old = k;
        k = next;
    }
    return make_jet(k, v_mul(v_set(-1 / (4.0 * order - 2)), old),
                    v_mul(v_set(1 / ((4.0 * order - 2) * (4.0 * order - 6))), older), zero);
}

/* k = (1 + q / shape)^-shape */
INLINE jet profile_rational_quadratic(vec q, int order, double shape)
{
    (void)order;
    vec x = v_min(v_mul(q, v_set(1 / shape)), v_set(1e300)), ln = v_log1p(x);
    vec k = v_decay(v_mul(ln, v_set(shape * LOG2E)));
    vec shrink = v_div(v_set(1), v_add(x, v_set(1))), fall = v_mul(k, shrink);
    return make_jet(k, v_sub(v_set(0), fall), v_mul(v_set(1 + 1 / shape), v_mul(fall, shrink)),
                    v_mul(v_mul(v_set(shape), k), v_sub(v_mul(x, shrink), ln)));
}
