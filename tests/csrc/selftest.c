/* Checks each instruction set that runs here against the plain twins. It needs no Python, so it
 * can be cross-compiled and run under an emulator. */
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "plain.h"

#define EXACT 1e-11      /* shares of the largest expected value */
#define DIFFERENCED 1e-5
#define DELTA 1e-6       /* the step of central differences */

static const fgp_loops *loops;
static int kernel, n_checks, n_failures;
static fgp_int n;

static void report(int passed, const char *what, double error)
{
    n_checks++;
    if (passed) return;
    n_failures++;
    printf("%s, %s, kernel %d, n = %d: off by %g\n", loops->name, what, kernel, (int)n, error);
}

void expect_that(const char *what, int holds) { report(holds, what, 1); }

void expect(const char *what, const double *found, const double *expected, fgp_int count,
            double tolerance)
{
    double error = 0, scale = 1e-30;
    for (fgp_int i = 0; i < count; i++) {
        double gap = fabs(found[i] - expected[i]);
        error = fmax(error, isnan(gap) ? INFINITY : gap);
        scale = fmax(scale, fabs(expected[i]));
    }
    report(isfinite(error) && error <= tolerance * scale, what, error / scale);
}

static double *copy_of(const double *x, fgp_int count)
{
    return memcpy(zeros(count), x, (size_t)count * sizeof *x);
}

/* Scratch memory is full of NaN, so reading a part that was not written shows in the result. */
static double *scratch(fgp_int count) { return uniform(count, NAN, NAN); }
static double *factor_work(void) { return scratch(fgp_strip_work(n)); }

static long double decay(long double q) { return exp2l(-q); }

static long double sine_of_half_turns(long double x)
{
    long double turns = roundl(x);
    return sinl(3.14159265358979323846264338327950288L * (x - turns)) * (fmodl(turns, 2) ? -1 : 1);
}

static void check_ulps(const char *name, long double (*exact)(long double), double low, double high)
{
    enum { COUNT = 64 * FGP_BLOCK };
    double *x = uniform(COUNT, low, high), *found = scratch(COUNT), worst = 0;
    loops->elementary(name, x, COUNT, found);
    for (int i = 0; i < COUNT; i++) {
        long double expected = exact(x[i]);
        double size = fabs((double)expected), ulp = nextafter(size, INFINITY) - size;
        double error = (double)(fabsl(found[i] - expected) / ulp);
        worst = fmax(worst, isnan(error) ? INFINITY : error);
    }
    /* Where long double is no wider than double, the expected value has an error of its own. */
    report(worst <= (sizeof(long double) > sizeof(double) ? 2 : 4), name, worst);
}

static void check_elementary(void)
{
    check_ulps("decay", decay, 0, 4);
    check_ulps("decay", decay, 1000, 1100); /* through the subnormal numbers to 0 */
    check_ulps("log1p", log1pl, 0, 1e-9);
    check_ulps("log1p", log1pl, 0, 4);
    check_ulps("log1p", log1pl, 0, 1e300);
    check_ulps("sinpi", sine_of_half_turns, -3, 3);
    check_ulps("sinpi", sine_of_half_turns, -1e9, 1e9);
    check_ulps("sqrt", sqrtl, 1e-60, 100);
}

/* The covariance of n random points, with a noise of 1. */
static double *covariance(const double *x)
{
    double *a = zeros(n * n);
    for (fgp_int i = 0; i < n * n; i++) {
        a[i] = plain_kernel(0, test_values, x + i / n * D, x + i % n * D) + (i / n == i % n);
    }
    return a;
}

static void check_solves(const double *lower, const double *packed)
{
    for (fgp_int m = 1; m < 60; m += 13) {
        for (int transposed = 0; transposed < 2; transposed++) {
            double *found = uniform(m * n, -1, 1), *expected = copy_of(found, m * n);
            loops->solve(packed, n, transposed, found, m, n, factor_work());
            for (fgp_int r = 0; r < m; r++) plain_solve(lower, n, transposed, expected + r * n);
            expect("solve", found, expected, m * n, EXACT);
        }
    }
    double *found = zeros(n * n);
    for (fgp_int i = 0; i < n; i++) {
        fgp_int first = i / FGP_STRIP * FGP_STRIP;
        double *expected = zeros(n);
        if (i % fgp_bundle(n) == 0) {
            loops->inverse_rows(packed, n, i, found + i * n, n, factor_work());
        }
        expected[i] = 1;
        plain_solve(lower, n, 0, expected);
        plain_solve(lower, n, 1, expected);
        expect("inverse_rows", found + i * n + first, expected + first, n - first, EXACT);
    }
}

static void check_factor(void)
{
    fgp_int work_size;
    double *x = uniform(n * D, -1, 1), *a = covariance(x), *lower = plain_cholesky(a, n);
    double *packed = plain_pack(lower, n), *found = scratch(fgp_packed_size(n));
    fgp_basis basis = test_basis(loops, 0, x, n, &work_size);
    fgp_matrix matrix = {.n = n, .basis = &basis, .centers = x, .noise = uniform(n, 1, 1)};
    for (fgp_int i = 0; i < n; i += fgp_bundle(n)) {
        double *work = scratch(fgp_strip_work(n) + work_size);
        int factored = loops->cholesky_rows(&matrix, found, i, NULL, NULL, work);
        report(factored, "cholesky_rows' status", 1);
    }
    expect("cholesky_rows", found, packed, fgp_packed_size(n), EXACT);
    check_solves(lower, packed);

    for (fgp_int row = 0, m = n - 1; m > 0 && row < n; row += 1 + n / 3) {
        double *rest = zeros(m * m);
        for (fgp_int i = 0; i < m; i++) {
            const double *source = a + (i + (i >= row)) * n;
            for (fgp_int j = 0; j < m; j++) rest[i * m + j] = source[j + (j >= row)];
        }
        found = scratch(fgp_packed_size(m));
        loops->delete_row(packed, n, row, found, NULL, 0, 0, factor_work());
        double *expected = plain_pack(plain_cholesky(rest, m), m);
        expect("delete_row", found, expected, fgp_packed_size(m), EXACT);
    }
}

/* A model of one output, in the loops' form and in the twins'. */
typedef struct {
    fgp_model c;
    const double *centers, *weights, *lower;
    double *work;
} problem;

static double plain_sum(const problem *p, const double *values, const double *z)
{
    double sum = 0;
    for (fgp_int j = 0; j < n; j++) {
        sum += p->weights[j] * plain_kernel(kernel, values, z, p->centers + j * D);
    }
    return sum;
}

/* These three have the signature that `differentiate` takes. */
static void plain_mean(const problem *p, const double *z, double *out)
{
    *out = p->c.offset[0] + plain_sum(p, test_values, z);
    for (int i = 0; i < D; i++) *out += p->c.slope[i] * (z[i] - p->c.origin[i]);
}

static void plain_variance(const problem *p, const double *z, double *out)
{
    double *a = zeros(n);
    for (fgp_int j = 0; j < n; j++) a[j] = plain_kernel(kernel, test_values, z, p->centers + j * D);
    plain_solve(p->lower, n, 0, a);
    *out = plain_kernel(kernel, test_values, z, z);
    for (fgp_int j = 0; j < n; j++) *out -= a[j] * a[j];
    plain_solve(p->lower, n, 0, a); /* The factor serves as its own correction. */
    for (fgp_int j = 0; j < n; j++) *out += a[j] * a[j];
}

static void vector_jacobian(const problem *p, const double *z, double *out)
{
    loops->jacobian(&p->c, z, 1, out, p->work);
}

/* The derivatives in z of f's `count` values, as (D, count). */
static double *differentiate(void (*f)(const problem *, const double *, double *), int count,
                             const problem *p, const double *z)
{
    double *slopes = zeros(D * count), *moved = copy_of(z, D), above[D], below[D];
    for (int i = 0; i < D; i++) {
        moved[i] = z[i] + DELTA;
        f(p, moved, above);
        moved[i] = z[i] - DELTA;
        f(p, moved, below);
        moved[i] = z[i];
        for (int o = 0; o < count; o++) slopes[i * count + o] = (above[o] - below[o]) / (2 * DELTA);
    }
    return slopes;
}

static void check_values(const problem *p, const double *z, fgp_int m)
{
    double *found = scratch(m * n), *expected = zeros(m * n);
    loops->rows(&p->c.expansions->basis, z, m, 0, n, found, n, p->work);
    for (fgp_int i = 0; i < m * n; i++) {
        expected[i] = plain_kernel(kernel, test_values, z + i / n * D, p->centers + i % n * D);
    }
    expect("rows", found, expected, m * n, EXACT);

    loops->mean(&p->c, z, m, found = scratch(m), p->work);
    for (fgp_int r = 0; r < m; r++) plain_mean(p, z + r * D, expected + r);
    expect("mean", found, expected, m, EXACT);
    double *variances = scratch(m);
    loops->predict(&p->c, z, m, found = scratch(m), NULL, p->work);
    expect("predict's mean alone", found, expected, m, EXACT);
    loops->predict(&p->c, z, m, found = scratch(m), variances, p->work);
    expect("predict's mean", found, expected, m, EXACT);

    loops->variance(&p->c, z, m, found = scratch(m), NULL, p->work);
    for (fgp_int r = 0; r < m; r++) plain_variance(p, z + r * D, expected + r);
    expect("variance", found, expected, m, EXACT);
    expect("predict's variance", variances, expected, m, EXACT);
}

static void check_derivatives(const problem *p, const double *z)
{
    double *found = scratch(D), *expected = zeros(N_VALUES), variance;
    vector_jacobian(p, z, found);
    expect("jacobian", found, differentiate(plain_mean, 1, p, z), D, DIFFERENCED);
    loops->variance(&p->c, z, 1, &variance, found = scratch(D), p->work);
    expect("variance's gradient", found, differentiate(plain_variance, 1, p, z), D, DIFFERENCED);
    loops->hessian(&p->c, z, 1, found = scratch(D * D), p->work);
    expect("hessian", found, differentiate(vector_jacobian, D, p, z), D * D, DIFFERENCED);

    for (int i = 0; i < N_VALUES; i++) {
        double *values = copy_of(test_values, N_VALUES);
        values[i] = test_values[i] * exp(DELTA);
        double above = plain_sum(p, values, z);
        values[i] = test_values[i] * exp(-DELTA);
        expected[i] = (above - plain_sum(p, values, z)) / (2 * DELTA);
    }
    found = zeros(N_VALUES);
    double *unpadded = copy_of(p->weights, n);
    loops->value_gradient(&p->c.expansions->basis, z, 1, 0, unpadded, n, found, p->work);
    expect("value_gradient", found, expected, N_VALUES, DIFFERENCED);
}

/* B in the variance k(z, z) - k'B k, with rows and columns padded to `width`. */
static double *variance_matrix(const double *lower, fgp_int width)
{
    double *B = zeros(width * width);
    for (fgp_int i = 0; i < n; i++) {
        double *row = B + i * width;
        row[i] = 1;
        plain_solve(lower, n, 0, row);
        double *corrected = copy_of(row, n);
        plain_solve(lower, n, 0, corrected);
        plain_solve(lower, n, 1, corrected);
        for (fgp_int j = 0; j < n; j++) row[j] -= corrected[j];
        plain_solve(lower, n, 1, row);
    }
    return B;
}

/* Kernel 0 at the point z + F e, against the trapezoidal rule over the two entries of e. */
static void check_moments(const problem *p, const double *z, fgp_int basis_work)
{
    enum { R = 2, REACH = 18, SIDE = 2 * REACH + 1 };
    const double h = 0.4;
    fgp_int width = fgp_round_up(n, FGP_BLOCK);
    double *root = uniform(R * D, -0.3, 0.3), *rates = zeros(D), *centers = zeros(D * width);
    for (int i = 0; i < D; i++) {
        rates[i] = 1 / test_values[SCALES + i];
        for (fgp_int j = 0; j < n; j++) centers[i * width + j] = p->centers[j * D + i];
    }
    fgp_bumps bumps = {.count = 1, .coefficients = test_values + VARIANCE, .rates = rates};
    bumps.centers = centers;
    bumps.inverse = variance_matrix(p->lower, width);
    fgp_gaussian point = {.z = z, .size = D, .r = R, .root = root};

    double found[2 + R], expected[2 + R] = {0}; /* the mean, the variance, and E w e */
    double *work = scratch(basis_work + fgp_moments_work(n, R, 1, 1));
    loops->moments(&p->c, &bumps, &point, found, found + 2, found + 1, work);
    for (int node = 0; node < SIDE * SIDE; node++) {
        double a = h * (node / SIDE - REACH), b = h * (node % SIDE - REACH), x[D], mean, variance;
        double weight = h * h * exp(-(a * a + b * b) / 2) / (2 * PI);
        for (int i = 0; i < D; i++) x[i] = z[i] + a * root[i] + b * root[D + i];
        plain_mean(p, x, &mean);
        plain_variance(p, x, &variance);
        expected[0] += weight * mean;
        expected[1] += weight * (variance + mean * mean);
        expected[2] += weight * mean * a;
        expected[3] += weight * mean * b;
    }
    expected[1] -= expected[0] * expected[0];
    expect("moments", found, expected, 2 + R, 1e-8);
}

/* One block of waves of two forms: amplitude p_1 sin(pi p_2). */
static void check_waves(void)
{
    static const fgp_int dims[D] = {2, 0, 1};
    double *packed = uniform((3 + 2 * D) * FGP_BLOCK, -2, 2), *z = uniform(D, -1, 1);
    double *origin = uniform(D, -1, 1), found = 0, expected = 0;
    fgp_waves waves = {.n = FGP_BLOCK, .n_dims = D, .n_forms = 2, .dims = dims};
    waves.origin = origin;
    waves.packed = packed;
    loops->waves(&waves, 0, z, 1, D, &found, 1, scratch(D));
    for (int j = 0; j < FGP_BLOCK; j++) {
        double forms[2];
        for (int f = 0; f < 2; f++) {
            const double *rows = packed + (1 + f * (1 + D)) * FGP_BLOCK + j;
            forms[f] = rows[0];
            for (int i = 0; i < D; i++) {
                forms[f] += rows[(1 + i) * FGP_BLOCK] * (z[dims[i]] - origin[i]);
            }
        }
        expected += packed[j] * forms[0] * sin(PI * forms[1]);
    }
    expect("waves", &found, &expected, 1, EXACT);
}

/* Outputs that differ in their first lengthscale and the shape, so that they can be siblings. */
static void check_siblings(const problem *p, const double *z, fgp_int count)
{
    static const fgp_int outputs[FGP_SIBLINGS] = {0, 1, 2, 3};
    fgp_expansion *expansions = allocate(count, sizeof *expansions);
    double *found = scratch(count), *expected = zeros(count), values[N_VALUES];
    for (fgp_int o = 0, unused; o < count; o++) {
        memcpy(values, test_values, sizeof values);
        values[SCALES] += 0.3 * (double)o;
        values[SHAPE] += 0.2 * (double)o;
        expansions[o] = *p->c.expansions;
        expansions[o].outputs = outputs + o;
        expansions[o].basis = test_basis(loops, kernel, p->centers, n, &unused);
        loops->bind(&expansions[o].basis, values, p->centers);
        expected[o] = plain_sum(p, values, z);
    }
    loops->link_siblings(expansions, count, zeros(D * FGP_SIBLINGS));
    fgp_model model = {.d = D, .n_outputs = count, .n_expansions = count, .offset = zeros(count)};
    model.expansions = expansions;
    loops->mean(&model, z, 1, found, p->work);
    expect("the mean of siblings", found, expected, count, EXACT);
}

static void check_model(void)
{
    static const fgp_int first_output = 0;
    fgp_int work_size, m = fgp_bundle(n) + 5;
    double *centers = uniform(n * D, -1, 1), *a = zeros(n * n), *z = uniform(m * D, -1, 1);
    double *weights = zeros(fgp_round_up(n, FGP_BLOCK));
    memcpy(weights, uniform(n, -1, 1), (size_t)n * sizeof *weights);
    for (fgp_int i = 0; i < n; i++) {
        for (fgp_int j = 0; j <= i; j++) {
            a[i * n + j] = plain_kernel(kernel, test_values, centers + i * D, centers + j * D);
        }
        a[i * n + i] += 1;
    }
    for (int i = 0; i < D; i++) z[i] = centers[i] + 0.03; /* where every kernel has a slope */

    double *lower = plain_cholesky(a, n), *packed = plain_pack(lower, n);
    fgp_expansion expansion = {
        .basis = test_basis(loops, kernel, centers, n, &work_size),
        .n_outputs = 1,
        .outputs = &first_output,
        .weights = weights,
        .factor = packed,
        .correction = packed,
    };
    problem p = {.centers = centers, .weights = weights, .lower = lower};
    p.c = (fgp_model){.d = D, .n_outputs = 1, .n_expansions = 1, .expansions = &expansion};
    p.c.origin = uniform(D, -1, 1);
    p.c.slope = uniform(D, -1, 1);
    p.c.offset = uniform(1, 1, 2);
    p.work = scratch(work_size + fgp_variance_work(n, m));
    check_values(&p, z, m);
    check_values(&p, z, 1);
    check_derivatives(&p, z);
    check_siblings(&p, z, 2 + n % 3);
    check_shortcuts(loops, &p.c, centers, lower, work_size);
    if (kernel == 0 && n <= FGP_BLOCK + 1 && n % 8 == 1) check_moments(&p, z, work_size);
}

int main(void)
{
    for (int index = 0; (loops = fgp_supported(index)); index++) {
        printf("checking %s\n", loops->name);
        check_elementary();
        check_waves();
        for (n = 1; n <= FGP_BLOCK + 1; n++) { /* every length of a tail */
            check_factor();
            for (kernel = 0; kernel < N_KERNELS; kernel++) {
                check_model();
                free_all();
            }
        }
        n = 389; /* more than one span of centres, and a bundle of two strips */
        check_factor();
        for (kernel = N_KERNELS - 2; kernel < N_KERNELS; kernel++) check_model();
        free_all();
    }
    printf("%d passed, %d failed\n", n_checks - n_failures, n_failures);
    return n_failures > 0;
}
