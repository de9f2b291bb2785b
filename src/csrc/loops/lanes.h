/* The means of a model with few centres, as rollouts ask for them: at one point, with the centres
 * in the vector lanes, or at a tile of STEP points that fill the lanes themselves.
 *
 * Both take the same operations in the same order, so a run has the same digits alone and in a
 * batch. Each block of centres has LANES partial sums, which are then folded in halves. */

enum {
    FEW_CENTERS = FGP_SPAN,
    FEW_COLUMNS = 64, /* of a point and of its mean, for a tile of them to lie on the stack */
    FEWEST_IN_TILE = STEP * 5 / 8 /* fewer points are faster one by one */
};

#define EACH_FOLD(i, half)                                \
    UNROLL for (int half = LANES / 2; half; half /= 2) \
        UNROLL for (int i = 0; i < half; i++)

#define EACH_EXPANSION(e, model)                       \
    for (const fgp_expansion *e = (model)->expansions; \
         e < (model)->expansions + (model)->n_expansions; e++)

INLINE void start_means(const fgp_model *model, const double *z, fgp_int m, double *out)
{
    fgp_int d = model->d, q = model->n_outputs;
    for (fgp_int r = 0; r < m; r++) {
        for (fgp_int o = 0; o < q; o++) {
            double sum = 0;
            for (fgp_int i = 0; model->slope && i < d; i++) {
                sum += model->slope[o * d + i] * (z[r * d + i] - model->origin[i]);
            }
            out[r * q + o] = model->offset[o] + sum;
        }
    }
}

INLINE int has_few_columns(const fgp_model *model)
{
    return model->d <= FEW_COLUMNS && model->n_outputs <= FEW_COLUMNS;
}

INLINE int has_few_centers(const fgp_model *model)
{
    for (fgp_int i = 0; i < model->n_expansions; i++) {
        const fgp_basis *basis = &model->expansions[i].basis;
        if (basis->n_curved && basis->n > FEW_CENTERS) return 0;
    }
    return has_few_columns(model);
}

/* The profile of `count` arguments, in place. Apart from the distances, its long chains of
 * operations overlap better than they do in one fused loop. */
INLINE void map_profile(int profile, int order, double shape, double *q, fgp_int count)
{
    for (const double *end = q + count; q < end; q += STEP) {
        vec k[CHAINS];
        EACH_CHAIN(u) k[u] = apply_profile(profile, v_load(q + u * LANES), order, shape).value;
        EACH_CHAIN(u) v_store(q + u * LANES, k[u]);
    }
}

static void arguments_to_values(const fgp_factor *f, double *q, fgp_int count)
{
#define SWEEP(profile, order) map_profile(profile, order, f->shape, q, count)
    FOR_THE_PROFILE_OF(f)
#undef SWEEP
}

/* The commonest term skips that pass: its arguments become values as they are weighed. */
INLINE int is_fused(const fgp_expansion *e, const fgp_term *term)
{
    return e->n_outputs == 1 && term->n_factors == 1
           && term->factors->profile == PROFILE_squared_exponential;
}

INLINE void load_values(int fused, const double *k, vec out[CHAINS])
{
#ifdef HAS_FOUR_DECAYS
    if (fused) {
        v_four_decays(k, out);
        return;
    }
#endif
    EACH_CHAIN(u) out[u] = fused ? v_decay(v_load(k + u * LANES)) : v_load(k + u * LANES);
}

/* Expands SWEEP(profile, has_gain) to one loop per kind of distance. */
#define FOR_THE_GEOMETRY_OF(f)                                               \
    if ((f)->profile == PROFILE_dot) SWEEP(PROFILE_dot, 0);                  \
    else if ((f)->profile == PROFILE_periodic) SWEEP(PROFILE_periodic, 1);   \
    else if ((f)->has_gain) SWEEP(PROFILE_squared_exponential, 1);           \
    else SWEEP(PROFILE_squared_exponential, 0);

/* ---- One point ------------------------------------------------------------------------------ */

INLINE void point_arguments(const fgp_factor *f, int profile, int has_gain, const double *query,
                            fgp_int count, double *out)
{
    vec q[2 * CHAINS];
    fgp_int j = 0;
    for (; j + 2 * STEP <= count; j += 2 * STEP) {
        arguments(f, profile, has_gain, 2 * CHAINS, query, j, q);
        UNROLL for (int u = 0; u < 2 * CHAINS; u++) v_store(out + j + u * LANES, q[u]);
    }
    if (j < count) {
        arguments(f, profile, has_gain, CHAINS, query, j, q);
        EACH_CHAIN(u) v_store(out + j + u * LANES, q[u]);
    }
}

INLINE double weigh_block(int fused, const double *k, const double *weights, fgp_int count)
{
    double parts[LANES];
    vec sum = v_set(0), values[CHAINS];
    for (fgp_int j = 0; j < count; j += STEP) {
        load_values(fused, k + j, values);
        EACH_CHAIN(u) sum = v_fma(values[u], v_load(weights + j + u * LANES), sum);
    }
    v_store(parts, sum);
    EACH_FOLD(i, half) parts[i] += parts[i + half];
    return parts[0];
}

/* As `add_term_sums`. */
static void add_point_sums(const fgp_expansion *e, const fgp_term *term, const double *z,
                           double *out, double *work)
{
    fgp_int n = e->basis.n, count = fgp_round_up(n, STEP);
    int fused = is_fused(e, term);
    double *other = work + FEW_CENTERS, *query = other + FEW_CENTERS;
    for (const fgp_factor *f = term->factors; f < term->factors + term->n_factors; f++) {
        double *k = f == term->factors ? work : other;
        place(f, z, query);
#define SWEEP(profile, has_gain) point_arguments(f, profile, has_gain, query, count, k)
        FOR_THE_GEOMETRY_OF(f)
#undef SWEEP
        if (!fused) arguments_to_values(f, k, count);
        if (k == other) multiply(work, work, other, count);
    }
    for (fgp_int o = 0; o < e->n_outputs; o++) {
        const double *weights = e->weights + o * padded(n);
        double sum = out[e->outputs[o]];
        for (fgp_int j = 0; j < n; j += FGP_BLOCK) {
            fgp_int size = fgp_min(FGP_BLOCK, n - j);
            sum += term->coefficient * (fused ? weigh_block(1, work + j, weights + j, size)
                                              : weigh_block(0, work + j, weights + j, size));
        }
        out[e->outputs[o]] = sum;
    }
}

/* The means of one point, without the callback's share. */
static void point_means(const fgp_model *model, const double *z, double *out, double *work)
{
    start_means(model, z, 1, out);
    EACH_EXPANSION(e, model) {
        for (fgp_int t = 0; t < e->basis.n_curved; t++) {
            add_point_sums(e, &e->basis.terms[t], z, out, work);
        }
    }
}

/* ---- A tile: the rows of its points and means are FGP_RUNS long, and all others STEP --------- */

#define EACH_IN_PAIR(c, u) UNROLL for (int c = 0; c < 2; c++) EACH_CHAIN(u)

/* Adds the share of coordinate i to the arguments of a tile at two centres. */
INLINE void add_tile_coordinate(const fgp_factor *f, int profile, int has_gain, fgp_int i,
                                const double *queries, const double *pair, vec q[2][CHAINS])
{
    EACH_CHAIN(u) {
        vec z = in_register(v_load(queries + i * STEP + u * LANES));
        UNROLL for (int c = 0; c < 2; c++) {
            vec center = v_set(pair[i * FGP_BLOCK + c]);
            q[c][u] = add_coordinate(f, profile, has_gain, i, z, center, q[c][u]);
        }
    }
}

INLINE void tile_arguments(const fgp_factor *f, int profile, int has_gain, const double *queries,
                           fgp_int first, fgp_int count, double *out)
{
    const fgp_int n_dims = f->n_dims;
    const double *block = centers_from(f, first, 0);
    for (fgp_int j = 0; j < count; j += 2, out += 2 * STEP) {
        vec q[2][CHAINS];
        EACH_IN_PAIR(c, u) q[c][u] = v_set(profile == PROFILE_dot ? f->shape : 0);
        /* With the first coordinate apart, GCC keeps the sums in registers throughout. */
        add_tile_coordinate(f, profile, has_gain, 0, queries, block + j, q);
        for (fgp_int i = 1; i < n_dims; i++) {
            add_tile_coordinate(f, profile, has_gain, i, queries, block + j, q);
        }
        EACH_IN_PAIR(c, u) v_store(out + c * STEP + u * LANES, q[c][u]);
    }
}

/* A factor's coordinates of a tile. */
INLINE void place_tile(const fgp_factor *f, const double *columns, double *queries)
{
    for (fgp_int i = 0; i < f->n_dims; i++, queries += STEP) {
        const double *column = columns + f->dims[i] * FGP_RUNS;
        vec origin = v_set(f->origin[i]), scale = v_set(f->scale[i]);
        EACH_CHAIN(u) {
            v_store(queries + u * LANES, v_mul(v_sub(v_load(column + u * LANES), origin), scale));
        }
    }
}

/* out += scale times `weigh_block` of each point. */
INLINE void weigh_tile_block(int fused, const double *k, const double *weights, fgp_int count,
                             double scale, double *out)
{
    vec parts[LANES][CHAINS], sum[CHAINS], values[CHAINS];
    ROLLED for (int i = 0; i < LANES; i++) {
        EACH_CHAIN(u) sum[u] = v_set(0);
        for (fgp_int j = i; j < count; j += LANES) {
            load_values(fused, k + j * STEP, values);
            EACH_CHAIN(u) sum[u] = v_fma(values[u], v_set(weights[j]), sum[u]);
        }
        EACH_CHAIN(u) parts[i][u] = sum[u];
    }
    EACH_CHAIN(u) {
        EACH_FOLD(i, half) parts[i][u] = v_add(parts[i][u], parts[i + half][u]);
        v_store(out + u * LANES, v_add(v_load(out + u * LANES), v_mul(v_set(scale), parts[0][u])));
    }
}

static void add_tile_sums(const fgp_expansion *e, const fgp_term *term, const double *columns,
                          double *means, double *work)
{
    int fused = is_fused(e, term);
    double queries[FEW_COLUMNS * STEP], *other = work + FGP_BLOCK * STEP;
    for (fgp_int j = 0, n = e->basis.n; j < n; j += FGP_BLOCK) {
        fgp_int count = fgp_min(FGP_BLOCK, n - j);
        for (const fgp_factor *f = term->factors; f < term->factors + term->n_factors; f++) {
            double *k = f == term->factors ? work : other;
            if (j == 0 || term->n_factors > 1) place_tile(f, columns, queries);
#define SWEEP(profile, has_gain) tile_arguments(f, profile, has_gain, queries, j, count, k)
            FOR_THE_GEOMETRY_OF(f)
#undef SWEEP
            if (!fused) arguments_to_values(f, k, count * STEP);
            if (k == other) multiply(work, work, other, count * STEP);
        }
        for (fgp_int o = 0; o < e->n_outputs; o++) {
            const double *weights = e->weights + o * padded(n) + j;
            double *out = means + e->outputs[o] * FGP_RUNS;
            if (fused) weigh_tile_block(1, work, weights, count, term->coefficient, out);
            else weigh_tile_block(0, work, weights, count, term->coefficient, out);
        }
    }
}

/* As `start_means`. */
static void start_tile(const fgp_model *model, const double *columns, double *means)
{
    for (fgp_int o = 0, d = model->d; o < model->n_outputs; o++, means += FGP_RUNS) {
        vec sum[CHAINS];
        EACH_CHAIN(u) sum[u] = v_set(0);
        for (fgp_int i = 0; model->slope && i < d; i++) {
            EACH_CHAIN(u) {
                vec z = v_load(columns + i * FGP_RUNS + u * LANES);
                vec gap = v_sub(z, v_set(model->origin[i]));
                sum[u] = v_add(sum[u], v_mul(v_set(model->slope[o * d + i]), gap));
            }
        }
        EACH_CHAIN(u) v_store(means + u * LANES, v_add(v_set(model->offset[o]), sum[u]));
    }
}

/* As `point_means`. */
static void column_means(const fgp_model *model, const double *columns, double *means, double *work)
{
    start_tile(model, columns, means);
    EACH_EXPANSION(e, model) {
        for (fgp_int t = 0; t < e->basis.n_curved; t++) {
            add_tile_sums(e, &e->basis.terms[t], columns, means, work);
        }
    }
}

/* The same for m <= STEP points z (m, d). out is (m, n_outputs). */
static void tile_means(const fgp_model *model, const double *z, fgp_int m, double *out,
                       double *work)
{
    double columns[FEW_COLUMNS * FGP_RUNS], means[FEW_COLUMNS * FGP_RUNS];
    if (m < STEP) fill(columns, 0, model->d * FGP_RUNS);
    transpose(columns, FGP_RUNS, z, model->d, m, model->d);
    column_means(model, columns, means, work);
    transpose(out, model->n_outputs, means, FGP_RUNS, model->n_outputs, m);
}
