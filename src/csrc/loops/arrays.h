/* Small operations on arrays. Unless one says otherwise, `count` is a multiple of FGP_BLOCK. */

/* Vectors in flight at once, to hide the latency of each operation. */
#define CHAINS 4
#define STEP (CHAINS * LANES)
#define EACH_CHAIN(u) UNROLL for (int u = 0; u < CHAINS; u++)
#define EACH_LANE(u) UNROLL for (int u = 0; u < LANES; u++)

INLINE fgp_int padded(fgp_int n) { return fgp_round_up(n, FGP_BLOCK); }

/* Short of registers, GCC would load x again for each use, and the loads would set the pace. */
INLINE vec in_register(vec x)
{
#if defined(FGP_AVX2) && defined(__GNUC__)
    __asm__("" : "+x"(x));
#endif
    return x;
}

INLINE double sum_chains(const vec sum[CHAINS])
{
    return v_sum(v_add(v_add(sum[0], sum[1]), v_add(sum[2], sum[3])));
}

/* Any count. */
INLINE void fill(double *out, double value, fgp_int count)
{
    for (fgp_int j = 0; j < count; j++) out[j] = value;
}

/* Any count. */
INLINE void copy(double *out, const double *x, fgp_int count)
{
    memcpy(out, x, (size_t)count * sizeof *x);
}

static void multiply(double *out, const double *x, const double *y, fgp_int count)
{
    for (fgp_int j = 0; j < count; j += LANES) {
        v_store(out + j, v_mul(v_load(x + j), v_load(y + j)));
    }
}

static double dot(const double *x, const double *y, fgp_int count)
{
    vec sum[CHAINS];
    EACH_CHAIN(u) sum[u] = v_set(0);
    for (fgp_int j = 0; j < count; j += STEP) {
        EACH_CHAIN(u) sum[u] = v_fma(v_load(x + j + u * LANES), v_load(y + j + u * LANES), sum[u]);
    }
    return sum_chains(sum);
}

/* out = a x, or out += a x. Any count; x is readable up to the next whole vector. */
INLINE void scale_into(double *out, int accumulate, double a, const double *x, fgp_int count)
{
    fgp_int j = 0;
    for (; j + LANES <= count; j += LANES) {
        v_store(out + j, v_fma(v_set(a), v_load(x + j), accumulate ? v_load(out + j) : v_set(0)));
    }
    if (j < count) { /* The tail takes the same operation, so that it rounds alike. */
        double tail[LANES] = {0};
        if (accumulate) copy(tail, out + j, count - j);
        v_store(tail, v_fma(v_set(a), v_load(x + j), v_load(tail)));
        copy(out + j, tail, count - j);
    }
}

/* out[j][i] = x[i][j] for a matrix x of any size. */
static void transpose(double *out, fgp_int out_ld, const double *x, fgp_int ld, fgp_int rows,
                      fgp_int columns)
{
    fgp_int whole_rows = rows / LANES * LANES, whole_columns = columns / LANES * LANES;
    for (fgp_int i = 0; i < whole_rows; i += LANES) {
        for (fgp_int j = 0; j < whole_columns; j += LANES) {
            vec tile[LANES];
            EACH_LANE(r) tile[r] = v_load(x + (i + r) * ld + j);
            v_transpose(tile);
            EACH_LANE(r) v_store(out + (j + r) * out_ld + i, tile[r]);
        }
    }
    for (fgp_int i = whole_columns == columns ? whole_rows : 0; i < rows; i++) {
        for (fgp_int j = i < whole_rows ? whole_columns : 0; j < columns; j++) {
            out[j * out_ld + i] = x[i * ld + j];
        }
    }
}
