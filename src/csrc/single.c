/* The mean and the variance of a compressed model in float32. It is built once per instruction
 * set, as loops.c is, and takes the short cuts that `compress` has measured: distances from dot
 * products, and a stored inverse.
 *
 * Points go one by one, with the centres in the lanes, or as a tile that fills the lanes itself.
 * Both take the same operations in the same order, so a point's digits do not depend on the others.
 * An array of a tile holds TILE numbers for each column, centre or output. */
#define FGP_SINGLE
#include <float.h>
#include <math.h>
#include <stddef.h>

#include "single.h"
#include "simd/simd.h"

#include "profiles.h"

#define AS_ENUMERATOR(name, stretch) PROFILE_##name,
enum { FGP_PROFILES(AS_ENUMERATOR) N_PROFILES };

enum {
    TILE = 2 * LANES,
    PARTS = 4,       /* centres in flight, and partial sums over a block of them */
    ROWS = 6,        /* rows of the inverse in flight, and partial sums of their squares */
    PANEL = FGP_SINGLE_PANEL,
    FEWEST_IN_TILE = LANES > 1 ? 4 : 2
};
#define EACH(i, count) UNROLL for (int i = 0; i < (count); i++)
#define FURTHEST 1e15f /* of a scaled coordinate, so that its square is finite */

typedef struct {
    float *points;  /* (d) less the origin */
    float *query;   /* (1 + n_dims) |x|^2 or 0, and then x, for one term */
    float *prior;   /* k(z, z) */
    float *results; /* (n_outputs padded) */
    float *values;  /* (FGP_BLOCK), or for the variance (n padded) */
} scratch;

INLINE scratch lay_out(const fgp_single *model, double *work)
{
    float *points = (float *)work, *query = points + model->d * TILE;
    float *prior = query + (model->d + 1) * TILE, *results = prior + TILE;
    scratch s = {points, query, prior, results,
                 results + fgp_round_up(model->n_outputs, FGP_BLOCK) * TILE};
    return s;
}

/* ---- Kernel values -------------------------------------------------------------------------- */

/* A term's query, for `count` vectors of points. One point is the first lane of a vector. */
INLINE void place(const fgp_single_term *t, int count, int with_prior, scratch s)
{
    EACH(u, count) {
        vec square = v_splat(0);
        for (fgp_int i = 0; i < t->n_dims; i++) {
            const float *at = s.points + t->dims[i] * TILE + u * LANES;
            vec x = v_fma(count == 1 ? v_splat(*at) : v_load(at), v_splat(t->scale[i]),
                          v_splat(-t->shift[i]));
            if (t->profile != PROFILE_dot) x = v_max(v_min(x, v_splat(FURTHEST)), v_splat(-FURTHEST));
            v_store(s.query + (1 + i) * TILE + u * LANES, x);
            square = v_fma(x, x, square);
        }
        v_store(s.query + u * LANES, t->profile == PROFILE_dot ? v_splat(0) : square);
        if (with_prior) {
            vec own = t->profile == PROFILE_dot ? v_add(square, v_set(t->shape)) : v_splat(1);
            float *prior = s.prior + u * LANES;
            v_store(prior, v_fma(v_splat(t->coefficient), own, v_load(prior)));
        }
    }
}

INLINE vec value_of(int profile, int order, double shape, vec q)
{
#define APPLY_PROFILE(name, stretch) \
    if (profile == PROFILE_##name) return profile_##name(q, order, shape).value;
    FGP_PROFILES(APPLY_PROFILE)
    return q;
}

/* Sets out to a term's values at `count` centres of a block; or adds them, with its coefficient.
 * A tile takes PARTS centres at a time, and one point two vectors of them. */
INLINE void sweep(const fgp_single_term *term, int profile, int order, int tiled, int add,
                  const float *query, const float *block, fgp_int count, float *out)
{
    const fgp_single_term t = *term; /* a copy, which the stores to `out` cannot alias */
    const int deep = tiled ? PARTS : 1, taken = tiled ? PARTS : TILE;
#define QUERY(i) (tiled ? v_load(query + (i) * TILE + u * LANES) : v_splat(query[(i) * TILE]))
#define CENTER(i) \
    (tiled ? v_splat(block[(i) * FGP_BLOCK + c]) : v_load(block + (i) * FGP_BLOCK + u * LANES))
    for (; count > 0; count -= taken, block += taken, out += deep * TILE) {
        vec q[PARTS][2];
        EACH(c, deep) EACH(u, 2) q[c][u] = v_add(QUERY(0), CENTER(0));
        for (fgp_int i = 1; i <= t.n_varied; i++) {
            EACH(c, deep) EACH(u, 2) q[c][u] = v_fma(QUERY(i), CENTER(i), q[c][u]);
        }
        EACH(c, deep) EACH(u, 2) {
            float *at = out + c * TILE + u * LANES;
            vec k = value_of(profile, order, t.shape, q[c][u]);
            v_store(at, add ? v_fma(v_splat(t.coefficient), k, v_load(at)) : k);
        }
    }
#undef QUERY
#undef CENTER
}

/* `sweep` over the block that starts at centre `first`, with one loop for each profile. */
INLINE void block_values(const fgp_single_term *t, int tiled, int add, const float *query,
                         fgp_int first, fgp_int count, float *out)
{
    const float *block = t->centers + first * (1 + t->n_varied);
    count = fgp_round_up(count, PARTS);
#define SWEEP(profile, order) sweep(t, profile, order, tiled, add, query, block, count, out)
#define SWEEP_IF(name, stretch) \
    else if (t->profile == PROFILE_##name) SWEEP(PROFILE_##name, t->order);
    if (t->profile == PROFILE_matern && t->order == 2) SWEEP(PROFILE_matern, 2);
    FGP_PROFILES(SWEEP_IF)
}

/* ---- The mean ------------------------------------------------------------------------------- */

/* sum += scale sum_j weights_j k_j. The products are not fused, so that plain C rounds alike. */
INLINE void weigh(int tiled, const float *k, const float *weights, fgp_int count, float scale,
                  float *sum)
{
    if (tiled) {
        vec part[PARTS][2];
        EACH(c, PARTS) EACH(u, 2) part[c][u] = v_splat(0);
        for (fgp_int j = 0; j < count; j += PARTS) {
            EACH(c, PARTS) EACH(u, 2) {
                vec value = v_load(k + (j + c) * TILE + u * LANES);
                part[c][u] = v_add(part[c][u], v_mul(value, v_splat(weights[j + c])));
            }
        }
        EACH(u, 2) {
            vec all = v_add(v_add(part[0][u], part[2][u]), v_add(part[1][u], part[3][u]));
            v_store(sum + u * LANES, v_add(v_load(sum + u * LANES), v_mul(v_splat(scale), all)));
        }
    } else {
        float part[PARTS] = {0};
        for (fgp_int j = 0; j < count; j += PARTS) {
            EACH(c, PARTS) part[c] += k[j + c] * weights[j + c];
        }
        *sum += scale * ((part[0] + part[2]) + (part[1] + part[3]));
    }
}

/* The affine part. For one point the lanes hold the outputs, which then lie side by side. */
INLINE void start_means(const fgp_single *model, int tiled, scratch s)
{
    fgp_int ld = fgp_round_up(model->n_outputs, FGP_BLOCK), d = model->slope ? model->d : 0;
    for (fgp_int o = 0; o < model->n_outputs; o += tiled ? 1 : TILE) {
        vec sum[2];
        EACH(u, 2) sum[u] = v_splat(0);
        for (fgp_int i = 0; i < d; i++) {
            const float *slope = model->slope + i * ld + o, *x = s.points + i * TILE;
            EACH(u, 2) {
                sum[u] = tiled ? v_fma(v_splat(*slope), v_load(x + u * LANES), sum[u])
                               : v_fma(v_load(slope + u * LANES), v_splat(*x), sum[u]);
            }
        }
        EACH(u, 2) v_store(s.results + (tiled ? o * TILE : o) + u * LANES, sum[u]);
    }
}

INLINE void find_means(const fgp_single *model, int tiled, scratch s)
{
    start_means(model, tiled, s);
    for (const fgp_single_expansion *e = model->means; e < model->means + model->n_expansions; e++) {
        for (const fgp_single_term *t = e->terms; e->n && t < e->terms + e->n_terms; t++) {
            place(t, tiled ? 2 : 1, 0, s);
            for (fgp_int j = 0; j < e->n; j += FGP_BLOCK) {
                fgp_int count = fgp_min(FGP_BLOCK, e->n - j);
                block_values(t, tiled, 0, s.query, j, count, s.values);
                for (fgp_int o = 0; o < e->n_outputs; o++) {
                    const float *weights = e->weights + o * fgp_round_up(e->n, FGP_BLOCK) + j;
                    float *sum = s.results + e->outputs[o] * (tiled ? TILE : 1);
                    weigh(tiled, s.values, weights, count, t->coefficient, sum);
                }
            }
        }
    }
}

/* ---- The variance --------------------------------------------------------------------------- */

/* squares[r] += (row top + r of a panel, times k)^2, for a tile. `count` columns are not 0. */
INLINE void add_tile_squares(const float *rows, const float *k, fgp_int count, float *squares)
{
    vec sum[ROWS][2];
    EACH(r, ROWS) EACH(u, 2) sum[r][u] = v_splat(0);
    for (fgp_int j = 0; j < count; j++, rows += PANEL, k += TILE) {
        EACH(r, ROWS) EACH(u, 2) {
            sum[r][u] = v_fma(v_splat(rows[r]), v_load(k + u * LANES), sum[r][u]);
        }
    }
    EACH(r, ROWS) EACH(u, 2) {
        float *at = squares + r * TILE + u * LANES;
        v_store(at, v_add(v_load(at), v_mul(sum[r][u], sum[r][u])));
    }
}

/* The same for all rows of a panel, and one point. */
INLINE void add_point_squares(const float *panel, const float *k, fgp_int count, float *squares)
{
    enum { VECTORS = LANES > 1 ? PANEL / LANES : 12 };
    float solved[PANEL], part[ROWS];
    ROLLED for (int top = 0; top < PANEL; top += VECTORS * LANES) {
        vec sum[VECTORS];
        EACH(c, VECTORS) sum[c] = v_splat(0);
        for (fgp_int j = 0; j < count; j++) {
            const float *column = panel + j * PANEL + top;
            EACH(c, VECTORS) sum[c] = v_fma(v_load(column + c * LANES), v_splat(k[j]), sum[c]);
        }
        EACH(c, VECTORS) v_store(solved + top + c * LANES, v_mul(sum[c], sum[c]));
    }
    EACH(r, ROWS) part[r] = squares[r * TILE];
    EACH(i, PANEL / ROWS) EACH(r, ROWS) part[r] += solved[i * ROWS + r];
    EACH(r, ROWS) squares[r * TILE] = part[r];
}

/* Leaves an expansion's variance in s.prior. */
INLINE void find_variance(const fgp_single_expansion *e, int tiled, scratch s)
{
    const fgp_int n = e->n, width = tiled ? TILE : 1;
    float squares[ROWS * TILE] = {0};
    for (int r = 0; r < TILE; r++) s.prior[r] = 0;
    for (fgp_int j = 0; j < fgp_round_up(n, FGP_BLOCK) * width; j++) s.values[j] = 0;
    for (const fgp_single_term *t = e->terms; t < e->terms + e->n_terms; t++) {
        place(t, tiled ? 2 : 1, 1, s);
        for (fgp_int j = 0; j < n; j += FGP_BLOCK) {
            block_values(t, tiled, 1, s.query, j, fgp_min(FGP_BLOCK, n - j), s.values + j * width);
        }
    }
    const float *panel = e->inverse;
    for (fgp_int top = 0; top < n; top += PANEL, panel += top * PANEL) {
        fgp_int end = fgp_min(top + PANEL, n);
        if (!tiled) add_point_squares(panel, s.values, end, squares);
        for (fgp_int row = top; tiled && row < end; row += ROWS) {
            add_tile_squares(panel + (row - top), s.values, fgp_min(row + ROWS, n), squares);
        }
    }
    for (fgp_int r = 0; r < width; r++) {
        float explained = 0;
        EACH(i, ROWS) explained += squares[i * TILE + r];
        s.prior[r] -= explained;
    }
}

/* ---- From doubles and back ------------------------------------------------------------------ */

INLINE void load_points(const fgp_single *model, const double *z, fgp_strides from, fgp_int m,
                        float *out)
{
    for (fgp_int i = 0; i < model->d; i++, z += from.by_column, out += TILE) {
        double origin = model->origin[i];
        if (m == TILE && from.by_point == 1) {
            for (int r = 0; r < TILE; r++) out[r] = (float)(z[r] - origin);
            continue;
        }
        for (fgp_int r = 0; r < m; r++) out[r] = (float)(z[r * from.by_point] - origin);
        for (fgp_int r = m; m > 1 && r < TILE; r++) out[r] = 0;
    }
}

/* out = offset + m results, and whether they are finite. */
INLINE int store_results(const float *results, fgp_int m, double offset, double *out, fgp_int step)
{
    int overflowed = 0;
    for (fgp_int r = 0; r < m; r++) {
        overflowed |= !(fabsf(results[r]) <= FLT_MAX);
        out[r * step] = offset + results[r];
    }
    return !overflowed;
}

INLINE fgp_int next_points(fgp_int m) { return m < FEWEST_IN_TILE ? 1 : fgp_min(m, TILE); }

static int single_mean(const fgp_single *model, const double *z, fgp_strides from, fgp_int m,
                       double *out, fgp_strides to, double *work)
{
    scratch s = lay_out(model, work);
    int finite = 1;
    for (fgp_int count; m > 0; m -= count, z += count * from.by_point, out += count * to.by_point) {
        count = next_points(m);
        load_points(model, z, from, count, s.points);
        if (count > 1) find_means(model, 1, s);
        else find_means(model, 0, s);
        for (fgp_int o = 0; o < model->n_outputs; o++) {
            const float *results = s.results + o * (count > 1 ? TILE : 1);
            double offset = model->offset[o], *first = out + o * to.by_column;
            finite &= count == TILE && to.by_point == 1
                          ? store_results(results, TILE, offset, first, 1)
                          : store_results(results, count, offset, first, to.by_point);
        }
    }
    return finite;
}

/* z is (m, d) and out (m, n_outputs), never negative. */
static int single_variance(const fgp_single *model, const double *z, fgp_int m, double *out,
                           double *work)
{
    const fgp_strides rows = {model->d, 1};
    const fgp_int q = model->n_outputs;
    scratch s = lay_out(model, work);
    int finite = 1;
    unsigned mode = flush_subnormals();
    for (fgp_int count; m > 0; m -= count, z += count * model->d, out += count * q) {
        count = next_points(m);
        load_points(model, z, rows, count, s.points);
        for (fgp_int i = 0; i < model->n_expansions; i++) {
            const fgp_single_expansion *e = &model->variances[i];
            if (count > 1) find_variance(e, 1, s);
            else find_variance(e, 0, s);
            for (fgp_int r = 0; r < count; r++) {
                if (s.prior[r] < 0 && s.prior[r] >= -FLT_MAX) s.prior[r] = 0;
            }
            for (fgp_int o = 0; o < e->n_outputs; o++) {
                finite &= store_results(s.prior, count, 0, out + e->outputs[o], q);
            }
        }
    }
    restore_subnormals(mode);
    return finite;
}

const fgp_single_loops FGP_SINGLE_LOOPS = {single_mean, single_variance};
