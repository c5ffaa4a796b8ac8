/* From the plan to the input that is applied: see actuation.py and hard_sums.py. */

/* Where an input may go from `before`. Outside its limits it heads back at full rate. */
static Range reach_of(const Tables *t, const real *s, const Outlook *outlook, int i, real before) {
  const Range own = stated_limits(t, s, outlook, i, 0);
  const real down = before - s[t->at_rates + i], up = before + s[t->at_rates + i];
  const Range range = {clipped(own.low, down, up), clipped(own.high, down, up)};
  return range;
}

/* Move u, which lies from `least` to `most`, to the nearest such input that keeps the hard sums.
 * If the QP fails, it is the nearest to `safe`. Uses the arrays from RESIDUAL on. */
STAGE void keep_sums(const Tables *t, const real *s, const real *least, const real *most, const real *safe,
                      real *u, real *work) {
  const Shape shape = t->input_qp;
  const int m = t->m, signals = m + t->p;
  real *change = ARRAY(RESIDUAL);
  for (int row = 0; row < shape.rows; row++) {
    const int i = row < m ? row : t->hard_sums[row - m];
    const real value = row < m ? u[i] : dot(m, t->of_sums + (i - signals) * signals, u);
    ARRAY(LOW)[row] = ((row < m ? least[i] : s[t->at_low + i]) - value) / t->scale[i];
    ARRAY(HIGH)[row] = ((row < m ? most[i] : s[t->at_high + i]) - value) / t->scale[i];
  }
  if (feasible(shape.rows, ARRAY(LOW), ARRAY(HIGH))) return;
  int active[MOST_HELD + 1], solved = 0;
  const ActiveSet set = {shape.capacity, active, active + 1, change + m, change + m + shape.capacity};
  clear(m, change);
  for (int form = 0; form < shape.forms && !solved; form++) {
    active[0] = 0;
    solved = change_within(t, shape, t->input_forms + form * form_size(shape), set, 0, !form, change, work);
  }
  for (int i = 0; i < m; i++) u[i] = clipped(solved ? u[i] + t->scale[i] * change[i] : safe[i], least[i], most[i]);
}

/* Move u to the nearest input that may follow `before`. */
static void allow(const Tables *t, const real *s, const Outlook *outlook, const real *before, real *u, real *work) {
  real *least = ARRAY(Z_HAT), *most = least + t->m;
  for (int i = 0; i < t->m; i++) {
    Range range = reach_of(t, s, outlook, i, before[i]);
    if (levels_of(t, i)) range = narrowed(t, s, i, range, u[i], before[i]);
    u[i] = clipped(u[i], least[i] = range.low, most[i] = range.high);
  }
  if (WITH_SUMS && t->input_qp.rows) keep_sums(t, s, least, most, before, u, work);
}

/* An input that the solver cannot tell from a limit is that limit, so that a shut valve gets 0. */
static real onto_limit(Range range, real near, real u) {
  return magnitude(u - range.low) <= near ? range.low : magnitude(u - range.high) <= near ? range.high : u;
}

/* Take the plan's first input, the fallback, or a step on the way back from it. */
static void apply(const Tables *t, real *s, const Outlook *outlook, const real *before, real *wanted, real *work) {
  const int falls_back = t->falls_back && calls_for_fallback(s[t->at_status]);
  real *ramp = s + t->at_ramp, *u = s + t->at_input;
  for (int i = 0; i < t->m; i++) {
    const Range range = stated_limits(t, s, outlook, i, 0);
    u[i] = wanted[i] = onto_limit(range, TOLERANCE * t->scale[i], in_user_units(t, i, wanted[i]));
  }
  allow(t, s, outlook, before, u, work);
  for (int i = 0; i < t->m; i++)
    if (u[i] != wanted[i]) s[t->at_plan + i] += straight_move(t, i, wanted[i], u[i]);
  if (!falls_back && *ramp <= 0) return;
  for (int i = 0; i < t->m; i++) {
    if (falls_back) wanted[i] = t->falls_back == HOLD ? before[i] : t->fallback[i];
    else wanted[i] = before[i] + (u[i] - before[i]) / *ramp;
  }
  allow(t, s, outlook, before, wanted, work);
  overrule(t, s, wanted);
  *ramp = falls_back ? t->times[DOMINANT_TIME] : *ramp - 1;
}

/* Steer, unless the target's QP failed; then take an input, which is finite and within its limits
 * whatever came before, and adopt the state. Returns the step's bits. */
STAGE int plan(const Tables *t, Gains gains, int solved, const Outlook *outlook, real *state,
                real *work) {
  real *s = ARRAY(NEXT), *wanted = ARRAY(MOVE), *before = ARRAY(KEPT);
  if (is_off_target(t, s, state, work) && s[t->at_status] == STATUS_OK) s[t->at_status] = STATUS_OFF_TARGET;
  int bits = solved && steer(t, gains, outlook, work) ? 0 : STEP_SOLVER_FAILED;
  multiply(t->m, &t->input, s, wanted);
  if (!all_below(t->m, wanted, RUNAWAY)) return STEP_REFUSED;
  copy(t->m, s + t->at_input, before);
  apply(t, s, outlook, before, wanted, work);
  for (int i = 0; i < t->m && t->plan_qp.rows; i++) {
    const real u = s[t->at_input + i], near = STILL * t->scale[i];
    const int rated = magnitude(u - before[i]) >= s[t->at_rates + i] * (1 - STILL);
    const Range range = stated_limits(t, s, outlook, i, 0);
    note_side(t, s, i, SIDE_LOW * (u <= range.low + near) | SIDE_HIGH * (u >= range.high - near) | SIDE_RATE * rated);
  }
  if (t->projects) clear(t->m + t->p, s + t->at_drift);
  if (bits) {
    s[t->at_failures] += 1;
    if (t->supervised) copy(t->p, state + t->at_unlimited_target, s + t->at_unlimited_target);
  }
  if (s[t->at_status] != state[t->at_status]) bits |= STEP_STATUS_CHANGED;
  if (s[t->at_divergence + 1] > state[t->at_divergence + 1]) bits |= STEP_CANNOT_HOLD;
  for (int j = 0; WITH_ADAPTATION && t->adapts && j < t->m; j++)
    if (s[t->at_at_range_end + j] > state[t->at_at_range_end + j]) bits |= STEP_AT_RANGE_END;
  copy(t->size, s, state);
  return bits;
}
