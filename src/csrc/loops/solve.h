/* Substitution with a packed lower-triangular factor L. No inverse of a block is ever stored:
 * that would cost the variance three digits on ill-conditioned problems.
 *
 * A strip holds FGP_STRIP right-hand sides side by side, as (n padded to panels, FGP_STRIP), so
 * that they run in the vector lanes and the work has the shape of a matrix product. */

enum {
    BLOCK_SIZE = FGP_PANEL * FGP_PANEL,
    PANEL_VECTORS = FGP_PANEL / LANES,
    STRIP_VECTORS = FGP_STRIP / LANES,
    TILE_ROWS = REGISTERS / 4, /* a tile of TILE_ROWS x TILE_VECTORS sums fills the registers */
    TILE_VECTORS = 3,
    FEWEST_IN_STRIP = 4        /* fewer right-hand sides are faster one by one */
};

INLINE fgp_int count_panels(fgp_int n) { return (n + FGP_PANEL - 1) / FGP_PANEL; }
INLINE fgp_int block_at(fgp_int panel, fgp_int column) { return fgp_panel_at(panel) + column * BLOCK_SIZE; }
INLINE double *strip_panel(double *strip, fgp_int panel) { return strip + panel * FGP_PANEL * FGP_STRIP; }

/* Entry (r, k) of a block, or of its transpose. */
INLINE double entry(const double *block, int transposed, int r, int k)
{
    return transposed ? block[r * FGP_PANEL + k] : block[k * FGP_PANEL + r];
}

/* Subtracts from the strip's panel p the part that its solved panels [from, to) account for. */
INLINE void eliminate(const double *factor, int transposed, fgp_int p, fgp_int from, fgp_int to,
                      double *strip)
{
    for (int top = 0; top < FGP_PANEL; top += TILE_ROWS) {
        for (int left = 0; left < FGP_STRIP; left += TILE_VECTORS * LANES) {
#define EACH_IN_TILE(r, c) UNROLL for (int r = 0; r < TILE_ROWS; r++) UNROLL for (int c = 0; c < TILE_VECTORS; c++)
            double *target = strip_panel(strip, p) + top * FGP_STRIP + left;
            vec sum[TILE_ROWS][TILE_VECTORS];
            EACH_IN_TILE(r, c) sum[r][c] = v_load(target + r * FGP_STRIP + c * LANES);
            for (fgp_int b = from; b < to; b++) {
                const double *block = factor + (transposed ? block_at(b, p) : block_at(p, b));
                const double *later = factor + (transposed ? block_at(fgp_min(b + 3, to - 1), p)
                                                           : block_at(p, fgp_min(b + 4, p)));
                const double *solved = strip_panel(strip, b) + left;
                for (int k = 0; k < FGP_PANEL; k++, solved += FGP_STRIP) {
                    vec x[TILE_VECTORS];
                    v_prefetch(later + k * FGP_PANEL);
                    UNROLL for (int c = 0; c < TILE_VECTORS; c++) x[c] = v_load(solved + c * LANES);
                    EACH_IN_TILE(r, c) {
                        sum[r][c] = v_fnma(v_set(entry(block, transposed, top + r, k)), x[c], sum[r][c]);
                    }
                }
            }
            EACH_IN_TILE(r, c) v_store(target + r * FGP_STRIP + c * LANES, sum[r][c]);
        }
    }
}

/* The order in which a diagonal block's rows are solved. */
INLINE int nth_row(int transposed, int step) { return transposed ? FGP_PANEL - 1 - step : step; }

/* Solves the strip's panel p with its diagonal block. */
INLINE void substitute(const double *factor, int transposed, fgp_int p, double *strip)
{
    const double *block = factor + block_at(p, p), *reciprocals = block + BLOCK_SIZE;
    for (double *rows = strip_panel(strip, p), *end = rows + FGP_STRIP; rows < end; rows += LANES) {
        vec x[FGP_PANEL];
        UNROLL for (int step = 0; step < FGP_PANEL; step++) {
            int r = nth_row(transposed, step);
            vec sum = v_load(rows + r * FGP_STRIP);
            UNROLL for (int done = 0; done < step; done++) {
                int k = nth_row(transposed, done);
                sum = v_fnma(v_set(entry(block, transposed, r, k)), x[k], sum);
            }
            x[r] = v_mul(sum, v_set(reciprocals[r]));
            v_store(rows + r * FGP_STRIP, x[r]);
        }
    }
}

/* L^-1 strip, with L and the strip cut down to the panels [from, to). */
static void forward_strip(const double *factor, fgp_int from, fgp_int to, double *strip)
{
    for (fgp_int p = from; p < to; p++) {
        eliminate(factor, 0, p, from, p, strip);
        substitute(factor, 0, p, strip);
    }
}

/* The same for L^-T. */
static void backward_strip(const double *factor, fgp_int from, fgp_int to, double *strip)
{
    for (fgp_int p = to - 1; p >= from; p--) {
        eliminate(factor, 1, p, p + 1, to, strip);
        substitute(factor, 1, p, strip);
    }
}

INLINE void substitute_one(const double *factor, int transposed, fgp_int p, double *rows)
{
    const double *block = factor + block_at(p, p), *reciprocals = block + BLOCK_SIZE;
    double x[FGP_PANEL];
    UNROLL for (int step = 0; step < FGP_PANEL; step++) {
        int r = nth_row(transposed, step);
        double sum = rows[r];
        UNROLL for (int done = 0; done < step; done++) {
            int k = nth_row(transposed, done);
            sum -= entry(block, transposed, r, k) * x[k];
        }
        rows[r] = x[r] = sum * reciprocals[r];
    }
}

/* x = L^-1 x for one vector, padded to panels with finite numbers. The lanes run down a panel. */
static void forward_one(const double *factor, fgp_int n, double *x)
{
    enum { COLUMNS = LANES >= 4 ? 4 : LANES }; /* summed apart, to hide the latency */
    for (fgp_int p = 0; p < count_panels(n); p++) {
        const double *panel = factor + fgp_panel_at(p);
        double *rows = x + p * FGP_PANEL;
        vec sum[COLUMNS][PANEL_VECTORS];
#define EACH_SUM(u, c) UNROLL for (int u = 0; u < COLUMNS; u++) UNROLL for (int c = 0; c < PANEL_VECTORS; c++)
        EACH_SUM(u, c) sum[u][c] = u ? v_set(0) : v_load(rows + c * LANES);
        for (fgp_int k = 0; k < p * FGP_PANEL; k += COLUMNS) {
            EACH_SUM(u, c) {
                sum[u][c] = v_fnma(v_load(panel + (k + u) * FGP_PANEL + c * LANES), v_set(x[k + u]), sum[u][c]);
            }
        }
        EACH_SUM(u, c) if (u) sum[0][c] = v_add(sum[0][c], sum[u][c]);
        UNROLL for (int c = 0; c < PANEL_VECTORS; c++) v_store(rows + c * LANES, sum[0][c]);
        substitute_one(factor, 0, p, rows);
    }
}

/* x = L^-T x for one vector. Each solved panel is taken out of the rows above it at once, so
 * that the factor is read in long runs. */
static void backward_one(const double *factor, fgp_int n, double *x)
{
    for (fgp_int p = count_panels(n) - 1; p >= 0; p--) {
        const double *panel = factor + fgp_panel_at(p);
        substitute_one(factor, 1, p, x + p * FGP_PANEL);
        vec solved[FGP_PANEL];
        UNROLL for (int r = 0; r < FGP_PANEL; r++) solved[r] = v_set(x[p * FGP_PANEL + r]);
        for (fgp_int k = 0; k < p * FGP_PANEL; k += LANES) {
            vec sum = v_load(x + k);
            UNROLL for (int top = 0; top < FGP_PANEL; top += LANES) {
                vec tile[LANES];
                UNROLL for (int u = 0; u < LANES; u++) tile[u] = v_load(panel + (k + u) * FGP_PANEL + top);
                v_transpose(tile);
                UNROLL for (int u = 0; u < LANES; u++) sum = v_fnma(tile[u], solved[top + u], sum);
            }
            v_store(x + k, sum);
        }
    }
}

/* Zeroes what m right-hand sides of length n leave unused in a strip. */
static void clear_margins(double *strip, fgp_int n, fgp_int m)
{
    fgp_int used = m == FGP_STRIP ? n : 0;
    fill(strip + used * FGP_STRIP, 0, (count_panels(n) * FGP_PANEL - used) * FGP_STRIP);
}

/* Replaces each of m rows b by L^-1 b, or by L^-T b if transposed. */
static void solve(const double *factor, fgp_int n, int transposed, double *rows, fgp_int m,
                  fgp_int ld, double *work)
{
    for (fgp_int count; m > 0; m -= count, rows += count * ld) {
        count = m < FEWEST_IN_STRIP ? 1 : fgp_min(m, FGP_STRIP);
        if (count == 1) {
            copy(work, rows, n);
            fill(work + n, 0, padded(n) - n);
            (transposed ? backward_one : forward_one)(factor, n, work);
            copy(rows, work, n);
        } else {
            clear_margins(work, n, count);
            transpose(work, FGP_STRIP, rows, ld, count, n);
            (transposed ? backward_strip : forward_strip)(factor, 0, count_panels(n), work);
            transpose(rows, ld, work, FGP_STRIP, n, count);
        }
    }
}

/* Up to FGP_STRIP rows of (L L')^-1, from row `first` on, which is a multiple of FGP_STRIP.
 * Only the columns from `first` on are written; they depend on the trailing block of L alone. */
static void inverse_rows(const double *factor, fgp_int n, fgp_int first, double *rows, fgp_int ld,
                         double *work)
{
    fgp_int m = fgp_min(FGP_STRIP, n - first), from = first / FGP_PANEL, to = count_panels(n);
    double *trailing = strip_panel(work, from);
    fill(trailing, 0, (to - from) * FGP_PANEL * FGP_STRIP);
    for (fgp_int r = 0; r < m; r++) trailing[r * FGP_STRIP + r] = 1;
    forward_strip(factor, from, to, work);
    backward_strip(factor, from, to, work);
    transpose(rows + first, ld, trailing, FGP_STRIP, n - first, m);
}
