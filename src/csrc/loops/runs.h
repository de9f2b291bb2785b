/* Runs of the mean, side by side in the vector lanes. Their registers stay there from step to step:
 * only the newest inputs are gathered, and the newest values scattered. */

/* Moves the last `kept` rows of a window of columns up by `count`, and returns the free rows. */
INLINE double *slide(double *window, fgp_int kept, fgp_int count)
{
    for (fgp_int j = 0; j < kept * FGP_RUNS; j += FGP_RUNS) {
        UNROLL for (int r = 0; r < FGP_RUNS; r += LANES) {
            v_store(window + j + r, v_load(window + j + count * FGP_RUNS + r));
        }
    }
    return window + kept * FGP_RUNS;
}

INLINE void gather_inputs(const fgp_runs *runs, fgp_int row, double *columns)
{
    for (fgp_int i = 0; i < runs->n_inputs; i++, columns += FGP_RUNS) {
        fgp_int at = row * runs->inputs.step + i * runs->inputs.column;
        for (fgp_int r = 0; r < runs->count; r++) columns[r] = runs->inputs.rows[r][at];
    }
}

/* Whether no run's value is NaN or comes near the limit. */
INLINE int are_moderate(const double *means, fgp_int q, fgp_int count, double limit)
{
    vec sum = v_set(0);
    double rest = 0;
    for (fgp_int o = 0; o < q; o++, means += FGP_RUNS) {
        fgp_int r = 0;
        for (; r + LANES <= count; r += LANES) sum = v_fma(v_load(means + r), v_load(means + r), sum);
        for (; r < count; r++) rest += means[r] * means[r];
    }
    return v_sum(sum) + rest < limit * limit / 2;
}

/* Takes as many steps as it can, and returns their number. The caller takes the others: all of them
 * if the model or the runs do not suit the lanes, and else those from where a run grows large. */
static fgp_int advance_runs(const fgp_model *model, const fgp_runs *runs, double *work)
{
    const fgp_int d = model->d, q = model->n_outputs, count = runs->count, width = runs->n_inputs;
    const fgp_single *single = single_of(model);
    const fgp_strides by_columns = {1, FGP_RUNS};
    model = weighted_part(model);
    if (model->callback || count < FEWEST_IN_TILE || count > FGP_RUNS || !has_few_columns(model)
        || !(single || has_few_centers(model))) {
        return 0;
    }

    double columns[FEW_COLUMNS * FGP_RUNS], means[FEW_COLUMNS * FGP_RUNS];
    double *inputs = columns + runs->size * FGP_RUNS;
    fill(columns, 0, d * FGP_RUNS);
    transpose(columns, FGP_RUNS, runs->z, d, count, runs->size);
    for (fgp_int i = 1; i < runs->n_in; i++) gather_inputs(runs, i - 1, inputs + i * width * FGP_RUNS);

    fgp_int t = 0;
    for (; t < runs->steps; t++) {
        if (width) {
            gather_inputs(runs, t + runs->n_in - 1, slide(inputs, (runs->n_in - 1) * width, width));
        }
        if (single) FGP_SINGLE_LOOPS.mean(single, columns, by_columns, count, means, by_columns, work);
        for (fgp_int r = 0; !single && r < count; r += STEP) {
            column_means(model, columns + r, means + r, work);
        }
        if (!are_moderate(means, q, count, runs->limit)) break;

        double *latest = slide(columns, runs->size - q, q);
        for (fgp_int o = 0; o < q; o++) {
            fgp_int at = t * runs->values.step + o * runs->values.column;
            const double *found = means + o * FGP_RUNS;
            copy(latest + o * FGP_RUNS, found, count);
            for (fgp_int r = 0; r < count; r++) runs->values.rows[r][at] = found[r];
        }
    }
    transpose(runs->z, d, columns, FGP_RUNS, runs->size, count);
    return t;
}
