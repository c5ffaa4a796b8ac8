/* The public functions: the kernel, on this controller's tables and this cost. */

#if !QUADRATIC
static int expand_cost(const void *parameters, int signals, const real *z, int whole, real *expansion) {
  run_value(z, (const real *)parameters, expansion);
  if (!whole) return 1;
  run_gradient(z, (const real *)parameters, expansion + 1);
  run_hessian(z, (const real *)parameters, expansion + 1 + signals);
  return 1;
}
#endif

#if PLANNER_VARIES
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
static int advance(${name}_state *s, const real *measured, const real *parameters,
                   const real *applied) {
  const Tables *t = &tables;
  WORK real work[WORK_SIZE];
  const Gains target = {target_table, s->target_active, s->target_factors, 0};
#if PLANNER_VARIES
  Gains planner = {s->gains + 2 * SIGNALS * SIGNALS, s->plan_active, s->plan_factors, 0};
#else
  const Gains planner = {planner_table, s->plan_active, s->plan_factors, 0};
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
  const int aimed = aim(t, &cost, target, 0, work), solved = aimed == AIM_SOLVED;
  if (aimed == AIM_REFUSED) return STEP_REFUSED;
#if PLANNER_VARIES
  real *hessian = EXPANSION + 1 + SIGNALS;
  if (!within_factor(FRESH, hessian, s->gains)) {
    WORK real fresh[PLANNER_SIZE];
    if (within_factor(MODEST, hessian, s->gains))
      for (int i = 0; i < SIGNALS * SIGNALS; i++)
        hessian[i] = PART_WAY * hessian[i] + (1 - PART_WAY) * s->gains[i];
    run_planner_gains(hessian, fresh);
    planner.matrices = fresh + 2 * SIGNALS * SIGNALS;
    forget(t->plan_qp, planner.active);
    const int bits = plan(t, planner, solved && all_below(PLANNER_SIZE, fresh, UNBOUNDED), 0, s->vector, work);
    if (bits & (STEP_SOLVER_FAILED | STEP_REFUSED)) forget(t->plan_qp, planner.active);
    else copy(PLANNER_SIZE, fresh, s->gains);
    return bits;
  }
#endif
  return plan(t, planner, solved, 0, s->vector, work);
#endif
}

/* Write the input out, and return the public code for a step's bits. */
static int publish(${name}_state *s, int bits, real *u) {
  for (int i = 0; i < INPUTS; i++) u[i] = s->input[i] = s->vector[tables.at_input + i];
  s->solver_failures = (long)s->vector[tables.at_failures];
  s->runs_away = s->vector[tables.at_escape + 1] != 0;
  return bits & (STEP_SOLVER_FAILED | STEP_REFUSED);
}

void ${name}_init(${name}_state *s, real *u) {
  copy(tables.size, start_vector, s->vector);
  forget(tables.target_qp, s->target_active);
  forget(tables.plan_qp, s->plan_active);
#if PREVIEW_WORK_SIZE
  forget(preview_tables.plan_qp, s->preview_active);
#endif
#if PLANNER_VARIES
  run_planner_gains(start_hessian, s->gains);
#endif
  publish(s, 0, u);
}

int ${name}_step_applied(${name}_state *s, const real *measured, const real *parameters,
                         const real *applied, real *u) {
  return publish(s, advance(s, measured, parameters, applied), u);
}

int ${name}_step(${name}_state *s, const real *measured, const real *parameters, real *u) {
  return ${name}_step_applied(s, measured, parameters, 0, u);
}

int ${name}_reset(${name}_state *s, const real *input, real *u) {
  const Tables *t = &tables;
  real change[INPUTS], *v = s->vector;
  for (int i = 0; i < INPUTS; i++) {
    change[i] = input ? straightened(t, i, input[i]) - t->origin[i] : 0;
    if (!(magnitude(change[i]) < RUNAWAY) || (change[i] != 0 && !may_rest[i]))
      return publish(s, STEP_REFUSED, u);
  }
  copy(t->at_low, rest_vector, v);
  add_sparse(&rest_per_input, change, v);
  v[t->at_state_unknown] = input ? 0 : 1;
  for (int i = 0; i < INPUTS; i++) { /* only a rate limit excuses a first input outside its limits */
    const real wanted = input ? input[i] : t->origin[i];
    const int rated = !isinf(v[t->at_rates + i]);
    v[t->at_input + i] = rated ? wanted : clipped(wanted, v[t->at_low + i], v[t->at_high + i]);
    for (int k = 0; k < DEPTH; k++)
      v[t->at_plan + k * INPUTS + i] += straight_move(t, i, wanted, v[t->at_input + i]);
  }
  return publish(s, 0, u);
}

/* Whether a range is one, and the tables have rows for it. */
static int may_limit(int i, real low, real high) {
  const int had = !isinf(start_vector[tables.at_low + i]) || !isinf(start_vector[tables.at_high + i]);
  return low <= high && low < UNBOUNDED && high > -UNBOUNDED && (had || (isinf(low) && isinf(high)));
}

int ${name}_set_limits(${name}_state *s, const real *low, const real *high, const real *rates) {
  real *lows = s->vector + tables.at_low, *highs = s->vector + tables.at_high;
  for (int i = 0; i < SIGNALS; i++)
    if (!may_limit(i, (low ? low : lows)[i], (high ? high : highs)[i])) return ${NAME}_REFUSED;
  for (int i = 0; i < INPUTS && rates; i++)
    if (!(rates[i] > 0) || (isinf(start_vector[tables.at_rates + i]) && !isinf(rates[i])))
      return ${NAME}_REFUSED;
  if (low) copy(SIGNALS, low, lows);
  if (high) copy(SIGNALS, high, highs);
  if (rates) copy(INPUTS, rates, s->vector + tables.at_rates);
  return ${NAME}_OK;
}

int ${name}_status(const ${name}_state *s) { return (int)s->vector[tables.at_status]; }
