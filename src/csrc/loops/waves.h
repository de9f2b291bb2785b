/* Random features: the prior part of a function draw. */

enum {
    FORM_VECTORS = FGP_BLOCK / LANES < 8 ? FGP_BLOCK / LANES : 8, /* in flight */
    FORM_WAVES = FORM_VECTORS * LANES
};
#define EACH_OF_FORM(u) UNROLL for (int u = 0; u < FORM_VECTORS; u++)

/* out = one affine form of the query for a block of waves, times `by` unless that is NULL. */
INLINE void affine_form(const double *rows, const double *query, fgp_int n_dims, const double *by,
                        double *out)
{
    ROLLED for (int j = 0; j < FGP_BLOCK; j += FORM_WAVES) {
        const double *row = rows + j;
        vec form[FORM_VECTORS];
        EACH_OF_FORM(u) form[u] = v_load(row + u * LANES);
        for (fgp_int i = 0; i < n_dims; i++) {
            row += FGP_BLOCK;
            EACH_OF_FORM(u) form[u] = v_fma(v_set(query[i]), v_load(row + u * LANES), form[u]);
        }
        if (by) EACH_OF_FORM(u) form[u] = v_mul(v_load(by + j + u * LANES), form[u]);
        EACH_OF_FORM(u) v_store(out + j + u * LANES, form[u]);
    }
}

/* The sum of count <= FGP_SPAN waves. The phases come first, and then the sines, whose long chains
 * of operations overlap better in a loop of their own. */
INLINE double sum_waves(const fgp_waves *waves, const double *rows, fgp_int count,
                        const double *query)
{
    const fgp_int n_dims = waves->n_dims, form_size = (1 + n_dims) * FGP_BLOCK;
    const double *sizes[FGP_SPAN / FGP_BLOCK];
    vec products[FGP_SPAN / LANES], phases[FGP_SPAN / LANES], sum[CHAINS];
    for (fgp_int j = 0; j < count; j += FGP_BLOCK, rows += form_size) {
        const double *size = rows;
        double *product = (double *)products + j;
        rows += FGP_BLOCK;
        for (fgp_int p = 1; p < waves->n_forms; p++, rows += form_size, size = product) {
            affine_form(rows, query, n_dims, size, product);
        }
        sizes[j / FGP_BLOCK] = size;
        affine_form(rows, query, n_dims, NULL, (double *)phases + j);
    }
    EACH_CHAIN(u) sum[u] = v_set(0);
    for (fgp_int j = 0; j < count; j += STEP) {
        const double *size = sizes[j / FGP_BLOCK] + j % FGP_BLOCK, *phase = (double *)phases + j;
        EACH_CHAIN(u) {
            sum[u] = v_fma(v_load(size + u * LANES), v_sinpi(v_load(phase + u * LANES)), sum[u]);
        }
    }
    return sum_chains(sum);
}

/* Adds one draw's sum of waves at each of m points z (m, d) to out[0], out[ld], ...
 * `work` holds n_dims doubles. */
static void add_waves(const fgp_waves *waves, fgp_int draw, const double *z, fgp_int m, fgp_int d,
                      double *out, fgp_int ld, double *work)
{
    fgp_int n_dims = waves->n_dims, n_rows = 1 + waves->n_forms * (1 + n_dims);
    const double *packed = waves->packed + draw * waves->n * n_rows;
    for (fgp_int r = 0; r < m; r++) {
        for (fgp_int i = 0; i < n_dims; i++) work[i] = z[r * d + waves->dims[i]] - waves->origin[i];
        for (fgp_int j = 0; j < waves->n; j += FGP_SPAN) {
            fgp_int count = fgp_min(FGP_SPAN, waves->n - j);
            out[r * ld] += sum_waves(waves, packed + j * n_rows, count, work);
        }
    }
}
