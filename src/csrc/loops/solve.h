/* Substitution with a packed lower-triangular factor L. No inverse of a block is ever stored:
 * that would cost the variance three digits on ill-conditioned problems.
 *
 * A strip holds FGP_STRIP right-hand sides side by side, as (n padded to panels, FGP_STRIP), so
 * that they run in the vector lanes and the work has the shape of a matrix product. A bundle of
 * strips shares each part of a large factor while that is in cache. */

enum {
    BLOCK_SIZE = FGP_PANEL * FGP_PANEL,
    PANEL_VECTORS = FGP_PANEL / LANES,
    STRIP_VECTORS = FGP_STRIP / LANES,
    STRIP_PANELS = FGP_STRIP / FGP_PANEL,
    TILE_ROWS = REGISTERS / 4, /* a tile of TILE_ROWS x TILE_VECTORS sums fills the registers */
    TILE_VECTORS = 3,
    TILES = FGP_PANEL / TILE_ROWS * FGP_STRIP / (TILE_VECTORS * LANES), /* in a panel of a strip */
    FETCHES = (FGP_PANEL + TILES - 1) / TILES, /* each tile's share of the columns of a block */
    CACHED_PANELS = REGISTERS >= 32 ? 16 : 12, /* of a strip stay in the first-level cache */
    FEWEST_IN_STRIP = 4        /* fewer right-hand sides are faster one by one */
};

#define EACH_ACROSS(c) UNROLL for (int c = 0; c < STRIP_VECTORS; c++)
#define EACH_DOWN(c) UNROLL for (int c = 0; c < PANEL_VECTORS; c++)
#define EACH_IN_TILE(r, c) \
    UNROLL for (int r = 0; r < TILE_ROWS; r++) UNROLL for (int c = 0; c < TILE_VECTORS; c++)

INLINE fgp_int count_panels(fgp_int n) { return (n + FGP_PANEL - 1) / FGP_PANEL; }
INLINE fgp_int count_strips(fgp_int m) { return (m + FGP_STRIP - 1) / FGP_STRIP; }
INLINE fgp_int block_at(fgp_int p, fgp_int column) { return fgp_panel_at(p) + column * BLOCK_SIZE; }
INLINE double *strip_panel(double *strip, fgp_int p) { return strip + p * FGP_PANEL * FGP_STRIP; }
INLINE double *nth_strip(double *x, fgp_int n, fgp_int s) { return x + s * FGP_STRIP * padded(n); }

/* How many of m right-hand sides to take next: one alone, or a bundle with no thin last strip. */
INLINE fgp_int next_sides(fgp_int n, fgp_int m)
{
    fgp_int count = fgp_min(m, fgp_bundle(n));
    if (count < FEWEST_IN_STRIP) return 1;
    return count % FGP_STRIP < FEWEST_IN_STRIP ? count - count % FGP_STRIP : count;
}

/* Entry (r, k) of a block, or of its transpose. */
INLINE double entry(const double *block, int transposed, int r, int k)
{
    return transposed ? block[r * FGP_PANEL + k] : block[k * FGP_PANEL + r];
}

/* Subtracts from the strip's panel p the part that its solved panels [from, to) account for.
 * Meanwhile it fetches the blocks that panel `next` will need. */
INLINE void eliminate(const double *factor, int transposed, fgp_int p, fgp_int next, fgp_int from,
                      fgp_int to, double *strip)
{
    int fetched = 0;
    ROLLED for (int top = 0; top < FGP_PANEL; top += TILE_ROWS) {
        ROLLED for (int left = 0; left < FGP_STRIP; left += TILE_VECTORS * LANES) {
            double *target = strip_panel(strip, p) + top * FGP_STRIP + left;
            vec sum[TILE_ROWS][TILE_VECTORS];
            EACH_IN_TILE(r, c) sum[r][c] = v_load(target + r * FGP_STRIP + c * LANES);
            for (fgp_int b = from; b < to; b++) {
                const double *block = factor + (transposed ? block_at(b, p) : block_at(p, b));
                const double *later = factor + (transposed ? block_at(b, next) : block_at(next, b));
                const double *solved = strip_panel(strip, b) + left;
                for (int k = 0; k < FGP_PANEL; k++, solved += FGP_STRIP) {
                    vec x[TILE_VECTORS];
                    if (k < FETCHES) v_prefetch(later + (fetched + k) * FGP_PANEL);
                    UNROLL for (int c = 0; c < TILE_VECTORS; c++) {
                        x[c] = in_register(v_load(solved + c * LANES));
                    }
                    EACH_IN_TILE(r, c) {
                        vec l = v_set(entry(block, transposed, top + r, k));
                        sum[r][c] = v_fnma(l, x[c], sum[r][c]);
                    }
                }
            }
            EACH_IN_TILE(r, c) v_store(target + r * FGP_STRIP + c * LANES, sum[r][c]);
            fetched = (fetched + FETCHES) % FGP_PANEL;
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

/* `count` strips for a factor of n rows. Strip s takes part from panel `from + s skew` on. */
typedef struct {
    double *strips;
    fgp_int n, count, from, skew;
} bundle;

/* Applies L^-1 to the panels [first, to), the earlier ones being solved. Each sum runs in the
 * order of the columns, so how a solve is cut into calls changes no digit. */
static void forward_bundle(const double *factor, fgp_int first, fgp_int to, bundle b)
{
    unsigned mode = flush_subnormals();
    for (fgp_int top = first; top < to; top += CACHED_PANELS) {
        fgp_int bottom = fgp_min(top + CACHED_PANELS, to);
        for (fgp_int left = b.from, right; left < bottom; left = right) {
            right = left < top ? fgp_min(left + CACHED_PANELS, top) : bottom;
            for (fgp_int s = 0; s < b.count; s++) {
                double *strip = nth_strip(b.strips, b.n, s);
                fgp_int start = fgp_max(left, b.from + s * b.skew);
                for (fgp_int p = fgp_max(top, start); p < bottom; p++) {
                    fgp_int next = fgp_min(p + 1, to - 1);
                    eliminate(factor, 0, p, next, start, fgp_min(right, p), strip);
                    if (right == bottom) substitute(factor, 0, p, strip);
                }
            }
        }
    }
    restore_subnormals(mode);
}

/* Applies L^-T. */
static void backward_bundle(const double *factor, bundle b)
{
    unsigned mode = flush_subnormals();
    for (fgp_int to = count_panels(b.n), bottom = to; bottom > b.from; bottom -= CACHED_PANELS) {
        for (fgp_int right = to; right >= bottom; right -= CACHED_PANELS) {
            for (fgp_int s = 0; s < b.count; s++) {
                double *strip = nth_strip(b.strips, b.n, s);
                fgp_int top = fgp_max(bottom - CACHED_PANELS, b.from + s * b.skew);
                for (fgp_int p = bottom - 1; p >= top; p--) {
                    fgp_int left = fgp_max(right - CACHED_PANELS, p + 1);
                    eliminate(factor, 1, p, fgp_max(p - 1, 0), left, right, strip);
                    if (right == bottom) substitute(factor, 1, p, strip);
                }
            }
        }
    }
    restore_subnormals(mode);
}

/* Solves panel p of one vector x with its diagonal block, given what the earlier panels leave of
 * it. Dividing the columns, not the unknowns, keeps the divisions out of the chain of steps. */
INLINE void finish_panel(const double *factor, fgp_int p, vec rest[PANEL_VECTORS], double *x)
{
    static const double row_numbers[FGP_PANEL] = {0, 1, 2, 3, 4, 5, 6, 7};
    const double *column = factor + block_at(p, p), *reciprocals = column + BLOCK_SIZE;
    UNROLL for (int k = 0; k < FGP_PANEL - 1; k++, column += FGP_PANEL) {
        vec known = v_lane(rest[k / LANES], k % LANES);
        EACH_DOWN(c) if (c >= (k + 1) / LANES) {
            vec l = v_mul(v_load(column + c * LANES), v_set(reciprocals[k]));
            l = v_if_above(v_load(row_numbers + c * LANES), v_set(k), l);
            rest[c] = v_fnma(l, known, rest[c]);
        }
    }
    x += p * FGP_PANEL;
    EACH_DOWN(c) v_store(x + c * LANES, v_mul(rest[c], v_load(reciprocals + c * LANES)));
}

/* Solves panel p of one vector x, the earlier ones being solved. The lanes run down the panel. */
INLINE void forward_panel(const double *factor, fgp_int p, double *x)
{
    enum { COLUMNS = LANES >= 4 ? 4 : LANES }; /* summed apart, to hide the latency */
    const double *column = factor + fgp_panel_at(p), *rows = x + p * FGP_PANEL;
    vec sum[COLUMNS][PANEL_VECTORS];
#define EACH_SUM(u, c) UNROLL for (int u = 0; u < COLUMNS; u++) EACH_DOWN(c)
    EACH_SUM(u, c) sum[u][c] = u ? v_set(0) : v_load(rows + c * LANES);
    for (const double *known = x; known < rows; known += COLUMNS, column += COLUMNS * FGP_PANEL) {
        EACH_SUM(u, c) {
            vec l = v_load(column + u * FGP_PANEL + c * LANES);
            sum[u][c] = v_fnma(l, v_set(known[u]), sum[u][c]);
        }
    }
    UNROLL for (int half = COLUMNS / 2; half; half /= 2) {
        EACH_SUM(u, c) if (u < half) sum[u][c] = v_add(sum[u][c], sum[u ^ half][c]);
    }
    finish_panel(factor, p, sum[0], x);
}

/* x = L^-1 x for one vector, padded to panels with finite numbers. */
static void forward_one(const double *factor, fgp_int n, double *x)
{
    unsigned mode = flush_subnormals();
    for (fgp_int p = 0; p < count_panels(n); p++) forward_panel(factor, p, x);
    restore_subnormals(mode);
}

/* x = L^-T x for one vector. Each solved panel is taken out of the rows above it at once, so
 * that the factor is read in long runs. */
static void backward_one(const double *factor, fgp_int n, double *x)
{
    unsigned mode = flush_subnormals();
    for (fgp_int p = count_panels(n) - 1; p >= 0; p--) {
        const double *panel = factor + fgp_panel_at(p), *block = factor + block_at(p, p);
        const double *later = factor + fgp_panel_at(fgp_max(p - 1, 0));
        double solved[FGP_PANEL], *rows = x + p * FGP_PANEL;
        UNROLL for (int r = FGP_PANEL - 1; r >= 0; r--) {
            double sum = rows[r];
            UNROLL for (int k = FGP_PANEL - 1; k > r; k--) sum -= entry(block, 1, r, k) * solved[k];
            rows[r] = solved[r] = sum * block[BLOCK_SIZE + r];
        }
        for (fgp_int k = 0; k < p * FGP_PANEL; k += LANES) {
            vec sum = v_load(x + k), tile[LANES];
            EACH_LANE(u) v_prefetch(later + (k + u) * FGP_PANEL);
            UNROLL for (int top = 0; top < FGP_PANEL; top += LANES) {
                const double *corner = panel + k * FGP_PANEL + top;
                EACH_LANE(u) tile[u] = v_load(corner + u * FGP_PANEL);
                v_transpose(tile);
                EACH_LANE(u) sum = v_fnma(tile[u], v_set(solved[top + u]), sum);
            }
            v_store(x + k, sum);
        }
    }
    restore_subnormals(mode);
}

/* Puts m <= FGP_STRIP rows of length n side by side, with zeros in what they leave unused. */
static void load_strip(double *strip, const double *rows, fgp_int ld, fgp_int m, fgp_int n)
{
    fgp_int used = m == FGP_STRIP ? n : 0;
    fill(strip + used * FGP_STRIP, 0, (count_panels(n) * FGP_PANEL - used) * FGP_STRIP);
    transpose(strip, FGP_STRIP, rows, ld, m, n);
}

/* Replaces each of m rows b by L^-1 b, or by L^-T b if transposed. */
static void solve(const double *factor, fgp_int n, int transposed, double *rows, fgp_int m,
                  fgp_int ld, double *work)
{
    for (fgp_int count; m > 0; m -= count, rows += count * ld) {
        count = next_sides(n, m);
        if (count == 1) {
            copy(work, rows, n);
            fill(work + n, 0, padded(n) - n);
            (transposed ? backward_one : forward_one)(factor, n, work);
            copy(rows, work, n);
            continue;
        }
        bundle sides = {work, n, count_strips(count), 0, 0};
        for (fgp_int s = 0, r = 0; r < count; s++, r += FGP_STRIP) {
            load_strip(nth_strip(work, n, s), rows + r * ld, ld, fgp_min(count - r, FGP_STRIP), n);
        }
        if (transposed) backward_bundle(factor, sides);
        else forward_bundle(factor, 0, count_panels(n), sides);
        for (fgp_int s = 0, r = 0; r < count; s++, r += FGP_STRIP) {
            fgp_int width = fgp_min(count - r, FGP_STRIP);
            transpose(rows + r * ld, ld, nth_strip(work, n, s), FGP_STRIP, n, width);
        }
    }
}

/* A bundle of rows of (L L')^-1, from row `first` on, which is a multiple of FGP_STRIP. A strip's
 * rows are written from the column of its first row on: that takes the trailing block alone. */
static void inverse_rows(const double *factor, fgp_int n, fgp_int first, double *rows, fgp_int ld,
                         double *work)
{
    fgp_int end = fgp_min(first + fgp_bundle(n), n);
    bundle units = {work, n, count_strips(end - first), first / FGP_PANEL, STRIP_PANELS};
    for (fgp_int s = 0, top = first; top < end; s++, top += FGP_STRIP) {
        double *trailing = nth_strip(work, n, s) + top * FGP_STRIP;
        fill(trailing, 0, (count_panels(n) * FGP_PANEL - top) * FGP_STRIP);
        for (fgp_int r = 0; r < fgp_min(FGP_STRIP, n - top); r++) trailing[r * FGP_STRIP + r] = 1;
    }
    forward_bundle(factor, units.from, count_panels(n), units);
    backward_bundle(factor, units);
    for (fgp_int s = 0, top = first; top < end; s++, top += FGP_STRIP) {
        transpose(rows + (top - first) * ld + top, ld, nth_strip(work, n, s) + top * FGP_STRIP,
                  FGP_STRIP, n - top, fgp_min(FGP_STRIP, n - top));
    }
}
