/* Turns hyperparameters and centres into the scaled, packed form that the loops read. */

#define AS_ENUMERATOR(name, stretch) PROFILE_##name,
enum { FGP_PROFILES(AS_ENUMERATOR) N_PROFILES };

/* The number of the profile with this name, or -1. */
static int find_profile(const char *wanted)
{
#define MATCH(name, stretch) if (strcmp(wanted, #name) == 0) return PROFILE_##name;
    FGP_PROFILES(MATCH)
    return -1;
}

static double stretch_of(int profile, int order)
{
#define AS_VALUE(name, stretch) stretch,
    const double stretches[] = {FGP_PROFILES(AS_VALUE)};
    return stretches[profile];
}

/* Scaling the points once, about the middle of the centres, saves a third of the work of a
 * distance, but rounds each coordinate in proportion to its size. Centres that reach further than
 * this many scaled units stay as they are, and their differences are scaled instead. */
#define FURTHEST_PRESCALED 32.0

static void choose_scaling(fgp_factor *f, const double *values, const double *centers, fgp_int n,
                           fgp_int d)
{
    double stretch = stretch_of(f->profile, f->order), root = sqrt(stretch);
    int periodic = f->profile == PROFILE_periodic;
    f->has_gain = periodic;
    for (fgp_int i = 0; i < f->n_dims; i++) {
        double value = values[f->scale_at[i]];
        f->gain[i] = 1;
        if (f->profile == PROFILE_dot) {
            f->scale[i] = sqrt(value);
        } else if (periodic) {
            f->scale[i] = 1 / values[f->period_at[i]];
            f->height[i] = stretch / (value * value);
        } else {
            double low = n ? centers[f->dims[i]] : 0, high = low;
            for (fgp_int j = 1; j < n; j++) {
                double x = centers[j * d + f->dims[i]];
                low = x < low ? x : low;
                high = x > high ? x : high;
            }
            f->origin[i] = low / 2 + high / 2;
            f->scale[i] = root / value;
            f->has_gain |= (high / 2 - low / 2) * f->scale[i] > FURTHEST_PRESCALED;
        }
    }
    for (fgp_int i = 0; f->has_gain && i < f->n_dims; i++) {
        f->gain[i] = f->scale[i];
        f->scale[i] = 1;
        f->origin[i] = 0;
    }
}

INLINE double coordinate(const fgp_factor *f, fgp_int i, const double *z)
{
    return (z[f->dims[i]] - f->origin[i]) * f->scale[i];
}

/* Coordinate i of m points, and then copies of the last up to `length`. */
INLINE void place_column(const fgp_factor *f, fgp_int i, const double *z, fgp_int m, fgp_int d,
                         fgp_int length, double *out)
{
    double origin = f->origin[i], scale = f->scale[i];
    z += f->dims[i];
    for (fgp_int r = 0; r < m; r++) out[r] = (z[r * d] - origin) * scale;
    fill(out + m, out[m - 1], length - m);
}

static void pack_centers(const fgp_factor *f, const double *centers, fgp_int n, fgp_int d)
{
    double *out = f->packed;
    for (fgp_int first = 0; first < n; first += FGP_BLOCK) {
        fgp_int count = fgp_min(FGP_BLOCK, n - first);
        for (fgp_int i = 0; i < f->n_dims; i++, out += FGP_BLOCK) {
            place_column(f, i, centers + first * d, count, d, FGP_BLOCK, out);
        }
    }
}

/* Sets the fields that fgp.h marks as set by `bind`. `centers` is (n, d). */
static void bind_basis(fgp_basis *basis, const double *values, const double *centers)
{
    for (fgp_term *term = basis->terms; term < basis->terms + basis->n_terms; term++) {
        term->coefficient = term->constant;
        for (fgp_int i = 0; i < term->n_variances; i++) {
            term->coefficient *= values[term->variance_at[i]];
        }
        for (fgp_int i = 0; i < term->n_factors; i++) {
            fgp_factor *f = &term->factors[i];
            f->shape = f->shape_at < 0 ? 0 : values[f->shape_at];
            choose_scaling(f, values, centers, basis->n, basis->d);
            pack_centers(f, centers, basis->n, basis->d);
        }
    }
}
