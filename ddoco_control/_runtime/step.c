/* One step of Algorithm 1, in the order of the NumPy step. It is built in the array NEXT, and the
 * state changes only when `plan` adopts it. */

/* Put another input in the plan's place. Where it is clearly another, the plan holds it. */
static void overrule(const Tables *t, real *s, const real *u) {
  for (int i = 0; i < t->m; i++) {
    real *plan = s + t->at_plan + i;
    const real difference = (u[i] - s[t->at_input + i]) / t->scale[i];
    plan[0] += difference;
    if (magnitude(difference) > OVERRULED)
      for (int k = 1; k < t->depth; k++) plan[k * t->m] = plan[0];
    s[t->at_input + i] = u[i];
  }
}

/* Initialise the estimator from each output that is read for the first time. */
static void take_first_readings(const Tables *t, const real *measured, real *work) {
  real *s = ARRAY(NEXT), *error = ARRAY(TRIAL);
  multiply(t->p, &t->output, s, error);
  add_sparse(&t->expected_noise, s, error);
  for (int i = 0; i < t->p; i++) {
    const int first = s[t->at_unseen + i] != 0 && !isnan(measured[i]);
    error[i] = first ? measured[i] - error[i] : 0;
    if (first) s[t->at_unseen + i] = 0;
  }
  add_sparse(s[t->at_state_unknown] != 0 ? &t->first_anywhere : &t->first_at_rest, error, s);
}

/* Take a preview's disturbances, less the lasting error of the earlier ones. */
static void forecast(const Tables *t, real *s, const real *measured, const Outlook *outlook) {
  const int q = t->q, depth = t->depth, given = outlook && !isnan(outlook->disturbances[0]);
  real *bias = s + t->at_bias, *predicted = s + t->at_predicted, *changes = s + t->at_forecast;
  for (int i = 0; i < q && given; i++) {
    const real *own = outlook->disturbances + i * depth, scale = t->disturbance_scale[i];
    if (predicted[q] != 0 && !isnan(measured[t->p + i]))
      bias[i] += BIAS_RATE * (measured[t->p + i] - predicted[i] - bias[i]);
    predicted[i] = own[0];
    s[t->at_disturbance + i] = (own[depth - 1] + bias[i] - t->disturbance_origin[i]) / scale;
    for (int k = 0; k < depth; k++) changes[k * q + i] = (own[k] - own[depth - 1]) / scale;
  }
  if (!given && predicted[q] != 0) clear(q * depth, changes), clear(q, bias), clear(q, predicted);
  predicted[q] = (real)given;
}

/* The noise estimate and the alpha-step. Leaves the target in ANCHOR. Returns 0 to refuse. */
static int estimate(const Tables *t, const real *state, const real *measured, const real *applied,
                    const Outlook *outlook, real *work) {
  const int m = t->m, p = t->p;
  real *s = ARRAY(NEXT), *found = ARRAY(TRIAL);
  int lost = 0, starting = 0;
  copy(t->size, state, s);
  if (applied && !all_below(m, applied, RUNAWAY)) return 0;
  if (applied) overrule(t, s, applied);
  for (int i = 0; i < p + t->q; i++) {
    if (magnitude(measured[i]) >= RUNAWAY) return 0;
    if (isnan(measured[i])) lost = 1;
    else s[t->at_readings + i] = measured[i];
    starting |= s[t->at_unseen + i] != 0;
  }
  for (int i = 0; i < t->q; i++) {
    const real d = (s[t->at_readings + p + i] - t->disturbance_origin[i]) / t->disturbance_scale[i];
    const int first = s[t->at_unseen + p + i] != 0 && !isnan(measured[p + i]);
    found[i] = first ? d - s[t->at_disturbance + i] : 0;
    if (first) s[t->at_unseen + p + i] = 0;
    s[t->at_disturbance + i] = d;
  }
  if (starting) {
    add_sparse(&t->first_disturbance, found, s);
    take_first_readings(t, measured, work);
  }
  multiply(p, &t->output, s, found);
  for (int i = 0; i < p; i++) s[t->at_noise + i] = s[t->at_readings + i] - found[i];
  if (lost) {
    multiply(p, &t->expected_noise, s, found);
    for (int i = 0; i < p; i++)
      if (isnan(measured[i])) s[t->at_noise + i] = found[i];
  }
  multiply(t->advanced, &t->advance, s, found);
  copy(t->advanced, found, s);
  for (int i = t->at_plan; i < t->at_plan + m * (t->depth - 1); i++) s[i] = s[i + m];
  if (t->q) forecast(t, s, measured, outlook);
  multiply(m + p, &t->anchor, s, ARRAY(ANCHOR));
  supervise(t, s, measured, work);
  return 1;
}

/* A signal's low or high limit at a planned sample, drawn in as far as its confidence takes. */
static real limit_of(const Tables *t, const real *s, const Outlook *outlook, int upper, int i, int k) {
  const int at = (i - t->m) * t->depth + k, previewed = outlook && i >= t->m;
  const real low = previewed ? outlook->low[at] : s[t->at_low + i];
  const real high = previewed ? outlook->high[at] : s[t->at_high + i];
  const real inset = t->backs_off && i >= t->m ? smaller(t->backoff[at], (high - low) / 2) : 0;
  return upper ? high - inset : low + inset;
}

/* The target after its MOVE, as the cost sees it. */
static void moved_anchor(const Tables *t, real *z, real *work) {
  copy(t->m + t->p, ARRAY(ANCHOR), z);
  add_product(t->m + t->p, t->m, t->basis, ARRAY(MOVE), z);
}

/* Project the target's MOVE onto the limits. Returns 0 if the QP fails. */
static int limit_move(const Tables *t, Gains gains, const Outlook *outlook, real *work) {
  const real *s = ARRAY(NEXT);
  real *z = ARRAY(VALUES), *low = ARRAY(LOW), *high = ARRAY(HIGH);
  const int signals = t->m + t->p;
  if (!t->target_qp.rows) return 1;
  moved_anchor(t, z, work);
  add_sparse(&t->unpriced, s, z);
  for (int row = 0; row < t->target_qp.rows; row++) {
    const int i = t->target_signals[row];
    const real least = limit_of(t, s, outlook, 0, i, t->depth - 1);
    const real most = limit_of(t, s, outlook, 1, i, t->depth - 1);
    const real inset = t->margins[row] * smaller((most - least) / t->scale[i], WIDEST);
    low[row] = (least - z[i]) / t->scale[i] + inset;
    high[row] = (most - z[i]) / t->scale[i] - inset;
  }
  return feasible(t->target_qp.rows, low, high) ||
         change_within(t, t->target_qp, gains.matrices + t->m * (signals + t->m), gains, ARRAY(MOVE), work);
}

/* End RESIDUAL with how far the cost would take each input beyond the limit that holds its target. */
static void find_pull(const Tables *t, Gains gains, real *work) {
  const int m = t->m, signals = m + t->p;
  const real *s = ARRAY(NEXT), *inverse = gains.matrices + m * signals;
  real *pull = ARRAY(RESIDUAL) + t->residuals - m, *shortfall = ARRAY(KEPT);
  real *z = ARRAY(VALUES), *whitened = ARRAY(TRIAL);
  clear(m, pull);
  add(m, -1, ARRAY(MOVE), shortfall);
  if (dot(m, shortfall, shortfall) == 0) return;
  moved_anchor(t, z, work);
  add_sparse(&t->unpriced, s, z);
  clear(m, whitened);
  add_product(m, m, inverse, shortfall, whitened);
  for (int i = 0; i < m; i++, inverse += m) {
    const real near = AT_LIMIT * t->scale[i], own = dot(m, inverse, whitened) / dot(m, inverse, inverse);
    if (own > 0 && z[i] >= s[t->at_high + i] - near) pull[i] = smaller(own, WIDEST);
    if (own < 0 && z[i] <= s[t->at_low + i] + near) pull[i] = larger(own, -WIDEST);
  }
}

/* Where the cost's gradient is taken: the prediction at the end of the horizon. */
static void look_ahead(const Tables *t, real *z, real *work) {
  for (int i = 0; i < t->m + t->p; i++) z[i] = ARRAY(ANCHOR)[i] + ARRAY(NEXT)[t->at_drift + i];
}

/* The gradient step before its projection onto the limits, in MOVE and KEPT. Returns 0 to refuse. */
static int descend(const Tables *t, Gains gains, const real *gradient, real *work) {
  const int signals = t->m + t->p;
  clear(t->m, ARRAY(MOVE));
  add_product(t->m, signals, gains.matrices, gradient, ARRAY(MOVE));
  if (t->projects) add_product(t->m, signals, t->projection, ARRAY(NEXT) + t->at_drift, ARRAY(MOVE));
  for (int i = t->m; i < signals && t->supervised; i++) {
    real free_target = ARRAY(ANCHOR)[i];
    for (int j = 0; j < t->m; j++) free_target += t->basis[j * signals + i] * ARRAY(MOVE)[j];
    ARRAY(NEXT)[t->at_free_target + i - t->m] = free_target;
  }
  copy(t->m, ARRAY(MOVE), ARRAY(KEPT));
  return all_below(t->m, ARRAY(MOVE), RUNAWAY);
}

/* The bounds on the plan's inputs, their rates and its outputs, less their values now. */
static void plan_range(const Tables *t, const Outlook *outlook, real *work) {
  const real *s = ARRAY(NEXT), *values = ARRAY(VALUES);
  real *low = ARRAY(LOW), *high = ARRAY(HIGH);
  const int counts[] = {t->limited_inputs, t->rated_inputs, t->limited_outputs};
  const int *signal = t->plan_signals;
  multiply(t->plan_qp.rows, &t->values, s, ARRAY(VALUES));
  for (int group = 0, first = 0; group < 3; group++) {
    const int count = counts[group], depth = t->depth - (group == 1);
    for (int j = 0; j < count; j++) {
      const int i = *signal++;
      const real unit = 1 / t->scale[i], rate = group < 2 ? s[t->at_rates + i] * unit : UNBOUNDED;
      const real now = group < 2 ? (s[t->at_input + i] - t->origin[i]) * unit : 0;
      const real least = group == 1 ? -rate : (s[t->at_low + i] - t->origin[i]) * unit;
      const real most = group == 1 ? rate : (s[t->at_high + i] - t->origin[i]) * unit;
      for (int k = 0, row = first + j; k < depth; k++, row += count) {
        /* Outside its limits, an input heads back at full rate. */
        const real travel = group ? UNBOUNDED : (real)(k + 1) * (rate * (1 - RETURN_SLACK));
        low[row] = smaller(least, now + travel) - values[row];
        high[row] = larger(most, now - travel) - values[row];
      }
      for (int k = 0, row = first + j; (outlook || t->backs_off) && group == 2 && k < depth; k++, row += count) {
        low[row] = (limit_of(t, s, outlook, 0, i, k) - t->origin[i]) * unit - values[row];
        high[row] = (limit_of(t, s, outlook, 1, i, k) - t->origin[i]) * unit - values[row];
      }
      if (group) continue;
      low[j] = larger(low[j], now - rate - values[j]);
      high[j] = smaller(high[j], now + rate - values[j]);
    }
    first += count * depth;
  }
}

/* Move the target by MOVE, and take the beta-step. Returns 0, with nothing moved, if the QP fails. */
static int steer(const Tables *t, Gains gains, const Outlook *outlook, real *work) {
  const int m = t->m, size = m * t->depth;
  real *s = ARRAY(NEXT), *target = s + t->at_target, *plan = s + t->at_plan;
  if (t->plan_qp.rows) copy(m + size, target, ARRAY(KEPT));
  add(m, 1, ARRAY(MOVE), target);
  multiply(t->residuals - (outlook ? (m + t->p) * t->depth + m : t->pulls), &t->residual, s, ARRAY(RESIDUAL));
  if (t->replans)
    for (int k = 0; k < size; k += m)
      for (int i = 0; i < m; i++) plan[k + i] = target[i];
  add_product(size, t->residuals, gains.matrices + t->previews, ARRAY(RESIDUAL), plan);
  if (!t->plan_qp.rows) return 1;
  plan_range(t, outlook, work);
  if (feasible(t->plan_qp.rows, ARRAY(LOW), ARRAY(HIGH)) ||
      change_within(t, t->plan_qp, gains.matrices + t->previews + size * t->residuals, gains, plan, work))
    return 1;
  copy(m + size, ARRAY(KEPT), target);
  return 0;
}

/* The input nearest to `wanted` that may follow `before`. */
static real allowed(const Tables *t, const real *s, int i, real before, real wanted) {
  const real rate = s[t->at_rates + i];
  return clipped(clipped(wanted, s[t->at_low + i], s[t->at_high + i]), before - rate, before + rate);
}

/* Take the plan's first input, the fallback, or a step on the way back from it. */
static void apply(const Tables *t, real *s, real *wanted) {
  const int falls_back = t->falls_back && s[t->at_status] != STATUS_OK;
  real *ramp = s + t->at_ramp;
  for (int i = 0; i < t->m; i++) {
    const real before = s[t->at_input + i], u = allowed(t, s, i, before, wanted[i]);
    s[t->at_input + i] = u;
    if (u != wanted[i]) s[t->at_plan + i] += (u - wanted[i]) / t->scale[i];
    if (falls_back) wanted[i] = allowed(t, s, i, before, t->falls_back == HOLD ? before : t->fallback[i]);
    else if (*ramp > 0) wanted[i] = allowed(t, s, i, before, before + (u - before) / *ramp);
  }
  if (!falls_back && *ramp <= 0) return;
  overrule(t, s, wanted);
  *ramp = falls_back ? t->times[DOMINANT_TIME] : *ramp - 1;
}

/* Steer, unless the target's QP failed; then take an input, which is finite and within its limits
 * whatever came before, and adopt the state. Returns the step's bits. */
static int plan(const Tables *t, Gains gains, int solved, const Outlook *outlook, real *state,
                real *work) {
  real *s = ARRAY(NEXT), *wanted = ARRAY(TRIAL);
  int bits = solved && steer(t, gains, outlook, work) ? 0 : STEP_SOLVER_FAILED;
  multiply(t->m, &t->input, s, wanted);
  if (!all_below(t->m, wanted, RUNAWAY)) return STEP_REFUSED;
  apply(t, s, wanted);
  if (t->projects) clear(t->m + t->p, s + t->at_drift);
  if (bits) {
    s[t->at_failures] += 1;
    if (t->supervised) copy(t->p, state + t->at_free_target, s + t->at_free_target);
  }
  if (s[t->at_status] != state[t->at_status]) bits |= STEP_STATUS_CHANGED;
  if (s[t->at_escape + 1] > state[t->at_escape + 1]) bits |= STEP_CANNOT_HOLD;
  copy(t->size, s, state);
  return bits;
}

/* Write a preview's end of RESIDUAL, given the cost's gradient at the moved target. */
static void price(const Tables *t, const Outlook *outlook, const real *gradient, real unit, real *work) {
  const int m = t->m, signals = m + t->p, depth = t->depth, count = signals * depth + m;
  real *changes = ARRAY(RESIDUAL) + t->residuals - count, steepest = 0;
  for (int i = 0; i < signals; i++)
    for (int k = i * depth; k < (i + 1) * depth; k++) {
      changes[k] = outlook->linear[k] - outlook->linear[(i + 1) * depth - 1];
      if (i < m) steepest = larger(steepest, magnitude(changes[k]) * t->scale[i]);
    }
  for (int j = 0; j < m; j++) {
    changes[signals * depth + j] = dot(signals, gradient, t->basis + j * signals);
    steepest = larger(steepest, magnitude(changes[signals * depth + j]));
  }
  unit = larger(unit, steepest / FARTHEST);
  for (int k = 0; k < count; k++) changes[k] /= unit;
}

/* The whole step, for a cost whose gradient is hessian z + linear. With a preview, which only
 * tables that say `previews` take, that is the cost at the end of the horizon. */
static int quadratic_step(const Tables *t, Gains target, Gains planner, const Sparse *hessian,
                          const real *linear, const real *measured, const real *applied,
                          const Outlook *outlook, real *state, real *work) {
  const int signals = t->m + t->p;
  real *z = ARRAY(TRIAL), *gradient = ARRAY(SPARE);
  if (!estimate(t, state, measured, applied, outlook, work)) return STEP_REFUSED;
  look_ahead(t, z, work);
  copy(signals, linear, gradient);
  add_sparse(hessian, z, gradient);
  if (!descend(t, target, gradient, work)) return STEP_REFUSED;
  const int solved = limit_move(t, target, outlook, work);
  if (solved && t->pulls) find_pull(t, target, work);
  if (outlook) {
    moved_anchor(t, z, work);
    copy(signals, linear, gradient);
    add_sparse(hessian, z, gradient);
    price(t, outlook, gradient, planner.matrices[0], work);
  }
  return plan(t, planner, solved, outlook, state, work);
}
