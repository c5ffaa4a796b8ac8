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

/* Draw the inputs' coming limits within those in force, and keep a little time in hand to reach them.
 * Returns 0 if they are no ranges, or the tables have no rows for them. */
static int narrow(const Tables *t, const real *v, real *low, real *high) {
  for (int i = 0, at = 0; i < INPUTS; i++)
    for (int k = 0; k < DEPTH; k++, at++) {
      const real least = v[t->at_low + i], most = v[t->at_high + i], rate = v[t->at_rates + i];
      low[at] = least == most ? least : larger(low[at], least);
      high[at] = least == most ? most : smaller(high[at], most);
      if (!may_limit(i, low[at], high[at])) return 0;
      const real inset = isinf(rate) ? 0 : smaller(rate * IN_HAND * (real)k, (high[at] - low[at]) / 2);
      if (low[at] != least) low[at] += inset;
      if (high[at] != most) high[at] -= inset;
    }
  return 1;
}

int ${name}_step_supplied(${name}_state *s, const real *measured, const real *parameters,
                          const real *applied, const ${name}_preview *preview,
                          const ${name}_supply *supply, real *u) {
  static const ${name}_preview no_preview = {0, 0, 0, 0, 0, 0};
  static const ${name}_supply no_supply = {0, 0, 0, 0};
  preview = preview ? preview : &no_preview;
  supply = supply ? supply : &no_supply;
  ${name}_design *own = s->designs;
  IN_FORCE(t, &preview_tables, own->vector);
  WORK real work[PREVIEW_WORK_SIZE], targets[SIGNALS * DEPTH], linear[SIGNALS * DEPTH];
  WORK real known[DISTURBANCES * DEPTH + 1], low[SIGNALS * DEPTH], high[SIGNALS * DEPTH];
  real present[DISTURBANCES + 1], last[SIGNALS];
  for (int i = 0; i < DISTURBANCES; i++)
    present[i] = (isnan(measured[OUTPUTS + i]) ? own->vector + t->at_readings : measured)[OUTPUTS + i];
  const int forecast = lay(DISTURBANCES, preview->disturbances, present, known);
  const int moves_inputs = lay(INPUTS, supply->input_low, own->vector + t->at_low, low) |
                           lay(INPUTS, supply->input_high, own->vector + t->at_high, high);
  int found = forecast | moves_inputs | lay(INPUTS, preview->input_target, cost_input_target, targets) |
              lay(OUTPUTS, preview->output_target, parameters, targets + INPUTS * DEPTH) |
              lay(INPUTS, preview->input_price, cost_input_price, linear) |
              lay(OUTPUTS, preview->output_low, own->vector + t->at_low + INPUTS, low + INPUTS * DEPTH) |
              lay(OUTPUTS, preview->output_high, own->vector + t->at_high + INPUTS, high + INPUTS * DEPTH);
#if !WITH_TARIFFS
  if (!found) return ${name}_step_applied(s, measured, parameters, applied, u);
#endif
  if (moves_inputs && !narrow(t, own->vector, low, high)) found = 2;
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
#if WITH_TARIFFS
  WORK real buy[PRICED * DEPTH], sell[PRICED * DEPTH], threshold[PRICED * DEPTH];
  if (!lay_prices(own, supply->buy, supply->sell, DEPTH, buy, sell)) return publish(s, STEP_REFUSED, u);
  lay(PRICED, 0, tariff_threshold, threshold);
  const Bill bill = {&tariff_tables, buy, sell, threshold, tariff_peak, own->peak_paid, forecast ? known_samples(known) : DEPTH,
                     {priced_target_table, own->priced_target_active, own->priced_target_factors, 0},
                     {priced_plan_table, own->priced_plan_active, own->priced_plan_factors, 0}, work + WORK_SIZE};
  const Gains planner = {preview_table, 0, 0, 0};
  const Outlook outlook = {linear, known, low, high, moves_inputs, &bill};
#else
  const Gains planner = {preview_table, own->preview_active, own->preview_factors, 0};
  const Outlook outlook = {linear, known, low, high, moves_inputs, 0};
#endif
  const Quadratic cost = {&cost_hessian, last};
  return publish(s, quadratic_step(t, target, planner, &cost, measured, applied, &outlook, own->vector, work), u);
}

int ${name}_step_ahead(${name}_state *s, const real *measured, const real *parameters,
                       const real *applied, const ${name}_preview *preview, real *u) {
  return ${name}_step_supplied(s, measured, parameters, applied, preview, 0, u);
}
