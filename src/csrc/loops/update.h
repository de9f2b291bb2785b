/* Takes a row out of a packed Cholesky factor. */

/* Entry (i, j) of a factor of n rows that continues as the identity. */
static double extended_entry(const double *factor, fgp_int n, fgp_int i, fgp_int j)
{
    return i >= n ? i == j : j > i ? 0 : factor[fgp_entry_at(i, j)];
}

/* The time goes into moving the factor through memory, so this many right-hand sides are solved
 * with each new column while it is in registers: the residual, and the row that comes next. */
enum { RIDERS = 2 };

typedef struct {
    double *cosines, *sines, *sides[RIDERS];
    vec x[PANEL_VECTORS];            /* what is left of the vector that is being folded into L */
    vec rest[RIDERS][PANEL_VECTORS]; /* and of the sides */
} rotation;

#define EACH_RIDER(r) UNROLL for (int r = 0; r < RIDERS; r++)

/* Writes column k of a panel: the old column l, rotated against x. */
INLINE void rotate(rotation *g, fgp_int k, int is_solved, const vec l[PANEL_VECTORS], double *panel)
{
    vec cosine = v_set(g->cosines[k]), sine = v_set(g->sines[k]);
    EACH_DOWN(c) {
        vec turned = v_fma(sine, g->x[c], v_mul(cosine, l[c]));
        g->x[c] = v_fma(cosine, g->x[c], v_fnma(sine, l[c], v_set(0)));
        EACH_RIDER(r) if (is_solved) {
            g->rest[r][c] = v_fnma(turned, v_set(g->sides[r][k]), g->rest[r][c]);
        }
        v_store(panel + k * FGP_PANEL + c * LANES, turned);
    }
}

/* Panel p of the factor without `row`, given the rotations of the columns before its diagonal
 * block. It finds those of that block. */
INLINE void delete_in_panel(const double *factor, fgp_int n, fgp_int row, fgp_int p, double *out,
                            rotation *g)
{
    fgp_int top = p * FGP_PANEL, k = 0;
    double lanes[FGP_PANEL], x[FGP_PANEL], *panel = out + fgp_panel_at(p);
    vec l[PANEL_VECTORS];
    for (int r = 0; r < FGP_PANEL; r++) {
        x[r] = top + r < row ? 0 : extended_entry(factor, n, top + r + 1, row);
    }
    EACH_DOWN(c) g->x[c] = v_load(x + c * LANES);
    EACH_RIDER(r) EACH_DOWN(c) g->rest[r][c] = v_load(g->sides[r] + top + c * LANES);

    /* Well below `row` every row moves up by one: seven from this panel, one from the next. */
    if (top >= row && top + FGP_PANEL < n) {
        const double *here = factor + fgp_panel_at(p), *next = factor + fgp_panel_at(p + 1);
        for (; k < top; k++) {
            fgp_int source = (k + (k >= row)) * FGP_PANEL;
            EACH_DOWN(c) l[c] = v_load(here + source + 1 + c * LANES);
            l[PANEL_VECTORS - 1] = v_with_last(l[PANEL_VECTORS - 1], next[source]);
            rotate(g, k, 1, l, panel);
        }
    }
    for (; k < top + FGP_PANEL; k++) {
        for (fgp_int i = top; i < top + FGP_PANEL; i++) {
            lanes[i - top] = extended_entry(factor, n, i + (i >= row), k + (k >= row));
        }
        if (k >= top && k >= row) {
            EACH_DOWN(c) v_store(x + c * LANES, g->x[c]);
            double pivot = sqrt(lanes[k - top] * lanes[k - top] + x[k - top] * x[k - top]);
            g->cosines[k] = lanes[k - top] / pivot;
            g->sines[k] = x[k - top] / pivot;
        }
        EACH_DOWN(c) l[c] = v_load(lanes + c * LANES);
        rotate(g, k, k < top, l, panel);
        if (k < top) continue;
        fill(panel + k * FGP_PANEL, 0, k - top); /* rounding left above the diagonal */
        out[fgp_reciprocal_at(k)] = 1 / out[fgp_entry_at(k, k)];
    }
    EACH_RIDER(r) finish_panel(out, p, g->rest[r], g->sides[r]);
}

/* Writes to `out` the factor of L L' without row and column `row`, or all of it if `row` is n.
 * Deleting leaves L's column `row` over, and Givens rotations fold it into the trailing block.
 * It also replaces m sides b, which are padded to panels, by out^-1 b. */
static void delete_row(const double *factor, fgp_int n, fgp_int row, double *out, double *sides,
                       fgp_int m, fgp_int ld, double *work)
{
    unsigned mode = flush_subnormals();
    double *zeros = work + 2 * padded(n);
    rotation g = {.cosines = work, .sines = work + padded(n)};
    EACH_RIDER(r) g.sides[r] = r < m ? sides + r * ld : zeros;
    fill(g.cosines, 1, row);
    fill(g.sines, 0, 2 * padded(n));
    for (fgp_int p = 0; p < count_panels(n - (row < n)); p++) {
        fgp_int at = fgp_panel_at(p), stays = row == n || p < row / FGP_PANEL;
        if (stays) copy(out + at, factor + at, fgp_panel_at(p + 1) - at);
        else delete_in_panel(factor, n, row, p, out, &g);
        for (fgp_int r = stays ? 0 : RIDERS; r < m; r++) forward_panel(out, p, sides + r * ld);
    }
    restore_subnormals(mode);
}
