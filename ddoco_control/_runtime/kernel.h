/* The kernel's types. Define SINGLE_PRECISION first to compute in floats.
 * The thresholds are macros, from thresholds.py. */

#include <math.h>

#if defined(__GNUC__) || defined(_MSC_VER) /* C++ lacks the keyword, as does MSVC by default */
#define RESTRICT __restrict
#else
#define RESTRICT
#endif

#ifdef SINGLE_PRECISION
typedef float real;
#define RUNAWAY 1e18f /* no signal is this large, and its square is still a number */
#define ROUNDING 1.2e-7f
#define TOLERANCE 2e-6f /* a smaller violation of a bound is none */
#define ACCEPTED 2e-4f  /* the largest that is put down to rounding, beside the answer's size */
#define LAST_RESORT 1e-2f /* the same, where the other choice is no answer */
#define LARGEST 100     /* but the size counts up to this only */
#define SUSPECT 1e-2f   /* a pivot this small may be rounding error */
#define DEPENDENT 5e-7f /* and is, below this share of its row's mix, squared */
#define RETURN_SLACK 1e-4f
#if defined(__GNUC__) && defined(__arm__) && (__ARM_FP & 4) /* the library's brings errno, and 1 kB of RAM */
static inline real root(real x) {
  __asm__("vsqrt.f32 %0, %1" : "=t"(x) : "t"(fabsf(x)));
  return x;
}
#else
#define root(x) sqrtf(fabsf(x))
#endif
#define magnitude fabsf
#else
typedef double real;
#define RUNAWAY 1e100
#define ROUNDING 2.3e-16
#define TOLERANCE 1e-10
#define ACCEPTED 1e-7
#define LAST_RESORT 1e-7
#define LARGEST 1e4
#define SUSPECT 1e-4
#define DEPENDENT 1e-14
#define RETURN_SLACK 1e-7
#define root(x) sqrt(fabs(x))
#define magnitude fabs
#endif

#ifndef STAGE
#define STAGE static /* a function that is compiled with all it calls, but for other stages */
#endif

#define LARGEST_ERROR ((real)1e-2) /* of a QP's answer, in standard deviations of the record */
#define UNBOUNDED ((real)INFINITY)

/* What a step reports, as bits. */
enum { STEP_SOLVER_FAILED = 1, STEP_REFUSED = 2, STEP_STATUS_CHANGED = 4, STEP_CANNOT_HOLD = 8 };

/* How a signal's limits hold it back, as bits. */
enum { SIDE_LOW = 1, SIDE_HIGH = 2, SIDE_RATE = 4 };

/* A matrix without its zeros: blocks of (row, column, rows, columns, first value). */
typedef struct {
  int count;
  const int *blocks;
  const real *values;
} Sparse;

/* The sizes of a QP under limits. Its `forms` are hard, and then soft. */
typedef struct {
  int forms, rows, unknowns, residuals;
  int capacity; /* of its active set */
  int direct;   /* whether the first rows are the unknowns themselves */
} Shape;

typedef struct {
  int at_observers, at_innovations, at_baseline, at_based, at_smooth, at_errors, at_evidence;
  int at_pending, at_change, at_target, at_free_target, at_standstills, at_swings, at_excursion, at_fault;
  Sparse innovate, observe;
  const real *centre, *scale;
  const real *sizes; /* `significant`, `least_change`; each `least_swing`; each `least_missed_move` */
} Supervisor;

enum { DOMINANT_TIME, TIMEOUT };
enum { NO_FALLBACK, HOLD, FALL_BACK };

/* All that a design fixes. The names are those of the Python classes. */
typedef struct {
  int m, p, q, depth; /* inputs, outputs, measured disturbances, and samples in the plan */
  int nodes;          /* the samples at which the plan is free */
  int size, span;     /* of the state, and of each array of the work space */
  int advanced, residuals, replans, projects, previews, multipliers, supervised, falls_back, modes;
  int backs_off, curved; /* the latter is the number of curves */
  int limited_inputs, rated_inputs, soft_signals;
  int at_disturbance, at_target, at_plan, at_noise, at_input, at_readings, at_unseen;
  int at_state_unknown, at_drift, at_failures, at_low, at_high, at_rates;
  int at_forecast, at_bias, at_predicted, at_status, at_missing, at_divergence, at_ramp, at_watch, at_free_target;
  int at_excess, at_active;
  Supervisor supervisor;
  Shape target_qp, plan_qp;
  Sparse output, expected_noise, advance, z_hat, unpriced, input, residual, values, growth;
  Sparse first_at_rest, first_anywhere, first_disturbance;
  const real *origin, *scale, *disturbance_origin, *disturbance_scale;
  const real *basis, *projection, *margins, *times, *fallback, *reach, *backoff, *curves;
  const real *soft_targets; /* the target's QP in all but its hard form, which is among the Gains */
  const int *node_samples; /* and then `depth` */
  const int *curve_of; /* for each signal of z: 0, or its curve's number, from 1 */
  const int *yielding; /* for each form of the target's QP: how many of the last rows give way */
  const int *target_signals, *plan_signals; /* the latter: limited inputs, rated ones, outputs and modes */
} Tables;

/* What depends on the cost's Hessian, and the active sets that a QP starts from. */
typedef struct {
  const real *matrices; /* a preview's unit, the closed form's gain, and each form of the QP */
  int *active;          /* for each form, a count and `capacity` signed rows */
  real *factors;        /* for each form, `capacity` multipliers and a triangle */
  int is_new;           /* whether they are OWN_GAINS, whose forms are made only when needed */
} Gains;

/* A cost whose gradient is hessian z + linear. */
typedef struct {
  const Sparse *hessian;
  const real *linear;
} Quadratic;

/* A preview over the plan's samples, each series (signal, time) and stored by rows. */
typedef struct {
  const real *linear;       /* the cost's linear term */
  const real *disturbances; /* NaN first, if there is no forecast */
  const real *low, *high;   /* the limits on the outputs */
} Outlook;

/* The arrays of the work space. Each is `span` long, but for the last, which holds a state. */
enum { Z_HAT, MOVE, KEPT, RESIDUAL, LOW, HIGH, LOWER, UPPER, SHIFT, VALUES, TRIAL, SPARE, NEXT };
#define ARRAY(name) (work + (name) * t->span)

/* What follows NEXT is used only where the target's gains are made in the step. */
#define EXPANSION_SIZE (1 + (t->m + t->p) * (1 + t->m + t->p)) /* a value, a gradient and a Hessian */
#define EXPANSION (ARRAY(NEXT) + t->size)
#define STRAIGHT (EXPANSION + EXPANSION_SIZE)
#define PRODUCTS (STRAIGHT + EXPANSION_SIZE) /* spare, and twice as long */
#define PLACES ((Place *)(PRODUCTS + 2 * EXPANSION_SIZE))
#define WHITENING (PRODUCTS + 2 * EXPANSION_SIZE + 4 * (t->m + t->p))
#define OWN_GAINS (WHITENING + t->m * t->m)
