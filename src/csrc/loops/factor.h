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

/* q with the share of coordinate i of queries z and centres c. */
INLINE vec add_coordinate(const fgp_factor *f, int profile, int has_gain, fgp_int i, vec z, vec c,
                          vec q)
{
    if (profile == PROFILE_dot) return v_fma(z, c, q);
    vec gap = has_gain ? v_mul(v_sub(z, c), v_set(f->gain[i])) : v_sub(z, c);
    if (profile != PROFILE_periodic) return v_fma(gap, gap, q);
    vec sine = v_sinpi(gap);
    return v_fma(v_mul(sine, sine), v_set(f->height[i]), q);
}

/* The profile's argument q for `chains` vectors of centres from j on. */
INLINE void arguments(const fgp_factor *f, int profile, int has_gain, int chains,
                      const double *query, fgp_int j, vec *q)
{
    const double *centers = centers_from(f, j, 0);
    UNROLL for (int u = 0; u < chains; u++) q[u] = v_set(profile == PROFILE_dot ? f->shape : 0);
    for (fgp_int i = 0; i < f->n_dims; i++, centers += FGP_BLOCK) {
        UNROLL for (int u = 0; u < chains; u++) {
            int lane = u * LANES % FGP_BLOCK;
            vec c = v_load(centers + (u * LANES - lane) * f->n_dims + lane);
            q[u] = add_coordinate(f, profile, has_gain, i, v_set(query[i]), c, q[u]);
        }
    }
}

INLINE jet apply_profile(int profile, vec q, int order, double shape)
{
#define APPLY_PROFILE(name, stretch) \
    if (profile == PROFILE_##name) return profile_##name(q, order, shape);
    FGP_PROFILES(APPLY_PROFILE)
    return make_jet(q, q, q, q);
}

/* Expands SWEEP(profile, order) to one loop per profile. The common Matern orders get loops
 * without branches. */
#define SWEEP_IF(name, stretch) \
    else if (f->profile == PROFILE_##name) SWEEP(PROFILE_##name, f->order);
#define FOR_THE_PROFILE_OF(f)                                                         \
    if (f->profile == PROFILE_matern && f->order == 1) SWEEP(PROFILE_matern, 1);      \
    else if (f->profile == PROFILE_matern && f->order == 2) SWEEP(PROFILE_matern, 2); \
    FGP_PROFILES(SWEEP_IF)

/* What a sweep leaves in the rows of `out`, which lie FGP_SPAN apart. */
typedef enum {
    WEIGHTED_SUM, /* nothing; it returns sum_j weights_j k_j */
    VALUES,       /* k times `scale` */
    SLOPES,       /* k, dk/dq and dk/d ln(shape) */
    CURVES        /* k, dk/dq and d2k/dq2 */
} harvest;

typedef struct {
    const double *query, *weights;
    fgp_int first, count;
    double scale, *out;
} run;

/* Distance, profile and sum stay in registers. */
INLINE void sweep_vectors(const fgp_factor *f, int profile, int order, harvest wanted, int chains,
                          const run *r, fgp_int j, vec sum[CHAINS])
{
    vec q[2 * CHAINS];
    if (f->has_gain) arguments(f, profile, 1, chains, r->query, r->first + j, q);
    else arguments(f, profile, 0, chains, r->query, r->first + j, q);
    UNROLL for (int u = 0; u < chains; u++) {
        fgp_int at = j + u * LANES;
        jet k = apply_profile(profile, q[u], order, f->shape);
        if (wanted == WEIGHTED_SUM) {
            sum[u % CHAINS] = v_fma(k.value, v_load(r->weights + at), sum[u % CHAINS]);
        } else if (wanted == VALUES) {
            v_store(r->out + at, v_mul(v_set(r->scale), k.value));
        } else {
            v_store(r->out + at, k.value);
            v_store(r->out + FGP_SPAN + at, k.slope);
            v_store(r->out + 2 * FGP_SPAN + at, wanted == CURVES ? k.curve : k.by_shape);
        }
    }
}

INLINE double sweep_profile(const fgp_factor *factor, int profile, int order, harvest wanted, run r)
{
    const fgp_factor f = *factor; /* a copy, which the stores to `out` cannot alias */
    int has_room = REGISTERS >= 32 && wanted <= VALUES && profile != PROFILE_periodic;
    fgp_int j = 0;
    vec sum[CHAINS];
    EACH_CHAIN(u) sum[u] = v_set(0);
    for (; has_room && j + 2 * STEP <= r.count; j += 2 * STEP) {
        sweep_vectors(&f, profile, order, wanted, 2 * CHAINS, &r, j, sum);
    }
    for (; j < r.count; j += STEP) sweep_vectors(&f, profile, order, wanted, CHAINS, &r, j, sum);
    return wanted == WEIGHTED_SUM ? sum_chains(sum) : 0;
}

INLINE double sweep(const fgp_factor *f, harvest wanted, run r)
{
#define SWEEP(profile, order) return sweep_profile(f, profile, order, wanted, r)
    FOR_THE_PROFILE_OF(f)
#undef SWEEP
    return 0;
}

static double factor_sum(const fgp_factor *f, const double *query, fgp_int count,
                         const double *weights)
{
    return sweep(f, WEIGHTED_SUM, (run){query, weights, 0, count, 1, NULL});
}

static void factor_values(const fgp_factor *f, const double *query, fgp_int first, fgp_int count,
                          double scale, double *out)
{
    sweep(f, VALUES, (run){query, NULL, first, count, scale, out});
}

static void factor_jets(const fgp_factor *f, harvest wanted, const double *query, fgp_int first,
                        fgp_int count, double *out)
{
    if (wanted == VALUES) factor_values(f, query, first, count, 1, out);
    else if (wanted == SLOPES) sweep(f, SLOPES, (run){query, NULL, first, count, 1, out});
    else sweep(f, CURVES, (run){query, NULL, first, count, 1, out});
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
    if (f->profile == PROFILE_dot) {
        return which == BY_INPUT ? rate : which == BY_SCALE ? query[i] : 0;
    }
    if (f->profile != PROFILE_periodic) {
        return which == BY_INPUT ? 2 * rate : which == BY_SCALE ? -2 : 2 * rate * rate;
    }
    const double constants[] = {PI * rate, 2 * PI * PI * rate * rate, -2, -PI};
    return f->height[i] * constants[which];
}

INLINE vec partial_variable(const fgp_factor *f, int profile, partial which, const double *query,
                            fgp_int i, fgp_int j)
{
    vec c = v_load(centers_from(f, j, i));
    vec gap = v_mul(v_sub(v_set(query[i]), c), v_set(f->gain[i]));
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
