/* A fitted model at m points, z being (m, d). Those that return a status return the callback's. */

#define EACH_EXPANSION(e, model) \
    for (const fgp_expansion *e = (model)->expansions; e < (model)->expansions + (model)->n_expansions; e++)

INLINE int add_callback(const fgp_model *model, int order, const double *z, fgp_int m, double *out)
{
    return model->callback ? model->callback(model->context, order, z, m, out) : 0;
}

/* out is (m, n_outputs). */
static int model_mean(const fgp_model *model, const double *z, fgp_int m, double *out, double *work)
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
    EACH_EXPANSION(e, model) {
        for (fgp_int t = 0; t < e->basis.n_curved; t++) add_term_sums(e, &e->basis.terms[t], z, m, out, q, work);
    }
    return add_callback(model, 0, z, m, out);
}

/* Adds the expansions' Jacobians (order 1) or Hessians (2) at one point, `size` doubles an output. */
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
static int model_jacobian(const fgp_model *model, const double *z, fgp_int m, double *out, double *work)
{
    fgp_int d = model->d, size = model->n_outputs * d;
    for (fgp_int r = 0; r < m; r++) {
        if (model->slope) copy(out + r * size, model->slope, size);
        else fill(out + r * size, 0, size);
        add_derivatives(model, 1, z + r * d, out + r * size, d, work);
    }
    return add_callback(model, 1, z, m, out);
}

/* out is (m, n_outputs, d, d), and exactly symmetric. */
static int model_hessian(const fgp_model *model, const double *z, fgp_int m, double *out, double *work)
{
    fgp_int d = model->d, size = model->n_outputs * d * d;
    fill(out, 0, m * size);
    for (fgp_int r = 0; r < m; r++) add_derivatives(model, 2, z + r * d, out + r * size, d * d, work);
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

/* Solves the strip with a factor, and adds `sign` times each solution's squared norm to `out`. */
static void add_solved_norms(const double *factor, fgp_int n, double *strip, double sign, double *out)
{
    vec sum[STRIP_VECTORS];
    forward_strip(factor, 0, count_panels(n), strip);
    UNROLL for (int c = 0; c < STRIP_VECTORS; c++) sum[c] = v_set(0);
    for (const double *row = strip; row < strip + n * FGP_STRIP; row += FGP_STRIP) {
        UNROLL for (int c = 0; c < STRIP_VECTORS; c++) {
            sum[c] = v_fma(v_load(row + c * LANES), v_load(row + c * LANES), sum[c]);
        }
    }
    UNROLL for (int c = 0; c < STRIP_VECTORS; c++) {
        v_store(out + c * LANES, v_fma(v_set(sign), sum[c], v_load(out + c * LANES)));
    }
}

/* An expansion's variance at up to FGP_STRIP points. Their cross-covariance is solved while it
 * is in cache. */
static void variance_strip(const fgp_expansion *e, const double *z, fgp_int m, double out[FGP_STRIP],
                           double *work)
{
    fgp_int n = e->basis.n, d = e->basis.d;
    double *strip = work, *tile = work + fgp_strip_work(n);
    work += fgp_variance_work(n, FGP_STRIP);

    clear_margins(strip, n, m);
    for (fgp_int j = 0; j < n; j += FGP_SPAN) {
        for (fgp_int r = 0; r < m; r += FGP_PANEL) {
            fgp_int rows = fgp_min(FGP_PANEL, m - r), count = fgp_min(FGP_SPAN, n - j);
            kernel_rows(&e->basis, z + r * d, rows, j, count, tile, FGP_SPAN, work);
            transpose(strip + j * FGP_STRIP + r, FGP_STRIP, tile, FGP_SPAN, rows, count);
        }
    }
    for (fgp_int r = 0; r < FGP_STRIP; r++) {
        out[r] = r < m ? kernel_diagonal(&e->basis, z + r * d, 0, NULL, NULL) : 0;
    }
    add_solved_norms(e->factor, n, strip, -1, out);
    if (e->correction) add_solved_norms(e->correction, n, strip, 1, out);
}

/* out is (m, n_outputs), never negative. `gradient` is NULL or (m, n_outputs, d). */
static void model_variance(const fgp_model *model, const double *z, fgp_int m, double *out,
                           double *gradient, double *work)
{
    fgp_int d = model->d, q = model->n_outputs;
    double found[FGP_STRIP];
    EACH_EXPANSION(e, model) {
        for (fgp_int top = 0, count; top < m; top += count) {
            double *slope = gradient ? gradient + (top * q + e->outputs[0]) * d : NULL;
            count = gradient || m - top < FEWEST_IN_STRIP ? 1 : fgp_min(m - top, FGP_STRIP);
            if (count == 1) found[0] = variance_one(e, z + top * d, slope, work);
            else variance_strip(e, z + top * d, count, found, work);

            for (fgp_int o = 0; o < e->n_outputs; o++) {
                fgp_int at = top * q + e->outputs[o];
                for (fgp_int r = 0; r < count; r++) out[at + r * q] = found[r] < 0 ? 0 : found[r];
                if (gradient && o > 0) copy(gradient + at * d, slope, d);
            }
        }
    }
}
