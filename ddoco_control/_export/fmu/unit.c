/* The generated controller behind the co-simulation interface of FMI 2.0. Compile this file alone.
 * It declares the standard's types itself, so it needs none of the standard's headers. */

#include <stdio.h>
#include <stdlib.h>
#include <string.h>

/* Instances may run in several threads, and several FMUs may be linked into one program. */
#ifdef _MSC_VER
#define WORK_STORAGE static __declspec(thread)
#else
#define WORK_STORAGE static __thread
#endif
#define CONTROLLER_API static
#include "controller.c"

/* The names have a prefix, except in a shared library. FMPy builds one with the second macro. */
#if defined(FMI2_OVERRIDE_FUNCTION_PREFIX) || defined(FMI3_OVERRIDE_FUNCTION_PREFIX)
#define NAMED(name) name
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#else
#define EXPORT __attribute__((visibility("default")))
#endif
#else
#ifndef FMI2_FUNCTION_PREFIX
#define FMI2_FUNCTION_PREFIX ${identifier}_
#endif
#define PASTED(prefix, name) prefix##name
#define JOINED(prefix, name) PASTED(prefix, name)
#define NAMED(name) JOINED(FMI2_FUNCTION_PREFIX, name)
#define EXPORT
#endif

#define PERIOD $period /* in seconds */
#define GIVEN (CONTROLLER_MEASURED + CONTROLLER_PARAMETERS) /* the variables that are inputs */
#define VARIABLES (GIVEN + CONTROLLER_INPUTS)

typedef enum { FMI_OK, FMI_WARNING, FMI_DISCARD, FMI_ERROR } Status;
enum { CO_SIMULATION = 1 };

typedef struct {
  void (*log)(void *environment, const char *name, Status status, const char *category,
              const char *format, ...);
  void *(*allocate)(size_t, size_t);
  void (*release)(void *);
  void (*finished)(void *, Status);
  void *environment;
} Callbacks;

typedef struct {
  controller_state controller;
  double values[VARIABLES];
  int told_of_long_steps;
} Memory;

typedef struct {
  Memory memory;
  Callbacks callbacks;
  char name[128];
} Unit;

static const double starts[VARIABLES] = {$starts};

static Status say(const Unit *unit, Status status, const char *message) {
  const char *category = status == FMI_ERROR ? "logStatusError" : "logStatusWarning";
  if (unit && unit->callbacks.log) /* a message has no percent sign, so it is its own format */
    unit->callbacks.log(unit->callbacks.environment, unit->name, status, category, message);
  return status;
}

EXPORT const char *NAMED(fmi2GetTypesPlatform)(void) { return "default"; }

EXPORT const char *NAMED(fmi2GetVersion)(void) { return "2.0"; }

EXPORT Status NAMED(fmi2Reset)(Unit *unit) {
  memcpy(unit->memory.values, starts, sizeof starts);
  unit->memory.told_of_long_steps = 0;
  controller_init(&unit->memory.controller, unit->memory.values + GIVEN);
  return FMI_OK;
}

EXPORT Unit *NAMED(fmi2Instantiate)(const char *name, int type, const char *guid,
                                    const char *resources, const Callbacks *callbacks, int visible,
                                    int logging) {
  Unit *unit = (Unit *)calloc(1, sizeof(Unit));
  if (!unit) return NULL;
  if (callbacks) unit->callbacks = *callbacks;
  snprintf(unit->name, sizeof unit->name, "%s", name ? name : "");
  if (type != CO_SIMULATION || !guid || strcmp(guid, "$guid")) {
    say(unit, FMI_ERROR, "This FMU is for co-simulation, with the GUID of its own description.");
    free(unit);
    return NULL;
  }
  NAMED(fmi2Reset)(unit);
  return unit;
}

EXPORT void NAMED(fmi2FreeInstance)(Unit *unit) { free(unit); }

EXPORT Status NAMED(fmi2GetReal)(Unit *unit, const unsigned *which, size_t count, double *values) {
  for (size_t i = 0; i < count; i++) {
    if (which[i] >= VARIABLES) return say(unit, FMI_ERROR, "There is no such variable.");
    values[i] = unit->memory.values[which[i]];
  }
  return FMI_OK;
}

/* A tool may write an output's value back. The controller's own input stands. */
EXPORT Status NAMED(fmi2SetReal)(Unit *unit, const unsigned *which, size_t count,
                                 const double *values) {
  for (size_t i = 0; i < count; i++) {
    if (which[i] >= VARIABLES) return say(unit, FMI_ERROR, "There is no such variable.");
    if (which[i] < GIVEN) unit->memory.values[which[i]] = values[i];
    else if (magnitude(values[i] - unit->memory.values[which[i]]) > 1e-9 * (1 + magnitude(values[i])))
      return say(unit, FMI_ERROR, "An output cannot be set. Reset the controller before exporting it.");
  }
  return FMI_OK;
}

static Status take_sample(Unit *unit) {
  static const char *const statuses[] = {
      "The status is 'ok' again.", "The status is 'sensor lost'. Check the inputs for NaN.",
      "The status is 'mismatch': the plant no longer answers as it was recorded.",
      "The status is 'off target': an output has stayed far from its setpoint."};
  controller_state *s = &unit->memory.controller;
  double *values = unit->memory.values;
  const int before = controller_status(s), was_at_end = controller_at_range_end(s);
  const int code = controller_step(s, values, values + CONTROLLER_MEASURED, values + GIVEN);
  if (code == CONTROLLER_REFUSED)
    return say(unit, FMI_ERROR, "The step was refused: an input is infinite, a parameter is NaN, or the loop has diverged.");
  if (code) return say(unit, FMI_WARNING, "The QP solver failed, so the last feasible plan is followed.");
  if (controller_at_range_end(s) > was_at_end && controller_status(s) == before)
    return say(unit, FMI_WARNING, "A gain has reached the end of its range, and is followed no further.");
  return controller_status(s) == before ? FMI_OK : say(unit, FMI_WARNING, statuses[controller_status(s)]);
}

/* A step of several periods takes as many samples, of the same readings. */
EXPORT Status NAMED(fmi2DoStep)(Unit *unit, double time, double step, int final) {
  const double samples = floor(step / PERIOD + 0.5);
  const int whole = samples >= 1 && magnitude(step / samples - PERIOD) <= $tolerance * PERIOD;
  Status worst = FMI_OK;
  if (!whole || (samples > 1 && !unit->memory.told_of_long_steps)) {
    char message[240];
    snprintf(message, sizeof message,
             "The step size is %g s, but the controller's sampling period is %g s%s. Set the "
             "communication step size to that.", step, PERIOD,
             whole ? ", so it acts on old readings, and the loop is not the one designed" : "");
    worst = say(unit, whole ? FMI_WARNING : FMI_ERROR, message);
    unit->memory.told_of_long_steps |= whole;
  }
  for (double k = 0; k < samples && worst != FMI_ERROR; k++) {
    const Status status = take_sample(unit);
    if (status > worst) worst = status;
  }
  return worst;
}

EXPORT Status NAMED(fmi2GetFMUstate)(Unit *unit, Memory **state) {
  if (!*state && !(*state = (Memory *)malloc(sizeof(Memory)))) return say(unit, FMI_ERROR, "Out of memory.");
  **state = unit->memory;
  return FMI_OK;
}

EXPORT Status NAMED(fmi2SetFMUstate)(Unit *unit, const Memory *state) {
  if (!state) return say(unit, FMI_ERROR, "There is no state to set.");
  unit->memory = *state;
  return FMI_OK;
}

EXPORT Status NAMED(fmi2FreeFMUstate)(Unit *unit, Memory **state) {
  if (!state) return FMI_OK;
  free(*state);
  *state = NULL;
  return FMI_OK;
}

/* The standard asks for every function, also where there is nothing to do. */

#define NOTHING_TO_DO(name, parameters) EXPORT Status NAMED(name) parameters { return FMI_OK; }
#define NOT_OFFERED(name, parameters) \
  EXPORT Status NAMED(name) parameters { return say(unit, FMI_ERROR, #name " is not offered."); }
#define NO_STATUS(name) EXPORT Status NAMED(name)(Unit *unit, int kind, void *value) { return FMI_DISCARD; }
#define NO_VARIABLES(name) \
  EXPORT Status NAMED(name)(Unit *unit, const unsigned *which, size_t count, void *values) { \
    return count ? say(unit, FMI_ERROR, "Every variable is a Real.") : FMI_OK; \
  }

NOTHING_TO_DO(fmi2SetDebugLogging, (Unit *unit, int on, size_t count, const char *const *categories))
NOTHING_TO_DO(fmi2SetupExperiment, (Unit *unit, int bounded, double tolerance, double start, int ends, double end))
NOTHING_TO_DO(fmi2EnterInitializationMode, (Unit *unit))
NOTHING_TO_DO(fmi2ExitInitializationMode, (Unit *unit))
NOTHING_TO_DO(fmi2Terminate, (Unit *unit))
NO_VARIABLES(fmi2GetInteger)
NO_VARIABLES(fmi2SetInteger)
NO_VARIABLES(fmi2GetBoolean)
NO_VARIABLES(fmi2SetBoolean)
NO_VARIABLES(fmi2GetString)
NO_VARIABLES(fmi2SetString)
NO_STATUS(fmi2GetStatus)
NO_STATUS(fmi2GetRealStatus)
NO_STATUS(fmi2GetIntegerStatus)
NO_STATUS(fmi2GetBooleanStatus)
NO_STATUS(fmi2GetStringStatus)
NOT_OFFERED(fmi2CancelStep, (Unit *unit))
NOT_OFFERED(fmi2SerializedFMUstateSize, (Unit *unit, void *state, size_t *size))
NOT_OFFERED(fmi2SerializeFMUstate, (Unit *unit, void *state, char *bytes, size_t size))
NOT_OFFERED(fmi2DeSerializeFMUstate, (Unit *unit, const char *bytes, size_t size, void **state))
NOT_OFFERED(fmi2GetDirectionalDerivative,
            (Unit *unit, const unsigned *unknowns, size_t count, const unsigned *knowns, size_t known,
             const double *changes, double *derivatives))
NOT_OFFERED(fmi2SetRealInputDerivatives,
            (Unit *unit, const unsigned *which, size_t count, const int *orders, const double *values))
NOT_OFFERED(fmi2GetRealOutputDerivatives,
            (Unit *unit, const unsigned *which, size_t count, const int *orders, double *values))
