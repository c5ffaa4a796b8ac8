/* The step along a preview, which has tables of its own. */

/* Copy a series, or repeat the present values. Returns 1 if they differ, and 2 for a NaN. */
static int lay(int signals, const real *series, const real *present, real *laid) {
  int found = 0;
  for (int i = 0; i < signals * DEPTH; i++) {
    laid[i] = series ? series[i] : present[i / DEPTH];
    found |= series && isnan(series[i]) ? 2 : series && series[i] != present[i / DEPTH];
  }
  return found;
}

int ${name}_step_ahead(${name}_state *s, const real *measured, const real *parameters,
                       const real *applied, const ${name}_preview *preview, real *u) {
  const Tables *t = &preview_tables;
  ${name}_design *own = s->designs;
  WORK real work[PREVIEW_WORK_SIZE], targets[SIGNALS * DEPTH], linear[SIGNALS * DEPTH];
  WORK real known[DISTURBANCES * DEPTH + 1], low[SIGNALS * DEPTH], high[SIGNALS * DEPTH];
  real present[DISTURBANCES + 1], last[SIGNALS];
  for (int i = 0; i < DISTURBANCES; i++)
    present[i] = (isnan(measured[OUTPUTS + i]) ? own->vector + t->at_readings : measured)[OUTPUTS + i];
  const int forecast = lay(DISTURBANCES, preview->disturbances, present, known);
  int found = forecast | lay(INPUTS, preview->input_target, cost_input_target, targets) |
              lay(OUTPUTS, preview->output_target, parameters, targets + INPUTS * DEPTH) |
              lay(INPUTS, preview->input_price, cost_input_price, linear) |
              lay(OUTPUTS, preview->output_low, own->vector + t->at_low + INPUTS, low + INPUTS * DEPTH) |
              lay(OUTPUTS, preview->output_high, own->vector + t->at_high + INPUTS, high + INPUTS * DEPTH);
  if (!found) return ${name}_step_applied(s, measured, parameters, applied, u);
  clear(OUTPUTS * DEPTH, linear + INPUTS * DEPTH);
  for (int k = 0; k < DEPTH; k++) {
    real target[SIGNALS], pull[SIGNALS];
    for (int i = 0; i < SIGNALS; i++) target[i] = targets[i * DEPTH + k];
    multiply(SIGNALS, &cost_hessian, target, pull);
    for (int i = 0; i < SIGNALS; i++) last[i] = linear[i * DEPTH + k] -= pull[i];
    for (int i = INPUTS; i < SIGNALS; i++)
      if (!may_limit(i, low[i * DEPTH + k], high[i * DEPTH + k])) found = 2;
  }
  if (found > 1 || !all_below(SIGNALS * DEPTH, linear, RUNAWAY) ||
      !all_below(DISTURBANCES * DEPTH, known, RUNAWAY))
    return publish(s, STEP_REFUSED, u);
  if (!forecast) known[0] = NAN;
  const Gains target = {locals[0].target_table, own->target_active, own->target_factors, 0};
  const Gains planner = {preview_table, own->preview_active, own->preview_factors, 0};
  const Outlook outlook = {linear, known, low, high, 0};
  const Quadratic cost = {&cost_hessian, last};
  return publish(s, quadratic_step(t, target, planner, &cost, measured, applied, &outlook, own->vector, work), u);
}
