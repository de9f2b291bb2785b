/* The co-simulation interface of FMI 3.0. To link it statically, define FMI3_FUNCTION_PREFIX. */
#include <stdbool.h>

#ifndef fmi3Functions_h /* With the standard's own header in front, that checks what follows. */
typedef enum { fmi3OK = 0, fmi3Error = 3 } fmi3Status;
typedef int fmi3DependencyKind, fmi3IntervalQualifier;
typedef void (*fmi3LogMessageCallback)(void *, fmi3Status, const char *, const char *);
typedef void (*fmi3IntermediateUpdateCallback)(void), (*fmi3ClockUpdateCallback)(void);
typedef void (*fmi3LockPreemptionCallback)(void), (*fmi3UnlockPreemptionCallback)(void);
#endif

#if !defined(FMI3_FUNCTION_PREFIX) || defined(FMI3_OVERRIDE_FUNCTION_PREFIX)
#define NAME(name) fmi3##name
#else
#define NAME(name) PASTE(FMI3_FUNCTION_PREFIX, fmi3##name)
#endif

/* A function whose whole body is an expression that is 0 on success. */
#define CALL(name, arguments, failed) \
    EXPORT fmi3Status NAME(name) arguments { return (failed) ? fmi3Error : fmi3OK; }
#define SELF ((instance *)c)
#define VARIABLES void *c, const reference at[], size_t n
#define IDENTITY const char *name, const char *token, const char *path, bool visible, bool logging
#define LOGGER void *environment, fmi3LogMessageCallback logger
#define CREATE(objection) create(name, token, objection, (void (*)(void))logger, environment)

static int fail(const instance *self, const char *message)
{
    if (self && self->log) {
        fmi3LogMessageCallback logger = (fmi3LogMessageCallback)self->log;
        logger(self->environment, fmi3Error, "logStatusError", message);
    }
    return 1;
}

static int miscounts(instance *self, size_t variables, size_t values)
{
    return variables != values && fail(self, "Each variable of this model has one value.");
}

EXPORT const char *NAME(GetVersion)(void) { return "3.0"; }

EXPORT void *NAME(InstantiateCoSimulation)(IDENTITY, bool uses_events, bool may_return_early,
                                           const reference watched[], size_t n, LOGGER,
                                           fmi3IntermediateUpdateCallback update)
{
    return CREATE(uses_events ? "This FMU has no event mode." : NULL);
}

EXPORT void *NAME(InstantiateModelExchange)(IDENTITY, LOGGER)
{
    return CREATE("This FMU is for co-simulation.");
}

EXPORT void *NAME(InstantiateScheduledExecution)(IDENTITY, LOGGER, fmi3ClockUpdateCallback update,
                                                 fmi3LockPreemptionCallback lock,
                                                 fmi3UnlockPreemptionCallback unlock)
{
    return CREATE("This FMU is for co-simulation.");
}

EXPORT void NAME(FreeInstance)(void *c) { destroy(SELF); }

EXPORT fmi3Status NAME(DoStep)(void *c, double time, double step, bool is_final, bool *has_event,
                               bool *has_ended, bool *is_early, double *reached)
{
    int failed = do_step(SELF, time, step);
    if (has_event) *has_event = false;
    if (has_ended) *has_ended = false;
    if (is_early) *is_early = false;
    if (c && reached) *reached = SELF->now.values[TIME];
    return failed ? fmi3Error : fmi3OK;
}

CALL(SetDebugLogging, (void *c, bool on, size_t n, const char *const categories[]), !c)
CALL(EnterInitializationMode,
     (void *c, bool has_tolerance, double tolerance, double start, bool has_stop, double stop),
     set_start_time(SELF, start))
CALL(ExitInitializationMode, (void *c), set_running(SELF))
CALL(Terminate, (void *c), !c)
CALL(Reset, (void *c), !c || (reset(SELF), 0))

CALL(GetFloat64, (VARIABLES, double values[], size_t m),
     miscounts(SELF, n, m) || get_values(SELF, at, n, values))
CALL(SetFloat64, (VARIABLES, const double values[], size_t m),
     miscounts(SELF, n, m) || set_values(SELF, at, n, values))

#define NONE_OF(name, type)                                                         \
    CALL(Get##name, (VARIABLES, type values[], size_t m), no_values(SELF, n))       \
    CALL(Set##name, (VARIABLES, type const values[], size_t m), no_values(SELF, n))
NONE_OF(Float32, float)
NONE_OF(Int8, int8_t)
NONE_OF(Int16, int16_t)
NONE_OF(Int32, int32_t)
NONE_OF(Int64, int64_t)
NONE_OF(UInt8, uint8_t)
NONE_OF(UInt16, uint16_t)
NONE_OF(UInt32, uint32_t)
NONE_OF(UInt64, uint64_t)
NONE_OF(Boolean, bool)
NONE_OF(String, const char *)
CALL(GetBinary, (VARIABLES, size_t sizes[], const uint8_t *values[], size_t m), no_values(SELF, n))
CALL(SetBinary, (VARIABLES, const size_t sizes[], const uint8_t *const values[], size_t m),
     no_values(SELF, n))
CALL(GetClock, (VARIABLES, bool values[]), no_values(SELF, n))
CALL(SetClock, (VARIABLES, const bool values[]), no_values(SELF, n))

CALL(GetFMUState, (void *c, void **saved), get_snapshot(SELF, saved))
CALL(SetFMUState, (void *c, void *saved), set_snapshot(SELF, saved))
CALL(FreeFMUState, (void *c, void **saved), free_snapshot(saved))
CALL(SerializedFMUStateSize, (void *c, void *saved, size_t *size), (*size = sizeof(snapshot), 0))
CALL(SerializeFMUState, (void *c, void *saved, uint8_t bytes[], size_t size),
     serialize(SELF, saved, bytes, size))
CALL(DeserializeFMUState, (void *c, const uint8_t bytes[], size_t size, void **saved),
     deserialize(SELF, bytes, size, saved))

/* Every function of the standard must be there, also those of the other two interfaces. */
#define UNSUPPORTED(name, arguments) CALL(name, arguments, unsupported(c))
#define DERIVATIVE \
    VARIABLES, const reference by[], size_t m, const double seed[], size_t k, double v[], size_t l
UNSUPPORTED(GetDirectionalDerivative, (DERIVATIVE))
UNSUPPORTED(GetAdjointDerivative, (DERIVATIVE))
UNSUPPORTED(GetOutputDerivatives, (VARIABLES, const int32_t orders[], double values[], size_t m))
UNSUPPORTED(GetNumberOfVariableDependencies, (void *c, reference at, size_t *n))
UNSUPPORTED(GetVariableDependencies, (void *c, reference at, size_t rows[], reference by[],
                                      size_t columns[], fmi3DependencyKind kinds[], size_t n))
UNSUPPORTED(EnterConfigurationMode, (void *c))
UNSUPPORTED(ExitConfigurationMode, (void *c))
UNSUPPORTED(EnterEventMode, (void *c))
UNSUPPORTED(EnterStepMode, (void *c))
UNSUPPORTED(EvaluateDiscreteStates, (void *c))
UNSUPPORTED(UpdateDiscreteStates, (void *c, bool *again, bool *has_ended, bool *new_nominals,
                                   bool *new_states, bool *has_next, double *next))
UNSUPPORTED(GetIntervalDecimal, (VARIABLES, double values[], fmi3IntervalQualifier kinds[]))
UNSUPPORTED(GetIntervalFraction,
            (VARIABLES, uint64_t above[], uint64_t below[], fmi3IntervalQualifier kinds[]))
UNSUPPORTED(GetShiftDecimal, (VARIABLES, double values[]))
UNSUPPORTED(GetShiftFraction, (VARIABLES, uint64_t above[], uint64_t below[]))
UNSUPPORTED(SetIntervalDecimal, (VARIABLES, const double values[]))
UNSUPPORTED(SetIntervalFraction, (VARIABLES, const uint64_t above[], const uint64_t below[]))
UNSUPPORTED(SetShiftDecimal, (VARIABLES, const double values[]))
UNSUPPORTED(SetShiftFraction, (VARIABLES, const uint64_t above[], const uint64_t below[]))
UNSUPPORTED(EnterContinuousTimeMode, (void *c))
UNSUPPORTED(CompletedIntegratorStep, (void *c, bool is_final, bool *has_event, bool *has_ended))
UNSUPPORTED(SetTime, (void *c, double time))
UNSUPPORTED(SetContinuousStates, (void *c, const double values[], size_t n))
UNSUPPORTED(GetContinuousStates, (void *c, double values[], size_t n))
UNSUPPORTED(GetContinuousStateDerivatives, (void *c, double values[], size_t n))
UNSUPPORTED(GetNominalsOfContinuousStates, (void *c, double values[], size_t n))
UNSUPPORTED(GetEventIndicators, (void *c, double values[], size_t n))
UNSUPPORTED(GetNumberOfEventIndicators, (void *c, size_t *n))
UNSUPPORTED(GetNumberOfContinuousStates, (void *c, size_t *n))
UNSUPPORTED(ActivateModelPartition, (void *c, reference clock, double time))
