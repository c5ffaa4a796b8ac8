/* The public functions: the kernel, on this controller's tables and this cost. */

typedef struct {
  const Tables *tables;
  const real *start_vector, *target_table;
  const real *planner_table; /* or, where the gains vary, the Hessian to start from */
  const real *rest_vector;
  const Sparse *rest_per_input;
  const int *may_rest;
  void (*planner_gains)(const real *hessian, real *gains);
  int planner_size;
} Local;

static const Local locals[DESIGNS] = {
  $designs};

/* The curves in force are in the state, if the gains are followed. */
#if WITH_ADAPTATION
static const Tables *in_force(const Tables *t, const real *vector, Tables *own) {
  *own = *t;
  own->curves = vector + t->at_curves;
  return own;
}
#define IN_FORCE(name, t, vector) Tables name##_copy; const Tables *name = in_force(t, vector, &name##_copy)
#else
#define IN_FORCE(name, t, vector) const Tables *name = t
#endif

#if !QUADRATIC
static int expand_cost(const void *parameters, int signals, const real *z, int whole, real *expansion) {
  run_value(z, (const real *)parameters, expansion);
  if (!whole) return 1;
  run_gradient(z, (const real *)parameters, expansion + 1);
  run_hessian(z, (const real *)parameters, expansion + 1 + signals);
  return 1;
}
#endif

#if PLANNER_SIZE
/* Whether a Hessian is within a factor of the one for which the gains were made. */
static int within_factor(real factor, const real *hessian, const real *gains) {
  for (int i = 0; i < SIGNALS * SIGNALS; i++)
    if (magnitude(hessian[i] - (factor + 1 / factor) / 2 * gains[i]) >
        (factor - 1 / factor) / 2 * gains[SIGNALS * SIGNALS + i])
      return 0;
  return 1;
}
#endif

/* Returns the step's bits. */
static int advance_one(const Local *local, ${name}_design *s, const real *measured,
                       const real *parameters, const real *applied, real *work) {
  IN_FORCE(t, local->tables, s->vector);
  const Gains target = {local->target_table, s->target_active, s->target_factors, 0};
#if PLANNER_SIZE
  Gains planner = {s->gains + 2 * SIGNALS * SIGNALS, s->plan_active, s->plan_factors, 0};
#else
  const Gains planner = {local->planner_table, s->plan_active, s->plan_factors, 0};
#endif
  if (!all_below(PARAMETERS, parameters, UNBOUNDED)) return STEP_REFUSED;
#if QUADRATIC
  real linear[SIGNALS];
  const Quadratic cost = {&cost_hessian, linear};
  copy(SIGNALS, cost_linear, linear);
  add_product(SIGNALS, PARAMETERS, cost_per_parameter, parameters, linear);
  return quadratic_step(t, target, planner, &cost, measured, applied, 0, s->vector, work);
#else
  const Cost cost = {expand_cost, parameters, CONSTANT_CURVATURE, 0};
  if (!estimate(t, s->vector, measured, applied, 0, work)) return STEP_REFUSED;
  if (WITH_TOLERANCE) note_deviations(t, &cost, work);
  const int aimed = aim(t, &cost, target, 0, work), solved = aimed == AIM_SOLVED;
  if (aimed == AIM_REFUSED) return STEP_REFUSED;
#if PLANNER_SIZE
  real *hessian = EXPANSION + 1 + SIGNALS;
  if (!within_factor(FRESH, hessian, s->gains)) {
    WORK real fresh[PLANNER_SIZE];
    if (within_factor(MODEST, hessian, s->gains))
      for (int i = 0; i < SIGNALS * SIGNALS; i++)
        hessian[i] = PART_WAY * hessian[i] + (1 - PART_WAY) * s->gains[i];
    local->planner_gains(hessian, fresh);
    planner.matrices = fresh + 2 * SIGNALS * SIGNALS;
    forget(t->plan_qp, planner.active);
    const int bits = plan(t, planner, solved && all_below(local->planner_size, fresh, UNBOUNDED), 0, s->vector, work);
    if (bits & (STEP_SOLVER_FAILED | STEP_REFUSED)) forget(t->plan_qp, planner.active);
    else copy(local->planner_size, fresh, s->gains);
    return bits;
  }
#endif
  return plan(t, planner, solved, 0, s->vector, work);
#endif
}

static void loops_of(const ${name}_state *s, real *work, Loop *loops) {
  for (int k = 0; k < DESIGNS; k++) {
    loops[k].tables = locals[k].tables;
    loops[k].state = (real *)s->designs[k].vector;
    loops[k].work = work;
  }
}

#if WITH_TARIFFS
static void start_prices(${name}_design *s);
#endif

static int advance(${name}_state *s, const real *measured, const real *parameters,
                   const real *applied) {
  WORK real work[WORK_SIZE];
#if DESIGNS == 1
  return advance_one(locals, s->designs, measured, parameters, applied, work);
#else
  WORK real kept[KEPT_SIZE];
  real u[INPUTS];
  Loop loops[DESIGNS];
  loops_of(s, work, loops);
#if WITH_ADAPTATION
  Tables own[DESIGNS];
  for (int k = 0; k < DESIGNS; k++) loops[k].tables = in_force(loops[k].tables, loops[k].state, own + k);
#endif
  const Blend blend = blend_at(loops[DESIGNS / 2], DESIGNS, points, SCHEDULED_BY, measured);
  const Loop first = loops[blend.first];
  int bits = 0;
  copy(first.tables->size, first.state, kept);
  for (int k = blend.first; k <= blend.last && !(bits & STEP_REFUSED); k++)
    bits |= advance_one(locals + k, s->designs + k, measured, parameters, applied, work);
  if (bits & STEP_REFUSED) {
    copy(first.tables->size, kept, first.state);
    return STEP_REFUSED;
  }
  finish_blend(DESIGNS, loops, blend, measured, applied, u);
  return bits;
#endif
}

/* Write the input out, and return the public code for a step's bits. */
static int publish(${name}_state *s, int bits, real *u) {
  for (int i = 0; i < INPUTS; i++)
    u[i] = s->input[i] = s->designs[0].vector[locals[0].tables->at_input + i];
  s->solver_failures = s->runs_away = 0;
  for (int k = 0; k < DESIGNS; k++) {
    s->solver_failures += (long)s->designs[k].vector[locals[k].tables->at_failures];
    s->runs_away |= s->designs[k].vector[locals[k].tables->at_divergence + 1] != 0;
  }
  return bits & (STEP_SOLVER_FAILED | STEP_REFUSED);
}

void ${name}_init(${name}_state *s, real *u) {
  for (int k = 0; k < DESIGNS; k++) {
    const Local *local = locals + k;
    copy(local->tables->size, local->start_vector, s->designs[k].vector);
    forget(local->tables->target_qp, s->designs[k].target_active);
    forget(local->tables->plan_qp, s->designs[k].plan_active);
#if PLANNER_SIZE
    local->planner_gains(local->planner_table, s->designs[k].gains);
#endif
  }
#if WITH_TARIFFS
  start_prices(s->designs);
#elif PREVIEW_WORK_SIZE
  forget(preview_tables.plan_qp, s->designs[0].preview_active);
#endif
  publish(s, 0, u);
}

int ${name}_step_applied(${name}_state *s, const real *measured, const real *parameters,
                         const real *applied, real *u) {
#if WITH_TARIFFS
  return ${name}_step_supplied(s, measured, parameters, applied, 0, 0, u);
#else
  return publish(s, advance(s, measured, parameters, applied), u);
#endif
}

int ${name}_step(${name}_state *s, const real *measured, const real *parameters, real *u) {
  return ${name}_step_applied(s, measured, parameters, 0, u);
}

static int may_rest_under(const Local *local, const real *input) {
  for (int i = 0; i < INPUTS; i++) {
    const real change = linearised(local->tables, i, input[i]) - local->tables->origin[i];
    if (!(magnitude(change) < RUNAWAY) || (change != 0 && !local->may_rest[i])) return 0;
  }
  return 1;
}

#if WITH_CYCLE
/* The input stays as it is, so the plan's part of it makes room for the feedforward's. */
static void keep_input(const Tables *t, real *v) {
  real planned[INPUTS];
  multiply(INPUTS, &t->input, v, planned);
  for (int i = 0; i < INPUTS; i++)
    v[t->at_plan + i] += (linearised(t, i, v[t->at_input + i]) - planned[i]) / t->scale[i];
}
#endif

static void rest_under(const Local *local, const real *input, int state_unknown, real *v) {
  const Tables *t = local->tables;
  real change[INPUTS], least[INPUTS], most[INPUTS];
  WORK real work[SUMS ? WORK_SIZE : 1];
  for (int i = 0; i < INPUTS; i++) change[i] = linearised(t, i, input[i]) - t->origin[i];
  copy(t->at_cycle, local->rest_vector, v); /* the loads' cycle goes on */
  copy(t->at_low - t->at_repeated, local->rest_vector + t->at_repeated, v + t->at_repeated);
  add_sparse(local->rest_per_input, change, v);
  v[t->at_state_unknown] = (real)state_unknown;
  for (int i = 0; i < INPUTS; i++) { /* only a rate limit excuses a first input outside its limits */
    const int rated = !state_unknown && !isinf(v[t->at_rates + i]);
    least[i] = rated ? input[i] : v[t->at_low + i];
    most[i] = rated ? input[i] : v[t->at_high + i];
    v[t->at_input + i] = clipped(input[i], least[i], most[i]);
  }
  if (SUMS && t->input_qp.rows) keep_sums(t, v, least, most, input, v + t->at_input, work);
  int moved = 0;
  for (int i = 0; i < INPUTS; i++) {
    if (levels_of(t, i)) {
      const Range limits = {v[t->at_low + i], v[t->at_high + i]};
      const real *level = level_of(t, i, nearest_level(t, i, limits, v[t->at_input + i], 0, UNBOUNDED, 0));
      v[t->at_input + i] = clipped(v[t->at_input + i], level[LEVEL_LOW], level[LEVEL_HIGH]);
    }
    moved |= v[t->at_input + i] != input[i];
    for (int k = 0; k < t->nodes; k++)
      v[t->at_plan + k * INPUTS + i] += straight_move(t, i, input[i], v[t->at_input + i]);
  }
  for (int i = 0; i < INPUTS && moved && t->supervised && !state_unknown; i++) { /* that is a move too */
    v[t->at_baseline + i] = (linearised(t, i, input[i]) - t->detector.observers.centre[i]) / t->detector.observers.scale[i];
    v[t->at_has_baseline + i] = 1;
  }
#if WITH_CYCLE
  keep_input(t, v);
#endif
}

int ${name}_reset(${name}_state *s, const real *input, real *u) {
  for (int k = 0; k < DESIGNS && input; k++)
    if (!may_rest_under(locals + k, input)) return publish(s, STEP_REFUSED, u);
  const real *wanted = input ? input : locals[DESIGNS / 2].tables->origin;
  for (int k = 0; k < DESIGNS; k++) rest_under(locals + k, wanted, !input, s->designs[k].vector);
  return publish(s, 0, u);
}

/* Whether a range is one, and the tables have rows for it. */
static int may_limit(int i, real low, real high) {
  const Tables *t = locals[0].tables;
  const real *start = locals[0].start_vector;
  const int had = !isinf(start[t->at_low + i]) || !isinf(start[t->at_high + i]);
  return low <= high && low < UNBOUNDED && high > -UNBOUNDED && (had || (isinf(low) && isinf(high)));
}

int ${name}_set_limits(${name}_state *s, const real *low, const real *high, const real *rates) {
  const Tables *t = locals[0].tables;
  const real *lows = low ? low : s->designs[0].vector + t->at_low;
  const real *highs = high ? high : s->designs[0].vector + t->at_high;
  for (int i = 0; i < SIGNALS; i++)
    if (!may_limit(i, lows[i], highs[i])) return ${NAME}_REFUSED;
  for (int i = 0; i < INPUTS && rates; i++)
    if (!(rates[i] > 0) || (isinf(locals[0].start_vector[t->at_rates + i]) && !isinf(rates[i])))
      return ${NAME}_REFUSED;
  for (int k = 0; k < DESIGNS; k++) {
    real *v = s->designs[k].vector;
    if (low) copy(SIGNALS, low, v + locals[k].tables->at_low);
    if (high) copy(SIGNALS, high, v + locals[k].tables->at_high);
    if (rates) copy(INPUTS, rates, v + locals[k].tables->at_rates);
  }
  return ${NAME}_OK;
}

/* The design with the worst status or, while all is well, that which is most in use. */
static int leading(const ${name}_state *s) {
  if (DESIGNS == 1) return 0;
  Loop loops[DESIGNS];
  real lost[OUTPUTS + DISTURBANCES];
  loops_of(s, 0, loops);
  const int worst = worst_of(DESIGNS, loops);
  if (status_of(loops[worst]) != STATUS_OK) return worst;
  for (int i = 0; i < OUTPUTS + DISTURBANCES; i++) lost[i] = NAN; /* so that the last reading counts */
  const Blend blend = blend_at(loops[DESIGNS / 2], DESIGNS, points, SCHEDULED_BY, lost);
  return 2 * blend.share > 1 ? blend.last : blend.first;
}

int ${name}_active_limits(const ${name}_state *s, int signal) {
  if (signal < 0 || signal >= SIGNALS + SUMS) return 0;
  const int k = leading(s);
  const Tables *t = locals[k].tables;
  const real *v = s->designs[k].vector;
  const int in_manual = signal < INPUTS && v[t->at_low + signal] == v[t->at_high + signal];
  return in_manual ? 0 : (int)v[t->at_active + signal];
}

int ${name}_broken_limits(const ${name}_state *s, int signal) {
  if (signal < INPUTS || signal >= SIGNALS + SUMS) return 0;
  const int k = leading(s);
  const Tables *t = locals[k].tables;
  const real excess = s->designs[k].vector[t->at_excess + signal] / t->scale[signal];
  return excess < -AT_LIMIT ? SIDE_LOW : excess > AT_LIMIT ? SIDE_HIGH : 0;
}

real ${name}_gain_ratio(const ${name}_state *s, int input) {
  if (!WITH_ADAPTATION || input < 0 || input >= INPUTS) return 1;
  const int k = leading(s);
  return s->designs[k].vector[locals[k].tables->at_gain_ratio + input];
}

int ${name}_at_range_end(const ${name}_state *s) {
  const int k = WITH_ADAPTATION ? leading(s) : 0;
  const real *ends = s->designs[k].vector + locals[k].tables->at_at_range_end;
  return WITH_ADAPTATION && dot(INPUTS, ends, ends) != 0;
}

int ${name}_status(const ${name}_state *s) {
  Loop loops[DESIGNS];
  loops_of(s, 0, loops);
  return status_of(loops[worst_of(DESIGNS, loops)]);
}
