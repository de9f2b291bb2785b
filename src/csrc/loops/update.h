/* Takes a row out of a packed Cholesky factor. */

/* Entry (i, j) of a factor of n rows that continues as the identity. */
static double extended_entry(const double *factor, fgp_int n, fgp_int i, fgp_int j)
{
    return i >= n ? i == j : j > i ? 0 : factor[fgp_entry_at(i, j)];
}

/* Writes a column of a panel, rotated against the vector x that is being folded into L. */
INLINE void rotate(double *out, const vec l[PANEL_VECTORS], vec x[PANEL_VECTORS], double cosine,
                   double sine)
{
    EACH_DOWN(c) {
        v_store(out + c * LANES, v_fma(v_set(sine), x[c], v_mul(v_set(cosine), l[c])));
        x[c] = v_fnma(v_set(sine), l[c], v_mul(v_set(cosine), x[c]));
    }
}

/* Panel p of the factor without `row`, given the rotations of the columns before its diagonal
 * block. It finds those of that block. */
static void delete_in_panel(const double *factor, fgp_int n, fgp_int row, fgp_int p, double *panel,
                            double *cosines, double *sines)
{
    fgp_int top = p * FGP_PANEL, k = 0;
    double lanes[FGP_PANEL], rest[FGP_PANEL];
    vec x[PANEL_VECTORS], l[PANEL_VECTORS];
    for (int r = 0; r < FGP_PANEL; r++) {
        lanes[r] = top + r < row ? 0 : extended_entry(factor, n, top + r + 1, row);
    }
    EACH_DOWN(c) x[c] = v_load(lanes + c * LANES);

    /* Well below `row` every row moves up by one: seven from this panel, one from the next. */
    if (top >= row && top + FGP_PANEL < n) {
        const double *here = factor + fgp_panel_at(p), *next = factor + fgp_panel_at(p + 1);
        for (; k < top; k++) {
            fgp_int source = (k + (k >= row)) * FGP_PANEL;
            EACH_DOWN(c) l[c] = v_load(here + source + 1 + c * LANES);
            l[PANEL_VECTORS - 1] = v_with_last(l[PANEL_VECTORS - 1], next[source]);
            rotate(panel + k * FGP_PANEL, l, x, cosines[k], sines[k]);
        }
    }
    for (; k < top + FGP_PANEL; k++) {
        for (fgp_int i = top; i < top + FGP_PANEL; i++) {
            lanes[i - top] = extended_entry(factor, n, i + (i >= row), k + (k >= row));
        }
        if (k >= top && k >= row) {
            EACH_DOWN(c) v_store(rest + c * LANES, x[c]);
            double pivot = sqrt(lanes[k - top] * lanes[k - top] + rest[k - top] * rest[k - top]);
            cosines[k] = lanes[k - top] / pivot;
            sines[k] = rest[k - top] / pivot;
        }
        double *column = panel + k * FGP_PANEL;
        EACH_DOWN(c) l[c] = v_load(lanes + c * LANES);
        rotate(column, l, x, cosines[k], sines[k]);
        if (k < top) continue;
        fill(column, 0, k - top); /* rounding left above the diagonal */
        panel[(top + FGP_PANEL) * FGP_PANEL + k - top] = 1 / column[k - top];
    }
}

/* Writes to `out` the factor of L L' without row and column `row`, or all of it if `row` is n.
 * Deleting leaves L's column `row` over, and Givens rotations fold it into the trailing block.
 *
 * The time goes into moving the factor through memory. So while each new panel is in cache it
 * also replaces m sides b, which are padded to panels, by out^-1 b. */
static void delete_row(const double *factor, fgp_int n, fgp_int row, double *out, double *sides,
                       fgp_int m, fgp_int ld, double *work)
{
    unsigned mode = flush_subnormals();
    double *cosines = work, *sines = work + padded(n);
    fill(cosines, 1, row);
    fill(sines, 0, row);
    for (fgp_int p = 0; p < count_panels(n - (row < n)); p++) {
        fgp_int at = fgp_panel_at(p);
        if (row == n || p < row / FGP_PANEL) copy(out + at, factor + at, fgp_panel_at(p + 1) - at);
        else delete_in_panel(factor, n, row, p, out + at, cosines, sines);
        for (fgp_int r = 0; r < m; r++) forward_panel(out, p, sides + r * ld);
    }
    restore_subnormals(mode);
}
