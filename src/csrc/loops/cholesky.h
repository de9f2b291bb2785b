/* Builds and changes a packed Cholesky factor. */

/* Factors the block that starts at `rows` in a strip, into a panel's diagonal block and
 * reciprocals. 0 if a squared pivot is not above its entry in `least`. */
static int factor_block(const double *rows, const double *least, double *block)
{
    double *reciprocals = block + BLOCK_SIZE;
    UNROLL for (int k = 0; k < FGP_PANEL; k++) {
        double *column = block + k * FGP_PANEL, sum[FGP_PANEL];
        UNROLL for (int c = 0; c < FGP_PANEL; c += LANES) {
            vec rest = v_load(rows + k * FGP_STRIP + c);
            UNROLL for (int j = 0; j < k; j++) {
                rest = v_fnma(v_load(block + j * FGP_PANEL + c), v_set(block[j * FGP_PANEL + k]), rest);
            }
            v_store(sum + c, rest);
        }
        if (!(sum[k] > least[k])) return 0;
        double pivot = sqrt(sum[k]);
        reciprocals[k] = 1 / pivot;
        UNROLL for (int r = 0; r < FGP_PANEL; r++) {
            column[r] = r < k ? 0 : r == k ? pivot : sum[r] * reciprocals[k];
        }
    }
    return 1;
}

/* Extends the Cholesky factor of A's leading block by up to FGP_STRIP rows, from row `first` on,
 * which is a multiple of FGP_STRIP. `rows` holds those rows of A, up to the last one's diagonal.
 * 0 if a squared pivot is not above `tolerance` times its diagonal entry of A. */
static int cholesky_rows(double *factor, fgp_int n, fgp_int first, const double *rows, fgp_int ld,
                         double tolerance, double *work)
{
    fgp_int m = fgp_min(FGP_STRIP, n - first), from = first / FGP_PANEL;
    double least[FGP_STRIP];

    clear_margins(work, first + m, m);
    transpose(work, FGP_STRIP, rows, ld, m, first + m);
    for (fgp_int r = 0; r < fgp_round_up(m, FGP_PANEL); r++) {
        double *diagonal = work + (first + r) * FGP_STRIP + r;
        if (r >= m) *diagonal = 1;
        least[r] = tolerance * fabs(*diagonal);
    }

    forward_strip(factor, 0, from, work);
    for (fgp_int p = from, lane = 0; p < count_panels(first + m); p++, lane += FGP_PANEL) {
        double *panel = factor + fgp_panel_at(p);
        for (fgp_int k = 0; k < p * FGP_PANEL; k++) {
            copy(panel + k * FGP_PANEL, work + k * FGP_STRIP + lane, FGP_PANEL);
        }
        eliminate(factor, 0, p, 0, p, work);
        if (!factor_block(strip_panel(work, p) + lane, least + lane, factor + block_at(p, p))) return 0;
        substitute(factor, 0, p, work);
    }
    return 1;
}

/* Rotates a panel's column against the vector that is being folded into the factor. */
INLINE void rotate(double *column, vec x[PANEL_VECTORS], double cosine, double sine)
{
    UNROLL for (int c = 0; c < PANEL_VECTORS; c++) {
        vec l = v_load(column + c * LANES);
        v_store(column + c * LANES, v_fma(v_set(sine), x[c], v_mul(v_set(cosine), l)));
        x[c] = v_fma(v_set(cosine), x[c], v_mul(v_set(-sine), l));
    }
}

/* Entry (i, j) of a factor of n rows that continues as the identity. */
static double extended_entry(const double *factor, fgp_int n, fgp_int i, fgp_int j)
{
    return i >= n ? i == j : j > i ? 0 : factor[fgp_entry_at(i, j)];
}

/* Writes to `out` the factor of L L' without row and column `row`. That leaves L's column `row`
 * over, and Givens rotations fold it into the trailing block. */
static void delete_row(const double *factor, fgp_int n, fgp_int row, double *out, double *work)
{
    double *cosines = work, *sines = work + padded(n), lanes[FGP_PANEL];
    copy(out, factor, fgp_panel_at(row / FGP_PANEL));

    for (fgp_int p = row / FGP_PANEL; p < count_panels(n - 1); p++) {
        fgp_int top = p * FGP_PANEL, k = 0;
        double *panel = out + fgp_panel_at(p);
        vec x[PANEL_VECTORS];
        for (int r = 0; r < FGP_PANEL; r++) {
            lanes[r] = top + r < row ? 0 : extended_entry(factor, n, top + r + 1, row);
        }
        UNROLL for (int c = 0; c < PANEL_VECTORS; c++) x[c] = v_load(lanes + c * LANES);

        /* Well below `row` every row moves up by one: seven from this panel, one from the next. */
        if (top >= row && top + FGP_PANEL < n) {
            const double *here = factor + fgp_panel_at(p), *next = factor + fgp_panel_at(p + 1);
            for (fgp_int j = 0; j < top; j++) {
                fgp_int source = (j + (j >= row)) * FGP_PANEL;
                copy(panel + j * FGP_PANEL, here + source + 1, FGP_PANEL);
                panel[j * FGP_PANEL + FGP_PANEL - 1] = next[source];
            }
            k = top;
        }
        for (; k < top + FGP_PANEL; k++) {
            for (fgp_int i = top; i < top + FGP_PANEL; i++) {
                panel[k * FGP_PANEL + i - top] = extended_entry(factor, n, i + (i >= row), k + (k >= row));
            }
        }

        for (k = row; k < top + FGP_PANEL; k++) {
            double *column = panel + k * FGP_PANEL;
            if (k >= top) {
                UNROLL for (int c = 0; c < PANEL_VECTORS; c++) v_store(lanes + c * LANES, x[c]);
                double pivot = hypot(column[k - top], lanes[k - top]);
                cosines[k] = column[k - top] / pivot;
                sines[k] = lanes[k - top] / pivot;
            }
            rotate(column, x, cosines[k], sines[k]);
            if (k >= top) fill(column, 0, k - top); /* rounding left above the diagonal */
        }
        for (fgp_int i = top; i < top + FGP_PANEL; i++) out[fgp_reciprocal_at(i)] = 1 / out[fgp_entry_at(i, i)];
    }
}
