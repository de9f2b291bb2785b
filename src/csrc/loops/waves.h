/* Random features: the prior part of a function draw. */

/* One affine form of the query for STEP waves. Returns the rows of the next form. */
INLINE const double *affine_form(const double *rows, const double *query, fgp_int n_dims,
                                 vec form[CHAINS])
{
    EACH_CHAIN(u) form[u] = v_load(rows + u * LANES);
    for (fgp_int i = 0; i < n_dims; i++) {
        rows += FGP_BLOCK;
        EACH_CHAIN(u) form[u] = v_fma(v_set(query[i]), v_load(rows + u * LANES), form[u]);
    }
    return rows + FGP_BLOCK;
}

/* Adds one draw's sum of waves at each of m points z (m, d) to out[0], out[ld], ...
 * `work` holds n_dims doubles. */
static void add_waves(const fgp_waves *waves, fgp_int draw, const double *z, fgp_int m, fgp_int d,
                      double *out, fgp_int ld, double *work)
{
    fgp_int n_dims = waves->n_dims, n_rows = 1 + waves->n_forms * (1 + n_dims);
    const double *packed = waves->packed + draw * waves->n * n_rows;
    for (fgp_int r = 0; r < m; r++) {
        vec sum[CHAINS], size[CHAINS], form[CHAINS];
        for (fgp_int i = 0; i < n_dims; i++) work[i] = z[r * d + waves->dims[i]] - waves->origin[i];
        EACH_CHAIN(u) sum[u] = v_set(0);
        for (fgp_int j = 0; j < waves->n; j += STEP) {
            fgp_int lane = j & (FGP_BLOCK - 1);
            const double *rows = packed + (j - lane) * n_rows + lane;
            EACH_CHAIN(u) size[u] = v_load(rows + u * LANES);
            rows += FGP_BLOCK;
            for (fgp_int p = 1; p < waves->n_forms; p++) {
                rows = affine_form(rows, work, n_dims, form);
                EACH_CHAIN(u) size[u] = v_mul(size[u], form[u]);
            }
            affine_form(rows, work, n_dims, form);
            EACH_CHAIN(u) sum[u] = v_fma(size[u], v_sinpi(form[u]), sum[u]);
        }
        out[r * ld] += sum_chains(sum);
    }
}
