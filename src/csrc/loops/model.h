/* A fitted model at m points, z being (m, d). Those that return a status return the callback's. */

INLINE int has_shortcuts(const fgp_model *model)
{
    return model->shortcuts && model->shortcuts->of == model->expansions;
}

INLINE const fgp_model *weighted_part(const fgp_model *model)
{
    return has_shortcuts(model) ? model->shortcuts->weighted : model;
}

INLINE const fgp_single *single_of(const fgp_model *model)
{
    return has_shortcuts(model) ? model->shortcuts->single : NULL;
}

INLINE int all_finite(const double *x, fgp_int count)
{
    for (fgp_int i = 0; i < count; i++) {
        if (!isfinite(x[i])) return 0;
    }
    return 1;
}

INLINE int add_callback(const fgp_model *model, int order, const double *z, fgp_int m, double *out)
{
    return model->callback ? model->callback(model->context, order, z, m, out) : 0;
}

static void few_means(const fgp_model *model, const double *z, fgp_int m, double *out, double *work)
{
    for (fgp_int count; m > 0; m -= count, z += count * model->d, out += count * model->n_outputs) {
        count = m < FEWEST_IN_TILE ? 1 : fgp_min(m, STEP);
        if (count > 1) tile_means(model, z, count, out, work);
        else point_means(model, z, out, work);
    }
}

static void many_means(const fgp_model *model, const double *z, fgp_int m, double *out,
                       double *work)
{
    start_means(model, z, m, out);
    EACH_EXPANSION(e, model) {
        if (e->n_siblings) {
            for (fgp_int r = 0; r < m; r++) {
                add_sibling_sums(e, z + r * model->d, out + r * model->n_outputs, work);
            }
            e += e->n_siblings - 1;
            continue;
        }
        for (const fgp_term *t = e->basis.terms; t < e->basis.terms + e->basis.n_curved; t++) {
            for (fgp_int r = 0; r < m; r++) {
                add_term_sums(e, t, z + r * model->d, out + r * model->n_outputs, work);
            }
        }
    }
}

/* out is (m, n_outputs). A point's digits do not depend on the other points. */
static int model_mean(const fgp_model *model, const double *z, fgp_int m, double *out, double *work)
{
    const fgp_single *single = single_of(model);
    const fgp_strides from = {model->d, 1}, to = {model->n_outputs, 1};
    model = weighted_part(model);
    if (!single) {
        (has_few_centers(model) ? few_means : many_means)(model, z, m, out, work);
        return add_callback(model, 0, z, m, out);
    }
    if (FGP_SINGLE_LOOPS.mean(single, z, from, m, out, to, work)) return 0;
    for (; m > 0; m--, z += model->d, out += model->n_outputs) { /* beyond the range of a float */
        if (!all_finite(out, model->n_outputs)) many_means(model, z, 1, out, work);
    }
    return 0;
}

/* Adds the Jacobians (order 1) or Hessians (2) at one point, `size` doubles an output. */
static void add_derivatives(const fgp_model *model, int order, const double *z, double *out,
                            fgp_int size, double *work)
{
    EACH_EXPANSION(e, model) {
        fgp_basis curved = e->basis;
        curved.n_terms = curved.n_curved;
        for (fgp_int o = 0; o < e->n_outputs; o++) {
            const double *weights = e->weights + o * padded(curved.n);
            if (order == 1) input_gradient(&curved, z, weights, out + e->outputs[o] * size, work);
            else input_hessian(&curved, z, weights, out + e->outputs[o] * size, work);
        }
    }
}

/* out is (m, n_outputs, d). */
static int model_jacobian(const fgp_model *model, const double *z, fgp_int m, double *out,
                          double *work)
{
    fgp_int d = model->d, size = model->n_outputs * d;
    model = weighted_part(model);
    for (fgp_int r = 0; r < m; r++) {
        if (model->slope) copy(out + r * size, model->slope, size);
        else fill(out + r * size, 0, size);
        add_derivatives(model, 1, z + r * d, out + r * size, d, work);
    }
    return add_callback(model, 1, z, m, out);
}

/* out is (m, n_outputs, d, d), and exactly symmetric. */
static int model_hessian(const fgp_model *model, const double *z, fgp_int m, double *out,
                         double *work)
{
    fgp_int d = model->d, size = model->n_outputs * d * d;
    model = weighted_part(model);
    fill(out, 0, m * size);
    for (fgp_int r = 0; r < m; r++) {
        add_derivatives(model, 2, z + r * d, out + r * size, d * d, work);
    }
    int status = add_callback(model, 2, z, m, out);
    for (double *h = out; h < out + m * size; h += d * d) {
        for (fgp_int i = 0; i < d; i++) {
            for (fgp_int j = 0; j < i; j++) h[j * d + i] = h[i * d + j];
        }
    }
    return status;
}

/* An expansion's variance at one point. If `gradient` (d) is not NULL, it gets the gradient
 *   dk(z, z)/dz - 2 w' dk(z)/dz,   w = L^-T (a - R^-T R^-1 a),   a = L^-1 k(z). */
static double variance_one(const fgp_expansion *e, const double *z, double *gradient, double *work)
{
    const fgp_basis *basis = &e->basis;
    fgp_int n = basis->n, size = padded(n);
    double *a = work, *b = work + size;
    work += fgp_variance_work(n, 1);

    if (gradient) fill(gradient, 0, basis->d);
    kernel_rows(basis, z, 1, 0, n, a, n, work);
    fill(a + n, 0, size - n);
    forward_one(e->factor, n, a);
    double variance = kernel_diagonal(basis, z, 1, gradient, NULL) - dot(a, a, size);
    if (e->correction) {
        copy(b, a, size);
        forward_one(e->correction, n, b);
        variance += dot(b, b, size);
    }
    if (gradient) {
        if (e->correction) {
            backward_one(e->correction, n, b);
            scale_into(a, 1, -1, b, size);
        }
        backward_one(e->factor, n, a);
        scale_into(a, 0, -2, a, size);
        input_gradient(basis, z, a, gradient, work);
    }
    return variance;
}

/* Solves a bundle with a factor, and adds `sign` times each solution's squared norm to `out`. */
static void add_solved_norms(const double *factor, bundle b, double sign, double *out)
{
    forward_bundle(factor, 0, count_panels(b.n), b);
    for (fgp_int s = 0; s < b.count; s++, out += FGP_STRIP) {
        const double *row = nth_strip(b.strips, b.n, s);
        vec sum[STRIP_VECTORS];
        EACH_ACROSS(c) sum[c] = v_set(0);
        for (fgp_int j = 0; j < b.n; j++, row += FGP_STRIP) {
            EACH_ACROSS(c) sum[c] = v_fma(v_load(row + c * LANES), v_load(row + c * LANES), sum[c]);
        }
        EACH_ACROSS(c) sum[c] = v_fma(v_set(sign), sum[c], v_load(out + c * LANES));
        EACH_ACROSS(c) v_store(out + c * LANES, sum[c]);
    }
}

/* An expansion's variance at a bundle of points, and its share of their means unless that is
 * NULL. The cross-covariance is computed once, and solved while it is in cache. */
static void variance_bundle(const fgp_expansion *e, const double *z, fgp_int m, double *out,
                            double *means, fgp_int ld, double *work)
{
    fgp_int n = e->basis.n, d = e->basis.d;
    bundle cross = {work, n, count_strips(m), 0, 0};
    for (fgp_int s = 0, r = 0; r < m; s++, r += FGP_STRIP) {
        kernel_strip(e, z + r * d, fgp_min(FGP_STRIP, m - r), n, nth_strip(work, n, s),
                     means ? means + r * ld : NULL, ld, work + fgp_strip_work(n));
    }
    fgp_int distinct = has_dot_product(&e->basis) ? m : 1;
    for (fgp_int r = 0; r < cross.count * FGP_STRIP; r++) {
        out[r] = r < distinct ? kernel_diagonal(&e->basis, z + r * d, 0, NULL, NULL) : out[0];
    }
    add_solved_norms(e->factor, cross, -1, out);
    if (e->correction) add_solved_norms(e->correction, cross, 1, out);
}

/* `means` is NULL, or m is whole strips and there is no gradient. */
static void expansion_variance(const fgp_expansion *e, fgp_int q, const double *z, fgp_int m,
                               double *out, double *gradient, double *means, double *work)
{
    fgp_int d = e->basis.d;
    double found[FGP_WIDEST_BUNDLE];
    for (fgp_int top = 0, count; top < m; top += count, z += count * d) {
        double *slope = gradient ? gradient + (top * q + e->outputs[0]) * d : NULL;
        count = gradient ? 1 : next_sides(e->basis.n, m - top);
        if (count == 1) found[0] = variance_one(e, z, slope, work);
        else variance_bundle(e, z, count, found, means ? means + top * q : NULL, q, work);

        for (fgp_int o = 0; o < e->n_outputs; o++) {
            fgp_int at = top * q + e->outputs[o];
            for (fgp_int r = 0; r < count; r++) out[at + r * q] = found[r] < 0 ? 0 : found[r];
            if (gradient && o > 0) copy(gradient + at * d, slope, d);
        }
    }
}

/* out is (m, n_outputs), never negative. `gradient` is NULL or (m, n_outputs, d). */
static void model_variance(const fgp_model *model, const double *z, fgp_int m, double *out,
                           double *gradient, double *work)
{
    const fgp_single *single = single_of(model);
    const fgp_int q = model->n_outputs;
    if (!single || !single->variances || gradient) {
        EACH_EXPANSION(e, model) expansion_variance(e, q, z, m, out, gradient, NULL, work);
        return;
    }
    if (FGP_SINGLE_LOOPS.variance(single, z, m, out, work)) return;
    for (; m > 0; m--, z += model->d, out += q) { /* beyond the range of a float */
        if (all_finite(out, q)) continue;
        EACH_EXPANSION(e, model) expansion_variance(e, q, z, 1, out, NULL, NULL, work);
    }
}

/* The means, and the variances unless they are NULL, for a batch. Whole strips of points take
 * the loops of strips.h, whose sums round in another order than those of `model_mean`. */
static int model_predict(const fgp_model *model, const double *z, fgp_int m, double *means,
                         double *variances, double *work)
{
    fgp_int d = model->d, q = model->n_outputs, whole = m - m % FGP_STRIP;
    if (!variances && has_shortcuts(model) && !single_of(model)) {
        model = weighted_part(model);
        if (has_few_centers(model)) whole = 0;
    }
    if (single_of(model)) whole = 0;
    start_means(model, z, whole, means);
    EACH_EXPANSION(e, model) {
        if (variances) expansion_variance(e, q, z, whole, variances, NULL, means, work);
        for (fgp_int r = 0; !variances && r < whole; r += FGP_STRIP) {
            kernel_strip(e, z + r * d, FGP_STRIP, e->basis.n, NULL, means + r * q, q, work);
        }
    }
    if (whole && add_callback(model, 0, z, whole, means) < 0) return -1;
    if (whole == m) return 0;
    z += whole * d;
    if (variances) model_variance(model, z, m - whole, variances + whole * q, NULL, work);
    return model_mean(model, z, m - whole, means + whole * q, work);
}
