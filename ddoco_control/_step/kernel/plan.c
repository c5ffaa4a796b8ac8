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

/* The bounds on the plan's inputs, their rates and its outputs, sums and modes, less their values now.
 * The first `strict` nodes are not widened by the target's excess. */
static void plan_range(const Tables *t, const Outlook *outlook, int strict, real *work) {
  const real *s = ARRAY(NEXT), *values = ARRAY(VALUES);
  real *low = ARRAY(LOW), *high = ARRAY(HIGH);
  const int counts[] = {t->limited_inputs, t->rated_inputs, t->soft_signals};
  const int *signal = t->plan_signals;
  multiply(t->plan_qp.rows, &t->values, s, ARRAY(VALUES));
  if (t->plan_qp.direct) add(t->plan_qp.unknowns, 1, s + t->at_plan, ARRAY(VALUES));
  if (WITH_LEVELS && t->switches) copy(t->plan_qp.rows, values, SAVED(VALUES));
  for (int group = 0, first = 0; group < 3; group++) {
    const int count = counts[group], depth = t->nodes - (group == 1);
    for (int j = 0; j < count; j++) {
      const int i = *signal++, mode = i - t->m - t->p - t->sums;
      const real unit = 1 / t->scale[i], rate = group < 2 ? straight_rate(t, s, i) * unit : UNBOUNDED;
      const real now = group < 2 && !isinf(rate) ? (linearised(t, i, s[t->at_input + i]) - t->origin[i]) * unit : 0;
      const Range range = mode < 0 ? limits_of(t, s, 0, i, 0) : pushes(t, s, outlook, mode, MODE_MARGIN);
      const real given_up = group == 2 && mode < 0 ? s[t->at_excess + i] : 0, room = CONFLICT_ROOM * t->scale[i];
      const real excess = given_up + clipped(given_up, -room, room);
      real least = group == 1 ? -rate : (range.low - t->origin[i]) * unit;
      real most = group == 1 ? rate : (range.high - t->origin[i]) * unit;
      const int varies = group == 2 ? (outlook || t->tightens) && mode < 0 : !group && outlook && outlook->moves_inputs;
      for (int k = 0, row = first + j; k < depth; k++, row += count) {
        if (varies) {
          const Range later = tightest(t, s, outlook, i, k);
          least = (later.low - t->origin[i]) * unit;
          most = (later.high - t->origin[i]) * unit;
        }
        /* Outside its limits, an input heads back at full rate. */
        const real travel = group ? UNBOUNDED : (real)(t->node_samples[k] + 1) * (rate * (1 - RETURN_SLACK));
        low[row] = smaller(least, now + travel) - values[row];
        high[row] = larger(most, now - travel) - values[row];
      }
      for (int k = strict; k < depth && excess != 0; k++) (excess < 0 ? low : high)[first + j + k * count] += excess * unit;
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
    if (row < t->limited_inputs || row >= t->plan_qp.rows) continue;
    const int signal = row < inputs  ? t->plan_signals[row % t->limited_inputs]
                       : row < rates ? rated[(row - inputs) % t->rated_inputs]
                                     : soft[(row - rates) % t->soft_signals];
    if (signal < t->m + t->p + t->sums) note_side(t, s, signal, row >= inputs && row < rates ? SIDE_RATE : side);
  }
}

/* Whether the target has given up the limit of this soft row, counted from the first. */
static int is_given_up(const Tables *t, const real *s, int soft_row) {
  const int i = t->plan_signals[t->limited_inputs + t->rated_inputs + soft_row % t->soft_signals];
  return i < t->m + t->p + t->sums && s[t->at_excess + i] != 0;
}

enum { TO_TARGET, TO_KEPT, TO_ANY };

/* Widen the soft rows' bounds to hold the plan that is in KEPT, or to hold any. Or
 * widen those that are given up, to hold the target's input. */
static void widen(const Tables *t, int way, real *work) {
  const int rows = t->plan_qp.rows, size = t->m * t->nodes, first = rows - t->soft_signals * t->nodes;
  real *s = ARRAY(NEXT), *change = ARRAY(SHIFT);
  clear(t->at_input, change);
  for (int i = 0; i < size; i++)
    change[t->at_plan + i] = (way == TO_TARGET ? s[t->at_target + i % t->m] : ARRAY(KEPT)[t->m + i]) - s[t->at_plan + i];
  multiply(rows, &t->values, change, ARRAY(VALUES));
  for (int row = first; row < rows; row++) {
    if (way == TO_TARGET && !is_given_up(t, s, row - first)) continue;
    ARRAY(LOW)[row] = way == TO_ANY ? -UNBOUNDED : smaller(ARRAY(LOW)[row], ARRAY(VALUES)[row]);
    ARRAY(HIGH)[row] = way == TO_ANY ? UNBOUNDED : larger(ARRAY(HIGH)[row], ARRAY(VALUES)[row]);
  }
}

/* By how much, in all, the plan passes the soft limits that are given up, at the nodes of the reprieve;
 * or else the other soft limits, at any node. */
static real plan_excess(const Tables *t, const Outlook *outlook, int given_up, real *work) {
  const int count = t->soft_signals * t->nodes, first = t->plan_qp.rows - count;
  real sum = 0;
  plan_range(t, outlook, t->reprieve, work);
  for (int j = 0; j < count; j++)
    if (is_given_up(t, ARRAY(NEXT), j) == given_up && (!given_up || j / t->soft_signals < t->reprieve))
      sum += larger(0, larger(ARRAY(LOW)[first + j], -ARRAY(HIGH)[first + j]));
  return sum;
}

/* Add to the plan its best change within LOW and HIGH, in one form of the QP. Returns 0 if there is none. */
static int solve_plan(const Tables *t, Gains gains, const Bill *bill, int form, real *work) {
  if (WITH_TARIFFS && bill) return cheapest_plan(t, bill, form, work);
  const real *matrices = gains.matrices + t->m * t->nodes * t->residuals + form * form_size(t->plan_qp);
  return change_within(t, t->plan_qp, matrices, active_set(t->plan_qp, gains, form), ARRAY(RESIDUAL),
                       form + 1 < t->plan_qp.forms, ARRAY(NEXT) + t->at_plan, work);
}

/* Add the closed form to the base plan, and then the QP's change: see conflicts.py. In a `conflict`,
 * the first `strict` nodes keep their limits all the same. Returns 0 if the QP fails. */
STAGE int replan(const Tables *t, Gains gains, const Outlook *outlook, int conflict, int strict, real *work) {
  const int m = t->m, size = m * t->nodes;
  const Bill *bill = bill_of(outlook);
  real *s = ARRAY(NEXT), *plan = s + t->at_plan;
  if (t->holds_target)
    for (int k = 0; k < size; k += m)
      for (int i = 0; i < m; i++) plan[k + i] = s[t->at_target + i];
  add_runs(size, t->residuals, gains.matrices, ARRAY(RESIDUAL), plan);
  if (!t->plan_qp.rows) return 1;
  plan_range(t, outlook, conflict && !t->reprieve && t->previewed ? t->nodes : strict, work);
  if (conflict && !t->reprieve) widen(t, TO_TARGET, work);
  if (WITH_LEVELS && t->switches) choose_levels(t, gains, bill, work);
  if (!bill && feasible(t->plan_qp.rows, ARRAY(LOW), ARRAY(HIGH))) return 1;
  const int forms = t->plan_qp.forms, tries = forms + (t->soft_signals && !strict ? 2 : 0);
  for (int k = 0; k < tries; k++) {
    const int form = k < forms ? k : forms - 1;
    const real *matrices = gains.matrices + size * t->residuals + (bill ? 0 : form * form_size(t->plan_qp));
    if (k >= forms) widen(t, k > forms ? TO_ANY : TO_KEPT, work);
    const ActiveSet set = bill ? active_set(bill->tariff->plan.shape, bill->plan, form) : active_set(t->plan_qp, gains, form);
    if (WITH_PREVIEWS && t->previewed && !bill && !t->switches) move_on(t, 0, 0, t->plan_qp.rows, matrices + t->plan_qp.rows, set, ARRAY(SPARE));
    if (bill && !k && !strict && !t->switches && changes_ahead(t, outlook)) move_bill_on(t, bill, ARRAY(SPARE));
    if (!solve_plan(t, gains, bill, form, work)) continue;
    note_active(t, set, s);
    return 1;
  }
  return 0;
}

/* Move the target by MOVE, and take the beta-step. Returns 0, with nothing moved, if the QP fails. */
static int steer(const Tables *t, Gains gains, const Outlook *outlook, real *work) {
  const int m = t->m, size = m * t->nodes, limits = m + t->p + t->sums;
  real *s = ARRAY(NEXT), *target = s + t->at_target, *plan = s + t->at_plan, *excess = s + t->at_excess;
  const int conflict = t->eases && t->soft_signals && dot(limits, excess, excess) > 0;
  if (t->plan_qp.rows) copy(m + size, target, ARRAY(KEPT));
  add(m, 1, ARRAY(MOVE), target);
  multiply(t->residuals - t->previewed - t->multipliers, &t->residual, s, ARRAY(RESIDUAL));
  if (!replan(t, gains, outlook, conflict, 0, work)) {
    copy(m + size, ARRAY(KEPT), target);
    return 0;
  }
  if (!WITH_STORES || !conflict || !t->reprieve || plan_excess(t, outlook, 1, work) <= AT_LIMIT) return 1;
  /* A store may keep for now a limit that is given up, unless another would pay for that. */
  const real allowed = plan_excess(t, outlook, 0, work) + AT_LIMIT;
  copy(size, plan, ARRAY(KEPT) + m);
  if (!replan(t, gains, outlook, 1, t->reprieve, work) || plan_excess(t, outlook, 0, work) > allowed)
    copy(size, ARRAY(KEPT) + m, plan);
  return 1;
}
