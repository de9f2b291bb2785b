/* Kernel values and means for a strip of queries, which run in the vector lanes.
 *
 * That needs no sum across lanes and no padding of the centres, loads each centre once for many
 * queries, and leaves the values in the layout that solve.h takes. */

enum {
    DOWN = LANES > 1 ? REGISTERS / 8 : 1, /* centres in flight, each against a tile of queries */
    TILE_SIZE = FGP_BLOCK * FGP_STRIP
};
#define EACH_PAIR(u, c) \
    UNROLL for (int u = 0; u < DOWN; u++) UNROLL for (int c = 0; c < TILE_VECTORS; c++)

INLINE void strip_arguments(const fgp_factor *f, int profile, int has_gain, const double *queries,
                            fgp_int j, vec q[DOWN][TILE_VECTORS])
{
    const double *centers = centers_from(f, j, 0);
    EACH_PAIR(u, c) q[u][c] = v_set(profile == PROFILE_dot ? f->shape : 0);
    for (fgp_int i = 0; i < f->n_dims; i++, centers += FGP_BLOCK, queries += FGP_STRIP) {
        EACH_PAIR(u, c) {
            vec z = v_load(queries + c * LANES);
            q[u][c] = add_coordinate(f, profile, has_gain, i, z, v_set(centers[u]), q[u][c]);
        }
    }
}

INLINE void sweep_strip_profile(const fgp_factor *factor, int profile, int order,
                                const double *queries, fgp_int first, fgp_int count,
                                const double *weights, double *sums, double scale, double *out)
{
    const fgp_factor f = *factor; /* a copy, which the stores to `out` cannot alias */
    ROLLED for (int left = 0; left < FGP_STRIP; left += TILE_VECTORS * LANES) {
        vec k[DOWN][TILE_VECTORS], sum[TILE_VECTORS];
        UNROLL for (int c = 0; c < TILE_VECTORS; c++) sum[c] = v_set(0);
        for (fgp_int j = 0; j < count; j += DOWN) {
            if (f.has_gain) strip_arguments(&f, profile, 1, queries + left, first + j, k);
            else strip_arguments(&f, profile, 0, queries + left, first + j, k);
            EACH_PAIR(u, c) k[u][c] = apply_profile(profile, k[u][c], order, f.shape).value;
            if (weights) EACH_PAIR(u, c) sum[c] = v_fma(k[u][c], v_set(weights[j + u]), sum[c]);
            if (out) EACH_PAIR(u, c) {
                double *at = out + (j + u) * FGP_STRIP + left + c * LANES;
                v_store(at, v_fma(v_set(scale), k[u][c], v_load(at)));
            }
        }
        UNROLL for (int c = 0; c < TILE_VECTORS; c++) v_store(sums + left + c * LANES, sum[c]);
    }
}

/* With k one factor between the queries and centre first + j, for j < count:
 * sums[r] = sum_j weights[j] k and out[j][r] += scale k. `weights` or `out` may be NULL. */
static void sweep_strip(const fgp_factor *f, const double *queries, fgp_int first, fgp_int count,
                        const double *weights, double sums[FGP_STRIP], double scale, double *out)
{
#define SWEEP(profile, order) \
    sweep_strip_profile(f, profile, order, queries, first, count, weights, sums, scale, out)
    FOR_THE_PROFILE_OF(f)
#undef SWEEP
}

/* Each factor's coordinates of m queries, as (n_dims, FGP_STRIP). The last query fills up. */
static void place_strip(const fgp_term *term, const double *z, fgp_int m, fgp_int d, double *out)
{
    for (const fgp_factor *f = term->factors; f < term->factors + term->n_factors; f++) {
        for (fgp_int i = 0; i < f->n_dims; i++, out += FGP_STRIP) {
            place_column(f, i, z, m, d, FGP_STRIP, out);
        }
    }
}

/* The product of a term's factors for at most FGP_BLOCK centres, in the first of two tiles. */
static void multiply_factors(const fgp_term *term, const double *queries, fgp_int first,
                             fgp_int count, double *tiles)
{
    double unused[FGP_STRIP];
    fill(tiles, term->n_factors ? 0 : 1, count * FGP_STRIP);
    for (fgp_int i = 0; i < term->n_factors; queries += term->factors[i++].n_dims * FGP_STRIP) {
        double *out = i ? tiles + TILE_SIZE : tiles;
        if (i) fill(out, 0, count * FGP_STRIP);
        sweep_strip(&term->factors[i], queries, first, count, NULL, unused, 1, out);
        if (i) multiply(tiles, tiles, out, count * FGP_STRIP);
    }
}

/* sums[r] = sum_j weights[j] tile[j][r] */
static void weigh_tile(const double *tile, const double *weights, fgp_int count, double *sums)
{
    vec sum[STRIP_VECTORS];
    EACH_ACROSS(c) sum[c] = v_set(0);
    for (fgp_int j = 0; j < count; j++, tile += FGP_STRIP) {
        EACH_ACROSS(c) sum[c] = v_fma(v_load(tile + c * LANES), v_set(weights[j]), sum[c]);
    }
    EACH_ACROSS(c) v_store(sums + c * LANES, sum[c]);
}

/* For m <= FGP_STRIP queries and the first n centres, rounded up to a panel: adds a term's values
 * to `strip`, and its weighted sums to means[r][outputs_o]. Either may be NULL. */
static void add_term_strip(const fgp_expansion *e, const fgp_term *term, const double *z, fgp_int m,
                           fgp_int n, double *strip, double *means, fgp_int ld, double *work)
{
    fgp_int n_outputs = means ? e->n_outputs : 0;
    int fused = term->n_factors == 1 && n_outputs <= 1;
    fgp_int span = fused ? FGP_SPAN : FGP_BLOCK; /* short sums, added up, round less */
    double *queries = work + 2 * TILE_SIZE, sums[FGP_STRIP], scale = term->coefficient;

    place_strip(term, z, m, e->basis.d, queries);
    for (fgp_int j = 0; j < n; j += span) {
        fgp_int count = fgp_min(span, fgp_round_up(n, FGP_PANEL) - j);
        const double *weights = means ? e->weights + j : NULL;
        double *out = strip ? strip + j * FGP_STRIP : NULL;
        if (fused) sweep_strip(term->factors, queries, j, count, weights, sums, scale, out);
        else multiply_factors(term, queries, j, count, work);
        if (!fused && out) scale_into(out, 1, scale, work, count * FGP_STRIP);
        for (fgp_int o = 0; o < n_outputs; o++) {
            if (!fused) weigh_tile(work, weights + o * padded(e->basis.n), count, sums);
            for (fgp_int r = 0; r < m; r++) means[r * ld + e->outputs[o]] += scale * sums[r];
        }
    }
}

/* strip[j][r] = k(z_r, c_j) for j < n, and the curved terms' share of the means. Either may be
 * NULL, and without means only the expansion's basis is read. */
static void kernel_strip(const fgp_expansion *e, const double *z, fgp_int m, fgp_int n,
                         double *strip, double *means, fgp_int ld, double *work)
{
    const fgp_basis *basis = &e->basis;
    if (strip) fill(strip, 0, fgp_round_up(n, FGP_PANEL) * FGP_STRIP);
    for (fgp_int t = 0; t < (strip ? basis->n_terms : basis->n_curved); t++) {
        double *its_means = t < basis->n_curved ? means : NULL;
        add_term_strip(e, &basis->terms[t], z, m, n, strip, its_means, ld, work);
    }
}
