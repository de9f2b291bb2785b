/* Derivatives of sum_j weights_j k(z, c_j), by the product rule over each term's factors.
 * They work through the centres in runs of FGP_SPAN, after `term_jets` has filled `work`. */

INLINE double *slopes_of(double *work, fgp_int f) { return jets_of(work, f) + FGP_SPAN; }
INLINE double *extras_of(double *work, fgp_int f) { return jets_of(work, f) + 2 * FGP_SPAN; }

/* weights times the values of all factors but two (-1 for none); in `out`, if there are any. */
static const double *weigh_by_others(const fgp_term *term, fgp_int skip, fgp_int also_skip,
                                     const double *weights, fgp_int count, double *out,
                                     double *work)
{
    for (fgp_int i = 0; i < term->n_factors; i++) {
        if (i == skip || i == also_skip) continue;
        multiply(out, weights, jets_of(work, i), count);
        weights = out;
    }
    return weights;
}

/* sum_j weights_j term_j */
static double weighted_term(const fgp_term *term, const double *weights, fgp_int count,
                            double *work)
{
    if (term->n_factors == 0) {
        fill(work, 1, count);
        return term->coefficient * dot(weights, work, count);
    }
    weights = weigh_by_others(term, 0, -1, weights, count, work, work);
    return term->coefficient * dot(weights, jets_of(work, 0), count);
}

/* out += coefficient sum_j weights_j dq_j/dz, for one factor. */
static void add_argument_gradient(const fgp_term *term, fgp_int factor, const double *weights,
                                  fgp_int first, fgp_int count, double *out, double *work)
{
    const fgp_factor *f = &term->factors[factor];
    const double *query = query_of(term, work, factor);
    for (fgp_int i = 0; i < f->n_dims; i++) {
        double sum = sum_partials(f, BY_INPUT, query, i, first, count, weights);
        out[f->dims[i]] += term->coefficient * sum;
    }
}

/* Returns the weighted sum and adds its gradient in z to `out` (d). `weights` is padded. */
static double input_gradient(const fgp_basis *basis, const double *z, const double *weights,
                             double *out, double *work)
{
    double sum = 0;
    for (const fgp_term *term = basis->terms; term < basis->terms + basis->n_terms; term++) {
        for (fgp_int first = 0; first < basis->n; first += FGP_SPAN) {
            fgp_int count = fgp_min(FGP_SPAN, padded(basis->n) - first);
            term_jets(term, SLOPES, z, first, count, work);
            const double *span = weights + first;
            sum += weighted_term(term, span, count, work);
            for (fgp_int g = 0; g < term->n_factors; g++) {
                const double *rest = weigh_by_others(term, g, -1, span, count, work, work);
                multiply(work, rest, slopes_of(work, g), count);
                add_argument_gradient(term, g, work, first, count, out, work);
            }
        }
    }
    return sum;
}

/* The part of a term's Hessian in which factors a and b each take one derivative. */
static void add_hessian_pair(const fgp_term *term, fgp_int a, fgp_int b, const double *weights,
                             fgp_int first, fgp_int count, double *out, fgp_int d, double *work)
{
    const fgp_factor *f = &term->factors[a];
    const double *query = query_of(term, work, a);
    double *once = work + FGP_SPAN, *twice = work + 2 * FGP_SPAN, *row = work + 3 * FGP_SPAN;

    const double *rest = weigh_by_others(term, a, b, weights, count, work, work);
    multiply(once, rest, slopes_of(work, a), count);
    if (a == b) multiply(twice, rest, extras_of(work, a), count);
    else multiply(twice, once, slopes_of(work, b), count);

    for (fgp_int i = 0; i < f->n_dims; i++) {
        double *out_row = out + f->dims[i] * d;
        vec constant = v_set(partial_constant(f, BY_INPUT, query, i));
        for (fgp_int j = 0; j < count; j += LANES) {
            vec variable = partial_variable(f, f->profile, BY_INPUT, query, i, first + j);
            v_store(row + j, v_mul(v_load(twice + j), v_mul(constant, variable)));
        }
        add_argument_gradient(term, b, row, first, count, out_row, work);
        if (a == b) {
            double bend = sum_partials(f, BY_INPUT_TWICE, query, i, first, count, once);
            out_row[f->dims[i]] += term->coefficient * bend;
        }
    }
}

/* Adds the Hessian in z to `out` (d, d). `weights` is padded. */
static void input_hessian(const fgp_basis *basis, const double *z, const double *weights,
                          double *out, double *work)
{
    for (const fgp_term *term = basis->terms; term < basis->terms + basis->n_terms; term++) {
        for (fgp_int first = 0; first < basis->n; first += FGP_SPAN) {
            fgp_int count = fgp_min(FGP_SPAN, padded(basis->n) - first);
            const double *span = weights + first;
            term_jets(term, CURVES, z, first, count, work);
            for (fgp_int a = 0; a < term->n_factors; a++) {
                for (fgp_int b = 0; b < term->n_factors; b++) {
                    add_hessian_pair(term, a, b, span, first, count, out, basis->d, work);
                }
            }
        }
    }
}

static void add_term_value_gradient(const fgp_term *term, const double *z, const double *weights,
                                    fgp_int first, fgp_int count, double *out, double *work)
{
    term_jets(term, SLOPES, z, first, count, work);
    double sum = weighted_term(term, weights, count, work), scale = term->coefficient;
    for (fgp_int i = 0; i < term->n_variances; i++) out[term->variance_at[i]] += sum;

    for (fgp_int g = 0; g < term->n_factors; g++) {
        const fgp_factor *f = &term->factors[g];
        const double *query = query_of(term, work, g);
        const double *rest = weigh_by_others(term, g, -1, weights, count, work, work);
        if (f->shape_at >= 0) out[f->shape_at] += scale * dot(rest, extras_of(work, g), count);
        multiply(work, rest, slopes_of(work, g), count);
        for (fgp_int i = 0; i < f->n_dims; i++) {
            out[f->scale_at[i]] += scale * sum_partials(f, BY_SCALE, query, i, first, count, work);
            if (f->profile != PROFILE_periodic) continue;
            double by_period = sum_partials(f, BY_PERIOD, query, i, first, count, work);
            out[f->period_at[i]] += scale * by_period;
        }
    }
}

/* The same for m rows and a term of one stationary factor. Short rows lie side by side in the
 * scratch memory, so that each sum across the lanes serves several of them. */
static void add_stationary_gradient(const fgp_term *term, const double *z, fgp_int m, fgp_int d,
                                    const double *weights, fgp_int first, fgp_int count,
                                    double *out, double *work)
{
    const fgp_factor *f = term->factors;
    double *queries = query_of(term, work, 0), *slopes = slopes_of(work, 0);
    double scale = term->coefficient;
    for (fgp_int r = 0; r < m; r++) {
        place(f, z + r * d, queries + r * f->n_dims);
        factor_jets(f, SLOPES, queries + r * f->n_dims, first, count, jets_of(work, 0) + r * count);
    }
    double sum = scale * dot(weights, jets_of(work, 0), m * count);
    for (fgp_int i = 0; i < term->n_variances; i++) out[term->variance_at[i]] += sum;
    if (f->shape_at >= 0) out[f->shape_at] += scale * dot(weights, extras_of(work, 0), m * count);
    multiply(slopes, slopes, weights, m * count);

    for (fgp_int i = 0; i < f->n_dims; i++) {
        vec squares[CHAINS], gain = v_set(f->gain[i]);
        EACH_CHAIN(u) squares[u] = v_set(0);
        for (fgp_int j = 0; j < count; j += STEP) {
            vec c[CHAINS];
            EACH_CHAIN(u) c[u] = v_load(centers_from(f, first + j, i) + u * LANES);
            for (fgp_int r = 0; r < m; r++) {
                EACH_CHAIN(u) {
                    vec gap = v_sub(v_set(queries[r * f->n_dims + i]), c[u]);
                    if (f->has_gain) gap = v_mul(gap, gain);
                    vec slope = v_load(slopes + r * count + j + u * LANES);
                    squares[u] = v_fma(v_mul(gap, gap), slope, squares[u]);
                }
            }
        }
        out[f->scale_at[i]] -= 2 * scale * sum_chains(squares);
    }
}

INLINE int is_stationary_factor(const fgp_term *term)
{
    return term->n_factors == 1 && term->factors->profile != PROFILE_dot &&
           term->factors->profile != PROFILE_periodic;
}

/* out_p += sum_rj weights[r][j] dk(z_r, c_j) / d ln(value_p), over r < m and first <= j < n, for
 * all hyperparameters in one pass. `first` is a multiple of FGP_BLOCK; rows need no padding. */
static void value_gradient(const fgp_basis *basis, const double *z, fgp_int m, fgp_int first,
                           const double *weights, fgp_int ld, double *out, double *work)
{
    unsigned mode = flush_subnormals();
    double *rows = work + FGP_SPAN;
    for (fgp_int j = first; j < basis->n; j += FGP_SPAN) {
        fgp_int length = fgp_min(FGP_SPAN, basis->n - j), count = padded(length);
        for (fgp_int top = 0, d = basis->d, height; top < m; top += height) {
            const double *w = weights + top * ld + j;
            height = fgp_min(FGP_SPAN / count, m - top);
            if (length < FGP_SPAN) {
                fill(rows, 0, height * count);
                for (fgp_int r = 0; r < height; r++) copy(rows + r * count, w + r * ld, length);
                w = rows;
            }
            for (const fgp_term *t = basis->terms; t < basis->terms + basis->n_terms; t++) {
                if (is_stationary_factor(t)) {
                    add_stationary_gradient(t, z + top * d, height, d, w, j, count, out, work);
                    continue;
                }
                for (fgp_int r = 0; r < height; r++) {
                    const double *point = z + (top + r) * d;
                    add_term_value_gradient(t, point, w + r * count, j, count, out, work);
                }
            }
        }
    }
    restore_subnormals(mode);
}
