/* The means of several outputs in one pass over their centres.
 *
 * Siblings are consecutive expansions on the same centres, each with one output and one curved
 * term, which is the same stationary factor but for its hyperparameters. They share the squared
 * gaps in the first one's coordinates, and each weighs those by its own `ratios`. */

#define LARGEST_RATIO 1e50 /* Beyond it, a gap's square could leave the range of a double. */

INLINE const fgp_factor *only_factor(const fgp_expansion *e) { return e->basis.terms->factors; }

static int has_one_radial_factor(const fgp_expansion *e)
{
    return e->n_outputs == 1 && e->basis.n_curved == 1 && e->basis.terms->n_factors == 1
           && only_factor(e)->profile != PROFILE_dot && !only_factor(e)->has_gain
           && only_factor(e)->n_dims <= e->basis.d;
}

/* Whether `e` can follow `first`. If so, every FGP_SIBLINGS-th of `ratios` is now its own. */
static int join_siblings(const fgp_expansion *first, const fgp_expansion *e, double *ratios)
{
    if (!has_one_radial_factor(first) || !has_one_radial_factor(e)) return 0;
    const fgp_factor *a = only_factor(first), *b = only_factor(e);
    if (a->profile != b->profile || a->order != b->order || a->n_dims != b->n_dims) return 0;
    for (fgp_int i = 0; i < a->n_dims; i++) {
        double ratio = b->scale[i] / a->scale[i];
        if (a->dims[i] != b->dims[i] || !(ratio < LARGEST_RATIO && ratio > 1 / LARGEST_RATIO)) {
            return 0;
        }
        ratios[i * FGP_SIBLINGS] = ratio * ratio;
    }
    return 1;
}

/* Of count <= FGP_SIBLINGS expansions on the same centres, makes the first four or two siblings if
 * they can be, and returns how many it has dealt with. `ratios` is (d, FGP_SIBLINGS). */
static fgp_int link_siblings(fgp_expansion *e, fgp_int count, double *ratios)
{
    fgp_int found = 0;
    while (found < count && join_siblings(e, e + found, ratios + found)) found++;
    if (found < 2) return 1;
    e->ratios = ratios;
    return e->n_siblings = found == FGP_SIBLINGS ? FGP_SIBLINGS : 2;
}

#define EACH_SIBLING(s, u) \
    UNROLL for (int s = 0; s < count; s++) UNROLL for (int u = 0; u < width; u++)

INLINE void sweep_siblings(const fgp_expansion *e, int profile, int order, int count,
                           const double *query, double *out)
{
    const fgp_factor *f = only_factor(e);
    const int width = REGISTERS / 4 / count; /* vectors of centres in flight */
    vec q[FGP_SIBLINGS][CHAINS], sum[FGP_SIBLINGS][CHAINS];
    EACH_SIBLING(s, u) sum[s][u] = v_set(0);
    for (fgp_int j = 0, n = padded(e->basis.n); j < n; j += width * LANES) {
        const double *centers = centers_from(f, j, 0), *ratios = e->ratios;
        EACH_SIBLING(s, u) q[s][u] = v_set(0);
        for (fgp_int i = 0; i < f->n_dims; i++, centers += FGP_BLOCK, ratios += FGP_SIBLINGS) {
            EACH_SIBLING(s, u) {
                vec gap = v_sub(v_set(query[i]), v_load(centers + u * LANES));
                q[s][u] = v_fma(v_mul(gap, gap), v_set(ratios[s]), q[s][u]);
            }
        }
        EACH_SIBLING(s, u) {
            vec k = apply_profile(profile, q[s][u], order, only_factor(e + s)->shape).value;
            sum[s][u] = v_fma(k, v_load(e[s].weights + j + u * LANES), sum[s][u]);
        }
    }
    EACH_SIBLING(s, u) {
        if (u) sum[s][0] = v_add(sum[s][0], sum[s][u]);
        if (u == width - 1) out[*e[s].outputs] += e[s].basis.terms->coefficient * v_sum(sum[s][0]);
    }
}

/* As `add_term_sums`, for `e` and its siblings. */
static void add_sibling_sums(const fgp_expansion *e, const double *z, double *out, double *work)
{
    const fgp_factor *f = only_factor(e);
    place(f, z, work);
#define SWEEP(profile, order)                                            \
    (e->n_siblings == 2 ? sweep_siblings(e, profile, order, 2, work, out) \
                        : sweep_siblings(e, profile, order, FGP_SIBLINGS, work, out))
    FOR_THE_PROFILE_OF(f)
#undef SWEEP
}
