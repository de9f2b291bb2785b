/* One factor of a kernel, between one query and a run of centres.
 *
 * A run starts at centre `first` and is `count` long; both are multiples of FGP_BLOCK. `query`
 * holds the query's coordinates, from `place`. */

#define PI 3.141592653589793

INLINE void place(const fgp_factor *f, const double *z, double *query)
{
    for (fgp_int i = 0; i < f->n_dims; i++) query[i] = coordinate(f, i, z);
}

/* Coordinate i of the centres from j on, up to the end of their block. */
INLINE const double *centers_from(const fgp_factor *f, fgp_int j, fgp_int i)
{
    fgp_int lane = j & (FGP_BLOCK - 1);
    return f->packed + (j - lane) * f->n_dims + i * FGP_BLOCK + lane;
}

/* The profile's argument q for STEP centres from j on. */
INLINE void arguments(const fgp_factor *f, int profile, int has_gain, const double *query, fgp_int j,
                      vec q[CHAINS])
{
    const double *centers = centers_from(f, j, 0);
    EACH_CHAIN(u) q[u] = v_set(profile == PROFILE_dot ? f->shape : 0);
    for (fgp_int i = 0; i < f->n_dims; i++, centers += FGP_BLOCK) {
        vec z = v_set(query[i]);
        EACH_CHAIN(u) {
            vec c = v_load(centers + u * LANES);
            vec gap = has_gain ? v_mul(v_sub(z, c), v_set(f->gain[i])) : v_sub(z, c);
            if (profile == PROFILE_dot) {
                q[u] = v_fma(z, c, q[u]);
            } else if (profile == PROFILE_periodic) {
                vec sine = v_sinpi(gap);
                q[u] = v_fma(v_mul(sine, sine), v_set(f->height[i]), q[u]);
            } else {
                q[u] = v_fma(gap, gap, q[u]);
            }
        }
    }
}

INLINE jet apply_profile(int profile, vec q, int order, double shape)
{
#define APPLY_PROFILE(name, stretch) if (profile == PROFILE_##name) return profile_##name(q, order, shape);
    FGP_PROFILES(APPLY_PROFILE)
    return make_jet(q, q, q, q);
}

/* What a sweep leaves in the rows of `out`, which lie FGP_SPAN apart. */
typedef enum {
    WEIGHTED_SUM, /* nothing; it returns sum_j weights_j k_j */
    VALUES,       /* k */
    SLOPES,       /* k, dk/dq and dk/d ln(shape) */
    CURVES        /* k, dk/dq and d2k/dq2 */
} harvest;

/* Distance, profile and sum stay in registers. */
INLINE double sweep_profile(const fgp_factor *factor, int profile, int order, harvest wanted,
                            const double *query, fgp_int first, fgp_int count,
                            const double *weights, double *out)
{
    const fgp_factor f = *factor; /* a copy, which the stores to `out` cannot alias */
    vec q[CHAINS], sum[CHAINS];
    EACH_CHAIN(u) sum[u] = v_set(0);
    for (fgp_int j = 0; j < count; j += STEP) {
        if (f.has_gain) arguments(&f, profile, 1, query, first + j, q);
        else arguments(&f, profile, 0, query, first + j, q);
        EACH_CHAIN(u) {
            fgp_int at = j + u * LANES;
            jet k = apply_profile(profile, q[u], order, f.shape);
            if (wanted == WEIGHTED_SUM) sum[u] = v_fma(k.value, v_load(weights + at), sum[u]);
            if (wanted >= VALUES) v_store(out + at, k.value);
            if (wanted >= SLOPES) {
                v_store(out + FGP_SPAN + at, k.slope);
                v_store(out + 2 * FGP_SPAN + at, wanted == CURVES ? k.curve : k.by_shape);
            }
        }
    }
    return wanted == WEIGHTED_SUM ? sum_chains(sum) : 0;
}

/* Expands to one loop per profile; the common Matern orders get loops without branches. */
INLINE double sweep(const fgp_factor *f, harvest wanted, const double *query, fgp_int first,
                    fgp_int count, const double *weights, double *out)
{
#define SWEEP(profile, order) sweep_profile(f, profile, order, wanted, query, first, count, weights, out)
#define SWEEP_IF(name, stretch) if (f->profile == PROFILE_##name) return SWEEP(PROFILE_##name, f->order);
    if (f->profile == PROFILE_matern && f->order == 1) return SWEEP(PROFILE_matern, 1);
    if (f->profile == PROFILE_matern && f->order == 2) return SWEEP(PROFILE_matern, 2);
    FGP_PROFILES(SWEEP_IF)
    return 0;
}

static double factor_sum(const fgp_factor *f, const double *query, fgp_int first, fgp_int count,
                         const double *weights)
{
    return sweep(f, WEIGHTED_SUM, query, first, count, weights, NULL);
}

static void factor_jets(const fgp_factor *f, harvest wanted, const double *query, fgp_int first,
                        fgp_int count, double *out)
{
    if (wanted == VALUES) sweep(f, VALUES, query, first, count, NULL, out);
    else if (wanted == SLOPES) sweep(f, SLOPES, query, first, count, NULL, out);
    else sweep(f, CURVES, query, first, count, NULL, out);
}

/* A derivative of q that involves one coordinate. */
typedef enum {
    BY_INPUT,       /* dq/dz_i */
    BY_INPUT_TWICE, /* d2q/dz_i2 */
    BY_SCALE,       /* dq/d ln(lengthscale_i), or d ln(variance_i) of a dot product */
    BY_PERIOD       /* dq/d ln(period_i) */
} partial;

/* The derivative is `partial_constant` times `partial_variable`, so that sums over the centres
 * can apply the constant once. */
INLINE double partial_constant(const fgp_factor *f, partial which, const double *query, fgp_int i)
{
    double gain = f->gain[i], rate = gain * f->scale[i];
    if (f->profile == PROFILE_dot) return which == BY_INPUT ? rate : which == BY_SCALE ? query[i] : 0;
    if (f->profile != PROFILE_periodic) {
        return which == BY_INPUT ? 2 * rate : which == BY_SCALE ? -2 : 2 * rate * rate;
    }
    const double constants[] = {PI * rate, 2 * PI * PI * rate * rate, -2, -PI};
    return f->height[i] * constants[which];
}

INLINE vec partial_variable(const fgp_factor *f, int profile, partial which, const double *query,
                            fgp_int i, fgp_int j)
{
    vec c = v_load(centers_from(f, j, i)), gap = v_mul(v_sub(v_set(query[i]), c), v_set(f->gain[i]));
    if (profile == PROFILE_dot) return c;
    if (profile != PROFILE_periodic) {
        return which == BY_INPUT ? gap : which == BY_SCALE ? v_mul(gap, gap) : v_set(1);
    }
    vec sine = v_sinpi(which == BY_INPUT || which == BY_PERIOD ? v_add(gap, gap) : gap);
    if (which == BY_INPUT_TWICE) return v_fnma(v_add(sine, sine), sine, v_set(1));
    return which == BY_INPUT ? sine : v_mul(sine, which == BY_PERIOD ? gap : sine);
}

INLINE double sum_partials_as(const fgp_factor *f, int profile, partial which, const double *query,
                              fgp_int i, fgp_int first, fgp_int count, const double *weights)
{
    vec sum[CHAINS];
    EACH_CHAIN(u) sum[u] = v_set(0);
    for (fgp_int j = 0; j < count; j += STEP) {
        EACH_CHAIN(u) {
            vec x = partial_variable(f, profile, which, query, i, first + j + u * LANES);
            sum[u] = v_fma(x, v_load(weights + j + u * LANES), sum[u]);
        }
    }
    return partial_constant(f, which, query, i) * sum_chains(sum);
}

/* sum_j weights_j times a derivative of q_j. All stationary profiles share one geometry. */
INLINE double sum_partials(const fgp_factor *f, partial which, const double *query, fgp_int i,
                           fgp_int first, fgp_int count, const double *weights)
{
#define SUM_AS(profile) sum_partials_as(f, profile, which, query, i, first, count, weights)
    if (f->profile == PROFILE_dot) return SUM_AS(PROFILE_dot);
    if (f->profile == PROFILE_periodic) return SUM_AS(PROFILE_periodic);
    return SUM_AS(PROFILE_squared_exponential);
}
