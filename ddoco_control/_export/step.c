/* One step of Algorithm 1, in the order of the Python step. */

#define STAGE(table, OWNER, WHICH) \
  {OWNER##_##WHICH##_SIZE, table + OWNER##_##WHICH##_BASIS, table + OWNER##_##WHICH##_ROWS}

/* Project the target's move onto the limits. */
static int within_limits(const double *anchor, const double *descent, double *move) {
#if TARGET_LIMITS
  double z[SIGNALS], low[TARGET_LIMITS], high[TARGET_LIMITS], no_slope[INPUTS] = {0};
  const Stage stages[] = {
#if DESCENT_STAGES > 1
      STAGE(descent, DESCENT, FIRST),
#endif
      STAGE(descent, DESCENT, LAST)};
  copy(SIGNALS, anchor, z);
  add_product(SIGNALS, INPUTS, 1, steady_basis, move, z);
  for (int i = 0; i < TARGET_LIMITS; i++) {
    int signal = target_signal[i];
    low[i] = target_low[i] - z[signal] / scale[signal];
    high[i] = target_high[i] - z[signal] / scale[signal];
  }
  return admitted(TARGET_LIMITS, low, high) ||
         confine(stages, DESCENT_STAGES, TARGET_LIMITS, INPUTS, no_slope, low, high, move);
#else
  (void)anchor, (void)descent, (void)move;
  return 1;
#endif
}

#if BACKTRACKS
/* Halve Newton's step until the cost lies under its quadratic model, with some room. */
static int backtrack(const double *anchor, const double *parameters, const double *gradient,
                     const double *descent, double *move) {
  double newton[INPUTS], longest = 0, here, there;
  copy(INPUTS, move, newton);
  for (int i = 0; i < INPUTS; i++) longest = fmax(longest, fabs(newton[i]));
  double share = LONGEST_MOVE / fmax(longest, LONGEST_MOVE);
  run_value(anchor, parameters, &here);
  for (int halving = 0; halving < HALVINGS; halving++, share /= 2) {
    double z[SIGNALS] = {0};
    for (int i = 0; i < INPUTS; i++) move[i] = share * newton[i];
    if (!within_limits(anchor, descent, move)) return 0;
    if (share * longest < SHORTEST_TESTED) break;
    add_product(SIGNALS, INPUTS, 1, steady_basis, move, z);
    double slope = dot(SIGNALS, gradient, z), bend = -slope;
#if TARGET_LIMITS
    double whitened[INPUTS] = {0};
    add_product(INPUTS, INPUTS, 1, descent + DESCENT_ROOT, move, whitened);
    bend = dot(INPUTS, whitened, whitened) / share;
#endif
    add(SIGNALS, 1, anchor, z);
    run_value(z, parameters, &there);
    if (there <= here + slope + ROOM * bend + VALUE_ROUNDING * fabs(here)) break;
  }
  return 1;
}
#endif

#if PLAN_LIMITS
/* The beta-step's QP, if the closed-form plan breaks a limit. */
static int plan_within_limits(const double *previous, const double *planner, const double *gap,
                              double *vector) {
  WORK double values[PLAN_LIMITS], low[PLAN_LIMITS], high[PLAN_LIMITS], slope[PLAN];
  const Stage stages[] = {
#if PLANNER_STAGES > 1
      STAGE(planner, PLANNER, FIRST),
#endif
      STAGE(planner, PLANNER, LAST)};
  copy(PLAN_LIMITS, plan_low, low);
  copy(PLAN_LIMITS, plan_high, high);
  for (int i = 0, row = 0; i < INPUTS; i++) {
    double now = (previous[i] - origin[i]) / scale[i], rate = rates[i] / scale[i];
    if (isinf(rate) && isinf(input_low[i]) && isinf(input_high[i])) continue;
    for (int k = 0; k < PLAN / INPUTS; k++) { /* outside its limits an input heads back at full rate */
      double travel = (k + 1) * (rate * (1 - RETURN_SLACK));
      low[k * LIMITED_INPUTS + row] = fmin(low[k * LIMITED_INPUTS + row], now + travel);
      high[k * LIMITED_INPUTS + row] = fmax(high[k * LIMITED_INPUTS + row], now - travel);
    }
    low[row] = fmax(low[row], now - rate);
    high[row] = fmin(high[row], now + rate);
    row++;
  }
  run_values(vector, values);
  add(PLAN_LIMITS, -1, values, low);
  add(PLAN_LIMITS, -1, values, high);
  if (admitted(PLAN_LIMITS, low, high)) return 1;
  run_slope(vector, gap, planner + PLANNER_GAIN, planner + PLANNER_HESSIAN,
            planner + PLANNER_COUPLING, slope);
  return confine(stages, PLANNER_STAGES, PLAN_LIMITS, PLAN, slope, low, high, vector + PLAN_START);
}
#endif

#if PLANNER_VARIES
/* Whether a curvature is within a factor of the one for which the gains were made. */
static int within_factor(double factor, const double *hessian, const double *gains) {
  for (int i = 0; i < SIGNALS * SIGNALS; i++)
    if (fabs(hessian[i] - (factor + 1 / factor) / 2 * gains[PLANNER_CURVATURE + i]) >
        (factor - 1 / factor) / 2 * gains[PLANNER_YARDSTICK + i])
      return 0;
  return 1;
}
#endif

/* The plan's first input. Whatever came before, it is within its limits, or refused. */
static int safe_input(const double *previous, double *vector, double *u) {
  run_input(vector, u);
  if (!all_below(INPUTS, u, RUNAWAY)) return 0;
#if PLAN_LIMITS
  for (int i = 0; i < INPUTS; i++) {
    double inside = fmin(fmax(u[i], input_low[i]), input_high[i]);
    double safe = fmin(fmax(inside, previous[i] - rates[i]), previous[i] + rates[i]);
    vector[PLAN_START + i] += (safe - u[i]) / scale[i];
    u[i] = safe;
  }
#else
  (void)previous;
#endif
  return 1;
}

/* Returns a status. Changes nothing in the state unless the step is taken. */
static int advance(${name}_state *s, const double *measured, const double *parameters) {
  WORK double shifted[VECTOR], steered[VECTOR], gap[GAPS];
  double anchor[SIGNALS], ahead[SIGNALS], gradient[SIGNALS], move[INPUTS] = {0}, u[INPUTS];
  double first[MEASURED] = {0};
  if (!all_below(PARAMETERS, parameters, INFINITY)) return ${NAME}_REFUSED;

  /* The noise estimate and the alpha-step. */
  if (s->starting || !all_below(MEASURED, measured, RUNAWAY)) {
    double known[MEASURED], seen[MEASURED], complete[MEASURED];
    for (int i = 0; i < MEASURED; i++) {
      if (fabs(measured[i]) >= RUNAWAY) return ${NAME}_REFUSED;
      seen[i] = !isnan(measured[i]);
      known[i] = seen[i] ? measured[i] : 0;
      first[i] = seen[i] * s->unseen[i];
    }
    run_admit(s->vector, known, seen, first, state_unknown, steered, complete);
    run_observe(steered, complete, shifted, anchor);
  } else {
    run_observe(s->vector, measured, shifted, anchor);
  }

  /* The projected gradient step. */
  for (int i = 0; i < SIGNALS; i++) ahead[i] = anchor[i] + s->lead[i];
  run_gradient(ahead, parameters, gradient);
  if (!all_below(SIGNALS, gradient, INFINITY)) return ${NAME}_REFUSED;
#if DESCENT_VARIES || PLANNER_VARIES
  WORK double hessian[SIGNALS * SIGNALS];
  run_hessian(ahead, parameters, hessian);
  for (int i = 0; i < SIGNALS * SIGNALS; i++) hessian[i] = isfinite(hessian[i]) ? hessian[i] : 0;
#endif
#if DESCENT_VARIES
  WORK double descent[DESCENT_SIZE];
  run_tune_descent(hessian, descent);
#else
  const double *descent = descent_table;
#endif
  add_product(INPUTS, SIGNALS, 1, descent + DESCENT_GAIN, gradient, move);
  if (s->starting) add_product(INPUTS, SIGNALS, 1, lead_projection, s->lead, move);
#if BACKTRACKS
  int solved = backtrack(anchor, parameters, gradient, descent, move);
#else
  int solved = within_limits(anchor, descent, move);
#endif

  /* The beta-step. */
#if PLANNER_VARIES
  WORK double fresh[PLANNER_SIZE];
  int stale = !within_factor(FRESH, hessian, s->gains);
  if (stale && within_factor(MODEST, hessian, s->gains))
    for (int i = 0; i < SIGNALS * SIGNALS; i++)
      hessian[i] = PART_WAY * hessian[i] + (1 - PART_WAY) * s->gains[PLANNER_CURVATURE + i];
  if (stale) run_tune_planner(hessian, fresh);
  const double *planner = stale ? fresh : s->gains;
  solved &= all_below(PLANNER_SIZE, planner, INFINITY);
#else
  const double *planner = planner_table;
#endif
  run_steer(shifted, move, planner + PLANNER_GAIN, steered, gap);
#if PLAN_LIMITS
  solved = solved && plan_within_limits(s->input, planner, gap, steered);
#endif

  double *vector = solved ? steered : shifted;
  if (!safe_input(s->input, vector, u)) return ${NAME}_REFUSED;
  copy(VECTOR, vector, s->vector);
  copy(INPUTS, u, s->input);
#if PLANNER_VARIES
  if (stale && solved) copy(PLANNER_SIZE, fresh, s->gains);
#endif
  if (s->starting) {
    add(MEASURED, -1, first, s->unseen);
    clear(SIGNALS, s->lead);
    s->starting = !all_below(MEASURED, s->unseen, 0.5);
  }
  s->solver_failures += !solved;
  return solved ? ${NAME}_OK : ${NAME}_SOLVER_FAILED;
}

void ${name}_init(${name}_state *s, double *u) {
  copy(INPUTS, start_input, s->input);
  copy(VECTOR, start_vector, s->vector);
  copy(MEASURED, start_unseen, s->unseen);
  copy(SIGNALS, start_lead, s->lead);
#if PLANNER_VARIES
  run_tune_planner(start_curvature, s->gains);
#endif
  s->starting = 1;
  s->solver_failures = 0;
  copy(INPUTS, s->input, u);
}

int ${name}_step(${name}_state *s, const double *measured, const double *parameters, double *u) {
#if LIVE
  if (!s->starting) { /* the usual step; a reading that is lost or infinite takes the long way */
    double next[INPUTS], kept[LIVE];
    run_linear_step(s->vector, measured, parameters, next, kept);
    if (all_below(MEASURED, measured, RUNAWAY) & all_below(PARAMETERS, parameters, INFINITY) &
        all_below(INPUTS, next, RUNAWAY)) {
      for (int i = 0; i < LIVE; i++) s->vector[live[i]] = kept[i];
      for (int i = 0; i < INPUTS; i++) u[i] = s->input[i] = next[i];
      return ${NAME}_OK;
    }
  }
#endif
  int status = advance(s, measured, parameters);
  copy(INPUTS, s->input, u);
  return status;
}
