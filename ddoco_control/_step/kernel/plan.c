/* The beta-step. */

/* A signal's limits from a node to the next, as far as the node's own allow. */
static Range tightest(const Tables *t, const real *s, const Outlook *outlook, int i, int node) {
  const Range own = limits_of(t, s, outlook, i, t->node_samples[node]);
  Range range = own;
  for (int k = t->node_samples[node] + 1; k < t->node_samples[node + 1]; k++) {
    const Range later = limits_of(t, s, outlook, i, k);
    range.low = larger(range.low, smaller(later.low, own.high));
    range.high = smaller(range.high, later.high);
  }
  range.high = larger(range.high, range.low);
  return range;
}

/* The bounds on the plan's inputs, their rates and its outputs, sums and modes, less their values now. */
static void plan_range(const Tables *t, const Outlook *outlook, real *work) {
  const real *s = ARRAY(NEXT), *values = ARRAY(VALUES);
  real *low = ARRAY(LOW), *high = ARRAY(HIGH);
  const int counts[] = {t->limited_inputs, t->rated_inputs, t->soft_signals};
  const int *signal = t->plan_signals;
  multiply(t->plan_qp.rows, &t->values, s, ARRAY(VALUES));
  if (t->plan_qp.direct) add(t->plan_qp.unknowns, 1, s + t->at_plan, ARRAY(VALUES));
  for (int group = 0, first = 0; group < 3; group++) {
    const int count = counts[group], depth = t->nodes - (group == 1);
    for (int j = 0; j < count; j++) {
      const int i = *signal++, mode = i - t->m - t->p - t->sums;
      const real unit = 1 / t->scale[i], rate = group < 2 ? straight_rate(t, s, i) * unit : UNBOUNDED;
      const real now = group < 2 && !isinf(rate) ? (linearised(t, i, s[t->at_input + i]) - t->origin[i]) * unit : 0;
      const Range range = mode < 0 ? limits_of(t, s, 0, i, 0) : pushes(t, s, outlook, mode, MODE_MARGIN);
      const real given_up = group == 2 && mode < 0 ? s[t->at_excess + i] : 0, room = CONFLICT_ROOM * t->scale[i];
      const real excess = given_up + clipped(given_up, -room, room);
      const real below = t->origin[i] - smaller(excess, 0), above = t->origin[i] - larger(excess, 0);
      real least = group == 1 ? -rate : (range.low - below) * unit;
      real most = group == 1 ? rate : (range.high - above) * unit;
      const int varies = group == 2 ? (outlook || t->tightens) && mode < 0 : !group && outlook && outlook->moves_inputs;
      for (int k = 0, row = first + j; k < depth; k++, row += count) {
        if (varies) {
          const Range later = tightest(t, s, outlook, i, k);
          least = (later.low - below) * unit;
          most = (later.high - above) * unit;
        }
        /* Outside its limits, an input heads back at full rate. */
        const real travel = group ? UNBOUNDED : (real)(t->node_samples[k] + 1) * (rate * (1 - RETURN_SLACK));
        low[row] = smaller(least, now + travel) - values[row];
        high[row] = larger(most, now - travel) - values[row];
      }
      if (group) continue;
      low[j] = larger(low[j], now - rate - values[j]);
      high[j] = smaller(high[j], now + rate - values[j]);
    }
    first += count * depth;
  }
}

/* Note the limits that hold the plan back. Its first input is judged as it is applied. */
static void note_active(const Tables *t, ActiveSet set, real *s) {
  const int inputs = t->limited_inputs * t->nodes, rates = inputs + t->rated_inputs * (t->nodes - 1);
  const int *rated = t->plan_signals + t->limited_inputs, *soft = rated + t->rated_inputs;
  for (int j = 0; j < *set.count; j++) {
    const int row = row_of(set, j), side = set.row[j] > 0 ? SIDE_LOW : SIDE_HIGH;
    if (row < t->limited_inputs) continue;
    const int signal = row < inputs  ? t->plan_signals[row % t->limited_inputs]
                       : row < rates ? rated[(row - inputs) % t->rated_inputs]
                                     : soft[(row - rates) % t->soft_signals];
    if (signal < t->m + t->p + t->sums) note_side(t, s, signal, row >= inputs && row < rates ? SIDE_RATE : side);
  }
}

/* Widen the soft rows' bounds to hold the shifted plan, which is in KEPT; or else to hold any. */
static void widen(const Tables *t, int to_any, real *work) {
  const int rows = t->plan_qp.rows, size = t->m * t->nodes;
  real *s = ARRAY(NEXT), *change = ARRAY(SHIFT);
  clear(t->at_input, change);
  for (int i = 0; i < size; i++) change[t->at_plan + i] = ARRAY(KEPT)[t->m + i] - s[t->at_plan + i];
  multiply(rows, &t->values, change, ARRAY(VALUES));
  for (int row = rows - t->soft_signals * t->nodes; row < rows; row++) {
    ARRAY(LOW)[row] = to_any ? -UNBOUNDED : smaller(ARRAY(LOW)[row], ARRAY(VALUES)[row]);
    ARRAY(HIGH)[row] = to_any ? UNBOUNDED : larger(ARRAY(HIGH)[row], ARRAY(VALUES)[row]);
  }
}

/* Move the target by MOVE, and take the beta-step. Returns 0, with nothing moved, if the QP fails. */
static int steer(const Tables *t, Gains gains, const Outlook *outlook, real *work) {
  const int m = t->m, size = m * t->nodes;
  real *s = ARRAY(NEXT), *target = s + t->at_target, *plan = s + t->at_plan;
  if (t->plan_qp.rows) copy(m + size, target, ARRAY(KEPT));
  add(m, 1, ARRAY(MOVE), target);
  multiply(t->residuals - t->previewed - t->multipliers, &t->residual, s, ARRAY(RESIDUAL));
  if (t->holds_target)
    for (int k = 0; k < size; k += m)
      for (int i = 0; i < m; i++) plan[k + i] = target[i];
  add_runs(size, t->residuals, gains.matrices, ARRAY(RESIDUAL), plan);
  if (!t->plan_qp.rows) return 1;
  plan_range(t, outlook, work);
  if (feasible(t->plan_qp.rows, ARRAY(LOW), ARRAY(HIGH))) return 1;
  /* Beyond a soft limit the forces are huge, and in single precision rounding swamps the answer.
   * The last form is then tried with wider bounds. The plan still heads for a target within them. */
  const int forms = t->plan_qp.forms, tries = forms + (t->soft_signals ? 2 : 0);
  const real *matrices = gains.matrices + size * t->residuals;
  for (int k = 0; k < tries; k++) {
    const int form = k < forms ? k : forms - 1;
    if (k >= forms) widen(t, k > forms, work);
    const ActiveSet set = active_set(t->plan_qp, gains, form);
    if (!change_within(t, t->plan_qp, matrices + form * form_size(t->plan_qp), set, k + 1 < tries, plan, work)) continue;
    note_active(t, set, s);
    return 1;
  }
  copy(m + size, ARRAY(KEPT), target);
  return 0;
}
