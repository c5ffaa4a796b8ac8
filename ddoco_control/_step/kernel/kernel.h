/* The kernel's types. The thresholds are macros from thresholds.py, and the state's from state.py. */

#define LARGEST_ERROR ((real)1e-2) /* of a QP's answer, in standard deviations of the record */
#define UNBOUNDED ((real)INFINITY)

/* Generated code sets these, so that the compiler drops what its design does not use. */
#ifndef WITH_SUMS
#define WITH_SUMS 1
#define WITH_STORES 1
#define WITH_CURVES 1
#define WITH_PREVIEWS 1
#define WITH_TARIFFS 1
#define WITH_LEVELS 1
#define WITH_ADAPTATION 1
#define WITH_TOLERANCE 1
#define WITH_SLOW_SENSORS 1
#endif

/* What a step reports, as bits. */
enum { STEP_SOLVER_FAILED = 1, STEP_REFUSED = 2, STEP_STATUS_CHANGED = 4, STEP_CANNOT_HOLD = 8, STEP_AT_RANGE_END = 16 };

/* How a signal's limits hold it back, as bits. */
enum { SIDE_LOW = 1, SIDE_HIGH = 2, SIDE_RATE = 4 };

/* The sizes of a QP under limits. Its `forms` are hard, and then soft. */
typedef struct {
  int forms, rows, unknowns, residuals;
  int capacity; /* of its active set */
  int firsts;   /* the rows that begin it and are a plan's first input */
  int direct;   /* whether the first rows are the unknowns themselves */
} Shape;

typedef struct {
  int states;
  Sparse innovate, advance;
  const real *centre, *scale, *smoothing;
} Observers;

typedef struct {
  Observers observers;
  const real *sizes; /* `significant`, `least_change`; each `least_swing`; each `least_missed_move` */
} FaultDetector;

typedef struct {
  Observers observers;
  Sparse planned;
  const real *curves; /* of the record; those in force are in the state */
  const real *sizes;  /* `rate`, `noise`, and each input's range */
} Adaptation;

enum { DOMINANT_TIME, TIMEOUTS };
enum { NO_FALLBACK, HOLD, FALL_BACK };

/* All that a design fixes. The names are those of the Python classes. */
typedef struct {
  int m, p, q, depth; /* inputs, outputs, measured disturbances, and samples in the plan */
  int sums;           /* of signals, which follow z wherever there are limits */
  int nodes;          /* the samples at which the plan is free */
  int size, span;     /* of the state, and of each array of the work space */
  int advanced, residuals;    /* the rows of `advance`, and the length of the planner's g */
  int previewed, multipliers; /* the entries at the end of g that a preview or the target fills */
  int holds_target;           /* whether the base plan is the target's input, and not the shifted one */
  int coasts;                 /* whether prices alone pull whole on the plan */
  int projects, supervised, falls_back, modes;
  int tightens, curved; /* the latter is the number of curves */
  int limited_inputs, rated_inputs, soft_signals;
  int eases, reprieve; /* what the plan does about a limit that the target gives up */
  int switches, adapts, tolerates, slow; /* whether it has levels, `adapt`, a `tolerance`, a slow sensor */
  int STATE_OFFSETS; /* where each part of the state begins: `at_plan`, and so on */
  FaultDetector detector;
  Adaptation adaptation;
  Shape target_qp, plan_qp, input_qp;
  Sparse output, expected_noise, advance, z_hat, offsets, input, residual, values, growth;
  Sparse first_at_rest, first_anywhere, first_disturbance;
  const real *origin, *scale, *disturbance_origin, *disturbance_scale;
  const real *basis, *projection, *margins, *times, *fallback, *reach, *tightening, *curves;
  const real *soft_targets; /* the target's QP in all but its hard form, which is among the Gains */
  const real *of_sums, *target_rows; /* both stored by rows */
  const real *input_forms;           /* the QP that holds the input to the `hard_sums` */
  const real *far_band, *tolerance;
  const real *stands, *weights; /* of the slow sensors */
  const real *levels;           /* the low end, the high end and the dwell time of each */
  const int *first_levels;      /* of each input, and then their count */
  const int *hard_sums;
  const int *node_samples; /* and then `depth` */
  const int *curve_of; /* for each signal of z: 0, or its curve's number, from 1 */
  const int *yielding; /* for each form of the target's QP: how many of the last rows give way */
  const int *target_signals, *plan_signals; /* the latter: limited inputs, rated ones, and all that is soft */
} Tables;

/* What depends on the cost's Hessian, and the active sets that a QP starts from. */
typedef struct {
  const real *matrices; /* the closed form's gain, each form of the QP, and the planner's unit */
  int *active;          /* for each form, a count and `capacity` signed rows */
  real *factors;        /* for each form, `capacity` multipliers and a triangle */
  int is_new;           /* whether they are OWN_GAINS, whose forms are made only when needed */
} Gains;

/* A cost whose gradient is hessian z + linear. */
typedef struct {
  const Sparse *hessian;
  const real *linear;
} Quadratic;

/* A QP whose last rows have kinks. Its residuals are the gradient of its objective. */
typedef struct {
  Shape shape;
  int kinks;
  const real *pulls; /* those rows on the unknowns, stored by rows */
} Kinked;

enum { LONGEST, PLAN_UNIT, METRIC_REACH, METRIC_SIZE, TARIFF_SIZES };

/* All that a design fixes, for one choice of the signals and sums that have a kink or a peak. */
typedef struct {
  int kinks, peaks;
  const int *kinked, *peaked;
  Kinked target, plan;
  Sparse along;  /* the plan's gradient, for a price on each signal and sum at each sample */
  Sparse values; /* of the plan's rows under a peak, and then with a kink, on the state */
  const real *of_residual, *peak_margins, *sizes;
} Tariff;

/* Its prices, for each signal and sum. The first three are (signal, time), stored by rows. */
typedef struct {
  const Tariff *tariff;
  const real *buy, *sell, *threshold, *peak, *peak_paid;
  int peak_samples;
  Gains target, plan; /* after the active sets comes the side that each kink was on */
  real *work;
} Bill;

/* A preview over the plan's samples, each series (signal, time) and stored by rows. */
typedef struct {
  const real *linear;       /* the cost's linear term */
  const real *disturbances; /* NaN first, if there is no forecast */
  const real *low, *high;   /* the limits on z; those of the inputs are read only if they move */
  int moves_inputs;
  const Bill *bill; /* or 0 */
} Outlook;

/* The arrays of the work space. Each is `span` long, but for the last, which holds a state. */
enum { Z_HAT, MOVE, KEPT, RESIDUAL, LOW, HIGH, LOWER, UPPER, SHIFT, VALUES, TRIAL, SPARE, NEXT };
#define ARRAY(name) (work + (name) * t->span)

/* What follows NEXT is used only where the target's gains are made in the step. */
#define EXPANSION_SIZE (1 + (t->m + t->p) * (1 + t->m + t->p)) /* a value, a gradient and a Hessian */
#define EXPANSION (ARRAY(NEXT) + t->size)
#define STRAIGHT (EXPANSION + EXPANSION_SIZE)
#define PRODUCTS (STRAIGHT + EXPANSION_SIZE) /* spare */
#define PRODUCTS_SIZE (2 * EXPANSION_SIZE + t->m * t->sums)
#define PLACES ((Place *)(PRODUCTS + PRODUCTS_SIZE))
#define WHITENING (PRODUCTS + PRODUCTS_SIZE + 4 * (t->m + t->p))
#define OWN_GAINS (WHITENING + t->m * t->m)
