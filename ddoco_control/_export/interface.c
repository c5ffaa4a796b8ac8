/* The public functions: the kernel, on this controller's tables and this cost. */

#if TARGET_VARIES
#define TARGET_MATRICES target_gains
#else
#define TARGET_MATRICES target_table
#endif

#if BACKTRACKS
/* Halve Newton's step until the cost lies under its quadratic model, with some room. */
static int backtrack(const Tables *t, Gains gains, const real *parameters, const real *gradient,
                     real *work) {
  const real *newton = ARRAY(KEPT);
  real longest = 0, here, there, *move = ARRAY(MOVE);
  for (int i = 0; i < INPUTS; i++) longest = larger(longest, magnitude(newton[i]));
  real share = LONGEST_MOVE / larger(longest, LONGEST_MOVE);
  run_value(ARRAY(ANCHOR), parameters, &here);
  for (int halving = 0; halving < HALVINGS; halving++, share /= 2) {
    real z[SIGNALS] = {0}, whitened[INPUTS] = {0};
    for (int i = 0; i < INPUTS; i++) move[i] = share * newton[i];
    if (!limit_move(t, gains, 0, work)) return 0;
    if (share * longest < SHORTEST_TESTED) break;
    add_product(SIGNALS, INPUTS, t->basis, move, z);
    if (t->target_qp.rows) add_product(INPUTS, INPUTS, gains.matrices + INPUTS * SIGNALS, move, whitened);
    const real slope = dot(SIGNALS, gradient, z);
    const real bend = t->target_qp.rows ? dot(INPUTS, whitened, whitened) / share : -slope;
    add(SIGNALS, 1, ARRAY(ANCHOR), z);
    run_value(z, parameters, &there);
    if (there <= here + slope + ROOM * bend + 430 * ROUNDING * magnitude(here)) break;
  }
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
#if TARGET_VARIES
  WORK real target_gains[TARGET_SIZE];
#endif
  const Gains target = {TARGET_MATRICES, s->target_active, s->target_factors};
#if PLANNER_VARIES
  Gains planner = {s->gains + 2 * SIGNALS * SIGNALS, s->plan_active, s->plan_factors};
#else
  const Gains planner = {planner_table, s->plan_active, s->plan_factors};
#endif
  real gradient[SIGNALS];
  if (!all_below(PARAMETERS, parameters, UNBOUNDED)) return STEP_REFUSED;
#if QUADRATIC
  copy(SIGNALS, cost_linear, gradient);
  add_product(SIGNALS, PARAMETERS, cost_per_parameter, parameters, gradient);
  return quadratic_step(t, target, planner, &cost_hessian, gradient, measured, applied, 0, s->vector,
                        work);
#else
  real z[SIGNALS];
  if (!estimate(t, s->vector, measured, applied, 0, work)) return STEP_REFUSED;
  look_ahead(t, z, work);
  run_gradient(z, parameters, gradient);
#if TARGET_VARIES || PLANNER_VARIES
  WORK real hessian[SIGNALS * SIGNALS];
  run_hessian(z, parameters, hessian);
  for (int i = 0; i < SIGNALS * SIGNALS; i++) hessian[i] = isfinite(hessian[i]) ? hessian[i] : 0;
#endif
#if TARGET_VARIES
  run_target_gains(hessian, target_gains);
#endif
  if (!descend(t, target, gradient, work)) return STEP_REFUSED;
#if TARGET_VARIES
  forget(t->target_qp, target.active);
#endif
#if BACKTRACKS
  int solved = backtrack(t, target, parameters, gradient, work);
#else
  int solved = limit_move(t, target, 0, work);
#endif
  if (solved && t->pulls) find_pull(t, target, work);
#if PLANNER_VARIES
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
    change[i] = input ? input[i] - t->origin[i] : 0;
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
      v[t->at_plan + k * INPUTS + i] += (v[t->at_input + i] - wanted) / t->scale[i];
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
