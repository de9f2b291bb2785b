/* Each profile as a function of its argument without the stretch, such as `matern_at`. */
#define DEFINE_AT(name, stretch)                                      \
    INLINE jet name##_at(double argument, int order, double shape)    \
    {                                                                 \
        jet k = profile_##name(argument * (stretch), order, shape);   \
        k.slope *= (stretch);                                         \
        return k;                                                     \
    }
FGP_PROFILES(DEFINE_AT)

/* A column that a profile reads. Gaps are taken before they are scaled, so that points far from
 * the origin lose no accuracy. */
typedef struct {
    int at;        /* its place in a point */
    double scale;  /* 1 / lengthscale, or the variance of a dot product */
    double anchor; /* 1 / period, or the origin of a dot product */
} column;

/* For each geometry: the argument of a profile between the points z and c, and a function that
 * adds `weight` times the argument's gradient in z to `out`. */

INLINE double stationary_argument(const column *columns, int count, const double *z,
                                  const double *c)
{
    double sum = 0;
    for (const column *i = columns; i < columns + count; i++) {
        double gap = (z[i->at] - c[i->at]) * i->scale;
        sum += gap * gap;
    }
    return sum;
}

INLINE void stationary_gradient(const column *columns, int count, const double *z, const double *c,
                                double weight, double *out)
{
    for (const column *i = columns; i < columns + count; i++) {
        out[i->at] += 2 * weight * ((z[i->at] - c[i->at]) * i->scale) * i->scale;
    }
}

INLINE double periodic_argument(const column *columns, int count, const double *z, const double *c)
{
    double sum = 0;
    for (const column *i = columns; i < columns + count; i++) {
        double sine = v_sinpi((z[i->at] - c[i->at]) * i->anchor) * i->scale;
        sum += sine * sine;
    }
    return sum;
}

INLINE void periodic_gradient(const column *columns, int count, const double *z, const double *c,
                              double weight, double *out)
{
    for (const column *i = columns; i < columns + count; i++) {
        double sine = v_sinpi(2 * (z[i->at] - c[i->at]) * i->anchor);
        out[i->at] += weight * 3.141592653589793 * i->anchor * i->scale * i->scale * sine;
    }
}

/* The caller adds the offset. */
INLINE double dot_argument(const column *columns, int count, const double *z, const double *c)
{
    double sum = 0;
    for (const column *i = columns; i < columns + count; i++) {
        sum += (z[i->at] - i->anchor) * i->scale * (c[i->at] - i->anchor);
    }
    return sum;
}

INLINE void dot_gradient(const column *columns, int count, const double *z, const double *c,
                         double weight, double *out)
{
    (void)z;
    for (const column *i = columns; i < columns + count; i++) {
        out[i->at] += weight * i->scale * (c[i->at] - i->anchor);
    }
}

/* 0, or NaN if x holds a NaN or an infinity. Added to a result, it keeps the clamps in the
 * profiles from turning a broken input into a plausible number. */
INLINE double taint(const double *x, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += 0 * x[i];
    return sum;
}

/* Replaces b (n) by L^-1 b and returns its squared norm. `lower` holds L's lower triangle, row
 * after row. */
INLINE double solve_in_place(const double *lower, int n, double *b)
{
    double norm = 0;
    for (int i = 0; i < n; i++) {
        double rest = b[i];
        for (int j = 0; j < i; j++) rest -= *lower++ * b[j];
        b[i] = rest / *lower++;
        norm += b[i] * b[i];
    }
    return norm;
}
