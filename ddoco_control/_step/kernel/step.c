/* One step of Algorithm 1, in the order of algorithm.py: estimate (5 to 7), aim (8), plan (9 to 11). */

/* A gradient in the user's units, as the planner takes it: so that its own Hessian, `weight`,
 * leads to the linearised setpoint. */
static real planned_gradient(const real *curve, Place place, real weight, real gradient) {
  if (!curve) return gradient;
  if (!(weight > 0)) return gradient / place.slope;
  return weight * (place.straight - place_of_value(curve, place.value - gradient / weight).straight);
}

/* Write a preview's end of RESIDUAL, for the moved target. */
static void preview_linear_term(const Tables *t, const Outlook *outlook, const Quadratic *cost,
                                Gains planner, real *work) {
  const int m = t->m, signals = m + t->p, depth = t->depth, count = t->previewed;
  const Bill *bill = bill_of(outlook);
  real unit = bill ? 0 : planner.matrices[m * t->nodes * t->residuals + t->plan_qp.forms * form_size(t->plan_qp)];
  real *changes = ARRAY(RESIDUAL) + t->residuals - count, steepest = 0, planned = 0, exact = 0;
  real *z = ARRAY(VALUES), *values = ARRAY(TRIAL), *gradient = ARRAY(SPARE);
  moved_target(t, z, work);
  for (int i = 0; i < signals; i++) values[i] = in_user_units(t, i, z[i]);
  copy(signals, cost->linear, gradient);
  add_sparse(cost->hessian, values, gradient);
  for (int i = 0; i < signals; i++) {
    const real *curve = curve_of(t, i), weight = curve && i >= m ? EXPANSION[1 + signals + i * (signals + 1)] : 0;
    const Place place = place_of_straight(curve, z[i]);
    const real last = planned_gradient(curve, place, weight, gradient[i]);
    for (int k = i * depth; k < (i + 1) * depth; k++) {
      changes[k] = outlook->linear[k] - outlook->linear[(i + 1) * depth - 1];
      if (curve) changes[k] = planned_gradient(curve, place, weight, gradient[i] + changes[k]) - last;
      if (i < m) steepest = larger(steepest, magnitude(changes[k]) * t->scale[i]);
    }
    gradient[i] /= place.slope;
    for (int j = 0; j < m && is_curved(t); j++) { /* see `planned_slope` */
      planned += magnitude(last * t->basis[j * signals + i]);
      exact += magnitude(gradient[i] * t->basis[j * signals + i]);
    }
  }
  for (int j = 0; j < m; j++) {
    changes[signals * depth + j] = dot(signals, gradient, t->basis + j * signals) * (exact > 0 ? planned / exact : 1);
    const real of_prices = magnitude(dot(m, gradient, t->basis + j * signals));
    steepest = larger(steepest, smaller(magnitude(changes[signals * depth + j]), of_prices));
  }
  unit = bill ? priced_unit(t, bill, steepest, changes + signals * depth) : larger(unit, steepest / FARTHEST);
  for (int k = 0; k < count; k++) changes[k] /= unit;
}

/* The whole step, for a quadratic cost for which the gains were made. With a preview, which only
 * tables with a `previewed` count take, that is the cost at the end of the horizon. */
static int quadratic_step(const Tables *t, Gains target, Gains planner, const Quadratic *cost,
                          const real *measured, const real *applied, const Outlook *outlook,
                          real *state, real *work) {
  if (!estimate(t, state, measured, applied, outlook, work)) return STEP_REFUSED;
  const Cost general = {expand_quadratic, cost, 1, 0};
  if (WITH_TOLERANCE && t->tolerates) { /* a preview's setpoints are those of its first sample */
    const Quadratic now = {cost->hessian, ARRAY(LOW)};
    const Cost present = {expand_quadratic, &now, 1, 0};
    for (int i = 0; i < t->m + t->p; i++) ARRAY(LOW)[i] = outlook ? outlook->linear[i * t->depth] : cost->linear[i];
    note_deviations(t, &present, work);
  }
  const int aimed = is_curved(t) ? aim(t, &general, target, outlook, work)
                              : aim_with_fixed_gains(t, cost, target, outlook, work);
  if (aimed == AIM_REFUSED) return STEP_REFUSED;
  if (outlook) preview_linear_term(t, outlook, cost, planner, work);
  return plan(t, planner, aimed == AIM_SOLVED, outlook, state, work);
}
