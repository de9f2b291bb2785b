/* The exact moments of a model at a Gaussian point, for squared-exponential and affine terms.
 *
 * The point is z + F e with e ~ N(0, I) of length r. A squared-exponential term ("bump") with
 * inverse squared lengthscales W has, at centre c_i and with M = F'W F and g_i = F'W (c_i - z),
 *
 *   k_i = k_i(z) exp(g_i'e - e'M e / 2),          T = (I + M)^-1,
 *   E k_i = k_i(z) |T|^1/2 exp(g_i'T g_i / 2),    E e k_i = E k_i T g_i.
 *
 * Two bumps a and b have Cov(k_i, k_j) = E k_i E k_j (exp(delta_ij) - 1), where
 *
 *   S = (I + M_a + M_b)^-1,
 *   2 delta_ij = ln(|S| / |T_a| |T_b|) - g_i'S M_b T_a g_i - g_j'S M_a T_b g_j + 2 g_i'S g_j.
 *
 * Only these covariances meet the stored inverse and the products of weights. They shrink with F
 * and keep their relative accuracy, so a certain point gets the variance of triangular solves. */

/* One bump at one point. Its long rows hold `n` doubles, the padded number of centres. */
typedef struct {
    fgp_int n, r;
    double *M, *T;            /* (r, r) */
    double *log_size;         /* ln |I + M| */
    double *g, *Tg;           /* (r, n) */
    double *log_mean, *mean;  /* (n) of k_i, without the term's coefficient */
} bump;

/* Lays a bump out in `memory`, and returns where the next one starts. */
static double *locate_bump(bump *b, fgp_int n, fgp_int r, double *memory)
{
    b->n = n, b->r = r;
    b->g = memory, b->Tg = b->g + r * n, b->log_mean = b->Tg + r * n, b->mean = b->log_mean + n;
    b->M = b->mean + n, b->T = b->M + r * r, b->log_size = b->T + r * r;
    return memory + fgp_bump_size(n, r);
}

/* Replaces a positive semidefinite M (r, r) by (I + M)^-1, and returns ln |I + M|. Each pivot is
 * formed without its 1, so that a small M loses nothing. */
static double invert_plus_one(double *M, fgp_int r)
{
    double log_size = 0;
    for (fgp_int k = 0; k < r; k++) {
        double excess = M[k * r + k] > 0 ? M[k * r + k] : 0, inverse = 1 / (1 + excess);
        log_size += log1p(excess);
        M[k * r + k] = 1;
        for (fgp_int j = 0; j < r; j++) M[k * r + j] *= inverse;
        for (fgp_int i = 0; i < r; i++) {
            double share = M[i * r + k];
            if (i == k) continue;
            M[i * r + k] = 0;
            for (fgp_int j = 0; j < r; j++) M[i * r + j] -= share * M[k * r + j];
        }
    }
    return log_size;
}

/* out = A x for a matrix A (r, r) and r rows x of n doubles. */
static void mix_rows(double *out, const double *A, const double *x, fgp_int r, fgp_int n)
{
    for (fgp_int i = 0; i < r; i++) {
        for (fgp_int k = 0; k < r; k++) scale_into(out + i * n, k > 0, A[i * r + k], x + k * n, n);
    }
}

/* out_j += a sum_k x[k][j] y[k][j] over r rows of n doubles. */
static void add_products(double *out, double a, const double *x, const double *y, fgp_int r,
                         fgp_int n)
{
    for (fgp_int j = 0; j < n; j += LANES) {
        vec sum = v_set(0);
        for (fgp_int k = j; k < r * n; k += n) sum = v_fma(v_load(x + k), v_load(y + k), sum);
        v_store(out + j, v_fma(v_set(a), sum, v_load(out + j)));
    }
}

INLINE vec v_exp_below_zero(vec x) { return v_decay(v_mul(v_min(x, v_set(0)), v_set(-LOG2E))); }

/* Fills a located bump. `rate` (d) holds its inverse lengthscales; `gap` (n) is scratch. */
static void measure_bump(bump *b, const fgp_gaussian *point, fgp_int d, const double *rate,
                         const double *centers, double *gap)
{
    fgp_int n = b->n, r = b->r;
    fill(b->M, 0, r * r);
    fill(b->g, 0, r * n);
    fill(b->log_mean, 0, n);
    for (fgp_int k = 0; k < d; k++) {
        if (rate[k] == 0) continue;
        for (fgp_int j = 0; j < n; j += LANES) {
            vec difference = v_sub(v_load(centers + k * n + j), v_set(point->z[k]));
            v_store(gap + j, v_mul(difference, v_set(rate[k])));
        }
        add_products(b->log_mean, -0.5, gap, gap, 1, n);
        for (fgp_int i = 0; k < point->size && i < r; i++) {
            double reach = point->root[i * point->size + k] * rate[k];
            scale_into(b->g + i * n, 1, reach, gap, n);
            for (fgp_int j = 0; j < r; j++) {
                b->M[i * r + j] += reach * (point->root[j * point->size + k] * rate[k]);
            }
        }
    }
    copy(b->T, b->M, r * r);
    *b->log_size = invert_plus_one(b->T, r);
    mix_rows(b->Tg, b->T, b->g, r, n);
    add_products(b->log_mean, 0.5, b->g, b->Tg, r, n);
    for (fgp_int j = 0; j < n; j += LANES) {
        vec log_mean = v_sub(v_min(v_load(b->log_mean + j), v_set(0)), v_set(*b->log_size / 2));
        v_store(b->log_mean + j, log_mean);
        v_store(b->mean + j, v_exp_below_zero(log_mean));
    }
}

/* delta_ij = left_i + right_j + sum_k Sg[k][i] g[k][j], with g that of the second bump. */
typedef struct {
    const bump *a, *b;
    double *left, *right, *Sg;
} bump_pair;

/* own_i += -g_i'S M_other T g_i / 2. `rows` (r, n) and `small` (r, r) are scratch. */
static void add_own_part(double *own, const bump *b, const bump *other, const double *S,
                         double *rows, double *small)
{
    fgp_int r = b->r;
    fill(small, 0, r * r);
    for (fgp_int i = 0; i < r * r; i++) {
        for (fgp_int k = 0; k < r; k++) small[i] += S[i / r * r + k] * other->M[k * r + i % r];
    }
    mix_rows(rows, small, b->Tg, r, b->n);
    add_products(own, -0.5, b->g, rows, r, b->n);
}

/* `work` holds (r + 2) n + 2 r r doubles, with n the longer of the two. */
static bump_pair pair_up(const bump *a, const bump *b, double *work)
{
    fgp_int r = a->r, n = a->n > b->n ? a->n : b->n;
    bump_pair pair = {a, b, work, work + n, work + 2 * n};
    double *S = pair.Sg + r * n, *small = S + r * r;
    for (fgp_int i = 0; i < r * r; i++) S[i] = a->M[i] + b->M[i];
    fill(pair.left, (*a->log_size + *b->log_size - invert_plus_one(S, r)) / 2, a->n);
    fill(pair.right, 0, b->n);
    add_own_part(pair.left, a, b, S, pair.Sg, small);
    add_own_part(pair.right, b, a, S, pair.Sg, small);
    mix_rows(pair.Sg, S, a->g, r, a->n);
    return pair;
}

/* exp(x) - 1 for |x| <= 1/4, by its Taylor series. */
INLINE vec v_small_expm1(vec x)
{
    static const double inverse_factorials[] = {
        1.0 / 39916800, 1.0 / 3628800, 1.0 / 362880, 1.0 / 40320, 1.0 / 5040, 1.0 / 720,
        1.0 / 120,      1.0 / 24,      1.0 / 6,      1.0 / 2,     1.0};
    vec sum = v_set(1.0 / 479001600);
    UNROLL for (int i = 0; i < 11; i++) sum = v_fma(sum, x, v_set(inverse_factorials[i]));
    return v_mul(sum, x);
}

/* out_j = Cov(k_i, k_j) for j from `first` on, a multiple of FGP_BLOCK. */
static void covariance_row(const bump_pair *pair, fgp_int i, fgp_int first, double *out)
{
    const bump a = *pair->a, b = *pair->b;
    const double *right = pair->right, *Sg = pair->Sg + i;
    const vec left = v_set(pair->left[i]), mean = v_set(a.mean[i]), log_mean = v_set(a.log_mean[i]);
    for (fgp_int j = first; j < b.n; j += STEP) {
        vec delta[CHAINS];
        EACH_CHAIN(u) delta[u] = v_add(left, v_load(right + j + u * LANES));
        for (fgp_int k = 0; k < a.r; k++) {
            const double *g = b.g + k * b.n + j;
            EACH_CHAIN(u) delta[u] = v_fma(v_set(Sg[k * a.n]), v_load(g + u * LANES), delta[u]);
        }
        EACH_CHAIN(u) {
            /* E k_i k_j is at most either mean. That bounds the rounding of huge exponents. */
            vec other = v_load(b.log_mean + j + u * LANES), square = v_mul(delta[u], delta[u]);
            vec exponent = v_min(v_add(v_add(log_mean, other), delta[u]), v_min(log_mean, other));
            vec product = v_mul(mean, v_load(b.mean + j + u * LANES)), limit = v_set(1.0 / 16);
            vec large = v_if_above(square, limit, v_sub(v_exp_below_zero(exponent), product));
            vec small = v_small_expm1(v_sub(delta[u], v_if_above(square, limit, delta[u])));
            v_store(out + j + u * LANES, v_fma(product, small, large));
        }
    }
}

/* Adds to `covariance` (q, q) what the pair's covariances D give, times `scale`: w_o'D w_p between
 * outputs, and -sum B * D to the variances within one expansion. Each goes in once as it is and
 * once transposed, so a bump that is paired with itself counts only half of its D. */
static void add_pair(const bump_pair *pair, const fgp_expansion *ea, const fgp_expansion *eb,
                     const double *B, double scale, double *covariance, fgp_int q, double *row)
{
    fgp_int na = pair->a->n, nb = pair->b->n;
    int alone = pair->a->g == pair->b->g;
    double explained = 0;
    for (fgp_int i = 0; i < ea->basis.n; i++) {
        fgp_int first = alone ? i / FGP_BLOCK * FGP_BLOCK : 0;
        covariance_row(pair, i, first, row);
        if (alone) scale_into(row + first, 0, 0.5, row + first, FGP_BLOCK);
        if (B) explained += dot(row + first, B + i * nb + first, nb - first);
        for (fgp_int p = 0; p < eb->n_outputs; p++) {
            double sum = scale * dot(row + first, eb->weights + p * nb + first, nb - first);
            for (fgp_int o = 0; o < ea->n_outputs; o++) {
                covariance[ea->outputs[o] * q + eb->outputs[p]] += ea->weights[o * na + i] * sum;
                covariance[eb->outputs[p] * q + ea->outputs[o]] += ea->weights[o * na + i] * sum;
            }
        }
    }
    for (fgp_int o = 0; o < ea->n_outputs; o++) {
        covariance[ea->outputs[o] * (q + 1)] -= 2 * scale * explained;
    }
}

/* E variance(z + F e), but for the part that `add_pair` gives. `k` (n) holds E k of the bumps and
 * `t` (r, n) E e k. `k` is overwritten, and `work` has room for the affine terms and a solve. */
static double expected_variance(const fgp_expansion *e, const fgp_bumps *bumps,
                                const fgp_gaussian *point, double *k, const double *t, double *work)
{
    fgp_int n = e->basis.n, width = padded(n), size = point->size;
    fgp_basis affine = e->basis;
    affine.terms += affine.n_curved, affine.n_terms -= affine.n_curved, affine.n_curved = 0;
    double variance = kernel_diagonal(&e->basis, point->z, 0, NULL, NULL);
    if (affine.n_terms) {
        kernel_rows(&affine, point->z, 1, 0, n, work, n, work + width);
        scale_into(k, 1, 1, work, n);
    }
    for (fgp_int i = 0; affine.n_terms && i < point->r; i++) {
        const double *column = point->root + i * size;
        for (fgp_int a = 0; a < size; a++) {
            double sum = -2 * dot(bumps->solved_slopes + a * width, t + i * width, width);
            for (fgp_int b = 0; b < size; b++) sum += bumps->curvature[a * size + b] * column[b];
            variance += column[a] * sum;
        }
    }
    fill(k + n, 0, width - n);
    solve(e->factor, n, 0, k, 1, n, work);
    variance -= dot(k, k, width);
    if (e->correction) {
        solve(e->correction, n, 0, k, 1, n, work);
        variance += dot(k, k, width);
    }
    return variance;
}

/* The model's affine part: its value (q) at z, and its `slope` (q, r) in e. */
static void affine_moments(const fgp_model *model, const fgp_gaussian *point, double *mean,
                           double *slope)
{
    fgp_int d = model->d, r = point->r;
    fill(slope, 0, model->n_outputs * r);
    for (fgp_int o = 0; o < model->n_outputs; o++) {
        mean[o] = model->offset[o];
        for (fgp_int k = 0; model->slope && k < d; k++) {
            double rise = model->slope[o * d + k];
            mean[o] += rise * (point->z[k] - model->origin[k]);
            for (fgp_int i = 0; k < point->size && i < r; i++) {
                slope[o * r + i] += rise * point->root[i * point->size + k];
            }
        }
    }
}

/* Measures an expansion's bumps into `memory`, and returns where the next ones go. For its outputs,
 * adds their share of `mean`, and sets theirs of E w e' and the diagonal of `covariance` (q, q). */
static double *expansion_moments(const fgp_expansion *e, const fgp_bumps *bumps,
                                 const fgp_gaussian *point, double *mean, double *slope,
                                 double *covariance, fgp_int q, double *memory, double *work)
{
    fgp_int n = padded(e->basis.n), d = e->basis.d, r = point->r;
    double *k = work, *t = k + n, *spare = t + r * n;
    fill(k, 0, (1 + r) * n);
    for (fgp_int i = 0; i < bumps->count; i++) {
        bump b;
        double coefficient = bumps->coefficients[i];
        memory = locate_bump(&b, n, r, memory);
        measure_bump(&b, point, d, bumps->rates + i * d, bumps->centers, spare);
        scale_into(k, 1, coefficient, b.mean, n);
        for (fgp_int j = 0; j < r; j++) {
            add_products(t + j * n, coefficient, b.mean, b.Tg + j * n, 1, n);
        }
    }
    for (fgp_int o = 0; o < e->n_outputs; o++) {
        const double *weights = e->weights + o * n;
        mean[e->outputs[o]] += dot(k, weights, n);
        for (fgp_int j = 0; j < r; j++) slope[e->outputs[o] * r + j] = dot(t + j * n, weights, n);
    }
    double variance = expected_variance(e, bumps, point, k, t, spare);
    for (fgp_int o = 0; o < e->n_outputs; o++) covariance[e->outputs[o] * (q + 1)] = variance;
    return memory;
}

/* `add_pair` for each pair of the bumps that lie measured in `memory`. */
static void add_pairs(const fgp_model *model, const fgp_bumps *bumps, fgp_int r, double *covariance,
                      double *memory, double *work)
{
    for (fgp_int x = 0; x < model->n_expansions; x++) {
        const fgp_expansion *ea = &model->expansions[x];
        for (fgp_int i = 0; i < bumps[x].count; i++) {
            bump a, b;
            double *next = memory;
            memory = locate_bump(&a, padded(ea->basis.n), r, memory);
            for (fgp_int y = x; y < model->n_expansions; y++) {
                const fgp_expansion *eb = &model->expansions[y];
                const double *B = y == x ? bumps[x].inverse : NULL;
                for (fgp_int j = y == x ? i : 0; j < bumps[y].count; j++) {
                    next = locate_bump(&b, padded(eb->basis.n), r, next);
                    bump_pair pair = pair_up(&a, &b, work + b.n);
                    double scale = bumps[x].coefficients[i] * bumps[y].coefficients[j];
                    add_pair(&pair, ea, eb, B, scale, covariance, model->n_outputs, work);
                }
            }
        }
    }
}

/* For w = f(z + F e): `mean` (q) gets E w, `slope` (q, r) E w e', and `covariance` (q, q) Cov(w).
 * `bumps` has an entry for each expansion. The model has no callback. See fgp_moments_work. */
static void model_moments(const fgp_model *model, const fgp_bumps *bumps, const fgp_gaussian *point,
                          double *mean, double *slope, double *covariance, double *work)
{
    fgp_int q = model->n_outputs, r = point->r;
    double *curved = work, *measured = curved + padded(q * r), *next = measured;
    work = measured;
    for (fgp_int x = 0; x < model->n_expansions; x++) {
        work += bumps[x].count * fgp_bump_size(model->expansions[x].basis.n, r);
    }
    fill(covariance, 0, q * q);
    affine_moments(model, point, mean, slope);
    for (fgp_int x = 0; x < model->n_expansions; x++) {
        const fgp_expansion *e = &model->expansions[x];
        next = expansion_moments(e, &bumps[x], point, mean, curved, covariance, q, next, work);
    }
    for (fgp_int at = 0; at < q * q; at++) { /* the affine part, with itself and with the bumps */
        for (fgp_int o = at / q * r, p = at % q * r, end = o + r; o < end; o++, p++) {
            covariance[at] += slope[o] * (slope[p] + curved[p]) + curved[o] * slope[p];
        }
    }
    for (fgp_int at = 0; at < q * r; at++) slope[at] += curved[at];
    if (r > 0) add_pairs(model, bumps, r, covariance, measured, work);
}
