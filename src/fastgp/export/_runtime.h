/* Sums over the centres run in blocks of this many, which a compiler turns into vector code. The
 * tables are padded for it. A CPU without vectors takes them one by one. */
#if defined(__SSE2__) || defined(_M_X64) || defined(__ARM_NEON) || defined(_M_ARM64)
#define BLOCK 8
#else
#define BLOCK 1
#endif
#define HALF_BLOCK ((BLOCK + 1) / 2)

#define LARGEST 1e150 /* Beyond it a run has diverged. */

/* Each profile as a function of its argument without the stretch, such as `matern_at`. */
#define DEFINE_AT(name, stretch)                                      \
    INLINE jet name##_at(double argument, int order, double shape)    \
    {                                                                 \
        jet k = profile_##name(argument * (stretch), order, shape);   \
        k.slope *= (stretch);                                         \
        return k;                                                     \
    }
FGP_PROFILES(DEFINE_AT)

INLINE double square(double x) { return x * x; }

INLINE double total(const double lanes[BLOCK])
{
#if BLOCK == 8
    return ((lanes[0] + lanes[4]) + (lanes[2] + lanes[6]))
         + ((lanes[1] + lanes[5]) + (lanes[3] + lanes[7]));
#else
    return lanes[0];
#endif
}

/* 0, or NaN if x holds a NaN or an infinity. Added to a result, it keeps the clamps in the
 * profiles from turning a broken input into a plausible number. */
INLINE double taint(const double *x, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += 0 * x[i];
    return sum;
}

INLINE void copy(double *to, const double *from, int count)
{
    for (int i = 0; i < count; i++) to[i] = from[i];
}

/* The angle in [least, least + 2 pi). */
INLINE double wrap(double angle, double least)
{
    const double turn = 6.283185307179586;
    angle -= turn * floor((angle - least) / turn);
    return angle < least || angle >= least + turn ? least : angle; /* Only rounding gets there. */
}

INLINE double inner(const double *x, const double *y, int count)
{
    double sum = 0;
    for (int i = 0; i < count; i++) sum += x[i] * y[i];
    return sum;
}

/* Replaces b (n) by L^-1 b and returns its squared norm. `lower` holds L's lower triangle, column
 * after column, so that no sum has to wait for its last term. */
INLINE double solve_in_place(const double *lower, int n, double *b)
{
    double norm = 0;
    for (int i = 0; i < n; i++) {
        double solved = b[i] /= *lower++;
        for (int j = i + 1; j < n; j++) b[j] -= solved * *lower++;
        norm += solved * solved;
    }
    return norm;
}
