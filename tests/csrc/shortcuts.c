/* The loops that do a model's work in another way: whole runs, and float32. Each is checked against
 * the mean and the variance that selftest.c has compared with the plain twins. */
#include <math.h>
#include <string.h>

#include "plain.h"
#include "single.h"

#define SINGLE 2e-5 /* a share of the largest expected value */

enum { POINTS = FGP_SINGLE_TILE + 7, STEPS = 5 };

static double **rows_of(double *values, fgp_int count, fgp_int length)
{
    double **rows = allocate(count, sizeof *rows);
    for (fgp_int r = 0; r < count; r++) rows[r] = values + r * length;
    return rows;
}

/* A point is `size` past values and D - size past inputs. The digits must be those of single steps. */
static void check_runs(const fgp_loops *loops, const fgp_model *model, fgp_int size, fgp_int count,
                       double *work)
{
    const fgp_int n_in = D - size, length = STEPS + D;
    double *u = uniform(count * length, -1, 1), *z = uniform(count * D, -1, 1);
    double *found = uniform(count * STEPS, NAN, NAN), *expected = zeros(count * STEPS);
    double *registers = zeros(count * size), *last = zeros(count * size);
    for (fgp_int r = 0; r < count; r++) {
        double point[D];
        memcpy(point, z + r * D, sizeof point);
        for (fgp_int t = 0; t < STEPS; t++) {
            memcpy(point + size, u + r * length + t, (size_t)n_in * sizeof *u);
            loops->mean(model, point, 1, expected + r * STEPS + t, work);
            memmove(point, point + 1, (size_t)(size - 1) * sizeof *point);
            point[size - 1] = expected[r * STEPS + t];
        }
        memcpy(last + r * size, point, (size_t)size * sizeof *point);
    }

    fgp_runs runs = {.count = count, .steps = STEPS, .size = size, .n_in = n_in, .z = z};
    runs.n_inputs = n_in > 0;
    runs.inputs = (fgp_series){rows_of(u, count, length), 1, 0};
    runs.values = (fgp_series){rows_of(found, count, STEPS), 1, 0};
    expect_that("advance stops at its limit", loops->advance(model, &runs, work) == 0);
    runs.limit = 1e150;
    fgp_int taken = loops->advance(model, &runs, work);
    if (model->expansions->basis.n > FGP_SPAN && !model->shortcuts) {
        expect_that("advance declines many centres", taken == 0);
        return;
    }
    expect("advance", found, expected, count * STEPS, 0);
    for (fgp_int i = 0; i < count * size; i++) registers[i] = z[i / size * D + i % size];
    expect("advance's registers", registers, last, count * size, 0);
}

static fgp_single_term single_term(const fgp_term *term, int is_dot, const double *centers, fgp_int n)
{
    const fgp_factor *f = term->factors;
    float *scale = allocate(D, sizeof *scale), *shift = allocate(D, sizeof *shift);
    float *blocks = allocate((1 + D) * fgp_round_up(n, FGP_BLOCK), sizeof *blocks);
    for (int i = 0; i < D; i++) {
        scale[i] = (float)(f->scale[i] * f->gain[i]);
        shift[i] = (float)f->origin[i] * scale[i];
    }
    for (fgp_int j = 0; j < n; j++) {
        float *first = blocks + j / FGP_BLOCK * (1 + D) * FGP_BLOCK + j % FGP_BLOCK;
        *first = is_dot ? (float)f->shape : 0;
        for (int i = 0; i < D; i++) {
            float x = (float)centers[j * D + i] * scale[i] - shift[i];
            first[(1 + i) * FGP_BLOCK] = is_dot ? x : -2 * x;
            *first += is_dot ? 0 : x * x;
        }
    }
    return (fgp_single_term){f->profile, f->order, f->shape, (float)term->coefficient, D, D,
                             f->dims, scale, shift, blocks};
}

static float *inverse_panels(const double *lower, fgp_int n)
{
    const fgp_int panels = fgp_round_up(n, FGP_SINGLE_PANEL) / FGP_SINGLE_PANEL;
    const fgp_int square = FGP_SINGLE_PANEL * FGP_SINGLE_PANEL;
    float *out = allocate(square * panels * (panels + 1) / 2, sizeof *out);
    double *column = zeros(n);
    for (fgp_int j = 0; j < n; j++) {
        for (fgp_int i = 0; i < n; i++) column[i] = i == j;
        plain_solve(lower, n, 0, column);
        for (fgp_int i = j; i < n; i++) {
            fgp_int panel = i / FGP_SINGLE_PANEL, start = square * panel * (panel + 1) / 2;
            out[start + j * FGP_SINGLE_PANEL + i % FGP_SINGLE_PANEL] = (float)column[i];
        }
    }
    return out;
}

static const fgp_single *single_of(const fgp_loops *loops, const fgp_model *model,
                                   const double *centers, const double *lower)
{
    const fgp_basis *basis = &model->expansions->basis;
    fgp_single_term *terms = allocate(basis->n_terms, sizeof *terms);
    for (fgp_int t = 0; t < basis->n_terms; t++) {
        int is_dot = basis->terms[t].factors->profile == loops->find_profile("dot");
        terms[t] = single_term(basis->terms + t, is_dot, centers, basis->n);
    }
    float *weights = allocate(fgp_round_up(basis->n, FGP_BLOCK), sizeof *weights);
    float *slope = allocate(D * FGP_BLOCK, sizeof *slope);
    for (fgp_int j = 0; j < basis->n; j++) weights[j] = (float)model->expansions->weights[j];
    for (int i = 0; i < D; i++) slope[i * FGP_BLOCK] = (float)model->slope[i];

    fgp_single_expansion *e = allocate(1, sizeof *e);
    fgp_single *single = allocate(1, sizeof *single);
    *e = (fgp_single_expansion){basis->n, basis->n_terms, 1, terms, model->expansions->outputs,
                                weights, inverse_panels(lower, basis->n)};
    *single = (fgp_single){D, 1, 1, model->origin, model->offset, slope, e, e};
    return single;
}

static void check_single(const fgp_loops *loops, fgp_model exact, const double *centers,
                         const double *lower, double *work)
{
    fgp_expansion uncorrected = *exact.expansions;
    uncorrected.correction = NULL;
    exact.expansions = &uncorrected;
    exact.origin = zeros(D);
    fgp_shortcuts shortcuts = {&uncorrected, &exact, single_of(loops, &exact, centers, lower)};
    fgp_model small = exact;
    small.shortcuts = &shortcuts;

    double *z = uniform(POINTS * D, -1, 1), found[2][POINTS], alone[2][POINTS], expected[2][POINTS];
    loops->predict(&exact, z, POINTS, expected[0], expected[1], work);
    loops->predict(&small, z, POINTS, found[0], found[1], work);
    for (int r = 0; r < POINTS; r++) loops->predict(&small, z + r * D, 1, alone[0] + r, alone[1] + r, work);
    expect("the mean in float32", found[0], expected[0], POINTS, SINGLE);
    expect("the variance in float32", found[1], expected[1], POINTS, SINGLE);
    expect("a mean in float32, alone", alone[0], found[0], POINTS, 0);
    expect("a variance in float32, alone", alone[1], found[1], POINTS, 0);
    expect_that("float32 is in use", memcmp(found[0], expected[0], sizeof found[0]) != 0);
    check_runs(loops, &small, 2, FGP_RUNS - 1, work);

    z[1] = 1e60;
    loops->predict(&exact, z, 1, expected[0], expected[1], work);
    loops->predict(&small, z, POINTS, found[0], found[1], work);
    expect("a mean beyond float32", found[0], expected[0], 1, SINGLE);
    expect("a variance beyond float32", found[1], expected[1], 1, SINGLE);
}

void check_shortcuts(const fgp_loops *loops, const fgp_model *model, const double *centers,
                     const double *lower, fgp_int basis_work)
{
    const fgp_basis *basis = &model->expansions->basis;
    fgp_int own = basis_work > fgp_single_work(D, 1) ? basis_work : fgp_single_work(D, 1);
    double *work = uniform(own + fgp_variance_work(basis->n, POINTS), NAN, NAN);
    int suits_single = 1, is_bounded = 1;
    for (const fgp_term *t = basis->terms; t < basis->terms + basis->n_terms; t++) {
        const fgp_factor *f = t->factors;
        is_bounded &= t->n_factors == 1 && (f->profile != loops->find_profile("dot") || f->order == 1);
        /* Distances from dot products lose a short lengthscale's digits, and those near a kink. */
        suits_single &= f->profile != loops->find_profile("periodic") && f->scale[0] * f->gain[0] < 10
                        && (f->profile != loops->find_profile("matern") || f->order > 0);
    }
    if (is_bounded) check_runs(loops, model, 1 + basis->n % D, FGP_RUNS - basis->n % 8, work);
    if (is_bounded && suits_single) check_single(loops, *model, centers, lower, work);
}
