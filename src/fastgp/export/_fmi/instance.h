/* A running model and its clock, for either version of FMI.
 *
 * The text above defines MODEL(name), TOKEN, SAMPLE_TIME, READS_OWN_INPUT and `start_values`.
 * Row k belongs to the instant start + k SAMPLE_TIME. Its input is the one that is set when time
 * leaves that instant, and its output is held until the next. */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORT __attribute__((visibility("default")))
#else
#define EXPORT
#endif

/* The standard fixes many arguments that this model has no use for. */
#ifdef _MSC_VER
#pragma warning(disable : 4100)
#elif defined(__GNUC__)
#pragma GCC diagnostic ignored "-Wunused-parameter"
#endif

#define PASTE_(a, b) a##b
#define PASTE(a, b) PASTE_(a, b)

/* The value references: the start state, the inputs, the outputs, and the time. */
#define FIRST_INPUT MODEL(NX)
#define FIRST_OUTPUT (FIRST_INPUT + MODEL(NU))
#define TIME (FIRST_OUTPUT + MODEL(NY))

/* A time within this share of a sample of an instant counts as that instant. A master that adds up
 * its steps is off by far more than one rounding. */
#define SLACK 1e-3

/* All that changes. It holds no pointer, so its bytes are the saved state. */
typedef struct {
    char token[sizeof TOKEN];
    MODEL(state) run;
    double values[TIME + 1];
    double start;
    double rows; /* how many have been taken */
    int is_running;
} snapshot;

typedef struct instance instance;
struct instance {
    snapshot now;
    void (*log)(void); /* cast back to the version's own type */
    void *environment;
    char *name;
};

/* Logs an error and returns 1. All functions here return that, or 0. */
static int fail(const instance *self, const char *message);

static void reset(instance *self)
{
    memset(&self->now, 0, sizeof self->now);
    memcpy(self->now.token, TOKEN, sizeof TOKEN);
    memcpy(self->now.values, start_values, sizeof start_values);
    MODEL(init)(&self->now.run, self->now.values, NULL);
}

static void destroy(instance *self)
{
    if (self) free(self->name);
    free(self);
}

static instance *create(const char *name, const char *token, const char *objection,
                        void (*logger)(void), void *environment)
{
    const char *label = name ? name : "";
    instance *self = (instance *)calloc(1, sizeof *self);
    if (self) self->name = (char *)malloc(strlen(label) + 1);
    if (!self || !self->name) {
        destroy(self);
        return NULL;
    }
    memcpy(self->name, label, strlen(label) + 1);
    self->log = logger;
    self->environment = environment;
    if (!token || strcmp(token, TOKEN)) objection = "The description is that of another binary.";
    if (objection) {
        fail(self, objection);
        destroy(self);
        return NULL;
    }
    reset(self);
    return self;
}

static int set_start_time(instance *self, double time)
{
    if (!self || self->now.is_running) return fail(self, "Reset before initialising again.");
    if (!isfinite(time)) return fail(self, "The start time is not finite.");
    self->now.start = self->now.values[TIME] = time;
    return 0;
}

static int set_running(instance *self)
{
    if (self) self->now.is_running = 1;
    return !self;
}

static const char diverged[] = "The run has diverged: it is far outside the training data.";

/* At an instant whose row is not taken yet, the outputs are those that the row will give. */
static int look_ahead(instance *self)
{
    snapshot *now = &self->now;
    if ((now->values[TIME] - now->start) / SAMPLE_TIME < now->rows - SLACK) return 0;
#if READS_OWN_INPUT
    MODEL(state) trial = now->run;
    int status = MODEL(step)(&trial, now->values + FIRST_INPUT, now->values + FIRST_OUTPUT);
#else
    int status = MODEL(output)(&now->run, now->values + FIRST_OUTPUT);
#endif
    return status ? fail(self, diverged) : 0;
}

static int get_values(instance *self, const reference *at, size_t count, double *values)
{
    int has_looked = 0;
    if (!self) return 1;
    for (size_t i = 0; i < count; i++) {
        if (at[i] > TIME) return fail(self, "No variable has this value reference.");
        if (at[i] >= FIRST_OUTPUT && at[i] < TIME && !has_looked) {
            if (look_ahead(self)) return 1;
            has_looked = 1;
        }
        values[i] = self->now.values[at[i]];
    }
    return 0;
}

static int set_values(instance *self, const reference *at, size_t count, const double *values)
{
    if (!self) return 1;
    for (size_t i = 0; i < count; i++) {
        if (at[i] >= FIRST_OUTPUT) return fail(self, "Only inputs and the start state can be set.");
        if (!isfinite(values[i])) return fail(self, "A value to be set is not finite.");
        if (at[i] < FIRST_INPUT && self->now.is_running) {
            return fail(self, "The start state is fixed once initialisation has ended.");
        }
    }
    for (size_t i = 0; i < count; i++) self->now.values[at[i]] = values[i];
    if (!self->now.is_running) MODEL(init)(&self->now.run, self->now.values, NULL);
    return 0;
}

/* For the types of which the model has no variable. */
static int no_values(instance *self, size_t count)
{
    return !self || count ? fail(self, "All variables of this model are real numbers.") : 0;
}

static int do_step(instance *self, double time, double step)
{
    if (!self || !self->now.is_running) return fail(self, "Initialise before the first step.");
    snapshot *now = &self->now;
    double due = (time + step - now->start) / SAMPLE_TIME - SLACK;
    if (!(step >= 0 && due < 1e15)) return fail(self, "The step is negative, or far too long.");
    if (time < now->values[TIME] - SLACK * SAMPLE_TIME) {
        return fail(self, "The step starts in the past. Restore a saved state to go back.");
    }
    for (; now->rows < due; now->rows++) {
        now->values[TIME] = now->start + now->rows * SAMPLE_TIME;
        if (MODEL(step)(&now->run, now->values + FIRST_INPUT, now->values + FIRST_OUTPUT)) {
            return fail(self, diverged);
        }
    }
    now->values[TIME] = time + step;
    return 0;
}

/* `*saved` is null, or an earlier state whose memory is used again. */
static int keep(instance *self, const void *bytes, void **saved)
{
    if (!*saved) *saved = malloc(sizeof(snapshot));
    if (!*saved) return fail(self, "There is no memory for a saved state.");
    memcpy(*saved, bytes, sizeof(snapshot));
    return 0;
}

static int get_snapshot(instance *self, void **saved)
{
    return !self || !saved || keep(self, &self->now, saved);
}

static int set_snapshot(instance *self, const void *saved)
{
    if (!self || !saved || memcmp(saved, TOKEN, sizeof TOKEN)) {
        return fail(self, "This is no saved state of this model.");
    }
    memcpy(&self->now, saved, sizeof self->now);
    return 0;
}

static int free_snapshot(void **saved)
{
    if (saved) free(*saved), *saved = NULL;
    return 0;
}

static int serialize(instance *self, const void *saved, void *bytes, size_t size)
{
    if (!saved || size < sizeof(snapshot)) return fail(self, "There is no room for the state.");
    memcpy(bytes, saved, sizeof(snapshot));
    return 0;
}

static int deserialize(instance *self, const void *bytes, size_t size, void **saved)
{
    if (!saved || size != sizeof(snapshot) || memcmp(bytes, TOKEN, sizeof TOKEN)) {
        return fail(self, "These bytes are no saved state of this model.");
    }
    *saved = NULL; /* Masters pass it uninitialised. */
    return keep(self, bytes, saved);
}

static int unsupported(void *self)
{
    return fail((instance *)self, "This FMU does not offer the function that was called.");
}
