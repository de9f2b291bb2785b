/* Kernel values and weighted sums of them. */

/* A term's scratch memory starts with SHARED_ROWS rows of FGP_SPAN doubles. Each factor then has
 * three rows for its jets, and its query. */
enum { SHARED_ROWS = 4, JET_ROWS = 3 };

INLINE double *jets_of(double *work, fgp_int factor)
{
    return work + (SHARED_ROWS + JET_ROWS * factor) * FGP_SPAN;
}

INLINE double *query_of(const fgp_term *term, double *work, fgp_int factor)
{
    double *query = jets_of(work, term->n_factors);
    for (fgp_int i = 0; i < factor; i++) query += term->factors[i].n_dims;
    return query;
}

static void term_jets(const fgp_term *term, harvest wanted, const double *z, fgp_int first,
                      fgp_int count, double *work)
{
    for (fgp_int i = 0; i < term->n_factors; i++) {
        double *query = query_of(term, work, i);
        place(&term->factors[i], z, query);
        factor_jets(&term->factors[i], wanted, query, first, count, jets_of(work, i));
    }
}

/* The product of the term's factors over at most FGP_SPAN centres, somewhere in `work`. */
static const double *term_values(const fgp_term *term, const double *z, fgp_int first,
                                 fgp_int count,
                                 double *work)
{
    double *product = term->n_factors ? jets_of(work, 0) : work;
    if (term->n_factors == 0) fill(product, 1, count);
    term_jets(term, VALUES, z, first, count, work);
    for (fgp_int i = 1; i < term->n_factors; i++) {
        multiply(product, product, jets_of(work, i), count);
    }
    return product;
}

/* out[j] = k(z, c_(first + j)) for j < count <= FGP_SPAN. */
static void kernel_span(const fgp_basis *basis, const double *z, fgp_int first, fgp_int count,
                        double *out, double *work)
{
    for (const fgp_term *term = basis->terms; term < basis->terms + basis->n_terms; term++) {
        int is_first = term == basis->terms;
        if (is_first && term->n_factors == 1 && count % FGP_BLOCK == 0) {
            place(term->factors, z, work);
            factor_values(term->factors, work, first, count, term->coefficient, out);
        } else {
            const double *k = term_values(term, z, first, padded(count), work);
            scale_into(out, !is_first, term->coefficient, k, count);
        }
    }
}

/* out[r][j] = k(z_r, c_(first + j)) for r < m, j < count. `first` is a multiple of FGP_BLOCK. */
static void kernel_rows(const fgp_basis *basis, const double *z, fgp_int m, fgp_int first,
                        fgp_int count, double *out, fgp_int ld, double *work)
{
    for (fgp_int top = 0; top < m; top += FGP_PANEL) { /* a few rows per load of the centres */
        for (fgp_int j = 0; j < count; j += FGP_SPAN) {
            fgp_int length = fgp_min(FGP_SPAN, count - j);
            for (fgp_int r = top; r < fgp_min(m, top + FGP_PANEL); r++) {
                kernel_span(basis, z + r * basis->d, first + j, length, out + r * ld + j, work);
            }
        }
    }
}

/* The rows [start, stop) of the Gram matrix (n, n) up to their diagonal, and their mirror image.
 * `start` is a multiple of FGP_BLOCK. */
static void gram_rows(const fgp_basis *basis, const double *centers, fgp_int start, fgp_int stop,
                      double *out, double *work)
{
    for (fgp_int n = basis->n, top = start; top < stop; top += FGP_BLOCK) {
        fgp_int m = fgp_min(FGP_BLOCK, stop - top);
        for (fgp_int j = 0; j < top + m; j += FGP_SPAN) {
            double *tile = out + top * n + j;
            fgp_int count = fgp_min(FGP_SPAN, top + m - j);
            kernel_rows(basis, centers + top * basis->d, m, j, count, tile, n, work);
            for (fgp_int k = 0; k < fgp_min(count, top - j); k += FGP_PANEL) {
                transpose(out + (j + k) * n + top, n, tile + k, n, m, FGP_PANEL);
            }
        }
    }
}

/* out[outputs_o] += sum_j weights[o][j] term(z, c_j) */
INLINE void add_term_sums(const fgp_expansion *e, const fgp_term *term, const double *z,
                          double *out, double *work)
{
    fgp_int n = padded(e->basis.n);
    if (term->n_factors == 1 && e->n_outputs == 1) {
        place(term->factors, z, work);
        out[e->outputs[0]] += term->coefficient * factor_sum(term->factors, work, n, e->weights);
        return;
    }
    for (fgp_int j = 0; j < n; j += FGP_SPAN) {
        fgp_int count = fgp_min(FGP_SPAN, n - j);
        const double *k = term_values(term, z, j, count, work);
        for (fgp_int o = 0; o < e->n_outputs; o++) {
            out[e->outputs[o]] += term->coefficient * dot(k, e->weights + o * n + j, count);
        }
    }
}

/* q(z, z) of a dot product. A stationary factor is 1 there. */
static double self_product(const fgp_factor *f, const double *z)
{
    double q = f->shape;
    for (fgp_int i = 0; i < f->n_dims; i++) q += coordinate(f, i, z) * coordinate(f, i, z);
    return q;
}

static int has_dot_product(const fgp_basis *basis)
{
    for (const fgp_term *term = basis->terms; term < basis->terms + basis->n_terms; term++) {
        for (fgp_int i = 0; i < term->n_factors; i++) {
            if (term->factors[i].profile == PROFILE_dot) return 1;
        }
    }
    return 0;
}

/* The term at (z, z), with factor `derived` replaced by its derivative in q; -1 for none. */
static double term_diagonal(const fgp_term *term, const double *z, fgp_int derived)
{
    double product = term->coefficient;
    for (fgp_int i = 0; i < term->n_factors; i++) {
        const fgp_factor *f = &term->factors[i];
        if (f->profile != PROFILE_dot) continue;
        double lanes[LANES];
        jet k = profile_dot(v_set(self_product(f, z)), f->order, f->shape);
        v_store(lanes, i == derived ? k.slope : k.value);
        product *= lanes[0];
    }
    return product;
}

/* Returns k(z, z). Adds `weight` times its gradient in z to `by_input`, and in the logarithms of
 * the hyperparameters to `by_value`; either may be NULL. */
static double kernel_diagonal(const fgp_basis *basis, const double *z, double weight,
                              double *by_input, double *by_value)
{
    double sum = 0;
    for (const fgp_term *term = basis->terms; term < basis->terms + basis->n_terms; term++) {
        double value = term_diagonal(term, z, -1);
        sum += value;
        for (fgp_int i = 0; by_value && i < term->n_variances; i++) {
            by_value[term->variance_at[i]] += weight * value;
        }
        for (fgp_int g = 0; (by_input || by_value) && g < term->n_factors; g++) {
            const fgp_factor *f = &term->factors[g];
            if (f->profile != PROFILE_dot) continue;
            double slope = weight * term_diagonal(term, z, g);
            if (by_value) by_value[f->shape_at] += slope * f->shape;
            for (fgp_int i = 0; i < f->n_dims; i++) {
                double x = coordinate(f, i, z);
                if (by_input) by_input[f->dims[i]] += slope * 2 * x * f->scale[i];
                if (by_value) by_value[f->scale_at[i]] += slope * x * x;
            }
        }
    }
    return sum;
}
