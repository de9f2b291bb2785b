#include "plain.h"

#include <math.h>
#include <stdlib.h>
#include <string.h>

static void *blocks[4096];
static size_t n_blocks;

void *allocate(fgp_int count, fgp_int size)
{
    void *block = calloc((size_t)(count ? count : 1), (size_t)size);
    if (!block || n_blocks == sizeof blocks / sizeof *blocks) abort();
    return blocks[n_blocks++] = block;
}

double *zeros(fgp_int count) { return allocate(count, sizeof(double)); }

/* A linear congruential generator gives the same numbers on every platform. */
double *uniform(fgp_int count, double low, double high)
{
    static uint64_t state = 1;
    double *x = zeros(count);
    for (fgp_int i = 0; i < count; i++) {
        state = state * 6364136223846793005u + 1442695040888963407u;
        x[i] = low + (high - low) * ldexp((double)(state >> 11), -53);
    }
    return x;
}

void free_all(void)
{
    while (n_blocks) free(blocks[--n_blocks]);
}

const double test_values[N_VALUES] = {1.3, 0.7, 0.9, 1.7, 0.6, 1.3, 2.1, 2.9, 0.02, 1.1, 0.8, 0.4};

typedef struct {
    const char *profile;
    int order, scales;
} leaf;

/* Each kernel is variance * leaves[0] * leaves[1] + second variance * leaves[2]. */
static const leaf kernels[N_KERNELS][3] = {
    {{"squared_exponential", 0, SCALES}},
    {{"squared_exponential", 0, SHORT_SCALES}}, /* too short to scale the centres in advance */
    {{"matern", 0, SCALES}},
    {{"matern", 1, SCALES}},
    {{"matern", 2, SCALES}},
    {{"matern", 5, SCALES}},
    {{"rational_quadratic", 0, SCALES}},
    {{"periodic", 0, SCALES}},
    {{"dot", 3, SCALES}},
    {{"squared_exponential", 0, SCALES}, {NULL, 0, 0}, {"dot", 1, SHORT_SCALES}},
    {{"periodic", 0, SCALES}, {"dot", 2, SHORT_SCALES}, {"matern", 2, SCALES}},
};

static int is(leaf k, const char *profile) { return strcmp(k.profile, profile) == 0; }

static fgp_int *run_from(fgp_int first)
{
    fgp_int *indices = allocate(D, sizeof *indices);
    for (int i = 0; i < D; i++) indices[i] = first + i;
    return indices;
}

static fgp_term describe_term(const fgp_loops *loops, const leaf *leaves, int count, int variance,
                              fgp_int n)
{
    fgp_term term = {.constant = 1, .n_variances = 1, .n_factors = count};
    term.variance_at = run_from(variance);
    term.factors = allocate(count, sizeof *term.factors);
    for (int i = 0; i < count; i++) {
        leaf k = leaves[i];
        term.factors[i] = (fgp_factor){
            .profile = loops->find_profile(k.profile),
            .order = k.order,
            .n_dims = D,
            .dims = run_from(0),
            .scale_at = run_from(k.scales),
            .period_at = run_from(PERIODS),
            .shape_at = is(k, "dot") || is(k, "rational_quadratic") ? SHAPE : -1,
            .origin = zeros(D),
            .scale = zeros(D),
            .gain = zeros(D),
            .height = zeros(D),
            .packed = zeros(D * fgp_round_up(n, FGP_BLOCK)),
        };
    }
    return term;
}

fgp_basis test_basis(const fgp_loops *loops, int index, const double *centers, fgp_int n,
                     fgp_int *work_size)
{
    const leaf *k = kernels[index];
    int n_terms = k[2].profile ? 2 : 1, n_factors = k[1].profile ? 2 : 1;
    fgp_basis basis = {.n = n, .d = D, .n_terms = n_terms, .n_curved = n_terms};
    basis.terms = allocate(n_terms, sizeof *basis.terms);
    basis.terms[0] = describe_term(loops, k, n_factors, VARIANCE, n);
    if (n_terms == 2) basis.terms[1] = describe_term(loops, k + 2, 1, SECOND_VARIANCE, n);
    loops->bind(&basis, test_values, centers);
    *work_size = fgp_basis_work(n_factors, D);
    return basis;
}

static double plain_matern(int p, double r2)
{
    double s = sqrt((2 * p + 1) * r2), term = 1, sum = 1;
    for (int j = 0; j < p; j++) {
        term *= 2 * s * (p - j) / ((2.0 * p - j) * (j + 1));
        sum += term;
    }
    return sum * exp(-s);
}

static double plain_leaf(leaf k, const double *values, const double *z, const double *c)
{
    double r2 = 0, inner = 0, shape = values[SHAPE];
    int periodic = is(k, "periodic");
    for (int i = 0; i < D; i++) {
        double gap = z[i] - c[i], scale = values[k.scales + i];
        if (periodic) gap = sin(PI * gap / values[PERIODS + i]);
        r2 += gap * gap / (scale * scale);
        inner += scale * z[i] * c[i];
    }
    if (is(k, "dot")) return pow(shape + inner, k.order);
    if (is(k, "matern")) return plain_matern(k.order, r2);
    if (is(k, "rational_quadratic")) return pow(1 + r2 / (2 * shape), -shape);
    return exp(periodic ? -2 * r2 : -r2 / 2);
}

double plain_kernel(int index, const double *values, const double *z, const double *c)
{
    const leaf *k = kernels[index];
    double sum = values[VARIANCE] * plain_leaf(k[0], values, z, c);
    if (k[1].profile) sum *= plain_leaf(k[1], values, z, c);
    if (k[2].profile) sum += values[SECOND_VARIANCE] * plain_leaf(k[2], values, z, c);
    return sum;
}

double *plain_cholesky(const double *a, fgp_int n)
{
    double *lower = zeros(n * n);
    for (fgp_int i = 0; i < n; i++) {
        for (fgp_int j = 0; j <= i; j++) {
            double rest = a[i * n + j];
            for (fgp_int k = 0; k < j; k++) rest -= lower[i * n + k] * lower[j * n + k];
            lower[i * n + j] = i == j ? sqrt(rest) : rest / lower[j * n + j];
        }
    }
    return lower;
}

void plain_solve(const double *lower, fgp_int n, int transposed, double *x)
{
    for (fgp_int step = 0; step < n; step++) {
        fgp_int i = transposed ? n - 1 - step : step;
        for (fgp_int j = transposed ? i + 1 : 0; j < (transposed ? n : i); j++) {
            x[i] -= (transposed ? lower[j * n + i] : lower[i * n + j]) * x[j];
        }
        x[i] /= lower[i * n + i];
    }
}

double *plain_pack(const double *lower, fgp_int n)
{
    double *packed = zeros(fgp_packed_size(n));
    for (fgp_int i = 0; i < fgp_round_up(n, FGP_PANEL); i++) {
        for (fgp_int j = 0; j <= i; j++) {
            packed[fgp_entry_at(i, j)] = i < n ? lower[i * n + j] : i == j;
        }
        packed[fgp_reciprocal_at(i)] = 1 / packed[fgp_entry_at(i, i)];
    }
    return packed;
}
