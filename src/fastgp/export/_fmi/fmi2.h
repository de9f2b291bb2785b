/* The co-simulation interface of FMI 2.0. To link it statically, define FMI2_FUNCTION_PREFIX. */

#ifndef fmi2Functions_h /* With the standard's own header in front, that checks what follows. */
typedef enum { fmi2OK = 0, fmi2Discard = 2, fmi2Error = 3 } fmi2Status;
typedef enum { fmi2CoSimulation = 1 } fmi2Type;
typedef enum { fmi2LastSuccessfulTime = 2, fmi2Terminated = 3 } fmi2StatusKind;
typedef void (*fmi2CallbackLogger)(void *, const char *, fmi2Status, const char *, const char *,
                                   ...);
typedef struct {
    fmi2CallbackLogger logger;
    void (*unused[3])(void); /* to allocate, to free, and to report the end of a step */
    void *componentEnvironment;
} fmi2CallbackFunctions;
#endif

#if !defined(FMI2_FUNCTION_PREFIX) || defined(FMI2_OVERRIDE_FUNCTION_PREFIX)
#define NAME(name) fmi2##name
#else
#define NAME(name) PASTE(FMI2_FUNCTION_PREFIX, fmi2##name)
#endif

/* A function whose whole body is an expression that is 0 on success. */
#define CALL(name, arguments, failed) \
    EXPORT fmi2Status NAME(name) arguments { return (failed) ? fmi2Error : fmi2OK; }
#define SELF ((instance *)c)
#define VARIABLES void *c, const reference at[], size_t n

static int fail(const instance *self, const char *message)
{
    if (self && self->log) {
        fmi2CallbackLogger logger = (fmi2CallbackLogger)self->log;
        logger(self->environment, self->name, fmi2Error, "logStatusError", message);
    }
    return 1;
}

EXPORT const char *NAME(GetTypesPlatform)(void) { return "default"; }
EXPORT const char *NAME(GetVersion)(void) { return "2.0"; }

EXPORT void *NAME(Instantiate)(const char *name, fmi2Type type, const char *guid,
                               const char *resources, const fmi2CallbackFunctions *functions,
                               int visible, int logging)
{
    return create(name, guid, type == fmi2CoSimulation ? NULL : "This FMU is for co-simulation.",
                  functions ? (void (*)(void))functions->logger : NULL,
                  functions ? functions->componentEnvironment : NULL);
}

EXPORT void NAME(FreeInstance)(void *c) { destroy(SELF); }

CALL(SetDebugLogging, (void *c, int on, size_t n, const char *const categories[]), !c)
CALL(SetupExperiment,
     (void *c, int has_tolerance, double tolerance, double start, int has_stop, double stop),
     set_start_time(SELF, start))
CALL(EnterInitializationMode, (void *c), !c)
CALL(ExitInitializationMode, (void *c), set_running(SELF))
CALL(DoStep, (void *c, double time, double step, int is_final), do_step(SELF, time, step))
CALL(Terminate, (void *c), !c)
CALL(Reset, (void *c), !c || (reset(SELF), 0))

CALL(GetReal, (VARIABLES, double values[]), get_values(SELF, at, n, values))
CALL(SetReal, (VARIABLES, const double values[]), set_values(SELF, at, n, values))

#define NONE_OF(name, type)                                               \
    CALL(Get##name, (VARIABLES, type values[]), no_values(SELF, n))       \
    CALL(Set##name, (VARIABLES, type const values[]), no_values(SELF, n))
NONE_OF(Integer, int)
NONE_OF(Boolean, int)
NONE_OF(String, const char *)

CALL(GetFMUstate, (void *c, void **saved), get_snapshot(SELF, saved))
CALL(SetFMUstate, (void *c, void *saved), set_snapshot(SELF, saved))
CALL(FreeFMUstate, (void *c, void **saved), free_snapshot(saved))
CALL(SerializedFMUstateSize, (void *c, void *saved, size_t *size), (*size = sizeof(snapshot), 0))
CALL(SerializeFMUstate, (void *c, void *saved, char bytes[], size_t size),
     serialize(SELF, saved, bytes, size))
CALL(DeSerializeFMUstate, (void *c, const char bytes[], size_t size, void **saved),
     deserialize(SELF, bytes, size, saved))

/* A status that is not available is answered with "discard". */
EXPORT fmi2Status NAME(GetRealStatus)(void *c, const fmi2StatusKind kind, double *value)
{
    if (!c || kind != fmi2LastSuccessfulTime) return fmi2Discard;
    *value = SELF->now.values[TIME];
    return fmi2OK;
}

EXPORT fmi2Status NAME(GetBooleanStatus)(void *c, const fmi2StatusKind kind, int *value)
{
    if (kind != fmi2Terminated) return fmi2Discard;
    *value = 0;
    return fmi2OK;
}

#define NO_STATUS(name, type) \
    EXPORT fmi2Status NAME(name)(void *c, const fmi2StatusKind k, type *v) { return fmi2Discard; }
NO_STATUS(GetStatus, fmi2Status)
NO_STATUS(GetIntegerStatus, int)
NO_STATUS(GetStringStatus, const char *)

#define UNSUPPORTED(name, arguments) CALL(name, arguments, unsupported(c))
UNSUPPORTED(CancelStep, (void *c))
UNSUPPORTED(SetRealInputDerivatives, (VARIABLES, const int orders[], const double values[]))
UNSUPPORTED(GetRealOutputDerivatives, (VARIABLES, const int orders[], double values[]))
UNSUPPORTED(GetDirectionalDerivative,
            (VARIABLES, const reference by[], size_t m, const double seed[], double values[]))
