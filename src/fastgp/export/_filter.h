/* ---- The extended Kalman filter ----
 *
 * The state is a shift register of NX numbers, whose newest NQ the sensor reads. The sensor's
 * noises are independent, so the outputs are taken in one at a time. */
#define NX MODEL(NX)
#define NQ MODEL(OUTPUTS)
#define NU MODEL(NU)
#define NY MODEL(NY)
#define OLDER (NX - NQ)
#define OWN (MODEL(PAST_U) * NU) /* in `u`: the present row's input, and then the last row's */

/* Sets `slopes` and `added` for the step from z. */
static void linearize(MODEL(filter) *f)
{
    double variances[NQ];
    if (f->row >= f->blind) {
        MODEL(jacobian)(f->z, f->slopes);
        MODEL(variance)(f->z, variances, f->work);
        copy(f->added, process, NQ * NQ);
        for (int i = 0; i < NQ; i++) f->added[i * NQ + i] += variances[i];
        return;
    }
    /* The step reads what nobody gave. Measured values walk at random; hidden ones start afresh. */
    for (int i = 0; i < NQ; i++) {
        for (int j = 0; j < NX; j++) f->slopes[i * MODEL(INPUTS) + j] = 0;
        if (!IS_HIDDEN) f->slopes[i * MODEL(INPUTS) + OLDER + i] = 1;
        copy(f->added + i * NQ, usual_spread + (OLDER + i) * NX + OLDER, NQ);
    }
}

/* `covariance` becomes that of one step after P. */
static void advance(MODEL(filter) *f)
{
    for (int i = 0; i < NQ; i++) {
        for (int j = 0; j < NX; j++) {
            f->cross[i * NX + j] = inner(f->slopes + i * MODEL(INPUTS), f->P + j * NX, NX);
        }
    }
    for (int i = 0; i < OLDER; i++) copy(f->covariance + i * NX, f->P + (i + NQ) * NX + NQ, OLDER);
    for (int i = 0; i < NQ; i++) {
        double *row = f->covariance + (OLDER + i) * NX;
        copy(row, f->cross + i * NX + NQ, OLDER);
        for (int j = 0; j <= i; j++) {
            row[OLDER + j] = inner(f->cross + i * NX, f->slopes + j * MODEL(INPUTS), NX)
                           + f->added[i * NQ + j];
        }
        for (int j = 0; j < OLDER + i; j++) f->covariance[j * NX + OLDER + i] = row[j];
    }
}

/* Sets `ahead` and `covariance` for the present row, before its outputs are seen. */
static int look_ahead(MODEL(filter) *f)
{
    if (f->is_ready && !ACTS_AT_ONCE) return 0;
    if (f->row == 0) {
        copy(f->ahead, f->x, NX);
        copy(f->covariance, f->P, NX * NX);
    } else {
        gather(f->x, f->u, f->z);
        copy(f->ahead, f->x + NQ, OLDER);
        MODEL(mean)(f->z, f->ahead + OLDER);
        linearize(f);
        advance(f);
    }
    f->is_ready = 1;
    for (int i = 0; i < NX; i++) {
        if (!(fabs(f->ahead[i]) <= LARGEST && f->covariance[i * NX + i] <= LARGEST * LARGEST)) {
            f->is_ready = 0;
        }
    }
    return !f->is_ready;
}

/* The variance of output o under P, with noise; and in `cross` its covariance with the state. */
static double project(const double *P, int o, double *cross)
{
    for (int i = 0; i < NX; i++) cross[i] = inner(P + i * NX + OLDER, readout[o], NQ);
    return v_max(inner(cross + OLDER, readout[o], NQ), 0) + noise[o];
}

static void set_pair(double *P, int i, int j, double value)
{
    P[i * NX + j] = value;
    P[j * NX + i] = value;
}

/* Conditions `moved` and P on one output. */
static void correct(MODEL(filter) *f, double error, double variance)
{
    for (int i = 0; i < NX && variance > 0; i++) {
        double gain = f->cross[i] / variance;
        f->moved[i] += gain * error;
        for (int j = 0; j <= i; j++) set_pair(f->P, i, j, f->P[i * NX + j] - gain * f->cross[j]);
    }
}

/* Takes in output o, which is `error` from its prediction, unless it is missing or an outlier. */
static void weigh(MODEL(filter) *f, int o, double error)
{
    const double pi = 3.141592653589793;
    double *push = f->pushes + o * NX, variance = project(f->covariance, o, f->cross);
    if (is_angle[o]) error -= 2 * pi * floor(error / (2 * pi) + 0.5);
    f->innovation[o] = error;
    f->innovation_variance[o] = variance;

    /* The gate follows large innovations, so that a lasting change gets through. */
    double surprise = error != 0 ? fabs(error) / sqrt(variance) : 0, gate = f->gates[o];
    if (!isnan(error)) f->gates[o] = v_max(WIDENING * v_min(surprise, gate), GATE);
    if (!(surprise <= gate)) {
        f->missed[o] += 1;
        for (int j = 0; j < NX; j++) f->moved[j] += push[j];
        return;
    }

    if (o) variance = project(f->P, o, f->cross); /* The outputs before it have changed P. */
    double left = error + f->bias[o] - inner(readout[o], f->moved + OLDER, NQ);
    correct(f, left, variance);
    if (!IS_HIDDEN && noise[o] == 0) { /* Rounding would leave P indefinite. */
        for (int j = 0; j < NX; j++) set_pair(f->P, OLDER + o, j, 0);
    }

    /* The first corrections are of the start, and no sign of a disturbance. */
    double rate = 1 / (OFFSET_ROWS + f->missed[o]);
    f->missed[o] = 0;
    if (!f->tracks_offset || f->row < f->blind + NX) return;
    f->bias[o] += rate * error;
    for (int j = 0; j < NX && variance > 0; j++) {
        push[j] += rate * (f->cross[j] / variance * left - push[j]);
    }
}

static void sum_pushes(MODEL(filter) *f)
{
    for (int j = 0; j < NX; j++) {
        f->state_offset[j] = 0;
        for (int o = 0; o < NY; o++) f->state_offset[j] += f->pushes[o * NX + j];
    }
}

static void begin(MODEL(filter) *f, const double *x0, const double *x0_cov, const double *u_init,
                  int offset)
{
    copy(f->x, x0 ? x0 : usual_x, NX);
    for (int i = 0; i < NX * NX; i++) f->P[i] = x0_cov ? x0_cov[i] : x0 ? 0 : usual_spread[i];
    for (int i = 0; i < OWN; i++) f->u[i] = u_init ? u_init[i] : 0;
    copy(f->u + OWN, first_input, NU);
    copy(f->u + OWN + NU, f->u + (u_init && OWN > 0 ? OWN - NU : OWN), NU);
    for (int i = 0; i < NY * NX; i++) f->pushes[i] = 0;
    for (int o = 0; o < NY; o++) {
        f->innovation[o] = f->innovation_variance[o] = (double)NAN;
        f->gates[o] = GATE;
        f->bias[o] = f->missed[o] = 0;
    }
    f->row = f->is_ready = 0;
    f->blind = x0 ? 0 : blind_rows[u_init != 0];
    f->has_inputs = u_init != 0;
    f->tracks_offset = offset;
}

static int take_in(MODEL(filter) *f, const double *u, const double *y, double *estimate)
{
    double expected[NY];
    if (!(taint(u, NU) < 1)) return 1;
    for (int o = 0; o < NY; o++) {
        if (y && isinf(y[o])) return 1;
    }
    for (int row = f->has_inputs ? MODEL(PAST_U) : 0; row <= MODEL(PAST_U); row++) {
        copy(f->u + row * NU, u, NU);
    }
    if (look_ahead(f)) return 1;
    sense(f->ahead, f->u + OWN, expected);

    copy(f->P, f->covariance, NX * NX);
    for (int i = 0; i < NX; i++) f->moved[i] = 0;
    for (int o = 0; o < NY; o++) weigh(f, o, (y ? y[o] : (double)NAN) - expected[o] - f->bias[o]);
    sum_pushes(f);
    for (int i = 0; i < NX; i++) {
        f->x[i] = f->ahead[i] + f->moved[i];
        f->moved[i] -= f->state_offset[i];
    }
    for (int o = 0; o < NY; o++) {
        expected[o] += f->bias[o] + inner(readout[o], f->moved + OLDER, NQ);
    }
    wrap_angles(expected);
    if (estimate) copy(estimate, expected, NY);

    copy(f->u + OWN + NU, f->u + OWN, NU);
    copy(f->u, f->u + NU, OWN);
    if (f->row < f->blind + NX) f->row++; /* Later rows are all alike, so it cannot overflow. */
    f->is_ready = 0;
    f->has_inputs = 1;
    return 0;
}

static int predict(MODEL(filter) *f)
{
    copy(f->u + OWN, f->u + OWN + NU, NU);
    if (look_ahead(f)) return 1;
    sum_pushes(f);
    for (int i = 0; i < NX; i++) f->state[i] = f->ahead[i] + f->state_offset[i];
    sense(f->ahead, f->u + OWN, f->output);
    for (int o = 0; o < NY; o++) {
        f->output[o] += f->bias[o];
        f->output_offset[o] = f->bias[o] - inner(readout[o], f->state_offset + OLDER, NQ);
    }
    wrap_angles(f->output);
    return 0;
}
