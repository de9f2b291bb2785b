/* Builds the packed Cholesky factor of a Gram matrix, a bundle of rows at a time, for the gradient
 * of the likelihood. Kernel values go straight into the layout that is solved. */

/* Fused loops replace LAPACK only at sizes where they are measured to be 1.3 times as fast. */
#if defined(FGP_AVX512) || defined(FGP_AVX2)
#define MOST_FUSED 2048
#else
#define MOST_FUSED 0
#endif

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
                const double *done = block + j * FGP_PANEL;
                rest = v_fnma(v_load(done + c), v_set(done[k]), rest);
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

/* A strip of A's rows from `top` on, up to the last one's diagonal, and their least squared
 * pivots. Past its n rows A continues as the identity. */
static void load_rows(const fgp_matrix *a, fgp_int top, double *strip, double *least, double *work)
{
    fgp_int m = fgp_min(FGP_STRIP, a->n - top);
    fgp_expansion e = {.basis = *a->basis};
    kernel_strip(&e, a->centers + top * e.basis.d, m, top + m, strip, NULL, 0, work);
    fill(strip + (top + m) * FGP_STRIP, 0, (fgp_round_up(m, FGP_PANEL) - m) * FGP_STRIP);
    for (fgp_int j = 0; m < FGP_STRIP && j < top + m; j++) {
        fill(strip + j * FGP_STRIP + m, 0, FGP_STRIP - m);
    }
    for (fgp_int r = 0; r < fgp_round_up(m, FGP_PANEL); r++) {
        double *diagonal = strip + (top + r) * FGP_STRIP + r;
        *diagonal += r >= m ? 1 : a->noise[top + r];
        least[r] = a->tolerance * fabs(*diagonal);
    }
}

/* Writes the factor's panels [from, to) from a strip that is solved up to them. */
static int finish_strip(double *factor, fgp_int from, fgp_int to, double *strip,
                        const double *least)
{
    for (fgp_int p = from, lane = 0; p < to; p++, lane += FGP_PANEL) {
        double *panel = factor + fgp_panel_at(p), *block = factor + block_at(p, p);
        for (fgp_int k = 0; k < p * FGP_PANEL; k++) {
            copy(panel + k * FGP_PANEL, strip + k * FGP_STRIP + lane, FGP_PANEL);
        }
        unsigned mode = flush_subnormals();
        eliminate(factor, 0, p, p, 0, p, strip);
        restore_subnormals(mode);
        if (!factor_block(strip_panel(strip, p) + lane, least + lane, block)) return 0;
        substitute(factor, 0, p, strip);
    }
    return 1;
}

/* Writes a bundle of the factor's rows, from `first` on, which is a multiple of the bundle's
 * size. 0 if A is not positive definite.
 *
 * Threads can work on successive bundles: `wait` blocks until more than `rows` rows are
 * written, and returns how many are, or 0 to give up. If it is NULL, all earlier rows are. */
static int cholesky_rows(const fgp_matrix *a, double *factor, fgp_int first, fgp_wait wait,
                         void *context, double *work)
{
    fgp_int n = a->n, end = fgp_min(first + fgp_bundle(n), n);
    bundle rows = {work, n, count_strips(end - first), 0, 0};
    double least[FGP_WIDEST_BUNDLE];

    for (fgp_int s = 0, top = first; top < end; s++, top += FGP_STRIP) {
        load_rows(a, top, nth_strip(work, n, s), least + top - first, work + fgp_strip_work(n));
    }
    for (fgp_int solved = 0, ready; solved < first; solved = ready) {
        ready = wait ? fgp_min(wait(context, solved), first) : first;
        if (ready == 0) return 0;
        forward_bundle(factor, solved / FGP_PANEL, ready / FGP_PANEL, rows);
    }
    for (fgp_int s = 0, top = first; top < end; s++, top += FGP_STRIP) {
        bundle one = {nth_strip(work, n, s), n, 1, 0, 0};
        fgp_int from = top / FGP_PANEL, to = fgp_min(from + STRIP_PANELS, count_panels(n));
        forward_bundle(factor, first / FGP_PANEL, from, one);
        if (!finish_strip(factor, from, to, one.strips, least + top - first)) return 0;
    }
    return 1;
}
